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
          height_(std::max<Index>(1, std::min(X.rows, height_for(X, vectors)))),
          room_(by_rows_ ? height_ : X.columns, by_rows_ ? X.columns : height_, Fill::nothing) {}

    // Short rows would leave most of a vector empty, so they are gathered into columns.
    static bool lies_by_rows(const View& X) {
        const bool rows_are_nearer = std::abs(X.across) < std::abs(X.down) || X.rows == 1;
        return rows_are_nearer && X.columns >= 2 * lanes<T>;
    }

    static Index height_for(const View& X, Index vectors) {
        constexpr Index size = sizeof(T);
        if (lies_by_rows(X)) {
            const Index least = vectors > 2 ? 32 : 8;
            return std::clamp<Index>(round_down(row_panel_bytes / (X.columns * size + 1), 8), least, 64);
        }
        const Index run = round_down(column_panel_bytes / (X.columns + vectors + 1), 4 * cache_line);
        return std::clamp(run, shortest_run, longest_run) / size;
    }

    Index height() const { return height_; }

    // Takes up to `height()` rows. The products that follow prefetch `coming`, and multiply the
    // panel by `vectors` vectors between them.
    void load(const View& rows, const View& coming, Index vectors) {
        const View lines = by_rows_ ? rows : rows.transposed();
        // Many vectors read the panel often, and the caller's stride may suit the cache badly.
        lines_ = vectors <= 2 * tile_rows ? as_block(lines, room_) : pack(lines, room_);
        const Index steps = coming.rows * coming.columns / (dot_columns * lanes<T>);
        ahead_ = Prefetch(coming, steps * std::max<Index>(2, vectors / tile_rows));
    }

    // `E += factor P Xᵀ`.
    void add_fit(Block<T> E, T factor, Block<T> P) {
        if (by_rows_) return dots(E, factor, P, lines_, ahead_);
        multiply(E.some_rows(0, P.rows), factor, as_is(P), lines_, ahead_);
    }

    // `G += E X`.
    void add_gradient(Block<T> G, Block<T> E) {
        if (by_rows_) return multiply(G.some_rows(0, E.rows).some_columns(0, lines_.columns), T{1}, as_is(E), lines_, ahead_);
        dots(G, T{1}, E, lines_, ahead_);
    }

    // Replaces each entry by its square.
    void square() {
        for (Index i = 0; i < lines_.rows; ++i) multiply_entries(room_[i], lines_[i], lines_[i], lines_.columns);
        lines_ = {room_.data, lines_.rows, lines_.columns, room_.stride};
    }

private:
    // A panel of rows fits the first-level cache, and one of columns the second. Memory is slow
    // to deliver shorter runs of a column.
    static constexpr Index row_panel_bytes = 12 << 10, column_panel_bytes = 96 << 10;
    static constexpr Index shortest_run = 512, longest_run = 2048;

    bool by_rows_;
    Index height_;
    Matrix<T> room_;
    Block<T> lines_{};
    Prefetch ahead_;
};

}  // namespace hpscd::HPSCD_ISA
