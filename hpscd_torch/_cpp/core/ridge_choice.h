// The ridges of least held-out error, for rows of equal weight whose Gram matrix resolves every
// direction. `_penalties/ridge_path.py` and `held_out.py` define them.
#pragma once

#include "../small/eigen.h"
#include "summary.h"

namespace hpscd::HPSCD_ISA {

class RidgeChoice {
public:
    explicit RidgeChoice(const ChooseRidges& call)
        : call_(call),
          n_(call.data.rows - 3),
          k_(call.data.columns - n_),
          m_(call.X.columns ? call.X.rows : 0),
          rows_from_(round_up(k_, lanes<double>)),
          W_(n_, rows_from_ + m_),
          spectrum_(2, n_),
          targets_(3, k_),
          residuals_(k_, m_),
          per_row_(4, m_) {}

    bool run(int threads) const {
        if (!decompose(threads)) return false;
        const double* const squares = spectrum_[0];
        double *const left = spectrum_[1], *const least = targets_[1];
        double smallest = squares[0], largest = smallest;
        for (Index i = 0; i < n_; ++i) {
            smallest = std::min(smallest, squares[i]);
            largest = std::max(largest, squares[i]);
        }
        if (!(smallest > call_.resolved_square * largest)) return false;
        if (!find_residuals()) return false;
        const double low = std::log10(call_.least_share * smallest),
                     high = std::log10(call_.most_multiple * largest);
        const auto last = static_cast<Index>(std::ceil(call_.per_decade * (high - low)));
        const Matrix<double> best(1, k_);
        for (Index place = 0; place <= last; ++place) {
            poll();
            const double ridge = std::pow(
                10.0, high + (low - high) * static_cast<double>(place) / static_cast<double>(last));
            double slack = call_.freedom - static_cast<double>(n_);
            for (Index i = 0; i < n_; ++i) slack += left[i] = ridge / (squares[i] + ridge);
            if (m_) find_slacks();
            for (Index c = 0; c < k_; ++c) {
                const double error = m_ ? left_out_error(c) : generalised_error(c, slack);
                if (place && !(error < least[c])) continue;
                least[c] = error;
                best[0][c] = place < last ? ridge : 0;
            }
        }
        unpack(best, call_.ridges.transposed());
        return true;
    }

private:
    // W holds the targets' parts along the left singular vectors, and beside them those vectors.
    double* singular_vector(Index i) const { return W_[i] + rows_from_; }

    bool decompose(int threads) const {
        const Matrix<double> sums(n_ + 1, n_ + k_), G(n_, n_);
        find_sums(call_.data, call_.is_gram, sums, threads);
        const Limits& limits = *call_.limits;
        for (Index j = 0; j < n_ + k_; ++j) {
            const double square = sums[std::min(j, n_)][j];
            if (!(square > limits.smallest_square && square < limits.largest_square)) return false;
        }
        std::copy_n(sums[n_] + n_, k_, targets_[0]);
        for (Index i = 0; i < n_; ++i) {
            std::copy_n(sums[i], n_, G[i]);
            std::copy_n(sums[i] + n_, k_, W_[i]);
        }
        if (m_) read_rows();
        return diagonalise(G, W_, spectrum_[0]);
    }

    void read_rows() const {
        const Matrix<double> means(2, n_ + k_);
        pack(call_.data.some_rows(n_ + 1, 2), means);
        View X = call_.X, Y = call_.Y;
        X.means = means[0];
        Y.means = means[0] + n_;
        X.low_offset = Y.low_offset = means.stride;
        pack(X.transposed(), W_.columns_from(rows_from_));
        pack(Y.transposed(), residuals_);
        for (Index c = 0; c < k_; ++c) targets_[2][c] = worst_error(residuals_[c]);
    }

    // `RowLimits.error`.
    double worst_error(const double* y) const {
        double *const sample = per_row_[0], first = 0, second = 0;
        Index count = 0;
        for (Index i = 0; i < m_; i += m_ / call_.limits->sample_rows | 1) sample[count++] = y[i];
        std::sort(sample, sample + count);
        const double origin = call_.is_centred ? sample[count / 2] : 0;
        for (Index i = 0; i < m_; ++i) {
            second = std::max(second, std::min(first, abs2(y[i] - origin)));
            first = std::max(first, abs2(y[i] - origin));
        }
        return 4 * (second > 0 ? second : first);
    }

    // Those of the fit with no ridge. Returns false if a difference of squares has hidden one.
    bool find_residuals() const {
        double* const free = per_row_[0];
        for (Index i = 0; i < n_; ++i) scale(W_[i], 1 / std::sqrt(spectrum_[0][i]), W_.columns);
        for (Index c = 0; c < k_; ++c) {
            const double total = targets_[0][c];
            for (Index i = 0; i < n_; ++i) {
                targets_[0][c] -= abs2(W_[i][c]);
                add_multiple(residuals_[c], -W_[i][c], singular_vector(i), m_);
            }
            if (!(targets_[0][c] > call_.resolved_square * total)) return false;
        }
        for (Index r = 0; r < m_; ++r) {
            free[r] = 1 - call_.is_centred / static_cast<double>(m_);
            for (Index i = 0; i < n_; ++i) free[r] -= abs2(singular_vector(i)[r]);
            // Such a row's slack is rounding.
            if (!(free[r] > std::sqrt(call_.resolved_square))) return false;
        }
        return true;
    }

    double generalised_error(Index c, double slack) const {
        double squares = targets_[0][c];
        for (Index i = 0; i < n_; ++i) squares += abs2(spectrum_[1][i] * W_[i][c]);
        return std::log(squares / (slack * slack)) + call_.luck / slack;
    }

    // Leaves the inverse of each row's slack, which is one less its leverage.
    void find_slacks() const {
        std::copy_n(per_row_[0], m_, per_row_[1]);
        for (Index i = 0; i < n_; ++i) {
            multiply_entries(per_row_[2], singular_vector(i), singular_vector(i), m_);
            add_multiple(per_row_[1], spectrum_[1][i], per_row_[2], m_);
        }
        for (Index r = 0; r < m_; ++r) per_row_[1][r] = 1 / per_row_[1][r];
    }

    double left_out_error(Index c) const {
        double *const errors = per_row_[3], sum = 0;
        std::copy_n(residuals_[c], m_, errors);
        for (Index i = 0; i < n_; ++i)
            add_multiple(errors, spectrum_[1][i] * W_[i][c], singular_vector(i), m_);
        for (Index r = 0; r < m_; ++r)
            sum += std::min(abs2(errors[r] * per_row_[1][r]), targets_[2][c]);
        return sum;
    }

    const ChooseRidges& call_;
    Index n_, k_, m_, rows_from_;
    Matrix<double> W_;
    Matrix<double> spectrum_;  // the eigenvalues, and the shares that a ridge leaves
    Matrix<double> targets_;   // their squared residuals, least errors and `worst_error`
    Matrix<double> residuals_, per_row_;
};

inline bool choose_ridges(const ChooseRidges& call, int threads) {
    return RidgeChoice(call).run(threads);
}

}  // namespace hpscd::HPSCD_ISA
