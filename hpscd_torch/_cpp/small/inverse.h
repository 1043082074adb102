// The pseudoinverse of the Gram matrix `TᵀT + ridge I`, where its rank can be proved.
//
// It is held as `VᵀV`, so that `T Vᵀ` has orthonormal columns. V comes from a triangle, Cholesky's
// or Householder's. The rank rule is in `_numerics/rank.py`. Nothing is decided here: a matrix is
// accepted only if the limits show that the rule has no choice.
#pragma once

#include <optional>

#include "cholesky.h"
#include "norms.h"
#include "null_space.h"
#include "svd.h"

namespace hpscd::HPSCD_ISA {

class Inverse {
public:
    Inverse(const View& T, double ridge, const Limits& limits, int threads)
        : T_(T),
          ridge_(ridge),
          limits_(limits),
          threads_(threads),
          n_(T.columns),
          V_(n_, n_),
          columns_(4, n_) {}

    // The singular values of an accepted matrix go to `spectrum`, if it has a column. With `sharp`,
    // `condition` is estimated even where a bound would do.
    struct Wishes {
        View spectrum;
        bool sharp;
        Index targets;
    };

    // G holds `TᵀT` in its upper triangle, and is overwritten.
    bool from_gram(Block<double> G, const Wishes& wishes) {
        for (Index j = 0; j < n_; ++j) squares()[j] = G[j][j] += ridge_;
        if (!take_squares()) return false;
        cholesky(G, squares(), limits_.dependent_pivot, threads_);
        invert(G);
        if (rank_ < n_ && !null_space_holds(G)) return false;
        is_settled_ = rank_ < n_ && !limits_.has_cutoff;
        return accept(G, wishes);
    }

    bool from_qr(const Wishes& wishes) {
        by_qr = true;
        null_space_.reset();
        svd_.reset();
        const Matrix<double> R(n_, n_);
        for (Index j = 0; j < n_; ++j) R[j][j] = std::sqrt(ridge_);
        householder_triangle(R, T_, threads_);
        columns_.clear();
        add_column_squares(squares(), R);
        if (!take_squares()) return false;
        V_.clear();
        invert(R);
        // Without pivoting, a zero on this triangle's diagonal does not show the rank.
        if (rank_ < n_) amplification = std::numeric_limits<double>::infinity();
        rank_ = n_;
        return accept(R, wishes);
    }

    // Whether the Gram matrix failed for want of digits, which QR has.
    bool may_yield_to_qr() const {
        // With most pivots lost, the condition number is far beyond QR's limit too.
        const bool may_be_sure =
            2 * rank_ >= n_ && limits_.full_rank_level * limits_.gram_condition < 1;
        return is_in_range_ && !is_settled_ && (limits_.has_cutoff || may_be_sure);
    }

    Index rank() const { return rank_; }
    // Of T's columns, with the ridge. A column of zeros has the norm 1, so that it can divide.
    double* squares() const { return columns_[0]; }
    const double* norms() const { return columns_[1]; }

    // The share of an error that one step of refinement leaves, over the eps of double precision.
    double contraction() const { return by_qr ? condition : condition * condition; }
    bool needs_refinement() const { return amplification > limits_.unrefined_amplification; }

    // `C = G Vᵀ`, for vectors as rows.
    void whiten(Block<double> G, Block<double> C) const {
        C.clear();
        if (svd_) return svd_->whiten(G, C.some_columns(0, rank_));
        for_each_band(
            [&](Index top, Block<double> band) { dots(C.columns_from(top), 1.0, G, band); });
    }

    // `Z += C V`.
    void add_unwhitened(Block<double> C, Block<double> Z) const {
        if (svd_) return svd_->add_unwhitened(C.some_columns(0, rank_), Z);
        for_each_band([&](Index top, Block<double> band) {
            multiply(Z.some_columns(0, band.columns), 1.0, as_is(C).from(0, top), band);
        });
    }

    void project(Block<double> Z) const {
        if (null_space_) null_space_->remove_from(Z);
    }

    // As in `_numerics/pseudoinverse.py`.
    double gap() const { return null_space_ ? null_space_->stretch * amplification : 0; }
    double spread() const { return null_space_ ? null_space_->spread : 0; }

    // Of T with unit columns: the Frobenius norm of its pseudoinverse, and an upper estimate of its
    // condition number.
    double amplification = 0, condition = 0;
    bool by_qr = false;

private:
    double* sensitivities() const { return columns_[2]; }  // the diagonal of `VᵀV`
    double* scales() const { return columns_[3]; }

    // Bands of V's rows, without the zeros above a triangle's diagonal.
    template <class Run>
    void for_each_band(const Run& run) const {
        constexpr Index height = 24;
        if (!is_triangular_) return run(0, V_.some_rows(0, rank_));
        for (Index top = 0; top < n_; top += height) {
            const Index end = std::min(n_, top + height);
            run(top, V_.some_rows(top, end - top).some_columns(0, end));
        }
    }

    // Checks that no product can leave the range. NaN and Inf fail too.
    bool take_squares() {
        is_in_range_ = false;
        for (Index j = 0; j < n_; ++j) {
            const double square = squares()[j];
            const bool is_usual =
                square > limits_.smallest_square && square < limits_.largest_square;
            if (!is_usual && !(square == 0 && is_all_zeros(T_.some_columns(j, 1)))) return false;
            columns_[1][j] = is_usual ? std::sqrt(square) : 1;
        }
        return is_in_range_ = true;
    }

    void invert(Block<double> R) {
        invert_transposed(R, norms(), V_, threads_);
        rank_ = 0;
        for (Index j = 0; j < n_; ++j) {
            if (R[j][j] == 0) continue;
            add_column_squares(sensitivities(), V_.some_rows(j, 1).some_columns(0, j + 1));
            ++rank_;
        }
        amplification = std::sqrt(dot(squares(), sensitivities(), n_));
    }

    // Of the kept part of R with its columns divided by `by`: a bound, or else if that is over
    // `enough`, an upper estimate.
    double condition_of(Block<double> R, const double* by, double enough) const {
        double size = 0, inverse = 0;
        for (Index j = 0; j < n_; ++j) {
            size += squares()[j] / (by[j] * by[j]);
            inverse += sensitivities()[j] * by[j] * by[j];
        }
        size = std::sqrt(size);
        inverse = std::sqrt(inverse);
        // Each Frobenius norm is at most √n times the 2-norm.
        if (size * inverse < enough ||
            !(size * inverse < std::max(enough, limits_.qr_condition) * static_cast<double>(n_)))
            return size * inverse;
        const Matrix<double> reciprocals(1, n_);
        for (Index j = 0; j < n_; ++j) reciprocals[0][j] = 1 / by[j];
        size = std::min(size, limits_.power_shortfall * two_norm(R, reciprocals[0]));
        if (size * inverse < enough) return size * inverse;
        return size * std::min(inverse, limits_.power_shortfall * two_norm(V_, by));
    }

    double most_condition() const { return by_qr ? limits_.qr_condition : limits_.gram_condition; }

    bool accept(Block<double> R, const Wishes& wishes) {
        const bool is_finite = amplification < std::numeric_limits<double>::infinity();
        condition = is_finite ? condition_of(R, norms(), wishes.sharp ? 0 : most_condition())
                              : amplification;
        const bool is_resolved = condition <= most_condition();
        if (!is_resolved && !(by_qr && limits_.has_cutoff)) return false;
        if (!wishes.spectrum.columns && is_resolved && is_sure(R)) return true;
        return limits_.has_cutoff && (by_qr || limits_.gram_has_spectrum) &&
               accept_at_cutoff(R, wishes);
    }

    // Whether every direction that is kept is above the rule's level, in `RankRule.scales`.
    bool is_sure(Block<double> R) const {
        double largest = 0;
        for (Index j = 0; j < n_; ++j) largest = std::max(largest, squares()[j]);
        largest = std::sqrt(largest);
        if (limits_.has_cutoff) {
            // What was dropped is under the cut-off, since the largest value exceeds any norm.
            if (dropped() > limits_.cutoff_margin * limits_.level * largest) return false;
            std::fill_n(scales(), n_, 1.0);
        } else if (limits_.small_column > 0) {
            // No scale is under its column's norm, or over this, so most matrices need no median.
            double inverse = 0;
            for (Index j = 0; j < n_; ++j) inverse += sensitivities()[j];
            if (limits_.small_column_scale * largest *
                    std::sqrt(static_cast<double>(n_) * inverse) * limits_.level <
                1)
                return true;
            for (Index j = 0; j < n_; ++j) scales()[j] = std::sqrt(squares()[j]);
            const double typical = upper_median(scales(), n_, limits_.level * largest);
            for (Index j = 0; j < n_; ++j) {
                if (scales()[j] < limits_.small_column * typical)
                    scales()[j] = limits_.small_column_scale * typical;
            }
        } else {
            std::copy_n(norms(), n_, scales());
        }
        const double level = rank_ == n_ ? limits_.full_rank_level : limits_.level;
        return condition_of(R, scales(), 1 / level) * level < 1;
    }

    bool accept_at_cutoff(Block<double> R, const Wishes& wishes) {
        const Svd& svd = svd_.emplace(R, threads_);
        if (!svd.has_converged()) return false;
        const double largest = svd.value(0), cutoff = limits_.level * largest;
        const double rounding =
            std::numeric_limits<double>::epsilon() * largest * static_cast<double>(n_ + 16);
        if (dropped() > limits_.cutoff_margin * cutoff) return false;
        const Matrix<double> values(1, n_);
        Index kept = 0;
        for (Index i = 0; i < n_; ++i) {
            const double value = values[0][i] = svd.value(i);
            // The Gram matrix rounds the square of a value, and QR the value itself.
            const double doubt = dropped() + rounding * (by_qr ? 1 : largest / cutoff);
            if (std::abs(value - cutoff) <= std::min(doubt, limits_.cutoff_margin * cutoff))
                return false;
            kept += value > cutoff;
        }
        if (!kept || kept > rank_) return false;
        unpack(values, wishes.spectrum.transposed());
        if (kept == rank_) {
            svd_.reset();
            return condition <= most_condition();
        }
        // Unlike substitution, a truncated SVD is not blind to the columns' units.
        condition = amplification = largest / svd.value(kept - 1);
        if (!(condition <= most_condition())) return false;
        rank_ = kept;
        null_space_.reset();
        // Each solve replays the SVD twice for a target, and forming V does once for a direction.
        if (wishes.targets * (needs_refinement() ? 4 : 2) > kept) form_truncated();
        return true;
    }

    void form_truncated() {
        constexpr Index height = 32;
        V_.clear();
        for_each_task(rank_ * n_ * n_ > task_work ? threads_ : 1, ceil_divide(rank_, height),
                      [&](Index task) {
                          const Index top = task * height;
                          const Matrix<double> identity(std::min(height, rank_ - top), n_);
                          for (Index i = 0; i < identity.rows; ++i) identity[i][top + i] = 1;
                          add_unwhitened(identity, V_.some_rows(top, identity.rows));
                      });
        is_triangular_ = false;
        svd_.reset();
    }

    // Takes the null vectors out of V, and asks the data about them.
    bool null_space_holds(Block<double> R) {
        // A ridge leaves no direction null, and a zero matrix has nothing to scale by.
        if (ridge_ > 0 || !rank_ || !(amplification <= limits_.gram_condition)) return false;
        NullSpace& null = null_space_.emplace(T_, n_ - rank_, limits_, threads_);
        for (Index j = 0, found = 0; j < n_; ++j) {
            if (R[j][j] != 0) continue;
            copy(V_.some_rows(j, 1), null.vectors().some_rows(found++, 1));
            V_.some_rows(j, 1).clear();
        }
        for (double error = amplification; error > limits_.unrefined_amplification;) {
            const Matrix<double> gradient(n_ - rank_, n_ + 1), whitened(n_ - rank_, n_);
            fused_pass(Pass<double>{T_, gradient.rows, null.vectors()}, gradient, threads_);
            whiten(gradient, whitened);
            add_unwhitened(whitened, null.vectors());
            // The error is in units of eps, and under one it is that of the vectors' own rounding.
            error *= std::numeric_limits<double>::epsilon() * amplification * amplification;
            if (error < 1) break;
        }
        return null.prove(squares(), norms(), sensitivities()) && gap() <= limits_.widest_gap;
    }

    // A bound on the singular values that were dropped as null, in the caller's units.
    double dropped() const { return null_space_ ? null_space_->largest_value : 0; }

    View T_;
    double ridge_;
    const Limits& limits_;
    int threads_;
    Index n_, rank_ = 0;
    Matrix<double> V_, columns_;
    bool is_in_range_ = true, is_triangular_ = true;
    bool is_settled_ = false;  // a null space was proved, which QR cannot undo
    std::optional<NullSpace> null_space_;
    std::optional<Svd> svd_;  // stands for V while it is set
};

}  // namespace hpscd::HPSCD_ISA
