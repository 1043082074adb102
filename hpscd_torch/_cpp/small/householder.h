// The triangle of Householder's QR, updated a panel of rows at a time as in LAPACK's tpqrt.
// Q is never kept, so the matrix is never copied.
#pragma once

#include <cmath>

#include "../blas/pack.h"
#include "../blas/products.h"
#include "../passes/chunks.h"

namespace hpscd::HPSCD_ISA {

// `I - tau v vᵀ` takes `[head; tail]` to `[beta; 0]`, for `v = [1; factor * tail]`.
struct Reflector {
    double beta, tau = 0, factor = 0;

    Reflector(double head, double tail_squares) : beta(head) {
        // A sum that underflow has damaged would give a reflector that is not orthogonal.
        using Double = std::numeric_limits<double>;
        if (tail_squares < Double::min() / Double::epsilon()) return;
        beta = -std::copysign(std::sqrt(head * head + tail_squares), head);
        tau = (beta - head) / beta;
        factor = 1 / (head - beta);
    }
};

class TriangleUpdate {
public:
    // The panel's columns are the rows of `columns`. They are overwritten by the reflectors.
    TriangleUpdate(Block<double> R, Block<double> columns, int threads)
        : R_(R), columns_(columns), threads_(threads), taus_(R.rows) {}

    void run() {
        const Index n = R_.rows, length = columns_.columns;
        for (Index outer = 0; outer < n; outer += block) {
            const Index end = std::min(n, outer + block);
            for (Index inner = outer; inner < end; inner += sub_block) {
                const Index stop = std::min(end, inner + sub_block);
                for (Index j = inner; j < stop; ++j) {
                    double* v = columns_[j];
                    const Reflector reflector(R_[j][j], dot(v, v, length));
                    R_[j][j] = reflector.beta;
                    taus_[j] = reflector.tau;
                    scale(v, reflector.factor, length);
                    for (Index c = j + 1; c < stop; ++c) {
                        const double along =
                            reflector.tau * (R_[j][c] + dot(v, columns_[c], length));
                        R_[j][c] -= along;
                        add_multiple(columns_[c], -along, v, length);
                    }
                }
                if (stop < end) apply(inner, stop, end);
            }
            if (end < n) apply(outer, end, n);
        }
    }

private:
    static constexpr Index block = 16, sub_block = 4, strip = 24;

    // Applies the reflectors from `first` to `next` to the columns from `next` to `end`.
    void apply(Index first, Index next, Index end) const {
        const Block<double> V = columns_.some_rows(first, next - first);
        const Matrix<double> overlaps(V.rows, V.rows);
        dots(overlaps, 1.0, V, V);
        const Chunks chunks(end - next, 2 * V.rows * V.columns, strip);
        for_each_task(threads_, chunks.count, [&](Index task) {
            const Index start = next + chunks.start(task), stop = start + chunks.size(task);
            for (Index left = start; left < stop; left += strip) {
                const Block<double> rest = columns_.some_rows(left, std::min(strip, stop - left));
                const Matrix<double> along(V.rows, rest.rows);
                dots(along, 1.0, V, rest);
                for (Index i = 0; i < V.rows; ++i) {
                    double* top = R_[first + i] + left;
                    for (Index c = 0; c < rest.rows; ++c) along[i][c] += top[c];
                    // Each reflector meets what the earlier ones left.
                    for (Index l = 0; l < i; ++l)
                        add_multiple(along[i], -overlaps[i][l], along[l], rest.rows);
                    scale(along[i], taus_[first + i], rest.rows);
                    for (Index c = 0; c < rest.rows; ++c) top[c] -= along[i][c];
                }
                multiply(rest, -1.0, transposed(along), V);
            }
        });
    }

    Block<double> R_, columns_;
    int threads_;
    Buffer<double> taus_;
};

// Replaces R by the triangle of `[R; rows]`.
inline void absorb_rows(Block<double> R, const View& rows, int threads) {
    const Index height = std::min<Index>(rows.rows, R.rows > 32 ? 192 : 256);
    const Matrix<double> room(R.rows, height, Fill::nothing);
    for (Index top = 0; top < rows.rows; top += height) {
        const View panel = rows.some_rows(top, std::min(height, rows.rows - top));
        TriangleUpdate(R, pack(panel.transposed(), room), threads).run();
    }
}

// The same, by runs of rows whose triangles are merged as a tree (TSQR: Demmel et al., 2012).
inline void householder_triangle(Block<double> R, const View& T, int threads) {
    const Index n = R.rows;
    // Merging a triangle costs as much as n rows.
    const Chunks chunks(T.rows, n * (read_cost + 2 * n), 64, T.rows / (4 * n));
    if (chunks.count == 1) return absorb_rows(R, T, threads);
    const Matrix<double> others((chunks.count - 1) * n, n);
    const auto triangle = [&](Index i) { return i ? others.some_rows((i - 1) * n, n) : R; };
    for_each_task(threads, chunks.count, [&](Index i) {
        absorb_rows(triangle(i), T.some_rows(chunks.start(i), chunks.size(i)), 1);
    });
    for (Index left = chunks.count; left > 1; left -= left / 2) {
        for_each_task(threads, left / 2, [&](Index i) {
            absorb_rows(triangle(i), triangle(left - 1 - i).view(), left < 4 ? threads : 1);
        });
    }
}

}  // namespace hpscd::HPSCD_ISA
