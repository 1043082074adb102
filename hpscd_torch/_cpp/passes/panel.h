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
    // For a pass that multiplies X by so many vectors.
    Panel(const View& X, Index vectors)
        : by_rows_(lies_by_rows(X)),
          spills_(!by_rows_ && X.columns * shortest_run > largest_cached(vectors) &&
                  X.rows * size > shortest_run),
          height_(std::max<Index>(1, std::min(X.rows, best_height(X.columns, vectors)))),
          room_(by_rows_ ? height_ : X.columns, by_rows_ ? X.columns : height_, Fill::nothing) {}

    Index height() const { return height_; }

    // Takes up to `height()` rows. The products that follow prefetch `coming`, and multiply the
    // panel by `vectors` vectors between them.
    void take(const View& rows, const View& coming, Index vectors) {
        const View lines = by_rows_ ? rows.conjugated() : rows.transposed();
        // Many vectors read the panel often, and the caller's stride may suit the cache badly.
        const bool in_place = vectors <= 2 * tile_rows || spills_;
        // Of a long row, only the end that fills no vector is worth copying for its padding.
        const Index ragged = lines.columns % lanes<T>;
        const bool splits = in_place && by_rows_ && lines.columns * size > short_row_bytes;
        const Index whole = lines.columns - (splits ? ragged : 0);
        lines_ = in_place ? as_block(lines.some_columns(0, whole), room_) : pack(lines, room_);
        ends_ = splits ? pack(lines.some_columns(whole, ragged), room_.columns_from(whole))
                       : Block<T>{};
        if (!spills_ && coming.rows)
            ahead_ = Prefetch(coming, steps(coming, std::max<Index>(5, vectors / 2)) / 2);
    }

    // `E += factor P Xᵀ`.
    void add_fit(Block<T> E, Real<T> factor, Block<T> P) {
        if (by_rows_) {
            return for_each_part([&](Index left, Block<T> part) {
                dots(E, factor, P.columns_from(left), part, ahead_);
            });
        }
        for_each_group(P.rows, [&](Index first, Block<T> group) {
            multiply(E.some_rows(0, P.rows), factor, as_is(P).from(0, first), group, ahead_);
        });
    }

    // `G += E conj(X)`. With `squares`, G's next row gains E's last row times X².
    void add_gradient(Block<T> G, Block<T> E, bool squares) {
        if (by_rows_) {
            return for_each_part([&](Index left, Block<T> part) {
                multiply(G.some_rows(0, E.rows).some_columns(left, part.columns), 1, as_is(E), part,
                         ahead_);
                if (squares) add_row_squares(G[E.rows] + left, part, E[E.rows - 1]);
            });
        }
        for_each_group(E.rows, [&](Index first, Block<T> group) {
            dots(G.columns_from(first), 1, E, group, ahead_);
            for (Index i = 0; i < group.rows && squares; ++i)
                G[E.rows][first + i] += weighted_squares(group[i], E[E.rows - 1]);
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

    Index best_height(Index columns, Index vectors) const {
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
    void for_each_part(const Run& run) const {
        run(0, lines_);
        if (ends_.columns) run(lines_.columns, ends_);
    }

    // Columns that spill out of cache are read a few at a time, while the next few are prefetched.
    template <class Run>
    void for_each_group(Index vectors, const Run& run) {
        if (!spills_) return run(0, lines_);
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

    bool by_rows_, spills_;
    Index height_;
    Matrix<T> room_;
    Block<T> lines_{}, ends_{};  // `ends_` continues the lines, in `room_`
    Prefetch ahead_;
};

}  // namespace hpscd::HPSCD_ISA
