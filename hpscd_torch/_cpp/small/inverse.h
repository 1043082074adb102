// The inverse of the Gram matrix `Tᴴ T + ridge I`, where its size shows that every direction is
// sure.
//
// It is held as `Vᴴ V`, so that `T Vᴴ` has orthonormal columns. Columns of zeros are left out.
#pragma once

#include "rule.h"
#include "system.h"
#include "triangle.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Inverse {
public:
    Inverse(Index n, const Limits& limits) : limits_(limits), n_(n), triangle_(n), columns_(4, n) {}

    // Returns whether the rank rule has no choice. G's upper triangle is read.
    bool prove(Block<S> G, const Wishes& wishes, int threads) {
        for (Index j = 0; j < n_; ++j) {
            const double square = squares()[j] = real(G[j][j]);
            norms()[j] = square > 0 ? std::sqrt(square) : 1;
            rank_ += square > 0;
        }
        const double most = limits_.gram_condition;
        if (!rank_ || !triangle_.factorise(G, 1 / (most * most), threads)) return false;
        triangle_.add_sensitivities(sensitivities(), threads);
        amplification = std::sqrt(dot(squares(), sensitivities(), n_));
        // An error estimate wants the condition number, unless a bound is close to it or harmless.
        constexpr Index few = 16;
        const double harmless = limits_.unrefined_amplification / 16;
        condition = condition_of(norms(), wishes.facts.columns && n_ > few ? harmless : most);
        return condition <= most && is_sure();
    }

    Index rank() const { return rank_; }
    Block<S> R() const { return triangle_.R(); }
    // Of T's columns, with the ridge.
    double* squares() const { return columns_[0]; }

    // The share of an error that one step of refinement leaves, over the eps of double precision.
    double contraction() const { return condition * condition; }
    bool needs_refinement() const { return amplification > limits_.unrefined_amplification; }

    // Fills C with the conjugate of V times each row of G. G is overwritten.
    void whiten(Block<S> G, Block<S> C) const {
        C.clear();
        conjugate(G);
        triangle_.divide(G, C);
    }

    // Adds Vᴴ times the conjugate of each row of C to Z.
    void add_unwhitened(Block<S> C, Block<S> Z) const {
        const Matrix<S> step(C.rows, n_);
        triangle_.divide_by_adjoint(C, step);
        conjugate<S>(step);
        for (Index c = 0; c < C.rows; ++c) add_multiple(Z[c], S(1), step[c], n_);
    }

    // Of T with unit columns: the Frobenius norm of its pseudoinverse, and an upper estimate of its
    // condition number.
    double amplification = 0, condition = 0;

private:
    double* norms() const { return columns_[1]; }          // with 1 for a column of zeros
    double* sensitivities() const { return columns_[2]; }  // the diagonal of `Vᴴ V`
    double* scales() const { return columns_[3]; }

    // Of R with its columns divided by `by`: by Frobenius norms, or else if that is over `enough`,
    // an upper estimate by power iteration.
    double condition_of(const double* by, double enough) const {
        double size = 0, inverse = 0;
        for (Index j = 0; j < n_; ++j) {
            size += squares()[j] / (by[j] * by[j]);
            inverse += sensitivities()[j] * by[j] * by[j];
        }
        size = std::sqrt(size);
        inverse = std::sqrt(inverse);
        // Each Frobenius norm is at most √n times the 2-norm.
        const double reach =
            (by == norms() ? limits_.gram_condition : enough) * static_cast<double>(n_);
        if (size * inverse < enough || !(size * inverse < reach)) return size * inverse;
        const Matrix<double> reciprocals(1, n_);
        for (Index j = 0; j < n_; ++j) reciprocals[0][j] = 1 / by[j];
        size = std::min(size, limits_.power_shortfall * triangle_.norm(reciprocals[0]));
        if (size * inverse < enough) return size * inverse;
        return size * std::min(inverse, limits_.power_shortfall * triangle_.inverse_norm(by));
    }

    bool is_sure() const {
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
        return condition_of(scales(), 1 / level) * level < 1;
    }

    const Limits& limits_;
    Index n_, rank_ = 0;
    Triangle<S> triangle_;
    KeptMatrix<double> columns_;
};

}  // namespace hpscd::HPSCD_ISA
