// Conjugate steps on a sparse matrix's normal equations. `_iterative/sparse/refinement.py` defines
// them.
#pragma once

#include "../blas/pack.h"
#include "chunks.h"

namespace hpscd::HPSCD_ISA {

inline void multiply_sparse(const Csr& A, const double* v, double* to, int threads) {
    const Chunks chunks(A.rows, 2 * read_cost * (A.starts[A.rows] / A.rows + 2), 64);
    for_each_task(threads, chunks.count, [&](Index chunk) {
        for (Index i = chunks.start(chunk), stop = i + chunks.size(chunk); i < stop; ++i) {
            double even = 0, odd = 0;
            Index at = A.starts[i];
            for (; at + 1 < A.starts[i + 1]; at += 2) {
                even += A.values[at] * v[A.columns[at]];
                odd += A.values[at + 1] * v[A.columns[at + 1]];
            }
            to[i] = even + (at < A.starts[i + 1] ? odd + A.values[at] * v[A.columns[at]] : odd);
        }
    });
}

inline void run_sparse_steps(const SparseSteps& call, int threads) {
    const Index n = call.g.rows, k = call.g.columns;
    const Matrix<double> x(k, n), p(k, n), g(k, n), room(5, n), fit(1, call.first.rows),
        figures(5, k);
    const double *M = room[0], *means = room[1], *penalty = room[2];
    double *const Hp = room[3], *const z = room[4];
    double *const squares = figures[0], *const lengths = figures[1], *const shortest = figures[2],
                  *const least = figures[3], *const floor = figures[4];
    pack(call.g.transposed(), g);
    pack(call.preconditioner.transposed(), room.some_rows(0, 1));
    pack(call.means.transposed(), room.some_rows(1, 1));
    pack(call.penalty.transposed(), room.some_rows(2, 1));
    pack(call.floor.transposed(), figures.some_rows(4, 1));
    for (Index c = 0; c < k; ++c) {
        multiply_entries(p[c], g[c], M, n);
        squares[c] = least[c] = dot(p[c], g[c], n);
        shortest[c] = std::numeric_limits<double>::infinity();
    }
    for (Index step = 0; step < call.most; ++step) {
        poll();
        bool is_any_active = false;
        for (Index c = 0; c < k; ++c) {
            if (!(squares[c] > abs2(floor[c]) && squares[c] < abs2(call.diverged) * least[c]))
                continue;
            is_any_active = true;
            multiply_sparse(call.first, p[c], call.second.rows ? fit[0] : Hp, threads);
            if (call.second.rows) multiply_sparse(call.second, fit[0], Hp, threads);
            if (call.means.columns) add_multiple(Hp, -call.weight * dot(means, p[c], n), means, n);
            for (Index j = 0; j < n && call.penalty.columns; ++j)
                Hp[j] += abs2(penalty[j]) * p[c][j];
            const double curvature = dot(p[c], Hp, n), before = squares[c],
                         length = before / curvature;
            if (!(curvature > 0)) {
                least[c] = 0;
                continue;
            }
            add_multiple(x[c], length, p[c], n);
            add_multiple(g[c], -length, Hp, n);
            multiply_entries(z, g[c], M, n);
            squares[c] = dot(g[c], z, n);
            add_multiple(z, squares[c] / before, p[c], n);
            std::copy_n(z, n, p[c]);
            least[c] = std::min(least[c], squares[c]);
            lengths[c] += length;
            shortest[c] = std::min(shortest[c], length);
        }
        if (!is_any_active) break;
        call.count(call.counter);
    }
    unpack(x, call.x.transposed());
    unpack(figures.some_rows(0, 3), call.figures);
}

}  // namespace hpscd::HPSCD_ISA
