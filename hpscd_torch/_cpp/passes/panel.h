// A few rows of the caller's matrix, held in cache in their own layout for several products.
#pragma once

#include "../blas/pack.h"
#include "../blas/products.h"

namespace hpscd::HPSCD_ISA {

// Vectors are the rows of a block: of X's width for coefficients, and of the panel's height for
// residuals. A *line* is the conjugate of a row of X if those are contiguous, and otherwise a
// column.
template <class T>
class Panel {
public:
    // For a pass that multiplies X by so many vectors, and may want its `squares`.
    Panel(const View& X, Index vectors, bool squares)
        : by_rows_(lies_by_rows(X)),
          spills_(!by_rows_ && X.columns * shortest_run > largest_cached(vectors) &&
                  X.rows * size > shortest_run),
          widens_(!squares && !spills_ && vectors <= tile_rows / 2 &&
                  can_be_widened(by_rows_ ? X : X.transposed())),
          height_(std::max<Index>(1, std::min(X.rows, best_height(X.columns, vectors)))),
          room_(by_rows_ ? height_ : X.columns,
                by_rows_ ? (widens_ ? lanes<T> : X.columns) : height_, Fill::nothing) {}

    Index height() const { return height_; }

    // Takes up to `height()` rows. The products that follow prefetch `coming`, and multiply the
    // panel by `vectors` vectors between them.
    void take(const View& rows, const View& coming, Index vectors) {
        const View lines = by_rows_ ? rows.conjugated() : rows.transposed();
        if (!spills_ && coming.rows)
            ahead_ = Prefetch(coming, steps(coming, std::max<Index>(5, vectors / 2)) / 2);
        singles_ = {};
        if (widens_ && (by_rows_ || lines.columns % lanes<T> == 0)) return take_singles(lines);
        // Many vectors read the panel often, and the caller's stride may suit the cache badly.
        const bool in_place = vectors <= 2 * tile_rows || spills_;
        // Of a long row, only the end that fills no vector is worth copying for its padding.
        const Index ragged = lines.columns % lanes<T>;
        const bool splits = in_place && by_rows_ && lines.columns * size > short_row_bytes;
        ends_from_ = lines.columns - (splits ? ragged : 0);
        lines_ = in_place ? as_block(lines.some_columns(0, ends_from_), room_) : pack(lines, room_);
        ends_ = splits
                    ? pack(lines.some_columns(ends_from_, ragged), room_.columns_from(ends_from_))
                    : Block<T>{};
    }

    // `E += factor P Xᵀ`.
    void add_fit(Block<T> E, Real<T> factor, Block<T> P) {
        if (by_rows_) {
            return for_each_part([&](Index left, auto part) {
                dots(E, factor, P.columns_from(left), part, ahead_);
            });
        }
        for_each_group(P.rows, [&](Index first, auto group) {
            multiply(E.some_rows(0, P.rows), factor, as_is(P).from(0, first), group, ahead_);
        });
    }

    // `G += E conj(X)`. With `squares`, G's next row gains E's last row times X².
    void add_gradient(Block<T> G, Block<T> E, bool squares) {
        if (by_rows_) {
            return for_each_part([&](Index left, auto part) {
                multiply(G.some_rows(0, E.rows).some_columns(left, part.columns), 1, as_is(E), part,
                         ahead_);
                if constexpr (std::is_same_v<decltype(part), Block<T>>) {
                    if (squares) add_row_squares(G[E.rows] + left, part, E[E.rows - 1]);
                }
            });
        }
        for_each_group(E.rows, [&](Index first, auto group) {
            dots(G.columns_from(first), 1, E, group, ahead_);
            for (Index i = 0; i < group.rows && squares; ++i)
                G[E.rows][first + i] += weighted_squares(lines_[first + i], E[E.rows - 1]);
        });
    }

private:
    static constexpr Index size = sizeof(T);
    // A panel of rows fits the first-level cache, and one of columns the second, beside the next.
    static constexpr Index row_panel_bytes = 12 << 10, column_panel_bytes = 128 << 10;
    static constexpr Index short_row_bytes = 512;
    // Memory is slow to deliver shorter runs of a column, which costs more than leaving the cache.
    static constexpr Index shortest_run = 512, longest_run = 2048;

    // Processors with 64-byte vectors have a second-level cache of a megabyte or more. It holds a
    // larger panel, unless there are so many vectors that the panel is copied.
    static Index largest_cached(Index vectors) {
        return (vector_bytes == 64 && vectors <= tile_rows ? 4 : 1) * column_panel_bytes;
    }

    // Short rows would leave most of a vector empty, so they are gathered into columns.
    static bool lies_by_rows(const View& X) {
        const bool rows_are_nearer = std::abs(X.across) < std::abs(X.down) || X.rows == 1;
        return rows_are_nearer && X.columns >= 2 * lanes<T>;
    }

    // Few products widen single precision as they load it, which spares them a copy.
    static bool can_be_widened(const View& X) {
        constexpr Index single = sizeof(float);
        const bool is_aligned = (reinterpret_cast<std::uintptr_t>(X.data) | X.down) % single == 0;
        return std::is_same_v<T, double> && X.type == Type::float32 && X.across == single &&
               is_aligned && !X.is_adjusted();
    }

    // A ragged end is copied as the rows' last vector, with zeros where that overlaps the others.
    void take_singles(const View& lines) {
        if constexpr (std::is_same_v<T, double>) {
            const Index whole = round_down(lines.columns, lanes<T>);
            singles_ = {reinterpret_cast<float*>(lines.data), lines.rows, whole,
                        lines.down / lines.across};
            if (whole == lines.columns) return;
            ends_from_ = lines.columns - lanes<T>;
            ends_ = room_.some_rows(0, lines.rows);
            Vector<T> counts{};
            for (Index j = whole - ends_from_; j < lanes<T>; ++j) counts[j] = 1;
            for (Index i = 0; i < lines.rows; ++i)
                store(ends_[i], counts > 0 ? load_for<T>(singles_[i] + ends_from_) : counts);
        }
    }

    Index best_height(Index columns, Index vectors) const {
        if (widens_ && by_rows_)
            return std::clamp<Index>(round_down(4 * row_panel_bytes / (columns * size), 8), 8, 64);
        if (by_rows_)
            return std::clamp<Index>(round_down(row_panel_bytes / (columns * size), 8),
                                     vectors > 2 * tile_rows ? 64
                                     : vectors > 2           ? 32
                                                             : 8,
                                     64);
        if (spills_) return 2 * shortest_run / size;
        const Index run = round_down(column_panel_bytes / (columns + vectors + 1), 4 * cache_line);
        return std::clamp(run, shortest_run, longest_run) / size;
    }

    // The turns that the products' inner loops take over a view, in so many readings of it.
    static Index steps(const View& view, Index readings) {
        return readings * view.rows * view.columns / (dot_columns * lanes<T>);
    }

    template <class Run>
    void for_lines(const Run& run) const {
        if constexpr (std::is_same_v<T, double>) {
            if (singles_.data) return run(0, singles_);
        }
        run(0, lines_);
    }

    template <class Run>
    void for_each_part(const Run& run) const {
        for_lines(run);
        if (ends_.columns) run(ends_from_, ends_);
    }

    // Columns that spill out of cache are read a few at a time, while the next few are prefetched.
    template <class Run>
    void for_each_group(Index vectors, const Run& run) {
        if (!spills_) return for_lines(run);
        constexpr Index count = 16;
        for (Index first = 0; first < lines_.rows; first += count) {
            const Index next = std::min(first + count, lines_.rows);
            const View coming = lines_.view().some_rows(next, std::min(count, lines_.rows - next));
            ahead_ = Prefetch(coming, steps(coming, ceil_divide(vectors, tile_rows)));
            run(first, lines_.some_rows(first, next - first));
        }
    }

    static void add_row_squares(T* sums, Block<T> rows, const T* weights) {
        for (Index j = 0; j < rows.columns; j += lanes<T>) {
            Vector<T> total{};
            for (Index i = 0; i < rows.rows; ++i)
                total += real(weights[i]) * load(rows[i] + j) * load(rows[i] + j);
            if constexpr (is_complex<T>)
                total = repeated<Real<T>>(1, 0) * (total + swap_parts<Real<T>>(total));
            store(sums + j, load(sums + j) + total);
        }
    }

    T weighted_squares(const T* line, const T* weights) const {
        Vector<T> total{};
        for (Index j = 0; j < lines_.columns; j += lanes<T>) {
            Vector<T> factors = load(weights + j);  // NOLINT(misc-const-correctness): if complex
            if constexpr (is_complex<T>) factors += swap_parts<Real<T>>(factors);
            total += factors * load(line + j) * load(line + j);
        }
        return sum_lanes<Real<T>>(total);
    }

    bool by_rows_, spills_, widens_;
    Index height_, ends_from_ = 0;
    Matrix<T> room_;
    Block<T> lines_{}, ends_{};  // `ends_` continues the lines, in `room_`
    Block<float> singles_{};     // in place of the lines, if they are widened
    Prefetch ahead_;
};

}  // namespace hpscd::HPSCD_ISA
