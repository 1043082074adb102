// Checks of the kernels that run a whole search or iteration.
#pragma once

#include "regressions.h"

namespace fuzz {

// With every column chosen, the fit is that of least squares.
inline void check_select(Random& random) {
    const Index n = random.size(1, 70);
    Regression fit(random, 3 * n + 20 + random.size(0, 100'000 / (n + 10)), n);
    fit.ridge = 0;
    const bool is_centred = fit.intercepts.first.columns;
    const Operand coef(random, Type::float64, 1, n, fit.k), errors(random, Type::float64, 1, n, 1);
    std::vector<std::int64_t> chosen(n, n - 1);
    const hpscd::Select call{fit.X.first,
                             fit.Y.first,
                             fit.weights.first,
                             is_centred,
                             &fit.limits,
                             1e-8,
                             2 * eps(fit.type),
                             2 * eps(fit.type),
                             1e-13,
                             random.below(2),
                             n,
                             chosen.data(),
                             coef.first,
                             fit.intercepts.first,
                             errors.first};
    bool is_done = false;
    run_in_every_way(random, coef.first,
                     [&](int threads) { is_done = kernels->select(call, threads); });
    for (Index i = 0; i < n * fit.k && is_done; ++i)
        set(fit.x.first, chosen[i % n], i / n, get(coef.first, i % n, i / n));
    fit.expect_minimum(is_done, "a selection's normal equations");
    const Dense history(errors.first);
    expect(!is_done || std::is_sorted(history.values.rbegin(), history.values.rend()),
           "a selection's errors");
}

inline void check_sweeps(Random& random) {
    const Index n = random.size(1, 40);
    Regression fit(random, 8 * n + 20 + random.size(0, 100'000 / (n + 10)), n);
    fit.ridge = 0;
    fit.weights.first = fit.intercepts.first = {};
    const Operand probe(random, Type::float64, 1, n, 1);
    const hpscd::Sweeps call{fit.X.first,
                             fit.Y.first,
                             probe.first,
                             &fit.limits,
                             random.size(1, n),
                             200,
                             200,
                             4 * eps(fit.type),
                             false,
                             false,
                             2e-5,
                             0,
                             [](void*, double) {},
                             nullptr,
                             fit.x.first,
                             fit.residuals.first};
    hpscd::Swept found;
    run_in_every_way(random, fit.x.first,
                     [&](int threads) { found = kernels->run_sweeps(call, threads); });
    fit.expect_minimum(found.has_converged, "the sweeps' normal equations");
}

// A target that the columns nearly explain takes a far smaller ridge than their squares.
inline void check_ridge_choice(Random& random) {
    const Index n = random.size(1, 40), m = 4 * n + 20 + random.below(100);
    const Operand X(random, Type::float64, 1, m, n),
        Y(random, Type::float64, 1, m, random.size(1, 20));
    const Index k = Y.first.columns;
    for (Index i = 0; i < m * k; ++i)
        set(Y.first, i % m, i / m, get(X.first, i % m, 0) + get(Y.first, i % m, i / m) / 64);
    const Operand data(random, Type::float64, 1, n + 3, n + k),
        ridges(random, Type::float64, 1, k, 1);
    const hpscd::Limits limits = limits_for(Type::float64, m, n, false, false);
    const bool is_centred = random.one_in(2), by_gram = random.one_in(2),
               has_rows = random.one_in(2);
    kernels->reduce(
        {X.first, Y.first, {}, is_centred, by_gram, false, &limits, {}, 0, 0, data.first}, 1);
    const hpscd::ChooseRidges call{data.first,
                                   has_rows ? X.first : View{},
                                   has_rows ? Y.first : View{},
                                   by_gram,
                                   is_centred,
                                   static_cast<double>(m - is_centred),
                                   4,
                                   1e-6,
                                   1e4,
                                   1e-8,
                                   8,
                                   &limits,
                                   ridges.first};
    bool is_done = false;
    run_in_every_way(random, ridges.first,
                     [&](int threads) { is_done = kernels->choose_ridges(call, threads); });
    for (Index c = 0; c < k; ++c)
        expect(is_done && get(ridges.first, c, 0) < 0.02 * static_cast<double>(m), "the ridge");
}

// The steps solve `H x = g` for a tridiagonal H, or its square, and the sweeps by its columns.
inline void check_sparse(Random& random) {
    const Index n = random.size(1, 8000), k = random.size(1, 3);
    std::vector<std::int32_t> starts{0}, columns;
    std::vector<double> values;
    constexpr double beside = 0.25;
    const double diagonal = std::sqrt(1 - 2 * beside * beside);
    for (Index i = 0; i < n; ++i) {
        for (Index j = std::max<Index>(0, i - 1); j < std::min(n, i + 2); ++j) {
            columns.push_back(static_cast<std::int32_t>(j));
            values.push_back(i == j ? diagonal : beside);
        }
        starts.push_back(static_cast<std::int32_t>(values.size()));
    }
    const hpscd::Csr H{n, starts.data(), columns.data(), values.data()};
    const auto times = [&](const Dense& v) {
        Dense found(n, k);
        for (Index i = 0; i < n * k; ++i) {
            for (Index at = starts[i / k]; at < starts[i / k + 1]; ++at)
                found(i / k, i % k) += values[at] * v(columns[at], i % k);
        }
        return found;
    };
    const auto matrix = [&](Index rows, Index width) {
        return Operand(random, Type::float64, 1, rows, width);
    };
    const Operand g = matrix(n, k), x = matrix(n, k), ones = matrix(n, 1), floor = matrix(k, 1),
                  figures = matrix(3, k);
    const Operand terms(random, Type::float64, 4, k, n);
    for (Index i = 0; i < n * k; ++i) {
        set(ones.first, i / k, 0, 1);
        set(floor.first, i % k, 0, 1e-11);
        const double own[] = {0, 0, -INFINITY, INFINITY};
        for (Index term = 0; term < 4; ++term) set(terms[term], i % k, i / k, own[term]);
    }
    const bool is_squared = random.one_in(2);
    run_in_every_way(random, x.first, [&](int threads) {
        kernels->sparse_steps({H,
                               is_squared ? H : hpscd::Csr{},
                               {},
                               {},
                               ones.first,
                               g.first,
                               floor.first,
                               0,
                               1e5,
                               200,
                               [](void*) {},
                               nullptr,
                               x.first,
                               figures.first},
                              threads);
    });
    const Dense once = times(Dense(x.first));
    expect_near(is_squared ? times(once) : once, Dense(g.first), 1e-9, 1, "sparse steps");
    run_in_every_way(random, x.first, [&](int threads) {
        assign(x.first, Dense(n, k));
        kernels->sparse_sweeps({H, {}, 0, terms, g.first.transposed(), x.first.transposed()},
                               threads);
    });
    expect_near(times(Dense(x.first)), Dense(g.first), 1e-8, 1, "sparse sweeps");
}

}  // namespace fuzz
