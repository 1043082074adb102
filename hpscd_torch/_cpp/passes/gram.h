// The Gram matrix `Xᴴ W [X Y]`, and the sums of `W Y²`.
//
// X and Y count as one matrix of *joint* columns. The sums have a row for each column of X, right
// from the diagonal on, and a last row for the squares.
#pragma once

#include <cmath>

#include "../blas/products.h"
#include "chunks.h"
#include "joint.h"
#include "sparse_gram.h"

namespace hpscd::HPSCD_ISA {

// Rows of the joint matrix, packed in *slices* of `product_depth` rows by *bands* of columns.
template <class T>
class PackedRows {
public:
    PackedRows(const Joint& joint, Index band_width, Index rows)
        : joint_(joint),
          width_(band_width),
          bands_(joint.columns() <= width_ ? 1 : ceil_divide(joint.columns(), width_)),
          depth_(std::min(rows, product_depth)),
          memory_(ceil_divide(rows, product_depth) * bands_ * depth_,
                  std::min(width_, joint.columns()), Fill::nothing),
          is_zero_(ceil_divide(rows, product_depth) * bands_, ceil_divide(width_, lanes<T>)) {}

    Index bands() const { return bands_; }

    void pack_band(const Joint& rows, Index slice, Index band) const {
        const Block<T> to = block(slice, band, rows.X.rows);
        rows.some_rows(slice * product_depth, to.rows).pack_weighted(band * width_, to);
        // Margins of images, and dummies in sorted tables, are zero over whole tiles.
        for (Index v = 0; v * lanes<T> < to.columns; ++v) {
            Index r = 0;
            while (r < to.rows && !nonzero_lanes<T>(load(to[r] + v * lanes<T>))) ++r;
            zero_flags(slice, band)[v] = r == to.rows;
        }
    }

    // Adds one slice's products of two bands, with `upper <= right`. It has `rows` in all slices.
    void add_products(Block<double> sums, Index rows, Index slice, Index upper, Index right,
                      Prefetch& ahead) const {
        const Block<T> A = block(slice, upper, rows), B = block(slice, right, rows);
        const bool *a_is_zero = zero_flags(slice, upper), *b_is_zero = zero_flags(slice, right);
        const Index n = joint_.X.columns, height = std::min(A.columns, n - upper * width_);
        const Block<double> C = sums.some_rows(upper * width_, height).columns_from(right * width_);
        const Index vectors = ceil_divide(B.columns, lanes<T>);
        NoPrefetch nothing;
        for (Index strip = 0; strip < vectors; strip += tile_vectors) {
            for (Index i = 0; i < height; i += tile_rows) {
                const Index tile_height = std::min<Index>(tile_rows, height - i);
                Index first = upper == right ? std::max(strip, i / lanes<T>) : strip;
                Index end = std::min(strip + tile_vectors, vectors);
                if (first >= end) break;
                while (first < end && b_is_zero[first]) ++first;
                while (first < end && b_is_zero[end - 1]) --end;
                if (first == end ||
                    (a_is_zero[i / lanes<T>] && a_is_zero[(i + tile_height - 1) / lanes<T>]))
                    continue;
                for (int step = 0; step < steps_per_tile && A.rows == product_depth; ++step)
                    ahead.step();
                multiply_tile(tile_height, end - first, C[i] + first * lanes<T>, C.stride, 1.0,
                              adjoint(A).from(i, 0), B.data + first * lanes<T>, B.stride, A.rows,
                              nothing);
            }
        }
        if (upper == 0 && joint_.Y.columns)
            add_squares(sums[n] + right * width_, B, n - right * width_);
    }

    // What to prefetch while `products` pairs of bands are multiplied.
    Prefetch prefetch(const View& coming, Index products) const {
        const Index tiles = ceil_divide(std::min(width_, joint_.X.columns), tile_rows) *
                            ceil_divide(memory_.columns, tile_columns<T>);
        return {coming, steps_per_tile * tiles * products / 2};
    }

    // Two bands of one slice, as the rows of a view.
    View both_bands(Index slice, Index upper, Index right) const {
        const Index size = depth_ * memory_.stride;
        return Block<T>{block(slice, upper, 0).data, 2, size, (right - upper) * size}.view();
    }

private:
    static constexpr int steps_per_tile = 16;

    Block<T> block(Index slice, Index band, Index rows) const {
        return memory_
            .some_rows((slice * bands_ + band) * depth_,
                       std::min(depth_, rows - slice * product_depth))
            .some_columns(0, std::min(width_, joint_.columns() - band * width_));
    }

    bool* zero_flags(Index slice, Index band) const {
        return &is_zero_[(slice * bands_ + band) * ceil_divide(width_, lanes<T>)];
    }

    // Of B's columns from `first` on, and of those that share a vector with it.
    static void add_squares(double* sums, Block<T> B, Index first) {
        for (Index j = round_down(std::max<Index>(first, 0), lanes<T>); j < B.columns;
             j += lanes<T>) {
            Vector<T> totals[4] = {};  // Taking turns keeps an addition from waiting for the last.
            for (Index r = 0; r < B.rows; r += 4) {
                HPSCD_UNROLL
                for (Index i = 0; i < 4; ++i) {
                    if (r + i < B.rows) totals[i] += load(B[r + i] + j) * load(B[r + i] + j);
                }
            }
            add_to<T>(sums + j, (totals[0] + totals[1]) + (totals[2] + totals[3]), 1.0);
        }
    }

    const Joint& joint_;
    Index width_, bands_, depth_;
    Matrix<T> memory_;
    Buffer<bool> is_zero_;
};

// Two bands of a slice and their sums fit the second-level cache.
constexpr Index band_width = 192;

// Too few columns to fill a tile are packed as columns, in float64, and dotted.
inline void narrow_gram_of_rows(const Joint& joint, Block<double> sums) {
    const Index m = joint.X.rows, n = joint.X.columns, height = std::min(m, 2 * product_depth);
    const Matrix<double> room(joint.columns() + 1, height, Fill::nothing);
    for (Index top = 0; top < m; top += height) {
        const Joint rows = joint.some_rows(top, std::min(height, m - top));
        const Index length = rows.X.rows, next = top + length;
        const Block<double> columns = room.some_rows(0, joint.columns()).some_columns(0, length);
        pack(rows.X.transposed(), columns);
        pack(rows.Y.transposed(), columns.some_rows(n, rows.Y.columns));
        if (rows.weights.columns) {
            double* roots = pack(rows.weights.transposed(), room.some_rows(columns.rows, 1)).data;
            for (Index i = 0; i < length; ++i) roots[i] = std::sqrt(roots[i]);
            for (Index j = 0; j < columns.rows; ++j)
                multiply_entries(columns[j], columns[j], roots, length);
        }
        Prefetch ahead(joint.X.some_rows(next, std::min(height, m - next)),
                       length * ceil_divide(n, dot_rows) / lanes<double>);
        for (Index i = 0; i < n; i += dot_rows) {
            dots(sums.some_rows(i, 1).columns_from(i), 1.0,
                 columns.some_rows(i, std::min<Index>(dot_rows, n - i)),
                 columns.some_rows(i, columns.rows - i), ahead);
        }
        for (Index j = n; j < columns.rows; ++j) sums[n][j] += dot(columns[j], columns[j], length);
    }
}

// One thread's share of the rows.
template <class T>
void gram_of_rows(const Joint& joint, Block<double> sums) {
    const Index m = joint.X.rows, n = joint.X.columns;
    const bool is_real = !is_complex_type(joint.X.type) && !is_complex_type(joint.Y.type);
    if (is_real && joint.columns() < 2 * lanes<double> && m > 4 * lanes<double>)
        return narrow_gram_of_rows(joint, sums);
    const Index width = joint.columns() <= 3 * band_width / 2 ? 2 * band_width : band_width;
    const PackedRows<T> packed(joint, width, std::min(m, product_depth));
    for (Index top = 0; top < m; top += product_depth) {
        const Joint rows = joint.some_rows(top, std::min(product_depth, m - top));
        const Index next = top + rows.X.rows;
        Prefetch ahead;
        if (next < m)
            ahead = packed.prefetch(joint.X.some_rows(next, std::min(product_depth, m - next)),
                                    packed.bands());
        for (Index right = 0; right < packed.bands(); ++right) {
            packed.pack_band(rows, 0, right);
            for (Index upper = 0; upper <= right && upper * width < std::max<Index>(n, 1); ++upper)
                packed.add_products(sums, rows.X.rows, 0, upper, right, ahead);
        }
    }
}

// For sums that are too large to have a copy for each task. The threads pack some rows together,
// and then each takes its own pairs of bands.
template <class T>
void gram_by_bands(const Joint& joint, Block<double> sums, int threads) {
    // The packed rows stay in the last-level cache, and are a small share of all the rows.
    constexpr Index packed_bytes = 4 << 20, least_rounds = 8;
    const Index m = joint.X.rows, columns = joint.columns();
    // Narrow bands make more tasks. No sum's order depends on them.
    Index width = columns > 2 * band_width * threads ? band_width : band_width / 2;
    if (joint.X.columns * columns < 4 * width * width * threads) width = band_width / 4;
    const Index most_slices =
        std::min(packed_bytes / (columns * Index{sizeof(T)}), m / least_rounds) / product_depth;
    const Index slices = std::clamp<Index>(most_slices, 1, 8);
    const PackedRows<T> packed(joint, width, std::min(m, slices * product_depth));
    const Index bands = packed.bands(),
                upper_bands = ceil_divide(std::max<Index>(joint.X.columns, 1), width);
    for (Index top = 0; top < m; top += slices * product_depth) {
        const Joint rows = joint.some_rows(top, std::min(slices * product_depth, m - top));
        const Index filled = ceil_divide(rows.X.rows, product_depth);
        for_each_task(threads, filled * bands,
                      [&](Index task) { packed.pack_band(rows, task / bands, task % bands); });
        // The pairs on the diagonal are half the work. They come last, to even out the threads.
        for_each_task(threads, upper_bands * bands, [&](Index task) {
            const Index upper = task % upper_bands,
                        right = upper + (task / upper_bands + 1) % bands;
            for (Index slice = 0; slice < filled && right < bands; ++slice) {
                Prefetch ahead;
                if (slice + 1 < filled)
                    ahead = packed.prefetch(packed.both_bands(slice + 1, upper, right), 2);
                packed.add_products(sums, rows.X.rows, slice, upper, right, ahead);
            }
        });
    }
}

// Adds to `sums`, which are zeros with rows padded to whole vectors of T.
template <class T>
void gram(const Joint& joint, Block<double> sums, int threads) {
    // The tasks' sums may take this share of the memory of X and Y, or this many bytes.
    constexpr Index enough_chunks = 32, most_shares = 8;
    constexpr double spare_share = 0.08, spare_bytes = 3 << 20;
    const Index m = joint.X.rows, n = joint.X.columns, columns = joint.columns();
    if (!m || !columns) return;
    const Index row_work = read_cost * columns + n * (columns - n / 2);
    if (Chunks(m, row_work).count == 1) return gram_of_rows<T>(joint, sums);

    const double bytes =
        static_cast<double>(m) *
        static_cast<double>(n * size_of(joint.X.type) + joint.Y.columns * size_of(joint.Y.type));
    const double copies = std::max(spare_bytes, spare_share * bytes) /
                          static_cast<double>(8 * sums.rows * sums.stride);
    // Clearing and adding a copy costs as much as some dozens of rows.
    const Index most =
        std::min(static_cast<Index>(std::min<double>(copies, most_tasks)), m / product_depth / 2);
    const bool is_sparse = is_mostly_zeros<T>(joint);
    if (!is_sparse && columns > band_width && most < enough_chunks)
        return gram_by_bands<T>(joint, sums, threads);
    // Beyond this many, further chunks serve only the largest machines, and get half the room.
    constexpr Index plenty = 64;
    const Index count = std::min(most, std::max(plenty, static_cast<Index>(copies / 2)));
    const Chunks chunks(m, row_work, 16, std::max<Index>(2, count));
    // Each share reads all of a chunk's rows, so there are no more than the threads need.
    const Index shares = is_sparse ? std::min(most_shares, ceil_divide(threads, chunks.count)) : 1;
    sum_over_chunks(
        threads, chunks.count, shares, sums, [&](Index i, Index share, Block<double> own) {
            const Joint rows = joint.some_rows(chunks.start(i), chunks.size(i));
            is_sparse ? sparse_gram_of_rows(rows, own, share, shares) : gram_of_rows<T>(rows, own);
        });
}

// The sums of complex data are made up of those of its parts, at no extra multiplication.
template <class T>
void gram(const Joint& joint, Block<Complex<double>> sums, int threads) {
    const Index n = joint.X.columns, columns = joint.columns();
    const Matrix<double> of_parts(2 * n + 1, round_up(2 * columns, lanes<T>));
    gram<T>({in_parts(joint.X), in_parts(joint.Y), joint.weights},
            of_parts.some_columns(0, 2 * columns), threads);
    for_each_block(threads, n, read_cost * columns, [&](Index top, Index count) {
        for (Index i = top; i < top + count; ++i) {
            const double *re = of_parts[2 * i], *im = of_parts[2 * i + 1];
            for (Index j = i; j < columns; ++j)
                sums[i][j] = {re[2 * j] + im[2 * j + 1], j == i ? 0 : re[2 * j + 1] - im[2 * j]};
        }
    });
    for (Index j = n; j < columns; ++j)
        sums[n][j] = of_parts[2 * n][2 * j] + of_parts[2 * n][2 * j + 1];
}

template <class S>
void gram_in_double(const Joint& joint, Block<S> sums, int threads) {
    gram<double>(joint, sums, threads);
}

template <class S>
void run_gram_as(const Gram& call, int threads) {
    const Joint joint{call.X, call.Y, call.weights};
    const Index n = call.X.columns;
    const Block<S> sums{reinterpret_cast<S*>(call.sums.data), n + 1, joint.columns(),
                        call.sums.down / Index{sizeof(S)}};
    call.in_float64 ? gram<double>(joint, sums, threads) : gram<float>(joint, sums, threads);
    std::fill_n(sums[n], n, S{});
    // The lower triangle is mirrored in blocks, which stay in cache.
    constexpr Index side = 32;
    const Chunks blocks(ceil_divide(n, side), read_cost * side * n);
    for_each_task(threads, blocks.count, [&](Index task) {
        for (Index top = task * side; top < n; top += blocks.count * side) {
            const Index height = std::min(side, n - top);
            pack(sums.view().some_rows(0, top).some_columns(top, height).adjoint(), sums[top],
                 sums.stride);
            for (Index i = top; i < top + height; ++i) {
                for (Index j = top; j < i; ++j) sums[i][j] = conj(sums[j][i]);
            }
        }
    });
}

inline void run_gram(const Gram& call, int threads) {
    is_complex_type(call.X.type) ? run_gram_as<Complex<double>>(call, threads)
                                 : run_gram_as<double>(call, threads);
}

}  // namespace hpscd::HPSCD_ISA
