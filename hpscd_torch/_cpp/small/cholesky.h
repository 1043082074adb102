// Substitution, Cholesky's factorisation, and the inverse of its triangle. All go row by row,
// left-looking. A triangle's diagonal is real.
#pragma once

#include <cmath>

#include "../blas/products.h"
#include "../passes/chunks.h"

namespace hpscd::HPSCD_ISA {

// Row j of each result is its own start, less `L(j, i)` times each row i before it, over a pivot.
// A block of rows meets all those before it in one product.
constexpr Index row_block = 48;

// Takes the rows of Z from `from` on off those from `top` to `end`. `inverse_pivot(j)` is asked for
// once row j has met all the others.
template <class S, class InversePivot>
void substitute(Scalars<S> L, Index from, Index top, Index end, Block<S> Z,
                const InversePivot& inverse_pivot) {
    multiply(Z.some_rows(top, end - top), -1.0, L.from(top, from), Z.some_rows(from, top - from));
    for (Index first = top; first < end; first += tile_rows) {
        const Index count = std::min<Index>(tile_rows, end - first);
        multiply(Z.some_rows(first, count), -1.0, L.from(first, top),
                 Z.some_rows(top, first - top));
        for (Index j = first; j < first + count; ++j) {
            for (Index i = first; i < j; ++i) add_multiple(Z[j], -L(j, i), Z[i], Z.columns);
            scale(Z[j], inverse_pivot(j), Z.columns);
        }
    }
}

// Replaces Z by `L⁻¹ Z`, for a lower triangle L.
template <class S>
void solve_lower(Scalars<S> L, Block<S> Z) {
    for (Index top = 0; top < Z.rows; top += row_block) {
        substitute(L, 0, top, std::min(Z.rows, top + row_block), Z,
                   [&](Index j) { return 1 / real(L(j, j)); });
    }
}

// The same for an upper triangle, which is a lower one if both are read from the end.
template <class S>
void solve_upper(Block<S> R, Block<S> Z) {
    const Index last = Z.rows - 1;
    if (last < 0) return;
    solve_lower(Scalars<S>{&R[last][last], -R.stride, -1},
                Block<S>{Z[last], Z.rows, Z.columns, -Z.stride});
}

// Calls `run(left, width)` on strips of the columns from `left` to `right`.
template <class Run>
void for_each_strip(int threads, Index left, Index right, Index column_work, const Run& run) {
    if (left == right) return;
    const Chunks strips(right - left, column_work, tile_columns<double>);
    for_each_task(threads, strips.count,
                  [&](Index i) { run(left + strips.start(i), strips.size(i)); });
}

// Fills R with `RᴴR = G`, from G's upper triangle. A column of zeros gets a row of zeros. Returns
// false at the first other column whose pivot is at most `least_pivot` times its square.
template <class S>
bool cholesky(Block<S> G, Block<S> R, double least_pivot, int threads) {
    const Index n = G.rows;
    for (Index top = 0; top < n; top += row_block) {
        const Index end = std::min(n, top + row_block);
        double inverses[row_block];
        bool is_regular = true;
        const auto eliminate = [&](Index left, Index width, const auto& inverse_pivot) {
            const Block<S> strip = R.some_columns(left, width);
            pack(G.some_rows(top, end - top).some_columns(left, width).view(),
                 strip.some_rows(top, end - top));
            substitute(adjoint(R), 0, top, end, strip, inverse_pivot);
        };
        eliminate(top, end - top, [&](Index j) {
            const double pivot = real(R[j][j]), square = real(G[j][j]);
            const bool is_independent = pivot > least_pivot * square;
            is_regular = is_regular && (is_independent || square == 0);
            return inverses[j - top] = is_independent ? 1 / std::sqrt(pivot) : 0.0;
        });
        if (!is_regular) return false;
        for_each_strip(threads, end, n, row_block * end, [&](Index left, Index width) {
            eliminate(left, width, [&](Index j) { return inverses[j - top]; });
        });
        for (Index j = top; j < end; ++j) std::fill_n(R[j], j, S{});
    }
    return true;
}

// Fills the rows of V from `first` to `stop` with those of `R⁻ᴴ`, given the earlier ones. Where R
// has a row of zeros, so has V.
template <class S>
void invert_adjoint(Block<S> R, Block<S> V, Index first, Index stop, int threads) {
    for (Index top = first; top < stop; top += row_block) {
        const Index end = std::min(stop, top + row_block);
        double inverses[row_block];
        V.some_rows(top, end - top).clear();
        for (Index j = top; j < end; ++j) {
            inverses[j - top] = real(R[j][j]) != 0 ? 1 / real(R[j][j]) : 0;
            V[j][j] = 1;
        }
        for_each_strip(
            threads, 0, end, row_block * (end + row_block) / 2, [&](Index left, Index width) {
                // V is zero above its diagonal.
                substitute(adjoint(R), std::min(left, top), top, end, V.some_columns(left, width),
                           [&](Index j) { return inverses[j - top]; });
            });
    }
}

}  // namespace hpscd::HPSCD_ISA
