// One target of a constrained fit, in the standard form of `_penalties/constrained/terms.py`.
#pragma once

#include "../passes/fused.h"

namespace hpscd::HPSCD_ISA {

// The rows of `Target::terms`. `slope` is that of the smooth terms.
struct Term {
    enum : std::uint8_t { a, cross, ridge, kink, low, high, shares, slope, count };
};

struct Target {
    View T, b;
    const double* units;  // that give T unit columns
    Block<double> terms;
    bool has_total;
    double total;
    int threads;
    double size = 0, squared_residual = 0;  // the first is the norm of b

    double& at(Index row, Index j) const { return terms[row][j]; }
    double norm() const { return std::sqrt(squared_norm(terms[Term::a], T.columns)); }
    double lack() const {
        return has_total ? total - dot(terms[Term::a], terms[Term::shares], T.columns) : 0;
    }

    bool is_inside(Index j) const {
        const double value = at(Term::a, j);
        return value > at(Term::low, j) && value < at(Term::high, j) &&
               (value != 0 || at(Term::kink, j) == 0);
    }

    // `Terms.start`.
    void meet_total() const {
        double left = lack();
        for (Index j = 0; j < T.columns && left != 0; ++j) {
            const double old = at(Term::a, j), wanted = old + left / at(Term::shares, j);
            at(Term::a, j) = std::min(std::max(wanted, at(Term::low, j)), at(Term::high, j));
            left =
                at(Term::a, j) == wanted ? 0 : left - (at(Term::a, j) - old) * at(Term::shares, j);
        }
    }

    void find_cross() { size = std::sqrt(pass(false, View{}, terms[Term::cross])); }

    // From the true residual, which it writes to `residual` if that is present.
    void find_slopes(const View& residual) {
        squared_residual = pass(true, residual, terms[Term::slope]);
        for (Index j = 0; j < T.columns; ++j)
            at(Term::slope, j) -= at(Term::ridge, j) * at(Term::a, j);
    }

    // Of the whole objective, for raising and for lowering a coefficient. See `Terms.slopes`.
    double up(Index j, double price) const {
        const double value = at(Term::a, j), kink = at(Term::kink, j);
        if (value >= at(Term::high, j)) return -std::numeric_limits<double>::infinity();
        return at(Term::slope, j) - price * at(Term::shares, j) - (value >= 0 ? kink : -kink);
    }
    double down(Index j, double price) const {
        const double value = at(Term::a, j), kink = at(Term::kink, j);
        if (value <= at(Term::low, j)) return -std::numeric_limits<double>::infinity();
        return (value > 0 ? kink : -kink) - at(Term::slope, j) + price * at(Term::shares, j);
    }

    // `violations` in `active_set.py`. It leaves them in place of `cross`, and tells if any is
    // over 1.
    bool find_violations(const Limits& limits) const {
        const Index n = T.columns;
        const double margin = limits.violates * std::numeric_limits<double>::epsilon();
        double paid = 0, squares = 0, gross = 0, rising = -std::numeric_limits<double>::infinity(),
               falling = rising;
        for (Index j = 0; j < n && has_total; ++j) {
            const double share = at(Term::shares, j);
            paid += is_inside(j) ? up(j, 0) * share : 0;
            squares += is_inside(j) ? share * share : 0;
            gross += std::abs(at(Term::a, j)) * share;
            rising = std::max(rising, up(j, 0) / share);
            falling = std::max(falling, down(j, 0) / share);
        }
        // At a vertex, any price between the two extremes will do.
        const double between = !std::isfinite(rising)   ? (std::isfinite(falling) ? -falling : 0)
                               : std::isfinite(falling) ? (rising - falling) / 2
                                                        : rising;
        const double price = squares > 0 ? paid / squares : between,
                     lever = squares > 0 ? 1 / std::sqrt(squares) : 0;
        const double rounding =
            margin * (size + norm()) +
            limits.null_level * std::sqrt(squared_residual * static_cast<double>(n));
        bool is_violated = !(std::abs(lack()) <= margin * gross);
        for (Index j = 0; j < n; ++j) {
            const double terms_size =
                at(Term::kink, j) + at(Term::ridge, j) * std::abs(at(Term::a, j));
            const double allowed =
                rounding * (1 + lever * at(Term::shares, j)) + margin * terms_size;
            const double excess =
                std::max(up(j, price), down(j, price)) / std::max(allowed, 1e-300);
            is_violated |= !(excess <= 1);
            at(Term::cross, j) = std::isnan(excess) ? 0 : excess;
        }
        return is_violated;
    }

private:
    // Fills `dots` with the unit columns' products with the residual. Returns its squared norm.
    double pass(bool at_solution, const View& residual, double* dots) const {
        const Index n = T.columns;
        const Matrix<double> room(2, n + 1);
        for (Index j = 0; j < n && at_solution; ++j) room[0][j] = at(Term::a, j) * units[j];
        fused_pass(
            Pass<double>{T, 1, room.some_rows(0, at_solution).some_columns(0, n), b, residual},
            room.some_rows(1, 1), threads);
        for (Index j = 0; j < n; ++j) dots[j] = room[1][j] * units[j];
        return room[1][n];
    }
};

}  // namespace hpscd::HPSCD_ISA
