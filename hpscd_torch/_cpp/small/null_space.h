// Proving that some directions of T are null, on T itself.
//
// A factorisation only nominates them, because its rounding grows with the number of rows. A row's
// product with a vector has n terms, however many rows there are.
#pragma once

#include "../passes/fused.h"
#include "cholesky.h"

namespace hpscd::HPSCD_ISA {

class NullSpace {
public:
    NullSpace(const View& T, Index dimension, const Limits& limits, int threads)
        : T_(T), limits_(limits), threads_(threads), N_(dimension, T.columns) {}

    // As rows, in the caller's units. A proof leaves them orthonormal.
    Block<double> vectors() const { return N_; }

    // Takes T's squared column norms, their roots with 1 for 0, and the diagonal of the inverse of
    // the Gram matrix on the other directions.
    bool prove(const double* squares, const double* norms, const double* sensitivities) {
        const Index n = N_.columns;
        const Matrix<double> columns(3, n);
        double *shares = columns[0], *factors = columns[1], *inverse_squares = columns[2];
        for (Index i = 0; i < N_.rows; ++i) multiply_entries(N_[i], N_[i], norms, n);
        if (!orthonormalise(N_, limits_.dependent_pivot, threads_)) return false;
        add_column_squares(shares, N_);
        // A column that takes part in no dependency still has rounding noise in the vectors, which
        // in the caller's units would swamp them if the column is small.
        const double noise = limits_.null_level * limits_.null_level / 4;
        double narrowest = std::numeric_limits<double>::infinity(), widest = 0;
        for (Index j = 0; j < n; ++j) {
            const double most_noise =
                std::min(noise * squares[j] * sensitivities[j], limits_.eps / 16);
            factors[j] = shares[j] > most_noise ? 1 / norms[j] : 0;
            if (squares[j] == 0) continue;
            inverse_squares[j] = 1 / squares[j];
            if (factors[j] == 0) continue;
            narrowest = std::min(narrowest, norms[j]);
            widest = std::max(widest, norms[j]);
        }
        // Between columns of like size, the step to the least norm cannot harm the fit.
        spread = std::max(1.0, widest / narrowest);
        if (spread > limits_.like_size) return false;
        for (Index i = 0; i < N_.rows; ++i) multiply_entries(N_[i], N_[i], factors, n);
        if (!is_null(columns.some_rows(2, 1))) return false;
        largest_value = stretch * widest;
        return orthonormalise(N_, limits_.dependent_pivot, threads_);
    }

    // Projects each row of Z. The second time is for what cancelled in the first.
    void remove_from(Block<double> Z) const {
        const Matrix<double> along(Z.rows, N_.rows, Fill::nothing);
        for (int round = 0; round < 2; ++round) {
            along.clear();
            dots(along, 1.0, Z, N_);
            multiply(Z, -1.0, as_is(along), N_);
        }
    }

    double stretch = 0;  // `|T N|` with unit columns, for N that is orthonormal in those units
    double largest_value = 0;  // a bound on the same in the caller's units
    double spread = 0;         // the ratio of the norms of the columns that take part

private:
    // The vectors must be null in each row too, or light rows could hide behind heavy ones.
    bool is_null(Block<double> inverse_squares) {
        const double row_level = limits_.null_row * limits_.null_level;
        const Chunks chunks(T_.rows, T_.columns * (2 * read_cost + N_.rows), 64);
        const Matrix<double> totals(1, 2);  // the sum of squares, and the rows that failed
        sum_over_chunks(threads_, chunks.count, totals, [&](Index chunk, Block<double> sums) {
            const View own = T_.some_rows(chunks.start(chunk), chunks.size(chunk));
            Panel<double> panel(own, N_.rows);
            const Index height = panel.height();
            const Matrix<double> room(N_.rows + 2, height, Fill::nothing);
            for (Index top = 0; top < own.rows; top += height) {
                const Index rows = std::min(height, own.rows - top);
                const Block<double> all = room.some_columns(0, rows),
                                    products = all.some_rows(2, N_.rows);
                all.clear();
                panel.take(own.some_rows(top, rows),
                           own.some_rows(top + rows, std::min(height, own.rows - top - rows)),
                           N_.rows);
                panel.add_fit(products, 1.0, N_);
                add_column_squares(all[0], products);
                panel.square();
                panel.add_fit(all.some_rows(1, 1), row_level * row_level, inverse_squares);
                double total = 0;
                Index failures = 0;
                for (Index i = 0; i < rows; ++i) {
                    total += all[0][i];
                    failures += all[0][i] > all[1][i];
                }
                sums[0][0] += total;
                sums[0][1] += static_cast<double>(failures);
            }
        });
        stretch = std::sqrt(totals[0][0]);
        return stretch <= limits_.null_level && totals[0][1] == 0;
    }

    View T_;
    const Limits& limits_;
    int threads_;
    Matrix<double> N_;
};

}  // namespace hpscd::HPSCD_ISA
