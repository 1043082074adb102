// Checks of the kernels that take weights and an intercept, by the optimality conditions.
#pragma once

#include <algorithm>

#include "checks.h"

namespace fuzz {

struct Regression {
    Regression(Random& random, Index rows, Index columns)
        : m(rows),
          n(columns),
          k(random.size(1, 12)),
          type(random.writable_type()),
          X(random, random.one_in(4) ? random.any_type() : type, 1, m, n),
          Y(random, type, 1, m, k),
          weights(draw_weights(random, m)),
          x(random, type, 1, n, k),
          intercepts(random, type, 1, k, random.below(2)),
          residuals(random, Type::float64, 1, k, 1),
          ridge(random.one_in(3) ? 0.5 : 0),
          has_nan(random.one_in(12)),
          limits(limits_for(type, m, n, false, ridge > 0)) {
        if (has_nan) {
            const Index row = random.below(m);
            set(X.first, row, random.below(n), NAN);
            if (weights.first.columns) set(weights.first, row, 0, 1);
        }
    }

    // Returns minus half the gradient of the smooth terms, and the size of
    // its terms. The last entry is the intercept's.
    std::pair<Dense, double> slopes(Index c) const {
        Dense found(n + 1, 1);
        double size = 0;
        for (Index j = 0; j < n; ++j) found(j, 0) = -ridge * get(x.first, j, c);
        for (Index i = 0; i < m; ++i) {
            const double w = weights.first.columns ? get(weights.first, i, 0) : 1;
            double e = get(Y.first, i, c), terms = std::abs(e), row = 1;
            if (intercepts.first.columns) e -= get(intercepts.first, c, 0);
            for (Index j = 0; j < n; ++j) {
                e -= get(X.first, i, j) * get(x.first, j, c);
                terms += std::abs(get(X.first, i, j) * get(x.first, j, c));
                row = std::max(row, std::abs(get(X.first, i, j)));
            }
            for (Index j = 0; j < n; ++j) found(j, 0) += w * e * get(X.first, i, j);
            if (intercepts.first.columns) found(n, 0) += w * e;
            size += w * terms * row;
        }
        return {found, size};
    }

    void expect_minimum(bool is_solved, const char* what) const {
        solvable += !has_nan;
        if (!is_solved) return;
        ++accepted;
        expect(!has_nan, "NaN was accepted");
        for (Index c = 0; c < k; ++c) {
            const auto [found, size] = slopes(c);
            expect(found.norm() <= 100 * eps(type) * size, what);
        }
    }

    Index m, n, k;
    Type type;
    Operand X, Y, weights, x, intercepts, residuals;
    double ridge;
    bool has_nan;
    hpscd::Limits limits;
};

// Weights are homogeneous with the ridge: scaling both changes nothing.
inline void check_weighted_gradients(Random& random, const Regression& fit,
                                     const hpscd::Small& call) {
    const Operand x_bar(random, fit.type, 1, fit.n, fit.k),
        A_bar(random, fit.type, 1, fit.m, fit.n), B_bar(random, fit.type, 1, fit.m, fit.k),
        weights_bar(random, Type::float64, 1, fit.m, 1), ridge_bar(random, Type::float64, 1, 1, 1);
    bool is_found = false;
    run_in_every_way(random, weights_bar.first, [&](int threads) {
        is_found =
            kernels->find_gradients({call, x_bar, A_bar, B_bar, weights_bar, ridge_bar}, threads);
    });
    double sum = fit.ridge * get(ridge_bar.first, 0, 0), size = 1e-6;
    for (Index i = 0; i < fit.m && is_found; ++i) {
        const double term = get(fit.weights.first, i, 0) * get(weights_bar.first, i, 0);
        sum += term;
        size += std::abs(term);
    }
    expect(!is_found || std::abs(sum) <= 1e4 * eps(fit.type) * size, "the gradient of the weights");
}

inline void check_regression(Random& random) {
    const Index n = random.size(1, 90);
    Regression fit(random, 3 * n + 20 + random.size(0, 200'000 / (n + 10)), n);
    const bool has_outliers = random.one_in(3) && size_of(fit.X.first.type) > 2;
    for (Index i = 0; i < 3 && has_outliers && !fit.has_nan; ++i) {
        for (Index j = 0; j < n; ++j) set(fit.X.first, 5 * i, j, 1e20);
    }
    std::int64_t rank = 0;
    hpscd::Report report;
    hpscd::KeptFactor factor;
    hpscd::Small call{1,     fit.X, fit.Y, {}, fit.ridge, true,        &fit.limits,
                      fit.x, &rank, {},    {}, &report,   fit.weights, fit.intercepts};
    call.keeps = fit.weights.first.columns && !fit.intercepts.first.columns && !has_outliers;
    call.factors = call.keeps ? &factor : nullptr;
    run_in_every_way(random, fit.x.first, [&](int threads) {
        factor.release();
        assign(fit.x.first, Dense(n, fit.k));
        kernels->solve_small(call, threads);
    });
    fit.expect_minimum(rank >= 0, "a regression's normal equations");
    expect(rank < 0 || (rank == n && (n == 1 || report.has_outliers == has_outliers)),
           "the rank and outliers");
    if (call.keeps && rank >= 0) check_weighted_gradients(random, fit, call);
    factor.release();
}

// Two batches are reduced into one summary, which is then solved.
inline void check_summaries(Random& random) {
    const Index n = random.size(1, 90), first = 3 * n + 20 + random.size(0, 100'000 / (n + 10));
    const Regression fit(random, first + random.size(1, 300), n);
    const Operand one(random, Type::float64, 1, n + 3, n + fit.k),
        both(random, Type::float64, 1, n + 3, n + fit.k);
    const bool by_gram = fit.type == Type::float32, keeps_residual = random.one_in(2);
    bool is_solved = false;
    run_in_every_way(random, fit.x.first, [&](int threads) {
        hpscd::Reduced found{true, by_gram, 0};
        for (const Index top : {Index{0}, first}) {
            const Index count = top ? fit.m - top : first;
            const hpscd::Limits limits = limits_for(fit.type, count, n, false, false);
            if (!found.is_done) break;
            found = kernels->reduce(
                {fit.X.first.some_rows(top, count), fit.Y.first.some_rows(top, count),
                 fit.weights.first.some_rows(top, count), fit.intercepts.first.columns > 0,
                 found.is_gram, keeps_residual && !top, &limits, top ? one.first : View{},
                 found.weight, static_cast<double>(top), top ? both.first : one.first},
                threads);
        }
        hpscd::Report report;
        is_solved =
            found.is_done &&
            kernels->finish({both.first, found.is_gram, fit.ridge, eps(Type::float64), &fit.limits,
                             fit.x.first, fit.intercepts.first, fit.residuals.first, &report},
                            threads);
    });
    fit.expect_minimum(is_solved, "a summary's normal equations");
}

inline void check_layer(Random& random) {
    const Index n = random.size(1, 90);
    const Regression fit(random, 3 * n + 20 + random.size(0, 100'000 / (n + 10)), n);
    if (fit.weights.first.columns) return;
    const Operand old(random, random.any_type(), 1, n, fit.k);
    const Index sampled = random.size(1, 5000), held = random.size(1, 5000);
    hpscd::Losses losses;
    run_in_every_way(random, fit.x.first, [&](int threads) {
        losses = kernels->fit_layer({fit.X.first,
                                     fit.Y.first,
                                     fit.ridge,
                                     fit.type == Type::float32,
                                     &fit.limits,
                                     sampled,
                                     held,
                                     0x9E3779B97F4A7C15U,
                                     old.first,
                                     {},
                                     fit.x.first,
                                     fit.intercepts.first},
                                    threads);
    });
    // Narrow rows in half precision have copies.
    if (std::isnan(losses.before + losses.after + losses.held_out)) return;
    fit.expect_minimum(true, "a layer's normal equations");
    expect(losses.after < losses.before && losses.held_out > 0, "a layer's losses");
}

inline void check_constrained(Random& random) {
    const Index m = random.size(4, 90), n = random.size(1, 300);
    const Regression fit(random, m, n);
    const auto column = [&](Index rows) { return Operand(random, Type::float64, 1, rows, 1); };
    const Operand ridges = column(fit.k), lassos = column(fit.k), factor = column(n),
                  low = column(n), high = column(n), conditions = column(fit.k);
    const bool has_total = random.one_in(3);
    for (Index j = 0; j < n; ++j) {
        set(factor.first, j, 0, 1);
        set(low.first, j, 0, j % 3 ? -std::abs(random.entry()) : 0.0);
        set(high.first, j, 0, j % 2 ? std::abs(random.entry()) : INFINITY);
    }
    for (Index c = 0; c < fit.k; ++c) {
        set(ridges.first, c, 0, fit.ridge);
        set(lassos.first, c, 0, 0.5 + std::abs(random.entry()));
    }
    hpscd::Report report;
    run_in_every_way(random, fit.x.first, [&](int threads) {
        kernels->solve_constrained(
            {fit.X.first, fit.Y.first, fit.weights.first, ridges.first, lassos.first, factor.first,
             low.first, high.first, has_total, 0, false, false, &fit.limits, fit.x.first,
             fit.intercepts.first, fit.residuals.first, conditions.first, &report},
            threads);
    });
    // With NaN it must only end.
    for (Index c = 0; c < fit.k && !fit.has_nan; ++c) {
        ++solvable;
        if (!(get(conditions.first, c, 0) < 1e6)) continue;
        ++accepted;
        const auto [slopes, size] = fit.slopes(c);
        const double kink = get(lassos.first, c, 0) / 2;
        double up = -INFINITY, down = -INFINITY, sum = 0;
        for (Index j = 0; j < n; ++j) {
            const double value = get(fit.x.first, j, c), slope = slopes(j, 0);
            expect(get(low.first, j, 0) <= value && value <= get(high.first, j, 0), "the bounds");
            if (value < get(high.first, j, 0))
                up = std::max(up, slope - (value >= 0 ? kink : -kink));
            if (value > get(low.first, j, 0))
                down = std::max(down, (value > 0 ? kink : -kink) - slope);
            sum += value;
        }
        const double miss = has_total ? std::max(up + down, std::abs(sum)) : std::max(up, down);
        expect(std::max(miss, std::abs(slopes(n, 0))) <= 1e3 * eps(fit.type) * size,
               "the optimality conditions");
    }
}

}  // namespace fuzz
