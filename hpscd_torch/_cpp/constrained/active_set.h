// Sweeps, and then an active set on the Gram matrix of unit columns. It only proposes a minimum.
#pragma once

#include "target.h"
#include "updated_cholesky.h"

namespace hpscd::HPSCD_ISA {

// With a total, the factor is that of `G + ridge + shares sharesᵀ`. The last term changes nothing
// among feasible points, and one coefficient always stays free.
class ActiveSet {
public:
    ActiveSet(Target& target, Block<double> G, const Limits& limits)
        : target_(target),
          limits_(limits),
          G_(G),
          n_(G.rows),
          has_total_(target.has_total),
          factor_(n_),
          work_(rows - wanted, n_),
          free_(n_),
          states_(n_) {}

    // Returns an estimate of the free columns' condition number, or infinity if it gave up.
    double solve(bool may_sweep) {
        copy(some(a, 1), some(start, 1));
        if (!(may_sweep && !has_total_ && sweep() && free_all(independent_share))) {
            copy(some(start, 1), some(a, 1));
            free_all(0);
        }
        if (!iterate()) return infinity;
        double trace = 0;
        for (Index i = 0; i < factor_.size(); ++i) trace += square(free_[i].column);
        return std::max(1.0, std::sqrt(trace * factor_.inverse_norm()));
    }

private:
    static constexpr double infinity = std::numeric_limits<double>::infinity();
    // A column that the others explain but for this share shows that the sweeps were crawling.
    static constexpr double independent_share = 1e-4;
    static constexpr int sweeps = 12;
    // The first rows are the target's. The next three have an entry for each free coefficient.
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
        start,
        rows
    };
    static_assert(int{slope} == Term::slope && int{wanted} == Term::count);
    enum class State : std::uint8_t { fixed, free, refused };
    struct Free {
        Index column;
        double side, low, high;  // the stretch on which the objective is smooth
    };

    Block<double> some(Row row, Index count) const {
        return row < wanted ? target_.terms.some_rows(row, count)
                            : work_.some_rows(row - wanted, count);
    }
    double* of(Row row) const { return some(row, 1).data; }
    double& at(Row row, Index j) const { return of(row)[j]; }
    double square(Index j) const { return G_[j][j] + at(ridge, j); }
    double rounding() const {
        return limits_.enters * std::numeric_limits<double>::epsilon() *
               (target_.size + target_.norm());
    }

    // Sets the slopes of the smooth terms through the Gram matrix.
    void find_slopes() const {
        copy(some(cross, 1), some(slope, 1));
        for (Index j = 0; j < n_; ++j) {
            if (at(a, j) != 0) add_multiple(of(slope), -at(a, j), G_[j], n_);
        }
        for (Index j = 0; j < n_; ++j) at(slope, j) -= at(ridge, j) * at(a, j);
    }

    // The paper's Algorithm 1, with the soft threshold and the clip. Returns false if it crawls.
    bool sweep() const {
        find_slopes();
        double last = infinity;
        for (int round = 0; round < sweeps; ++round) {
            double gain = 0;
            for (Index j = 0; j < n_; ++j) {
                if (!(square(j) > 0)) continue;
                const double old = at(a, j), value = at(slope, j) + square(j) * old;
                const double kept = value - std::min(std::max(value, -at(kink, j)), at(kink, j));
                at(a, j) = std::min(std::max(kept / square(j), at(low, j)), at(high, j));
                const double change = at(a, j) - old;
                if (change == 0) continue;
                add_multiple(of(slope), -change, G_[j], n_);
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
        some(step, 1).clear();
        for (Index i = 0; i < count; ++i)
            at(step, i) = G_[j][free_[i].column] + own * at(shares, free_[i].column);
        const bool has_kink = at(kink, j) > 0;
        free_[count] = {j, side, has_kink && side > 0 ? std::max(0.0, at(low, j)) : at(low, j),
                        has_kink && side < 0 ? std::min(0.0, at(high, j)) : at(high, j)};
        states_[j] = State::free;
        return factor_.append(of(step), square(j) + own * own);
    }

    bool free_all(double least_share) {
        factor_.reset();
        for (Index j = 0; j < n_; ++j) states_[j] = State::fixed;
        for (Index j = 0; j < n_; ++j) {
            // A coefficient at zero waits for its slope, so that a dependent column stays out.
            if (at(a, j) == 0 || !target_.is_inside(j)) continue;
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
            const double value = at(a, j), up = target_.up(j, price_),
                         down = target_.down(j, price_);
            const bool rises = up > least;
            if (!rises && !(down > least)) continue;
            least = rises ? up : down;
            direction = value == 0 ? (rises ? 1 : -1) : (value > 0 ? 1 : -1);
            best = j;
        }
        if (best >= 0) enter(best, direction);
        return best >= 0;
    }

    bool iterate() {
        price_ = 0;
        find_slopes();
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
            find_slopes();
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
                target_.find_slopes(View{});
                ++refinements;
            }
        }
        return false;
    }

    // Sets Newton's step for the `wanted` slopes, and the total's multiplier.
    void find_step() {
        const Index count = factor_.size();
        some(step, 2).clear();
        std::copy_n(of(wanted), count, of(step));
        factor_.solve(of(step));
        if (!has_total_) return;
        for (Index i = 0; i < count; ++i) at(along, i) = at(shares, free_[i].column);
        factor_.solve(of(along));
        double excess = dot(of(a), of(shares), n_) - target_.total, rate = 0;
        for (Index i = 0; i < count; ++i) {
            excess += at(shares, free_[i].column) * at(step, i);
            rate += at(shares, free_[i].column) * at(along, i);
        }
        price_ = excess / rate;
        add_multiple(of(step), -price_, of(along), count);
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

    Target& target_;
    const Limits& limits_;
    Block<double> G_;
    Index n_;
    bool has_total_;
    UpdatedCholesky factor_;
    Matrix<double> work_;
    Buffer<Free> free_;
    Buffer<State> states_;
    Index together_ = 1;
    double price_ = 0;
};

}  // namespace hpscd::HPSCD_ISA
