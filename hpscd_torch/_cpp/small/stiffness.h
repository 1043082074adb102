// Telling whether a few heavy rows may hide directions of T. `RankRule.row_cap` defines that.
#pragma once

#include "../passes/gram.h"
#include "pivoting.h"

namespace hpscd::HPSCD_ISA {

// Fills `sizes` with the norms of T's rows.
template <class S>
void find_row_norms(const View& T, double* sizes) {
    constexpr Index height = 64;
    // Short rows would leave most of a vector empty, so they are gathered into columns.
    const bool by_rows = T.columns >= 2 * lanes<S> && std::abs(T.across) < std::abs(T.down);
    const Matrix<S> room(by_rows ? height : T.columns, by_rows ? T.columns : height, Fill::nothing);
    for (Index top = 0; top < T.rows; top += height) {
        const View rows = T.some_rows(top, std::min(height, T.rows - top));
        const Block<S> lines = pack(by_rows ? rows : rows.transposed(), room);
        if (!by_rows) add_column_squares(sizes + top, lines);
        for (Index i = 0; i < rows.rows; ++i)
            sizes[top + i] =
                std::sqrt(by_rows ? squared_norm(lines[i], T.columns) : sizes[top + i]);
    }
}

// Whether the typical one of a wide matrix's largest columns may be far under the largest.
template <class S>
bool has_stiff_columns(const View& T, const Limits& limits) {
    const Matrix<double> sizes(1, T.rows);
    find_row_norms<S>(T, sizes[0]);
    double largest = 0;
    Index near = 0, present = 0;
    for (Index i = 0; i < T.rows; ++i) largest = std::max(largest, sizes[0][i]);
    for (Index i = 0; i < T.rows; ++i) {
        near += sizes[0][i] * limits.stiff >= largest;
        present += sizes[0][i] > 0;
    }
    return 2 * near <= std::min(present, T.columns);
}

// Returns the typical norm of the rows if they are stiff, and otherwise 0. `total` is the sum of
// the squares of all entries, which shows heavy rows that escape a sample.
template <class S>
double find_cap(const View& T, double total, const Limits& limits) {
    constexpr Index sample = 256;
    const bool is_square = T.rows == T.columns;
    const Index step = is_square ? 1 : T.rows / sample | 1;
    const Matrix<double> sizes(1, ceil_divide(T.rows, step));
    const Index count = sizes.columns;
    View rows = T.some_rows(0, count);
    rows.down *= step;
    (T.is_transposed ? rows.means : rows.roots) = nullptr;
    const double* const roots = T.is_transposed ? nullptr : T.roots;
    // With means along it, T is square and has no step.
    find_row_norms<S>(step == 1 ? T : rows, sizes[0]);
    for (Index i = 0; i < count && roots && step > 1; ++i)
        sizes[0][i] = roots[i * step] == 0 ? 0 : sizes[0][i] * roots[i * step];
    const double light = std::sqrt(total / static_cast<double>(T.rows)) / limits.stiff;
    Index under = 0, present = 0;
    double lightest = light;
    for (Index i = 0; i < rows.rows; ++i) {
        if (sizes[0][i] > 0) lightest = std::min(lightest, sizes[0][i]);
        under += sizes[0][i] > 0 && sizes[0][i] < light;
        present += sizes[0][i] > 0;
    }
    // In a square matrix every row may be an equation that no other makes up for.
    if (is_square) return under ? lightest : 0;
    return present && 2 * under >= present ? upper_median(sizes[0], rows.rows, 0) : 0;
}

// Returns a bound on the directions that `trusts` in `decision.py` would count as healthy, once the
// rows are scaled down to `cap`.
template <class S>
Index count_healthy(const View& T, double ridge, double cap, const Limits& limits, int threads) {
    const Index n = T.columns;
    const Matrix<double> weights(1, T.rows);
    find_row_norms<S>(T, weights[0]);
    for (Index i = 0; i < T.rows; ++i) weights[0][i] = abs2(cap / std::max(cap, weights[0][i]));
    const Matrix<S> G(n + 1, n);
    gram_in_double({T, View{}, weights.view().transposed()}, G, threads);
    for (Index j = 0; j < n; ++j) G[j][j] += ridge;
    Limits healthy = limits;
    healthy.is_penalised = healthy.is_single = true;
    healthy.null_level = std::sqrt(limits.level) / 2;
    Pivots<S> pivots(G.some_rows(0, n), healthy);
    pivots.from_gram(threads);
    return pivots.most;
}

}  // namespace hpscd::HPSCD_ISA
