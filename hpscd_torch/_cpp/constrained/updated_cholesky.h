// A Cholesky factor to which a column can be added, or from which one can be taken, in O(p²).
#pragma once

#include <cmath>

#include "../blas/matrix.h"

namespace hpscd::HPSCD_ISA {

// `H = L Lᵀ`. The diagonal is held apart and the rest of a row is zero, so that whole vectors can
// be read. Vectors that are passed in are padded, and are zero beyond the factor's size.
class UpdatedCholesky {
public:
    explicit UpdatedCholesky(Index most)
        : L_(most, most, Fill::nothing), work_(4, most), diagonal_(most), inverse_(most) {}

    Index size() const { return size_; }
    void reset() { size_ = 0; }

    // `column` has the new column's products with the others, and is overwritten. Returns the share
    // of its `square` that they leave. That is held above zero, so a dependent column gives a long
    // step along which the fit does not change.
    double append(double* column, double square) {
        constexpr double least_share = 1e-14;
        forward(column);
        L_.some_rows(size_, 1).clear();
        std::copy_n(column, size_, L_[size_]);
        const double scale = square > 0 ? square : 1;
        const double share = std::max(least_share, (square - dot(column, column, size_)) / scale);
        set_diagonal(size_++, std::sqrt(share * scale));
        return share;
    }

    // The later rows move up, and rotations of neighbouring columns make them triangular again.
    void remove(Index place) {
        double *const cosines = work_[1], *const sines = work_[2];
        --size_;
        for (Index i = place; i < size_; ++i) {
            const double* const from = L_[i + 1];
            double* const to = L_[i];
            std::copy_n(from, place, to);
            double carried = from[place];
            for (Index j = place; j < i; ++j) {
                to[j] = cosines[j] * carried + sines[j] * from[j + 1];
                carried = cosines[j] * from[j + 1] - sines[j] * carried;
            }
            const double below = diagonal_[i + 1];
            set_diagonal(i, std::sqrt(carried * carried + below * below));
            cosines[i] = carried * inverse_[i];
            sines[i] = below * inverse_[i];
        }
    }

    // Replaces x by `H⁻¹ x`.
    void solve(double* x) const {
        forward(x);
        for (Index i = size_ - 1; i >= 0; --i) add_multiple(x, -(x[i] *= inverse_[i]), L_[i], i);
    }

    // Returns an estimate of the largest eigenvalue of `H⁻¹`, by the power method.
    double inverse_norm() const {
        double* const x = work_[3];
        work_.some_rows(3, 1).clear();
        for (Index i = 0; i < size_; ++i) x[i] = inverse_[i] * (i % 3 ? 1.0 : -1.7);
        double norm = std::sqrt(dot(x, x, size_));
        for (int round = 0; round < 2 && size_; ++round) {
            scale(x, 1 / norm, size_);
            solve(x);
            norm = std::sqrt(dot(x, x, size_));
        }
        return norm;
    }

private:
    void set_diagonal(Index i, double value) {
        diagonal_[i] = value;
        inverse_[i] = 1 / value;
    }

    void forward(double* x) const {
        for (Index i = 0; i < size_; ++i) x[i] = (x[i] - dot(L_[i], x, i)) * inverse_[i];
    }

    Matrix<double> L_, work_;
    Buffer<double> diagonal_, inverse_;
    Index size_ = 0;
};

}  // namespace hpscd::HPSCD_ISA
