// Cholesky's factorisation, and the inverse of its triangle. Both go row by row, left-looking.
#pragma once

#include <cmath>

#include "../blas/products.h"
#include "../passes/chunks.h"

namespace hpscd::HPSCD_ISA {

// Row j of either result is its own start, less `R[i][j]` times each row i before it, and scaled.
// `update(first, top, count)` takes the rows from `first` to `top` off the `count` after them, in
// one product. `finish(first, j)` takes those from `first` on off row j, and scales it.
template <class Update, class Finish>
void by_blocks_of_rows(Index n, const Update& update, const Finish& finish) {
    constexpr Index block = 48;
    for (Index outer = 0; outer < n; outer += block) {
        const Index end = std::min(n, outer + block);
        if (outer) update(0, outer, end - outer);
        for (Index inner = outer; inner < end; inner += tile_rows) {
            const Index count = std::min<Index>(tile_rows, end - inner);
            if (inner > outer) update(outer, inner, count);
            for (Index j = inner; j < inner + count; ++j) finish(inner, j);
        }
    }
}

// Calls `run(left, width)` on strips of the columns from `left` to `right`.
template <class Run>
void for_each_strip(int threads, Index left, Index right, Index column_work, const Run& run) {
    const Chunks strips(right - left, column_work, tile_columns<double>, 8);
    for_each_task(threads, strips.count,
                  [&](Index i) { run(left + strips.start(i), strips.size(i)); });
}

// Overwrites G, of which the upper triangle is read, by R with `RᵀR = G`. A column whose pivot is
// at most `dependent_pivot` times its square depends on those before it, and gets a row of zeros.
inline void cholesky(Block<double> G, const double* squares, double dependent_pivot, int threads) {
    const Index n = G.rows;
    const auto update = [&](Index first, Index top, Index count) {
        const Block<double> earlier = G.some_rows(first, top - first);
        for_each_strip(threads, round_down(top, lanes<double>), n, count * earlier.rows,
                       [&](Index left, Index width) {
                           multiply(G.some_rows(top, count).some_columns(left, width), -1.0,
                                    transposed(earlier).from(top, 0),
                                    earlier.some_columns(left, width));
                       });
    };
    const auto finish = [&](Index first, Index j) {
        const Index left = round_down(j, lanes<double>);
        for (Index i = first; i < j; ++i)
            add_multiple(G[j] + left, -G[i][j], G[i] + left, n - left);
        const double pivot = G[j][j];
        scale(G[j] + left, pivot > dependent_pivot * squares[j] ? 1 / std::sqrt(pivot) : 0.0,
              n - left);
    };
    by_blocks_of_rows(n, update, finish);
    for (Index j = 1; j < n; ++j) {
        for (Index i = 0; i < j; ++i) G[j][i] = 0;
    }
}

// Fills V, which holds zeros, with `R⁻ᵀ`. Where R has a row of zeros, the column's norm stands in
// for the pivot. That row of V is then a null vector of R, and no other row changes.
inline void invert_transposed(Block<double> R, const double* norms, Block<double> V, int threads) {
    const auto update = [&](Index first, Index top, Index count) {
        for_each_strip(threads, 0, top, count * (top - first) / 2, [&](Index left, Index width) {
            const Index from = std::max(first, left);  // V is zero above its diagonal.
            multiply(V.some_rows(top, count).some_columns(left, width), -1.0,
                     transposed(R).from(top, from),
                     V.some_rows(from, top - from).some_columns(left, width));
        });
    };
    const auto finish = [&](Index first, Index j) {
        const double inverse = 1 / (R[j][j] != 0 ? R[j][j] : norms[j]);
        for (Index i = first; i < j; ++i) add_multiple(V[j], -R[i][j], V[i], i + 1);
        scale(V[j], inverse, j);
        V[j][j] = inverse;
    };
    by_blocks_of_rows(R.rows, update, finish);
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
