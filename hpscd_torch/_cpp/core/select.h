// Forward selection on the Gram matrix, while no column or target comes near its rounding.
// `_selection/forward.py` defines the result, and takes all other cases.
#pragma once

#include "../small/system.h"
#include "../small/triangle.h"
#include "rows.h"

namespace hpscd::HPSCD_ISA {

// The targets are carried as further columns.
class Selector {
public:
    Selector(const Select& call, const Rows& rows)
        : call_(call),
          rows_(rows),
          n_(rows.X.columns),
          width_(n_ + rows.Y.columns),
          sums_(n_ + 1, width_),
          basis_(call.count, width_),
          mix_(call.count, width_),
          cross_(rows.Y.columns, n_),
          room_(4, width_) {}

    bool run(int threads) {
        if (!begin(threads)) return false;
        const Matrix<double> errors(1, call_.count);
        for (Index step = 0; step < call_.count; ++step) {
            poll();
            const Index j = step < call_.kept ? call_.chosen[step] : best();
            call_.chosen[step] = j;
            if (j < 0 || !(left()[j] > 0) || !add(step, j)) return false;
            for (Index c = n_; c < width_; ++c) errors[0][step] += left()[c];
        }
        unpack(errors, call_.errors.transposed());
        write_fit(threads);
        return true;
    }

private:
    double* left() const { return room_[0]; }  // of each column's squares
    double* doubt() const { return room_[1]; }

    bool begin(int threads) {
        rows_.gram(width_ - n_, sums_, threads);
        for (Index j = 0; j < width_; ++j) {
            const View column =
                j < n_ ? rows_.X.some_columns(j, 1) : rows_.Y.some_columns(j - n_, 1);
            const double square = left()[j] = sums_[std::min(j, n_)][j];
            if (!is_in_range(square, column, *call_.limits)) return false;
            const double raw = square + rows_.weight * abs2(rows_.high(j));
            const double noise = j < n_ ? call_.x_noise : call_.y_noise;
            doubt()[j] = square > 0 ? call_.cancelled * square + noise * noise * raw : 0;
            if (square < doubt()[j]) return false;
            for (Index i = 0; i < n_ && j >= n_; ++i) cross_[j - n_][i] = sums_[i][j];
        }
        return true;
    }

    // Ties within rounding go to the first.
    Index best() const {
        double *const gains = room_[2], top = -1;
        for (Index j = 0; j < n_; ++j) {
            double squares = 0;
            for (Index c = 0; c < cross_.rows; ++c) squares += abs2(cross_[c][j]);
            top = std::max(top, gains[j] = left()[j] > 0 ? squares / left()[j] : -1);
        }
        for (Index j = 0; j < n_ && top >= 0; ++j) {
            if (gains[j] >= top * (1 - call_.tie)) return j;
        }
        return -1;
    }

    // Returns false if that leaves any column in doubt.
    bool add(Index step, Index j) const {
        double *const along = basis_[step], *const floor = room_[3];
        const double size = std::sqrt(left()[j]);
        for (Index i = 0; i < width_; ++i) along[i] = sums_[std::min(i, j)][std::max(i, j)];
        for (Index s = 0; s < step; ++s) add_multiple(along, -basis_[s][j], basis_[s], width_);
        scale(along, 1 / size, width_);
        for (Index c = 0; c < cross_.rows; ++c) {
            for (Index i = 0; i < n_; ++i) cross_[c][i] -= along[n_ + c] * along[i];
        }
        add_multiple(mix_[step], 1 / size, along, width_);
        std::copy_n(doubt(), width_, floor);
        for (Index s = 0; s <= step; ++s) {
            if (s < step) add_multiple(mix_[s], -mix_[s][j], mix_[step], width_);
            const double own = doubt()[call_.chosen[s]];
            for (Index i = 0; i < width_; ++i) floor[i] += own * abs2(mix_[s][i]);
        }
        left()[j] = 0;
        for (Index i = 0; i < width_; ++i) {
            if (left()[i] == 0) continue;
            left()[i] -= abs2(along[i]);
            if (!(left()[i] > floor[i])) return false;
        }
        return true;
    }

    // The Gram matrix holds half the digits of float64 data, and a refinement gains as many.
    void write_fit(int threads) const {
        const Index k = width_ - n_, count = call_.count;
        const Matrix<double> Z(k, n_), R(count, count), change(count, k), gradient(k, n_ + 1),
            intercepts(1, k);
        for (Index s = 0; s < count; ++s) {
            for (Index c = 0; c < k; ++c) Z[c][call_.chosen[s]] = mix_[s][n_ + c];
            for (Index t = s; t < count; ++t) R[s][t] = basis_[s][call_.chosen[t]];
        }
        const bool refines = !call_.limits->is_single;
        if (refines) fused_pass(Pass<double>{rows_.X, k, Z, rows_.Y}, gradient, threads);
        for (Index s = 0; s < count; ++s) {
            for (Index c = 0; c < k; ++c) change[s][c] = gradient[c][call_.chosen[s]];
        }
        solve_lower<double>(adjoint<double>(R), change);
        solve_upper<double>(R, change);
        for (Index c = 0; c < k; ++c) {
            intercepts[0][c] = rows_.high(n_ + c) + rows_.low(n_ + c);
            for (Index s = 0; s < count; ++s) {
                const Index j = call_.chosen[s];
                change[s][c] += Z[c][j];
                intercepts[0][c] -= rows_.high(j) * change[s][c] + rows_.low(j) * change[s][c];
            }
        }
        unpack(change, call_.x);
        unpack(intercepts, call_.intercepts.transposed());
    }

    const Select& call_;
    const Rows& rows_;
    Index n_, width_;
    // `basis_` has all columns in an orthonormal basis of the chosen ones, and `mix_` their
    // coefficients on those.
    Matrix<double> sums_, basis_, mix_, cross_, room_;
};

inline bool select(const Select& call, int threads) {
    const Roots roots(call.weights);
    if (!roots.is_valid()) return false;
    const Rows rows(call.X, call.Y, roots.data(), call.is_centred, *call.limits, threads);
    return Selector(call, rows).run(threads);
}

}  // namespace hpscd::HPSCD_ISA
