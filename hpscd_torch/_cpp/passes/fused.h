// The iteration's pass: the residual `E = Y - X P` and the gradient `Xᴴ W E`, in one read of X.
#pragma once

#include "chunks.h"
#include "panel.h"

namespace hpscd::HPSCD_ISA {

// The sums have a row for each vector: its gradient, and then the sum of `W E²`.
template <class T>
struct Pass {
    View X;
    Index vectors = 0;
    Block<T> P{};      // a row for each vector; without rows it stands for zero
    View Y{};          // its missing columns stand for zeros
    View residuals{};  // where to write E's first columns
    View weights{};
    bool gradient = true;
    bool statistics = false;  // two more rows of sums, for a vector of ones: with X, and with X²

    Index sum_rows() const { return vectors + (statistics ? 2 : 0); }

    // The statistics go with the last vectors.
    Pass some_vectors(Index first, Index count) const {
        const auto own = [&](const View& all) {
            return all.some_columns(first, std::clamp<Index>(all.columns - first, 0, count));
        };
        return {X,       count,    P.rows ? P.some_rows(first, count) : P, own(Y), own(residuals),
                weights, gradient, statistics && first + count == vectors};
    }
};

// Moves `part` into `sums`. What the sum loses stays in `part`, since float64 data has no wider
// type to move to.
template <class T>
void flush(Block<T> part, Block<double> sums) {
    for (Index i = 0; i < part.rows; ++i) {
        for (Index j = 0; j < part.columns; j += lanes<double>) {
            const Vector<double> term =
                load_as<double, T>(reinterpret_cast<const char*>(part[i] + j));
            const Vector<double> before = load(sums[i] + j), total = before + term;
            store(sums[i] + j, total);
            store(part[i] + j,
                  __builtin_convertvector(term - (total - before), Vector<T, lanes<double>>));
        }
    }
}

template <class T>
void pass_over_rows(const Pass<T>& pass, Index start, Index stop, Block<double> sums) {
    // Rows that are summed in working precision.
    constexpr Index flush_rows = 64;
    const Index n = pass.X.columns, K = pass.vectors, with_ones = K + pass.statistics;
    Panel<T> panel(pass.X.some_rows(start, stop - start), K, pass.statistics);
    const Index height = panel.height();
    const Matrix<T> all_residuals(with_ones + 1, height, Fill::nothing);
    const Matrix<Real<T>> weights(1, pass.weights.columns ? height : 0, Fill::nothing);
    const Matrix<T> part(sums.rows, n + 1);
    Index unflushed = 0;
    for (Index top = start; top < stop; top += height) {
        const Index rows = std::min(height, stop - top);
        const View coming = pass.X.some_rows(top + rows, std::min(height, stop - top - rows));
        panel.take(pass.X.some_rows(top, rows), coming, pass.P.rows + (pass.gradient ? K : 0));
        const Block<T> E = all_residuals.some_rows(0, with_ones).some_columns(0, rows);
        E.some_rows(pass.Y.columns, with_ones - pass.Y.columns).clear();
        pack(pass.Y.some_rows(top, rows).transposed(), E);
        if (pass.P.rows) panel.add_fit(E, -1, pass.P);
        unpack(E, pass.residuals.some_rows(top, rows).transposed());

        if (pass.statistics) std::fill_n(E[K], rows, T{1});
        pack(pass.weights.some_rows(top, rows).transposed(), weights);
        for (Index c = 0; c < with_ones; ++c) {
            const T* unweighted = E[c];
            if (pass.weights.columns) {
                copy(E.some_rows(c, 1), all_residuals.some_rows(with_ones, 1));
                unweighted = all_residuals[with_ones];
                multiply_entries(E[c], E[c], weights[0], rows);
            }
            part[c][n] += real(dot(E[c], unweighted, rows));
        }
        if (pass.gradient) panel.add_gradient(part, E, pass.statistics);
        unflushed += rows;
        if (unflushed >= flush_rows || top + rows == stop) {
            flush(part.reals(), sums);
            unflushed = 0;
        }
    }
}

// The tasks' sums may take a hundredth of the memory of X, or a fixed number of elements.
inline Index most_chunks(const View& X, Index sum_rows) {
    constexpr Index spare_elements = Index{1} << 18;
    return std::max(X.rows / (200 * sum_rows), spare_elements / (sum_rows * (X.columns + 1)));
}

// `sums` are zeros, of `pass.sum_rows()` by X's columns and one more.
template <class T>
void fused_pass(const Pass<T>& pass, Block<Wide<T>> sums, int threads) {
    const Index m = pass.X.rows, n = pass.X.columns, K = pass.vectors;
    if (!m || !sums.rows) return;
    // A block of vectors stays in cache with its sums, and is wide enough to repay reading X.
    const Index blocks = ceil_divide(std::max<Index>(K, 1), 48),
                width = round_up(ceil_divide(K, blocks), 12);
    const Index most = std::max<Index>(blocks > 1 ? 1 : 2, most_chunks(pass.X, sums.rows));
    const Chunks chunks(m, read_cost * (n + K) + 2 * parts<T> * parts<T> * n * K, 64, most);
    const auto add = [&](Index chunk, Index block, Block<double> own) {
        const Index first = block * width, start = chunks.start(chunk);
        if (block && first >= K) return;
        const Pass<T> part = pass.some_vectors(first, std::min(width, K - first));
        pass_over_rows(part, start, start + chunks.size(chunk),
                       own.some_rows(first, part.sum_rows()));
    };
    sum_over_chunks(chunks.work < 2 * task_work ? 1 : threads, chunks.count, blocks, sums.reals(),
                    add);
}

template <class T>
void run_fused_pass_in(const FusedPass& call, int threads) {
    const Index n = call.X.columns, K = call.P.columns;
    const Matrix<T> P(K, n, Fill::nothing);
    Pass<T> pass{call.X, K, pack(call.P.transposed(), P), call.Y};
    pass.residuals = call.write_back ? call.Y : View{};
    pass.weights = call.weights;
    pass.statistics = call.statistics;
    const Matrix<Wide<T>> sums(pass.sum_rows(), n + 1);
    fused_pass(pass, sums, threads);
    unpack(sums, call.sums.transposed());
}

inline void run_fused_pass(const FusedPass& call, int threads) {
    switch (call.P.type) {
        case Type::complex128:
            return run_fused_pass_in<Complex<double>>(call, threads);
        case Type::complex64:
            return run_fused_pass_in<Complex<float>>(call, threads);
        case Type::float64:
            return run_fused_pass_in<double>(call, threads);
        default:
            return run_fused_pass_in<float>(call, threads);
    }
}

}  // namespace hpscd::HPSCD_ISA
