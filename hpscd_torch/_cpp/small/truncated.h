// The pseudoinverse of a pivoted triangle at some rank, or at a cut-off: `_numerics/factor.py`.
//
// Blocks have a column for each target. *Whitened* ones have `size()` rows, which go with the
// columns of Q, and the others a row for each of T's columns, in the pivots' order.
#pragma once

#include <optional>

#include "least_norm.h"
#include "svd.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Truncated {
public:
    Truncated(const Pivots<S>& pivots, Index rank, bool in_units, const Limits& limits, int threads)
        : pivots_(pivots), shortest_(pivots, rank, in_units, limits, threads), rank_(rank) {}

    Index rank() const { return rank_; }
    Index size() const { return shortest_.rank; }
    bool in_units() const { return shortest_.in_units; }

    double cutoff_gap = 0;  // what pivoting left out, over the weakest value that is kept
    double unscaled = 0;    // a bound on the pivots' condition number in the caller's units

    // Drops the singular values up to `rcond` times the largest, or else all but `decided` of them
    // if that is not negative. They go to `spectrum`, if it has a column. Returns false if the SVD
    // does not converge.
    bool cut_off(double rcond, Index decided, const View& spectrum, int threads) {
        const Index r = size();
        double squares = 0, inverse = 0;
        for (Index j = 0; j < pivots_.n; ++j) squares += pivots_.columns[j].square;
        for (Index k = 0; k < r; ++k) inverse += squared_norm(pivots_.V[k], k + 1);
        unscaled = std::sqrt(squares) * std::sqrt(inverse);
        const bool may_cut = rcond > 0 && !(rcond * unscaled < 1);
        const Matrix<double> values(1, pivots_.n);
        if (r && (may_cut || spectrum.columns)) {
            const Svd<S>& svd = svd_.emplace(r, may_cut);
            fill_square(svd.matrix(), threads);
            if (!svd_->decompose(threads)) return false;
            Index above = 0;
            for (Index i = 0; i < r; ++i)
                above += (values[0][i] = svd.value(i)) > rcond * svd.value(0);
            if (may_cut) rank_ = decided < 0 ? above : std::min(decided, r);
            // Where no value is cut, substitution is better: it is blind to the columns' units.
            if (rank_ == r) svd_.reset();
        }
        if (svd_) inverse = 0;
        for (Index i = 0; i < rank_ && svd_; ++i) inverse += 1 / abs2(svd_->value(i));
        double rest = 0;
        for (Index j = r; j < pivots_.n; ++j) rest += pivots_.left_of(j, r);
        cutoff_gap = rest > 0 ? std::min(1.0, std::sqrt(rest * inverse)) : 0;
        unpack(values, spectrum.transposed());
        return true;
    }

    // Takes C from Q's columns to those that `unwhiten` reads. Adds the squared norms of what is
    // cut off to `outside`.
    void rotate(Block<S> C, double* outside) const {
        if (!svd_) return;
        svd_->left.multiply_adjoint(C);
        for (Index i = rank_; i < size(); ++i)
            add_column_squares(outside, C.some_rows(svd_->place(i), 1));
    }

    // The way back, from what `whiten` gives.
    void unrotate(Block<S> C) const {
        if (svd_) svd_->left.multiply(C);
    }

    // Fills X with the solution for a whitened C.
    void unwhiten(Block<S> C, Block<S> X) const {
        const Matrix<S> U(size(), C.columns, Fill::nothing);
        copy(C.some_rows(0, size()), U);
        if (!svd_) {
            solve_upper(pivots_.R, U);
            return shortest_.solve(U, X);
        }
        svd_->divide(U, rank_);
        svd_->right.multiply(U);
        X.clear();
        shortest_.add_rotated(U, X);
    }

    // The adjoint of that. Adds the squared norms of what it drops of Y to `outside`, if given.
    void whiten(Block<S> Y, Block<S> C, double* outside = nullptr) const {
        if (!svd_) {
            shortest_.solve_adjoint(Y, C, outside);
            return solve_lower(adjoint(pivots_.R), C);
        }
        shortest_.rotate(Y, C, nullptr);
        svd_->right.multiply_adjoint(C);
        svd_->divide(C, rank_);
    }

    // What `at_rank` and `at_cutoff` find for the error estimate.
    struct Findings {
        double condition = 0, gap = 0, spread = 0;
    };

    Findings findings() const {
        Findings found;
        double amplification = 0, inverse = 0;
        for (Index i = 0; i < rank_ && svd_; ++i)
            amplification += abs2(svd_->value(0) / svd_->value(i));
        if (svd_) return {std::sqrt(amplification)};
        const bool is_sure = rank_ <= pivots_.sure;
        const auto weight = [&](const Column& c) {
            return is_sure || c.square == 0 ? c.scale * c.scale : c.square;
        };
        for (Index k = 0; k < rank_; ++k) {
            amplification += pivots_.weigh(k, [](const Column& c) { return c.square; });
            inverse += pivots_.weigh(k, weight);
        }
        found.condition = pivots_.largest * std::sqrt(amplification);
        const Block<S> W = shortest_.W;
        const Matrix<double> lengths(1, W.columns);
        double narrowest = std::numeric_limits<double>::infinity(), longest = 0;
        for (Index i = 0; i < W.rows; ++i) {
            const double own = weight(pivots_.columns[i]);
            for (Index j = 0; j < W.columns; ++j) lengths[0][j] += own * abs2(W[i][j]);
            if (squared_norm(W[i], W.columns) > 0) narrowest = std::min(narrowest, own);
        }
        for (Index j = 0; j < W.columns; ++j) {
            const double own = weight(pivots_.columns[rank_ + j]), length = own + lengths[0][j];
            const double dropped = pivots_.left_of(rank_ + j, rank_) / length;
            found.gap = std::max(found.gap, std::min(1.0, std::sqrt(dropped * inverse)));
            if (lengths[0][j] == 0) continue;
            narrowest = std::min(narrowest, own);
            longest = std::max(longest, length);
        }
        if (W.columns)
            found.spread = in_units() ? std::max(1.0, std::sqrt(longest / narrowest)) : 1;
        // See `at_cutoff` in `factor.py`.
        if (rank_ < pivots_.n) found.condition = std::max(found.condition, unscaled);
        return found;
    }

private:
    // `[R11 R12] = K Zᴴ`, for the square `K = R11 Lᴴ`.
    void fill_square(Block<S> K, int threads) const {
        const Index r = size();
        if (!shortest_.L.rows)
            return void(pack(pivots_.R.some_rows(0, r).some_columns(0, r).view(), K));
        K.clear();
        for_each_block(threads, r, r * r / 2, [&](Index left, Index width) {
            const Matrix<S> part(r - left, width, Fill::nothing);
            pack(shortest_.L.some_rows(left, width).columns_from(left).view().adjoint(), part);
            multiply(K.some_columns(left, width), 1.0, as_is(pivots_.R).from(0, left), part);
        });
    }

    const Pivots<S>& pivots_;
    LeastNorm<S> shortest_;
    Index rank_;
    std::optional<Svd<S>> svd_;  // of K, if it cut any value off
};

}  // namespace hpscd::HPSCD_ISA
