// Cholesky's factorisation, and the inverse of its triangle. Both go row by row, left-looking.
#pragma once

#include <cmath>

#include "../blas/products.h"
#include "../passes/chunks.h"

namespace hpscd::HPSCD_ISA {

// Row j of either result is its own start, less `R[i][j]` times each row i before it, over a pivot.
// A block of rows meets all those before it in one product.
constexpr Index row_block = 48;

// Takes the rows of Z from `top` to `end` off each other. `inverse_pivot(j)` is asked for once row
// j has met all the others.
template <class InversePivot>
void substitute(Block<double> R, Index top, Index end, Block<double> Z,
                const InversePivot& inverse_pivot) {
    for (Index first = top; first < end; first += tile_rows) {
        const Index count = std::min<Index>(tile_rows, end - first);
        multiply(Z.some_rows(first, count), -1.0, transposed(R).from(first, top),
                 Z.some_rows(top, first - top));
        for (Index j = first; j < first + count; ++j) {
            for (Index i = first; i < j; ++i) add_multiple(Z[j], -R[i][j], Z[i], Z.columns);
            scale(Z[j], inverse_pivot(j), Z.columns);
        }
    }
}

// Calls `run(left, width)` on strips of the columns from `left` to `right`.
template <class Run>
void for_each_strip(int threads, Index left, Index right, Index column_work, const Run& run) {
    if (left == right) return;
    const Chunks strips(right - left, column_work, tile_columns<double>, 16);
    for_each_task(threads, strips.count,
                  [&](Index i) { run(left + strips.start(i), strips.size(i)); });
}

// Overwrites G, of which the upper triangle is read, by R with `RᵀR = G`. A column whose pivot is
// at most `dependent_pivot` times its square depends on those before it, and gets a row of zeros.
inline void cholesky(Block<double> G, const double* squares, double dependent_pivot, int threads) {
    for (Index top = 0; top < G.rows; top += row_block) {
        const Index end = std::min(G.rows, top + row_block);
        double inverses[row_block];
        const auto eliminate = [&](Index left, Index width, const auto& inverse_pivot) {
            const Block<double> strip = G.some_columns(left, width);
            multiply(strip.some_rows(top, end - top), -1.0, transposed(G).from(top, 0),
                     strip.some_rows(0, top));
            substitute(G, top, end, strip, inverse_pivot);
        };
        eliminate(top, end - top, [&](Index j) {
            const bool is_independent = G[j][j] > dependent_pivot * squares[j];
            return inverses[j - top] = is_independent ? 1 / std::sqrt(G[j][j]) : 0.0;
        });
        for_each_strip(threads, end, G.rows, row_block * end, [&](Index left, Index width) {
            eliminate(left, width, [&](Index j) { return inverses[j - top]; });
        });
        for (Index j = top; j < end; ++j) std::fill_n(G[j], j, 0.0);
    }
}

// Fills V, which holds zeros, with `R⁻ᵀ`. Where R has a row of zeros, the column's norm stands in
// for the pivot. That row of V is then a null vector of R, and no other row changes.
inline void invert_transposed(Block<double> R, const double* norms, Block<double> V, int threads) {
    for (Index top = 0; top < R.rows; top += row_block) {
        const Index end = std::min(R.rows, top + row_block);
        double inverses[row_block];
        for (Index j = top; j < end; ++j) {
            inverses[j - top] = 1 / (R[j][j] != 0 ? R[j][j] : norms[j]);
            V[j][j] = 1;
        }
        for_each_strip(
            threads, 0, end, row_block * (end + row_block) / 2, [&](Index left, Index width) {
                const Block<double> strip = V.some_columns(left, width);
                const Index from = std::min(left, top);  // V is zero above its diagonal.
                multiply(strip.some_rows(top, end - top), -1.0, transposed(R).from(top, from),
                         strip.some_rows(from, top - from));
                substitute(R, top, end, strip, [&](Index j) { return inverses[j - top]; });
            });
    }
}

// Makes the rows orthonormal by Cholesky's QR, twice over, as once leaves an error of eps cond².
// Returns false if they are dependent to half of double precision.
inline bool orthonormalise(Block<double> N, double dependent_pivot, int threads) {
    const Index d = N.rows;
    for (int round = 0; round < (d > 1 ? 2 : 1); ++round) {
        const Matrix<double> G(d, d), inverse(d, d), squares(1, d), result(d, N.columns);
        dots(G, 1.0, N, N);
        for (Index i = 0; i < d; ++i) squares[0][i] = G[i][i];
        cholesky(G, squares[0], dependent_pivot, threads);
        for (Index i = 0; i < d; ++i) {
            if (!(G[i][i] > 0)) return false;
        }
        invert_transposed(G, squares[0], inverse, threads);
        multiply(result, 1.0, as_is(inverse), N);
        copy(result, N);
    }
    return true;
}

}  // namespace hpscd::HPSCD_ISA
