// A few rows of the caller's matrix, held in cache in their own layout for several products.
#pragma once

#include "../blas/pack.h"
#include "../blas/products.h"

namespace hpscd::HPSCD_ISA {

// Vectors are the rows of a block: of X's width for coefficients, and of the panel's height for
// residuals. A *line* is a row of X if those are contiguous, and otherwise a column.
template <class T>
class Panel {
public:
    // For a pass that multiplies X by so many vectors.
    Panel(const View& X, Index vectors)
        : by_rows_(lies_by_rows(X)),
          spills_(!by_rows_ && X.columns * shortest_run > cache_bytes &&
                  X.rows * size > shortest_run),
          height_(std::max<Index>(1, std::min(X.rows, best_height(X.columns, vectors)))),
          room_(by_rows_ ? height_ : X.columns, by_rows_ ? X.columns : height_, Fill::nothing) {}

    Index height() const { return height_; }

    // Takes up to `height()` rows. The products that follow prefetch `coming`, and multiply the
    // panel by `vectors` vectors between them.
    void take(const View& rows, const View& coming, Index vectors) {
        const View lines = by_rows_ ? rows : rows.transposed();
        // Many vectors read the panel often, and the caller's stride may suit the cache badly.
        lines_ = vectors <= 2 * tile_rows || spills_ ? as_block(lines, room_) : pack(lines, room_);
        if (!spills_ && coming.rows)
            ahead_ = Prefetch(coming, steps(coming, std::max<Index>(5, vectors / 2)) / 2);
    }

    // `E += factor P Xᵀ`.
    void add_fit(Block<T> E, T factor, Block<T> P) {
        if (by_rows_) return dots(E, factor, P, lines_, ahead_);
        for_each_group(P.rows, [&](Index first, Block<T> group) {
            multiply(E.some_rows(0, P.rows), factor, as_is(P).from(0, first), group, ahead_);
        });
    }

    // `G += E X`. With `squares`, G's next row gains E's last row times X².
    void add_gradient(Block<T> G, Block<T> E, bool squares) {
        if (by_rows_) {
            multiply(G.some_rows(0, E.rows).some_columns(0, lines_.columns), T{1}, as_is(E), lines_,
                     ahead_);
            if (squares) add_row_squares(G[E.rows], E[E.rows - 1]);
            return;
        }
        for_each_group(E.rows, [&](Index first, Block<T> group) {
            dots(G.columns_from(first), T{1}, E, group, ahead_);
            for (Index i = 0; i < group.rows && squares; ++i)
                G[E.rows][first + i] += weighted_squares(group[i], E[E.rows - 1]);
        });
    }

    // Replaces each entry by its square.
    void square() {
        for (Index i = 0; i < lines_.rows; ++i)
            multiply_entries(room_[i], lines_[i], lines_[i], lines_.columns);
        lines_ = {room_.data, lines_.rows, lines_.columns, room_.stride};
    }

private:
    static constexpr Index size = sizeof(T);
    // A panel of rows fits the first-level cache, and one of columns the second, beside the next.
    static constexpr Index row_panel_bytes = 6 << 10, cache_bytes = 128 << 10;
    // Memory is slow to deliver shorter runs of a column, which costs more than leaving the cache.
    static constexpr Index shortest_run = 512, longest_run = 2048;

    // Short rows would leave most of a vector empty, so they are gathered into columns.
    static bool lies_by_rows(const View& X) {
        const bool rows_are_nearer = std::abs(X.across) < std::abs(X.down) || X.rows == 1;
        return rows_are_nearer && X.columns >= 2 * lanes<T>;
    }

    Index best_height(Index columns, Index vectors) const {
        if (by_rows_)
            return std::clamp<Index>(round_down(row_panel_bytes / (columns * size), 8),
                                     vectors > 2 ? 32 : 8, 64);
        if (spills_) return 2 * shortest_run / size;
        const Index run = round_down(cache_bytes / (columns + vectors + 1), 4 * cache_line);
        return std::clamp(run, shortest_run, longest_run) / size;
    }

    // The turns that the products' inner loops take over a view, in so many readings of it.
    static Index steps(const View& view, Index readings) {
        return readings * view.rows * view.columns / (dot_columns * lanes<T>);
    }

    // Columns that spill out of cache are read a few at a time, while the next few are prefetched.
    template <class Run>
    void for_each_group(Index vectors, const Run& run) {
        if (!spills_) return run(0, lines_);
        const Index count = vectors > tile_rows ? 16 : 8;
        for (Index first = 0; first < lines_.rows; first += count) {
            const Index next = std::min(first + count, lines_.rows);
            const View coming = lines_.view().some_rows(next, std::min(count, lines_.rows - next));
            ahead_ = Prefetch(coming, steps(coming, ceil_divide(vectors, tile_rows)));
            run(first, lines_.some_rows(first, next - first));
        }
    }

    void add_row_squares(T* sums, const T* weights) const {
        for (Index j = 0; j < lines_.columns; j += lanes<T>) {
            Vector<T> total{};
            for (Index i = 0; i < lines_.rows; ++i)
                total += weights[i] * load(lines_[i] + j) * load(lines_[i] + j);
            add_to<T>(sums + j, total, T{1});
        }
    }

    T weighted_squares(const T* line, const T* weights) const {
        Vector<T> total{};
        for (Index j = 0; j < lines_.columns; j += lanes<T>)
            total += load(weights + j) * load(line + j) * load(line + j);
        return sum_lanes<T>(total);
    }

    bool by_rows_, spills_;
    Index height_;
    Matrix<T> room_;
    Block<T> lines_{};
    Prefetch ahead_;
};

}  // namespace hpscd::HPSCD_ISA
