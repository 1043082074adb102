// Householder reflectors, for a matrix that lies under a triangle, as in LAPACK's tpqrt.
//
// A column has a *head*, in the triangle's rows, and a *tail*. Tails are held as the rows of the
// adjoint. Under a triangle of zeros this is the QR of the tails alone (Björck and Paige, 1992).
#pragma once

#include <cmath>

#include "../blas/pack.h"
#include "../blas/products.h"
#include "../passes/chunks.h"

namespace hpscd::HPSCD_ISA {

// `I - tau v vᴴ` takes `[head; tail]` to `[beta; 0]`, for `v = [1; factor * tail]`.
template <class S>
struct Reflector {
    S beta, factor{};
    double tau = 0;

    Reflector(S head, double tail_squares) : beta(head) {
        // A sum that underflow has damaged would give a reflector that is not orthogonal.
        using Double = std::numeric_limits<double>;
        if (tail_squares < Double::min() / Double::epsilon()) return;
        const double norm = std::sqrt(abs2(head) + tail_squares), sum = norm + magnitude(head);
        const S sign = phase(head);
        beta = -norm * sign;
        tau = sum / norm;
        factor = conj(sign) * (1 / sum);
    }
};

// Reflector i acts on head i and on the whole tail. Their product is Q.
template <class S>
struct Reflectors {
    Block<S> V;
    double* taus;

    Reflectors some(Index first, Index count) const {
        return {V.some_rows(first, count), taus + first};
    }

    // V holds tails, and R their heads, with a real diagonal. It leaves the triangle in R.
    // NOLINTNEXTLINE(misc-no-recursion): it goes down to a block, and then by halves
    void factorise(Block<S> R, int threads) const {
        const Index n = V.rows, width = n > 2 * block ? block : round_up(n / 2, unblocked);
        if (n <= unblocked) return factorise_unblocked(R);
        for (Index first = 0; first < n; first += width) {
            const Index count = std::min(width, n - first), next = first + count;
            const Block<S> heads = R.some_rows(first, count);
            some(first, count).factorise(heads.columns_from(first), threads);
            some(first, count)
                .apply_adjoint(heads.columns_from(next), V.some_rows(next, n - next), threads);
        }
    }

    // Multiplies by Qᴴ, and by Q. Column c of `heads` goes with row c of `tails`.
    void apply_adjoint(Block<S> heads, Block<S> tails, int threads) const {
        apply_in_order(false, heads, tails, threads);
    }
    void apply(Block<S> heads, Block<S> tails, int threads) const {
        apply_in_order(true, heads, tails, threads);
    }

private:
    static constexpr Index block = 24, unblocked = 4, strip = 24;

    void factorise_unblocked(Block<S> R) const {
        for (Index j = 0; j < V.rows; ++j) {
            const Reflector<double> reflector(real(R[j][j]), squared_norm(V[j], V.columns));
            R[j][j] = reflector.beta;
            taus[j] = reflector.tau;
            scale(V[j], reflector.factor, V.columns);
            for (Index c = j + 1; c < V.rows; ++c) reflect(j, R[j][c], V[c]);
        }
    }

    void reflect(Index j, S& head, S* tail) const {
        const S along = taus[j] * (head + dot(V[j], tail, V.columns));
        head -= along;
        add_multiple(tail, -conj(along), V[j], V.columns);
    }

    void apply_in_order(bool backward, Block<S> heads, Block<S> tails, int threads) const {
        const Index n = V.rows;
        if (!n || !tails.rows) return;
        if (tails.rows < unblocked || n == 1) {
            for (Index step = 0; step < n; ++step) {
                const Index j = backward ? n - 1 - step : step;
                for (Index c = 0; c < tails.rows; ++c) reflect(j, heads[j][c], tails[c]);
            }
            return;
        }
        const Index blocks = ceil_divide(n, block);
        const auto rows_of = [&](Block<S> all, Index b) {
            return all.some_rows(b * block, std::min(block, n - b * block));
        };
        const Matrix<S> overlaps(n, std::min(n, block));
        for_each_task(n * V.columns * block > task_work ? threads : 1, blocks, [&](Index b) {
            dots(rows_of(overlaps, b), 1.0, rows_of(V, b), rows_of(V, b));
        });
        const Chunks chunks(tails.rows, 2 * n * (V.columns + block), strip / 2);
        for_each_task(threads, chunks.count, [&](Index task) {
            const Index stop = chunks.start(task) + chunks.size(task);
            for (Index left = chunks.start(task); left < stop; left += strip) {
                const Block<S> some_tails = tails.some_rows(left, std::min(strip, stop - left));
                for (Index step = 0; step < blocks; ++step) {
                    const Index b = backward ? blocks - 1 - step : step;
                    const Reflectors part{rows_of(V, b), taus + b * block};
                    part.apply_block(backward, rows_of(overlaps, b),
                                     rows_of(heads, b).columns_from(left), some_tails);
                }
            }
        });
    }

    void apply_block(bool backward, Block<S> overlaps, Block<S> heads, Block<S> tails) const {
        const Index n = V.rows, k = tails.rows;
        const Matrix<S> along(n, k, Fill::nothing);
        pack(heads.some_columns(0, k).view(), along);
        dots(along, 1.0, V, tails);
        for (Index step = 0; step < n; ++step) {
            // Each reflector meets what the earlier ones left.
            const Index i = backward ? n - 1 - step : step, first = backward ? i + 1 : 0;
            multiply(along.some_rows(i, 1), -1.0, as_is(overlaps).from(i, first),
                     along.some_rows(first, step));
            scale(along[i], taus[i], k);
            for (Index c = 0; c < k; ++c) heads[i][c] -= along[i][c];
        }
        multiply(tails, -1.0, adjoint(along), V);
    }
};

}  // namespace hpscd::HPSCD_ISA
