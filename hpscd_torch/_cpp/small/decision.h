// The targets' say in the rank rule. `_numerics/decision.py` defines and explains it.
#pragma once

#include "truncated.h"

namespace hpscd::HPSCD_ISA {

// Each way to decide leaves the pseudoinverse in `chosen`.
template <class S>
class Decision {
public:
    Decision(const Pivots<S>& pivots, const Limits& limits, std::optional<Truncated<S>>& chosen,
             int threads)
        : pivots_(pivots), limits_(limits), chosen_(chosen), threads_(threads) {}

    // The relative distance to an answer that was turned down.
    double rejected = 0;

    void take(Index rank, bool in_units = true) const {
        if (chosen_ && chosen_->rank() == rank && chosen_->in_units() == in_units) return;
        chosen_.emplace(pivots_, rank, in_units, limits_, threads_);
    }

    // C is `Qᴴ Y` for `most` pivots, and `outside` has the squared norms of the rest of Y. Leaves
    // the solution in X.
    void decide_tall(Block<S> C, const double* outside, double resolution, Block<S> X) {
        const Index sure = pivots_.sure, most = pivots_.most, k = C.columns;
        const Matrix<double> sums(3, k);
        double *reached = sums[0], *gains = sums[1], *left = sums[2];
        add_column_squares(reached, C.some_rows(0, sure));
        add_column_squares(gains, C.some_rows(sure, most - sure));
        const auto rows = static_cast<double>(limits_.rows);
        const double freedom = std::max(1.0, rows - static_cast<double>(most));
        const double chance = limits_.significant + 2 * static_cast<double>(most - sure) +
                              2 * std::log(static_cast<double>(k));
        bool matter = false, by_size = false;
        for (Index c = 0; c < k; ++c) {
            const double total = outside[c] + reached[c] + gains[c];
            const double variance =
                std::max(outside[c] / freedom, abs2(limits_.data_eps) * total / rows);
            matter = matter || gains[c] - resolution * total > chance * variance;
        }
        for (Index c = 0; c < k; ++c) left[c] = outside[c] + (matter ? 0 : gains[c]);
        for (Index i = sure; i < most && !matter; ++i)
            by_size = by_size || pivots_.strength(i) > limits_.level;
        if (by_size) {
            const Matrix<S> cautious(most, k), generous(most, k);
            find_basic(C, sure, cautious);
            find_basic(C, most, generous);
            rejected = distance(cautious, generous);
        }
        take(matter ? most : sure);
        solve(C, X);
        if (chosen().rank() < pivots_.n && !has_like_columns()) keep_the_fit(C, left, X);
    }

    // Y has the targets of `Tᴴ a = Y`, in the pivots' order.
    void decide_wide(Block<S> Y) {
        take(pivots_.sure);
        if (pivots_.sure == pivots_.most) return;
        const Matrix<double> sums(3, Y.columns);
        double *least = sums[0], *costs = sums[1], *squares = sums[2];
        add_column_squares(squares, Y);
        find_wide_costs(Y, least);
        Index rank = pivots_.sure, harmful = pivots_.most + 1;
        for (Index trial = pivots_.most; trial > rank; trial = (rank + harmful) / 2) {
            take(trial);
            sums.some_rows(1, 1).clear();
            find_wide_costs(Y, costs);
            bool is_harmless = true;
            for (Index c = 0; c < Y.columns; ++c) {
                is_harmless =
                    is_harmless && costs[c] <= std::max(harmless_rounding() * squares[c],
                                                        limits_.harmless_ratio * least[c]);
            }
            (is_harmless ? rank : harmful) = trial;
            for (Index c = 0; c < Y.columns && is_harmless; ++c)
                least[c] = std::min(least[c], costs[c]);
        }
        if (rank == pivots_.most) return;
        rejected = 1;
        take(rank);
    }

    void solve(Block<S> C, Block<S> X) const {
        for_each_block(
            threads_, C.columns, pivots_.n * chosen().size(), [&](Index left, Index width) {
                chosen().unwhiten(C.some_columns(left, width), X.some_columns(left, width));
            });
    }

private:
    // NOLINTNEXTLINE(bugprone-unchecked-optional-access): `take` always comes first
    const Truncated<S>& chosen() const { return *chosen_; }

    double harmless_rounding() const { return abs2(limits_.harmless_roundings * limits_.data_eps); }

    double widest() const {
        double square = 0;
        for (Index j = 0; j < pivots_.n; ++j) square = std::max(square, pivots_.columns[j].square);
        return square;
    }

    bool has_like_columns() const {
        const double least = widest() / abs2(limits_.like_size);
        for (Index j = 0; j < pivots_.n; ++j) {
            if (pivots_.columns[j].square > 0 && pivots_.columns[j].square < least) return false;
        }
        return true;
    }

    // The solution that is zero beyond the first `rank` pivots. X holds zeros.
    void find_basic(Block<S> C, Index rank, Block<S> X) const {
        copy(C.some_rows(0, rank), X);
        for_each_block(threads_, C.columns, rank * rank, [&](Index left, Index width) {
            solve_upper(pivots_.R, X.some_rows(0, rank).some_columns(left, width));
        });
    }

    void add_scaled_squares(double* sums, double factor, Block<S> X) const {
        for (Index j = 0; j < X.rows; ++j) {
            const double weight = factor * pivots_.columns[j].square;
            for (Index c = 0; c < X.columns; ++c) sums[c] += weight * abs2(X[j][c]);
        }
    }

    // Relative, with unit columns, for the worst target. X is overwritten.
    double distance(Block<S> X, Block<S> wanted) const {
        const Matrix<double> sums(2, X.columns);
        for (Index j = 0; j < X.rows; ++j) add_multiple(X[j], S(-1), wanted[j], X.columns);
        add_scaled_squares(sums[0], 1, X);
        add_scaled_squares(sums[1], 1, wanted);
        double worst = 0;
        for (Index c = 0; c < X.columns; ++c) {
            const double ratio = sums[0][c] == 0 ? 0 : sums[0][c] / sums[1][c];
            worst = std::max(worst, std::isfinite(ratio) ? ratio : 1);
        }
        return std::sqrt(worst);
    }

    // What X adds to the squared residual, once it is rounded.
    void find_costs(Block<S> C, Block<S> X, double* costs) const {
        for_each_block(threads_, C.columns, pivots_.n * pivots_.count,
                       [&](Index left, Index width) {
                           const Matrix<S> miss(pivots_.count, width);
                           const Block<S> own = X.some_columns(left, width);
                           copy(C.some_rows(0, chosen().rank()).some_columns(left, width), miss);
                           multiply(miss, -1.0, as_is(pivots_.R), own);
                           add_column_squares(costs + left, miss);
                           add_scaled_squares(costs + left, abs2(limits_.data_eps), own);
                           for (Index j = pivots_.count; j < pivots_.n; ++j) {
                               for (Index c = 0; c < width; ++c)
                                   costs[left + c] += pivots_.columns[j].left * abs2(own[j][c]);
                           }
                       });
    }

    // Gives up the least norm in the caller's units, which X has, if it costs the fit.
    void keep_the_fit(Block<S> C, const double* left, Block<S> X) {
        const Index rank = chosen().rank(), k = C.columns;
        const Matrix<double> sums(3, k);
        double *costs = sums[0], *allowed = sums[1], *other_costs = sums[2];
        const auto harms = [&] {
            for (Index c = 0; c < k; ++c) {
                if (!(costs[c] <= std::max({limits_.harmless_share * left[c], allowed[c],
                                            limits_.harmless_ratio * other_costs[c]})))
                    return true;
            }
            return false;
        };
        find_costs(C, X, costs);
        if (!harms()) return;
        const Matrix<S> other(pivots_.n, k);
        find_basic(C, rank, other);
        add_scaled_squares(allowed, harmless_rounding(), other);
        if (!harms()) return;
        take(rank, false);
        solve(C, other);
        find_costs(C, other, other_costs);
        if (!harms()) return take(rank);
        const Matrix<S> shortest(pivots_.n, k, Fill::nothing);
        copy(X, shortest);
        copy(other, X);
        rejected += distance(other, shortest);
    }

    void find_wide_costs(Block<S> Y, double* costs) const {
        const double rounding = abs2(limits_.wide_rounding) * widest();
        for_each_block(threads_, Y.columns, pivots_.n * chosen().size(),
                       [&](Index left, Index width) {
                           const Matrix<S> whitened(chosen().size(), width);
                           const Matrix<double> sizes(1, width);
                           chosen().whiten(Y.some_columns(left, width), whitened, costs + left);
                           add_column_squares(sizes[0], whitened);
                           for (Index c = 0; c < width; ++c)
                               costs[left + c] += rounding * sizes[0][c];
                       });
    }

    const Pivots<S>& pivots_;
    const Limits& limits_;
    std::optional<Truncated<S>>& chosen_;
    int threads_;
};

}  // namespace hpscd::HPSCD_ISA
