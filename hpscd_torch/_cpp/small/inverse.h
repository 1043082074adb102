// The inverse of the Gram matrix `Tᴴ T + ridge I`, where a bound shows that every direction is
// sure.
//
// It is held as `Vᴴ V`, so that `T Vᴴ` has orthonormal columns. Columns of zeros are left out.
#pragma once

#include "cholesky.h"
#include "rule.h"
#include "system.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Inverse {
public:
    Inverse(Index n, const Limits& limits)
        : limits_(limits), n_(n), V_(n, n, Fill::nothing), columns_(4, n) {}

    // Returns whether the rank rule has no choice. G's upper triangle is read.
    bool prove(Block<S> G, const Wishes& wishes, int threads) {
        for (Index j = 0; j < n_; ++j) {
            const double square = squares()[j] = real(G[j][j]);
            norms()[j] = square > 0 ? std::sqrt(square) : 1;
            rank_ += square > 0;
        }
        const Matrix<S> R(n_, n_, Fill::nothing);
        const double most = limits_.gram_condition;
        if (!rank_ || !cholesky(G, R, 1 / (most * most), threads)) return false;
        invert_adjoint(R, V_, 0, n_, threads);
        for (Index j = 0; j < n_; ++j)
            add_column_squares(sensitivities(), V_.some_rows(j, 1).some_columns(0, j + 1));
        amplification = std::sqrt(dot(squares(), sensitivities(), n_));
        // An error estimate wants the condition number even where a bound would do.
        condition = condition_of(R, norms(), wishes.facts.columns ? 0 : most);
        return condition <= most && is_sure(R);
    }

    Index rank() const { return rank_; }
    // Of T's columns, with the ridge.
    double* squares() const { return columns_[0]; }

    // The share of an error that one step of refinement leaves, over the eps of double precision.
    double contraction() const { return condition * condition; }
    bool needs_refinement() const { return amplification > limits_.unrefined_amplification; }

    // Fills C with the conjugate of V times each row of G. G is overwritten.
    void whiten(Block<S> G, Block<S> C) const {
        C.clear();
        conjugate(G);
        for_each_band([&](Index top, Block<S> band) { dots(C.columns_from(top), 1.0, G, band); });
    }

    // Adds Vᴴ times the conjugate of each row of C to Z.
    void add_unwhitened(Block<S> C, Block<S> Z) const {
        conjugate(Z);
        for_each_band([&](Index top, Block<S> band) {
            multiply(Z.some_columns(0, band.columns), 1.0, as_is(C).from(0, top), band);
        });
        conjugate(Z);
    }

    // Of T with unit columns: the Frobenius norm of its pseudoinverse, and an upper estimate of its
    // condition number.
    double amplification = 0, condition = 0;

private:
    double* norms() const { return columns_[1]; }          // with 1 for a column of zeros
    double* sensitivities() const { return columns_[2]; }  // the diagonal of `Vᴴ V`
    double* scales() const { return columns_[3]; }

    // Bands of V's rows, without the zeros above its diagonal.
    template <class Run>
    void for_each_band(const Run& run) const {
        constexpr Index height = 24;
        for (Index top = 0; top < n_; top += height) {
            const Index end = std::min(n_, top + height);
            run(top, V_.some_rows(top, end - top).some_columns(0, end));
        }
    }

    // Of R with its columns divided by `by`: a bound, or else if that is over `enough`, an upper
    // estimate.
    double condition_of(Block<S> R, const double* by, double enough) const {
        double size = 0, inverse = 0;
        for (Index j = 0; j < n_; ++j) {
            size += squares()[j] / (by[j] * by[j]);
            inverse += sensitivities()[j] * by[j] * by[j];
        }
        size = std::sqrt(size);
        inverse = std::sqrt(inverse);
        // Each Frobenius norm is at most √n times the 2-norm.
        const double reach =
            (enough > 0 ? enough : limits_.gram_condition) * static_cast<double>(n_);
        if (size * inverse < enough || !(size * inverse < reach)) return size * inverse;
        const Matrix<double> reciprocals(1, n_);
        for (Index j = 0; j < n_; ++j) reciprocals[0][j] = 1 / by[j];
        size = std::min(size, limits_.power_shortfall * two_norm(R, reciprocals[0]));
        if (size * inverse < enough) return size * inverse;
        return size * std::min(inverse, limits_.power_shortfall * two_norm(Block<S>(V_), by));
    }

    bool is_sure(Block<S> R) const {
        // No scale is over this multiple of the largest norm, so most matrices need no median.
        double largest = 0, inverse = 0;
        for (Index j = 0; j < n_; ++j) {
            largest = std::max(largest, squares()[j]);
            inverse += sensitivities()[j];
        }
        const double bound =
            limits_.small_column_scale * std::sqrt(static_cast<double>(n_) * largest * inverse);
        const double level = rank_ == n_ ? limits_.full_rank_level : limits_.level;
        if (bound * level < 1) return true;
        find_scales(squares(), n_, limits_, scales());
        return condition_of(R, scales(), 1 / level) * level < 1;
    }

    const Limits& limits_;
    Index n_, rank_ = 0;
    KeptMatrix<S> V_;
    KeptMatrix<double> columns_;
};

}  // namespace hpscd::HPSCD_ISA
