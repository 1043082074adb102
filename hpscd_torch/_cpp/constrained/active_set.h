// Sweeps, and then an active set on the Gram matrix, for each of many targets. It only proposes:
// `_routes/constrained` defines the result, and checks it.
#pragma once

#include "../blas/pack.h"
#include "../blas/products.h"
#include "../passes/chunks.h"
#include "updated_cholesky.h"

namespace hpscd::HPSCD_ISA {

// With a total, the factor is that of `G + ridge + shares sharesᵀ`. The last term changes nothing
// among feasible points, and one coefficient always stays free.
class ActiveSet {
public:
    ActiveSet(const Constrained& call, Block<double> columns, Block<double> G)
        : call_(call),
          columns_(columns),
          G_(G),
          n_(G.rows),
          has_total_(call.total.columns > 0),
          factor_(n_),
          long_(2, columns.columns),
          wide_(rows, n_),
          free_(n_),
          states_(n_) {
        pack(call.shares.transposed(), wide_.some_rows(shares, 1));
    }

    // Returns an estimate of the free columns' condition number, or infinity if it gave up.
    double solve(Index target) {
        const View* const given[] = {&call_.a,    &call_.cross, &call_.ridge,
                                     &call_.kink, &call_.low,   &call_.high};
        for (Index row = a; row <= high; ++row)
            pack(given[row]->some_rows(target, 1), wide_.some_rows(row, 1));
        pack(call_.b.some_rows(target, 1), long_.some_rows(0, 1));
        size_ = std::sqrt(dot(long_[0], long_[0], long_.columns));
        total_ = has_total_ ? entry(call_.total, target, 0) : 0;
        if (!(call_.sweeps && !has_total_ && sweep() && free_all(independent_share))) {
            pack(call_.a.some_rows(target, 1), wide_.some_rows(a, 1));
            free_all(0);
        }
        if (!iterate()) return infinity;
        unpack(wide_.some_rows(a, 1), call_.a.some_rows(target, 1));
        double trace = 0;
        for (Index i = 0; i < factor_.size(); ++i) trace += square(free_[i].column);
        return std::max(1.0, std::sqrt(trace * factor_.inverse_norm()));
    }

private:
    static constexpr double infinity = std::numeric_limits<double>::infinity();
    // A column that the others explain but for this share shows that the sweeps were crawling.
    static constexpr double independent_share = 1e-4;
    // The last three have an entry for each free coefficient, and the others for each column.
    enum Row : std::uint8_t {
        a,
        cross,
        ridge,
        kink,
        low,
        high,
        shares,
        slope,
        wanted,
        step,
        along,
        rows
    };
    enum class State : std::uint8_t { fixed, free, refused };
    struct Free {
        Index column;
        double side, low, high;  // the stretch on which the objective is smooth
    };

    double& at(Row row, Index j) const { return wide_[row][j]; }
    double square(Index j) const { return G_[j][j] + at(ridge, j); }
    double rounding() const {
        return call_.rounding * (size_ + std::sqrt(dot(wide_[a], wide_[a], n_)));
    }

    // Sets the slopes of the smooth terms, through the Gram matrix or from the true residual.
    void find_slopes(bool is_exact) const {
        const Block<double> sum = is_exact ? long_.some_rows(1, 1) : wide_.some_rows(slope, 1);
        const Block<double> terms = is_exact ? columns_ : G_;
        copy(is_exact ? long_.some_rows(0, 1) : wide_.some_rows(cross, 1), sum);
        for (Index j = 0; j < n_; ++j) {
            if (at(a, j) != 0) add_multiple(sum[0], -at(a, j), terms[j], sum.columns);
        }
        if (is_exact) {
            wide_.some_rows(slope, 1).clear();
            dots(wide_.some_rows(slope, 1), 1.0, sum, columns_);
        }
        for (Index j = 0; j < n_; ++j) at(slope, j) -= at(ridge, j) * at(a, j);
    }

    bool is_inside(Index j) const {
        const double value = at(a, j);
        return value > at(low, j) && value < at(high, j) && (value != 0 || at(kink, j) == 0);
    }

    // The paper's Algorithm 1, with the soft threshold and the clip. Returns false if it crawls.
    bool sweep() const {
        find_slopes(false);
        double last = infinity;
        for (int round = 0; round < call_.sweeps; ++round) {
            double gain = 0;
            for (Index j = 0; j < n_; ++j) {
                if (!(square(j) > 0)) continue;
                const double old = at(a, j), value = at(slope, j) + square(j) * old;
                const double kept = value - std::min(std::max(value, -at(kink, j)), at(kink, j));
                at(a, j) = std::min(std::max(kept / square(j), at(low, j)), at(high, j));
                const double change = at(a, j) - old;
                if (change == 0) continue;
                add_multiple(wide_[slope], -change, G_[j], n_);
                at(slope, j) -= at(ridge, j) * change;
                gain += square(j) * change * change;
            }
            if (round == 2 && gain > 0.75 * last) return false;
            last = gain;
        }
        return true;
    }

    // Returns the share of the column that the free ones leave.
    double enter(Index j, double side) {
        const Index count = factor_.size();
        const double own = has_total_ ? at(shares, j) : 0;
        wide_.some_rows(step, 1).clear();
        for (Index i = 0; i < count; ++i)
            at(step, i) = G_[j][free_[i].column] + own * at(shares, free_[i].column);
        const bool has_kink = at(kink, j) > 0;
        free_[count] = {j, side, has_kink && side > 0 ? std::max(0.0, at(low, j)) : at(low, j),
                        has_kink && side < 0 ? std::min(0.0, at(high, j)) : at(high, j)};
        states_[j] = State::free;
        return factor_.append(wide_[step], square(j) + own * own);
    }

    bool free_all(double least_share) {
        factor_.reset();
        for (Index j = 0; j < n_; ++j) states_[j] = State::fixed;
        for (Index j = 0; j < n_; ++j) {
            // A coefficient at zero waits for its slope, so that a dependent column stays out.
            if (at(a, j) == 0 || !is_inside(j)) continue;
            if (j % 64 == 63) poll();
            if (enter(j, at(a, j) > 0 ? 1 : -1) < least_share) return false;
        }
        return true;
    }

    // Frees the steepest fixed coefficient, if its slope is above `least`.
    bool enter_steepest(double least) {
        Index best = -1;
        double direction = 0;
        for (Index j = 0; j < n_; ++j) {
            if (states_[j] != State::fixed) continue;
            const double value = at(a, j), smooth = at(slope, j) - price_ * at(shares, j);
            const double up = smooth - (value >= 0 ? at(kink, j) : -at(kink, j));
            const double down = (value > 0 ? at(kink, j) : -at(kink, j)) - smooth;
            const bool rises = value < at(high, j) && up > least;
            if (!rises && !(value > at(low, j) && down > least)) continue;
            least = rises ? up : down;
            direction = value == 0 ? (rises ? 1 : -1) : (value > 0 ? 1 : -1);
            best = j;
        }
        if (best >= 0) enter(best, direction);
        return best >= 0;
    }

    bool iterate() {
        price_ = 0;
        find_slopes(false);
        if (has_total_ && !factor_.size() && !enter_steepest(-infinity)) return true;
        int refinements = 0;
        Index before = factor_.size();
        together_ = 1;
        for (Index round = 0; round < 5 * n_ + 20; ++round) {
            if (round % 64 == 63) poll();
            const double margin = rounding(), moved = settle(margin);
            if (!std::isfinite(moved)) return false;
            // Once the true residual has been used, a short step leaves nothing to refine.
            const bool is_sharp = refinements && (moved <= 1e6 * margin || refinements > 3);
            find_slopes(false);
            // The number that enter together doubles while most of them stay.
            const Index gained = factor_.size() - before;
            together_ = 2 * gained > together_ ? 2 * together_ : std::max<Index>(1, together_ / 4);
            together_ = std::min(together_, 1 + factor_.size() / 8);
            before = factor_.size();
            while (factor_.size() < before + together_ && enter_steepest(4 * margin)) {
            }
            if (factor_.size() > before) {
                refinements = 0;
            } else if (is_sharp) {
                return true;
            } else {
                find_slopes(true);
                ++refinements;
            }
        }
        return false;
    }

    // Sets Newton's step for the `wanted` slopes, and the total's multiplier.
    void find_step() {
        const Index count = factor_.size();
        wide_.some_rows(step, 2).clear();
        std::copy_n(wide_[wanted], count, wide_[step]);
        factor_.solve(wide_[step]);
        if (!has_total_) return;
        for (Index i = 0; i < count; ++i) at(along, i) = at(shares, free_[i].column);
        factor_.solve(wide_[along]);
        double excess = dot(wide_[a], wide_[shares], n_) - total_, rate = 0;
        for (Index i = 0; i < count; ++i) {
            excess += at(shares, free_[i].column) * at(step, i);
            rate += at(shares, free_[i].column) * at(along, i);
        }
        price_ = excess / rate;
        add_multiple(wide_[step], -price_, wide_[along], count);
    }

    // Goes to the minimum over the free coefficients, and fixes those that reach an end on the way.
    // Returns the largest change.
    double settle(double margin) {
        for (Index i = 0; i < factor_.size(); ++i)
            at(wanted, i) = at(slope, free_[i].column) - free_[i].side * at(kink, free_[i].column);
        double moved = 0;
        while (true) {
            find_step();
            const Index count = factor_.size();
            Index blocked = -1;
            double share = 1, end = 0;
            for (Index i = 0; i < count && (count > 1 || !has_total_); ++i) {
                const double now = at(a, free_[i].column), next = now + at(step, i);
                const bool is_low = next <= free_[i].low + margin;
                if (!is_low && !(next >= free_[i].high - margin)) continue;
                const double own = is_low ? free_[i].low : free_[i].high;
                const double reach = std::min(1.0, std::max(0.0, (own - now) / at(step, i)));
                if (blocked >= 0 && reach >= share) continue;
                blocked = i;
                share = reach;
                end = own;
            }
            for (Index i = 0; i < count; ++i) {
                double& value = at(a, free_[i].column);
                if (!std::isfinite(at(step, i))) return infinity;
                value =
                    std::min(std::max(value + share * at(step, i), free_[i].low), free_[i].high);
                moved = std::max(moved, std::abs(share * at(step, i)));
                const double paid = price_ * at(shares, free_[i].column);
                at(wanted, i) -= share * (at(wanted, i) - paid);
            }
            if (blocked < 0) return moved;
            // One that entered alone and never moved would enter again for ever.
            const bool came_to_nothing = together_ == 1 && blocked == count - 1 && moved <= margin;
            states_[free_[blocked].column] = came_to_nothing ? State::refused : State::fixed;
            at(a, free_[blocked].column) = end;
            factor_.remove(blocked);
            for (Index i = blocked; i + 1 < count; ++i) {
                free_[i] = free_[i + 1];
                at(wanted, i) = at(wanted, i + 1);
            }
        }
    }

    const Constrained& call_;
    Block<double> columns_, G_;
    Index n_;
    bool has_total_;
    UpdatedCholesky factor_;
    Matrix<double> long_;  // the target, and its residual
    Matrix<double> wide_;
    Buffer<Free> free_;
    Buffer<State> states_;
    Index together_ = 1;
    double size_ = 0, total_ = 0, price_ = 0;
};

inline void solve_constrained(const Constrained& call, int threads) {
    const Index n = call.columns.rows, m = call.columns.columns;
    const Matrix<double> columns(n, m, Fill::nothing), G(n, n, Fill::nothing);
    pack(call.columns, columns);
    pack(call.G, G);
    const Chunks runs(call.b.rows, read_cost * (m + n) * n);
    for_each_task(threads, runs.count, [&](Index run) {
        ActiveSet set(call, columns, G);
        for (Index c = runs.start(run); c < runs.start(run) + runs.size(run); ++c) {
            poll();
            store(call.conditions.at(c, 0), set.solve(c));
        }
    });
}

}  // namespace hpscd::HPSCD_ISA
