// Runs every kernel on seeded random shapes, types and strides, on each instruction set that the
// processor has, against plain loops. It needs no Python, so it also runs under an emulator.
//
//     fuzz [CASES] [FIRST]
#include <algorithm>
#include <cfenv>
#include <new>
#include <numeric>

#include "loops.h"
#include "threads.h"

[[gnu::noinline]] void* operator new(std::size_t bytes) {
    void* memory =
        fuzz::allocations_until_failure-- == 0 ? nullptr : std::malloc(bytes ? bytes : 1);
    if (!memory) throw std::bad_alloc();
    return memory;
}
[[gnu::noinline]] void operator delete(void* memory) noexcept { std::free(memory); }
[[gnu::noinline]] void operator delete(void* memory, std::size_t) noexcept { std::free(memory); }

namespace fuzz {
namespace {

void check_gram(Random& random) {
    const bool is_complex = random.one_in(3);
    const Index n = random.size(0, 450), k = random.size(0, random.one_in(4) ? 300 : 9);
    const Index m = random.size(0, 20'000'000 / ((n + 20) * (n + k + 20)) + 200);
    const Operand X(random, random.any_type(is_complex), 1, m, n, may_broadcast),
        Y(random, random.any_type(is_complex), 1, m, k, may_broadcast);
    const Operand weights = draw_weights(random, m);
    const Index zeros = random.below(3), margin = random.below(n + 1);
    for (Index i = 0; i < m && zeros; ++i) {
        for (Index j = 0; j < n; ++j) {
            if (zeros == 1 ? j < margin : !random.one_in(40)) set_number(X.first, i, j, 0);
        }
    }
    const Index stride = (n + k + hpscd::row_padding - 1) / hpscd::row_padding * hpscd::row_padding;
    const Type wide = is_complex ? Type::complex128 : Type::float64;
    std::vector<double> memory(2 * (n + 1) * stride);
    const View sums{reinterpret_cast<char*>(memory.data()),
                    wide,
                    n + 1,
                    n + k,
                    size_of(wide) * stride,
                    size_of(wide)};
    const hpscd::Gram call{X.first, Y.first, weights.first, random.one_in(2), sums};
    run_in_every_way(random, sums, [&](int threads) {
        std::fill(memory.begin(), memory.end(), 0);
        kernels->gram(call, threads);
    });
    const Numbers A(X.first), B(Y.first);
    Numbers wanted(n + 1, n + k);
    for (Index r = 0; r < m; ++r) {
        const double w = weights.first.columns ? get(weights.first, r, 0) : 1;
        for (Index i = 0; i < n; ++i) {
            for (Index j = 0; j < n + k && A(r, i) != 0.0; ++j)
                wanted(i, j) += w * std::conj(A(r, i)) * (j < n ? A(r, j) : B(r, j - n));
        }
        for (Index c = 0; c < k; ++c) wanted(n, n + c) += w * std::norm(B(r, c));
    }
    // The oracle's own sums round in step where the terms repeat.
    const double tolerance = 50 * eps(call.in_float64 ? Type::float64 : Type::float32) +
                             eps(Type::float64) * static_cast<double>(m) / 4;
    expect_near(Numbers(sums), wanted, tolerance, 0, "gram");
}

void check_fused_pass(Random& random) {
    const bool is_complex = random.one_in(3);
    const Index n = random.size(0, 1200), K = random.size(0, 130), k = random.below(K + 1);
    const Index m = random.size(0, 4'000'000 / ((n + 20) * (K + 5)) + 300);
    const Type type = random.writable_type(is_complex);
    const Operand X(random, random.any_type(is_complex), 1, m, n, may_broadcast),
        P(random, type, 1, n, K, may_broadcast), Y(random, type, 1, m, k);
    const Operand weights = draw_weights(random, m);
    const bool statistics = random.one_in(2);
    const Operand sums(random, is_complex ? Type::complex128 : Type::float64, 1, n + 1,
                       K + (statistics ? 2 : 0));
    const hpscd::FusedPass call{X.first,          P.first,    Y.first,   weights.first,
                                random.one_in(2), statistics, sums.first};
    const Numbers A(X.first), point(P.first), targets(Y.first);
    run_in_every_way(random, sums.first, [&](int threads) {
        assign(Y.first, targets);
        kernels->fused_pass(call, threads);
    });
    Numbers wanted(n + 1, sums.first.columns), left = targets;
    for (Index r = 0; r < m; ++r) {
        const double w = weights.first.columns ? get(weights.first, r, 0) : 1;
        for (Index c = 0; c < K + statistics; ++c) {
            Number e = c < k ? targets(r, c) : static_cast<double>(c == K);
            for (Index j = 0; j < n && c < K; ++j) e -= A(r, j) * point(j, c);
            if (c < k && call.write_back) left(r, c) = e;
            for (Index j = 0; j < n; ++j) wanted(j, c) += std::conj(A(r, j)) * w * e;
            wanted(n, c) += w * std::norm(e);
        }
        for (Index j = 0; j < n && statistics; ++j) wanted(j, K + 1) += w * std::norm(A(r, j));
    }
    expect_near(Numbers(sums.first), wanted, 100 * eps(type), 1, "fused_pass");
    expect_near(Numbers(Y.first), left, 100 * eps(type), 1, "fused_pass's residuals");
}

void check_sweep(Random& random) {
    const Index n = random.size(0, 90), K = random.size(0, 5),
                m = random.size(0, 600'000 / (n + 10));
    const Index block = random.one_in(2) ? 1 : random.size(1, n + 3);
    const Type type = random.writable_type();
    const Operand X(random, random.any_type(), 1, m, n), E(random, type, 1, m, K),
        inverse(random, type, 1, n, 1), steps(random, type, 1, n, K);
    const bool is_correlated = random.one_in(2);  // which brings in the safeguard
    for (Index j = 0; j < n; ++j) {
        double squares = 0;
        for (Index i = 0; i < m; ++i) {
            if (is_correlated) set(X.first, i, j, std::abs(get(X.first, i, j)));
            squares += get(X.first, i, j) * get(X.first, i, j);
        }
        set(inverse.first, j, 0, squares > 0 ? 1 / squares : 0);
    }
    std::vector<std::int64_t> order(n);
    std::iota(order.begin(), order.end(), 0);
    const bool is_shuffled = random.one_in(2);
    for (Index j = 1; j < n && is_shuffled; ++j) std::swap(order[j], order[random.below(j + 1)]);
    const Dense A(X.first), start(E.first);
    run_in_every_way(random, steps.first, [&](int threads) {
        assign(E.first, start);
        kernels->sweep({X.first, E.first, inverse.first, is_shuffled ? order.data() : nullptr,
                        block, steps.first},
                       threads);
    });
    Dense e = start, wanted(n, K);
    for (Index c = 0; c < K; ++c) {
        for (Index first = 0; first < n; first += block) {
            std::vector<double> change(m);
            double gain = 0, curvature = 0;
            for (Index place = first; place < std::min(n, first + block); ++place) {
                const Index j = order[place];
                double along = 0;
                for (Index i = 0; i < m; ++i) along += A(i, j) * e(i, c);
                wanted(j, c) = along * get(inverse.first, j, 0);
                gain += wanted(j, c) * along;
                for (Index i = 0; i < m; ++i) change[i] += A(i, j) * wanted(j, c);
            }
            for (const double value : change) curvature += value * value;
            // On the safeguard's edge, rounding chooses between two right answers.
            if (gain > 0 && std::abs(curvature / gain - 2) < 1e-3) return;
            const double length = curvature > 2 * gain ? gain / curvature : 1;
            for (Index i = 0; i < m; ++i) e(i, c) -= length * change[i];
            for (Index place = first; place < std::min(n, first + block); ++place)
                wanted(order[place], c) *= length;
        }
    }
    expect_near(Dense(steps.first), wanted, 1000 * eps(type), 1, "sweep's steps");
    expect_near(Dense(E.first), e, 1000 * eps(type), start.norm(), "sweep's residuals");
}

// The solution must satisfy the normal equations, and treat two equal columns alike. `slack` allows
// for the directions that a matrix with no gap has lost.
void check_solution(const hpscd::Small& call, Index item, double ridge, Index distinct,
                    double slack) {
    const Numbers A(call.A[item]), B(call.B[item]), x(call.x[item]);
    const double tolerance = 100 * call.limits->eps, size = B.norm() + A.norm() * x.norm();
    Numbers gradient(x.rows, x.columns);
    Dense squares(B.columns, 1);
    for (Index c = 0; c < B.columns; ++c) {
        for (Index j = 0; j < A.columns; ++j) gradient(j, c) = -ridge * x(j, c);
        for (Index i = 0; i < A.rows; ++i) {
            Number e = B(i, c);
            for (Index j = 0; j < A.columns; ++j) e -= A(i, j) * x(j, c);
            for (Index j = 0; j < A.columns; ++j) gradient(j, c) += std::conj(A(i, j)) * e;
            squares(c, 0) += std::norm(e);
        }
        if (call.is_tall && ridge == 0 && distinct < x.rows)
            expect(std::abs(x(0, c) - x(distinct, c)) <= slack * tolerance * x.norm(),
                   "the least norm");
    }
    expect(gradient.norm() <= slack * tolerance * (A.norm() + ridge) * size,
           "the normal equations");
    if (call.squared_residuals.first.columns)
        expect_near(Dense(call.squared_residuals[item]), squares, tolerance, size * size,
                    "residuals");
    if (call.singular_values.first.columns) {
        const Dense values(call.singular_values[item]);
        const double total =
            std::sqrt(A.norm() * A.norm() + ridge * static_cast<double>(values.rows));
        expect(std::is_sorted(values.values.rbegin(), values.values.rend()) &&
                   std::abs(values.norm() - total) <= tolerance * total,
               "singular values");
    }
}

// The solution is linear in B, and the gradient of B comes from the adjoint of that map.
void check_gradients(Random& random, const hpscd::Small& call) {
    const View A = call.A.first, x = call.x.first;
    const Operand x_bar(random, x.type, call.count, x.rows, x.columns, may_broadcast),
        A_bar(random, x.type, call.count, A.rows, A.columns),
        B_bar(random, x.type, call.count, A.rows, x.columns);
    bool is_found = false;
    run_in_every_way(random, A_bar.first, [&](int threads) {
        is_found = kernels->find_gradients({call, x_bar, A_bar, B_bar}, threads);
    });
    for (Index item = 0; item < call.count && is_found; ++item) {
        const Numbers in(call.B[item]), out(call.x[item]), in_bar(B_bar[item]),
            out_bar(x_bar[item]);
        Number miss = 0;
        for (std::size_t i = 0; i < in.values.size(); ++i)
            miss += std::conj(in_bar.values[i]) * in.values[i];
        for (std::size_t i = 0; i < out.values.size(); ++i)
            miss -= std::conj(out_bar.values[i]) * out.values[i];
        // Refinement rounds the map and its adjoint apart, each by eps times the condition number.
        const double condition = Numbers(call.A[item]).norm() * out.norm() / in.norm();
        const double apart = eps(Type::float64) * std::fmin(condition, call.limits->gram_condition);
        expect(std::abs(miss) <= (1e4 * eps(x.type) + apart) *
                                     (in_bar.norm() * in.norm() + out_bar.norm() * out.norm()),
               "the gradient of B");
    }
}

// T's columns from `distinct` on repeat the earlier ones. With `has_no_gap`, those are powers.
void shape_columns(Random& random, const View& T, Index distinct, bool has_no_gap) {
    for (Index i = 0; i < T.rows; ++i) {
        const Number base(random.uniform(), is_complex_type(T.type) ? random.uniform() / 4 : 0);
        Number power = 1;
        for (Index j = 0; j < distinct && has_no_gap; ++j, power *= base / 1.04)
            set_number(T, i, j, power);
        for (Index j = distinct; j < T.columns; ++j)
            set_number(T, i, j, get_number(T, i, j % distinct));
    }
}

void check_small(Random& random) {
    const Index side = random.size(1, 420), k = random.size(1, 300),
                count = side < 40 && random.one_in(2) ? random.size(0, 30) : 1;
    const Index length =
        side + random.size(0, 3'000'000 / ((count + 1) * (side + 10) * (side + k + 10)) + 20) +
        (side < 60 && count == 1 && random.one_in(4) ? random.size(500, 300'000 / (side + k) + 500)
                                                     : 0);
    const bool is_tall = !random.one_in(3), has_cutoff = random.one_in(3),
               is_complex = random.one_in(3), has_nan = random.one_in(12),
               has_no_gap = side < 60 && random.one_in(4);
    const Index m = is_tall ? length : side, n = is_tall ? side : length;
    const Index distinct = random.one_in(3) ? side + 1 - random.size(1, side) : side;
    const Type type = random.writable_type(is_complex),
               real = is_double_type(type) ? Type::float64 : Type::float32;
    const Type stored = random.one_in(4) && !has_no_gap ? random.any_type(is_complex) : type;
    const auto wanted = [&](bool is_wanted, Index rows, Type as) {
        return Operand(random, as, count, rows, is_wanted);
    };
    Operand A(random, stored, count, m, n);
    A.first.is_conjugated = is_complex && random.one_in(3);
    const Operand B(random, stored, count, m, k, may_broadcast), x(random, type, count, n, k);
    const Operand ridges = wanted(random.one_in(8), 1, Type::float64),
                  residuals = wanted(random.one_in(2), k, real);
    const Operand values = wanted(has_cutoff && random.one_in(2), side, real);
    std::vector<hpscd::Report> reports(count);
    for (Index item = 0; item < count; ++item) {
        const View T = is_tall ? A[item] : A[item].transposed();
        shape_columns(random, T, distinct, has_no_gap);
        if (ridges.first.columns) set(ridges[item], 0, 0, 0.1 + random.uniform());
        const View spoilt = random.one_in(2) ? T : B[item];
        if (has_nan)
            set_number(spoilt, random.below(spoilt.rows), random.below(spoilt.columns), NAN);
    }
    std::vector<std::int64_t> ranks(count);
    std::vector<hpscd::KeptFactor> factors(count);
    const auto release = [&] {
        for (hpscd::KeptFactor& factor : factors) factor.release();
    };
    const double ridge = random.one_in(8) ? 0.5 : 0;
    const bool is_penalised = ridge > 0 || ridges.first.columns;
    const hpscd::Limits limits = limits_for(type, m, n, has_cutoff, is_penalised);
    hpscd::Small call{count,     A,      B,
                      ridges,    ridge,  is_tall,
                      &limits,   x,      ranks.data(),
                      residuals, values, random.one_in(4) ? reports.data() : nullptr};
    call.keeps = random.one_in(2);
    call.factors = call.keeps ? factors.data() : nullptr;
    run_in_every_way(random, count ? x.first : View{}, [&](int threads) {
        release();
        kernels->solve_small(call, threads);
        // What a declined system leaves in x means nothing, and depends on where it stopped.
        if (count && ranks[0] < 0) assign(x.first, Dense(n, k));
    });
    for (Index item = 0; item < count; ++item) {
        const double own_ridge = ridges.first.columns ? get(ridges[item], 0, 0) : ridge;
        solvable += !has_nan;
        if (ranks[item] < 0) continue;
        ++accepted;
        expect(!has_nan, "NaN was accepted");
        // A random matrix near square may have a weak direction of its own.
        const Index rank = is_penalised ? side : distinct;
        expect(ranks[item] == rank || (ranks[item] < rank && (has_no_gap || length < side + 3)),
               "the rank");
        if (ranks[item] == rank || has_no_gap)
            check_solution(call, item, own_ridge, has_no_gap ? side : distinct,
                           has_no_gap ? 30 : 1);
    }
    if (count && call.keeps && !is_penalised && *std::min_element(ranks.begin(), ranks.end()) >= 0)
        check_gradients(random, call);
    if (count && call.keeps && *std::min_element(ranks.begin(), ranks.end()) >= 0) {
        // The same targets choose the same rank from the kept factors.
        const std::vector<std::int64_t> first = ranks;
        std::vector<std::int64_t> decisions(2 * count);
        call.keeps = false;
        call.decisions = decisions.data();
        kernels->solve_small(call, 2);
        expect(ranks == first, "the rank from a kept factor");
    }
    release();
}

// The triangle's rows give back the Gram matrix of the pivots.
void check_pivot(Random& random) {
    const Index n = random.size(1, 120), rank = random.size(1, n);
    const Type type = random.one_in(3) ? Type::complex128 : Type::float64;
    const Operand G(random, type, 1, n, n), rows(random, type, 1, n, n),
        noise(random, Type::float64, 1, n, 1);
    const Numbers T(Operand(random, type, 1, rank, n).first);
    Numbers gram(n, n);
    for (Index i = 0; i < n; ++i) {
        set(noise.first, i, 0, 1e-5);
        for (Index j = 0; j < n; ++j) {
            for (Index r = 0; r < rank; ++r) gram(i, j) += std::conj(T(r, i)) * T(r, j);
        }
    }
    assign(G.first, gram);
    std::vector<std::int64_t> order(n);
    Index count = 0;
    run_in_every_way(random, rows.first, [&](int threads) {
        assign(rows.first, Numbers(n, n));
        count = kernels->pivot({G.first, noise.first, noise.first, 0, rows.first, order.data()},
                               threads);
    });
    const Numbers R(rows.first);
    Numbers found(n, n);
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < n; ++j) {
            for (Index r = 0; r < count; ++r)
                found(order[i], order[j]) += std::conj(R(r, i)) * R(r, j);
        }
    }
    expect(count <= rank, "too many pivots");
    expect_near(found, gram, 1e-9, 1, "pivot");
}

// Rounding stands in for flushing denormals, which is in the same register and has no portable
// name.
void check_that_threads_take_the_callers_mode() {
    hpscd::use_thread_pool([](std::int64_t, std::int64_t, std::int64_t,
                              void (*work)(std::int64_t, std::int64_t, void*), void* job) {
        std::fesetround(FE_DOWNWARD);  // as in a pool's thread that was started earlier
        work(0, 1, job);
        expect(std::fegetround() == FE_DOWNWARD, "a worker's own mode was lost");
        return 0;
    });
    std::fesetround(FE_UPWARD);
    hpscd::for_each_task(2, 4, [](Index) {
        expect(std::fegetround() == FE_UPWARD, "the caller's mode was not taken");
    });
    std::fesetround(FE_TONEAREST);
    hpscd::use_thread_pool(nullptr);
}

void check_that_large_passes_have_tasks_for_32_cores() {
    static std::int64_t workers = 0;
    struct Counted {};
    hpscd::use_thread_pool([](std::int64_t, std::int64_t end, std::int64_t,
                              void (*)(std::int64_t, std::int64_t, void*), void*) -> std::int32_t {
        workers = end;
        throw Counted();
    });
    const auto expect_enough = [](const auto& run) {
        workers = 0;
        try {
            run();
        } catch (const Counted&) {
            expect(workers >= 32, "too few tasks");
        }
        expect(workers > 0, "no task");
    };
    float one = 1;
    for (const auto& shape :
         {std::pair<Index, Index>{2'100'000, 2}, {42'000, 100}, {40'000, 1000}}) {
        const Index n = shape.second, stride = (n / hpscd::row_padding + 1) * hpscd::row_padding;
        std::vector<double> memory((n + 1) * stride);
        const View X{reinterpret_cast<char*>(&one), Type::float32, shape.first, n, 0, 0},
            Y = X.some_columns(0, 1);
        const View sums{
            reinterpret_cast<char*>(memory.data()), Type::float64, n + 1, 2, 8 * stride, 8};
        expect_enough([&] { kernels->gram({X, Y, {}, true, sums}, 64); });
        expect_enough([&] {
            kernels->fused_pass({X, X.some_rows(0, 2).transposed(), Y, {}, false, false, sums}, 64);
        });
    }
    hpscd::use_thread_pool(nullptr);
}

}  // namespace
}  // namespace fuzz

int main(int count, char** arguments) {
    using namespace fuzz;
    const int cases = count > 1 ? std::atoi(arguments[1]) : 400,
              first = count > 2 ? std::atoi(arguments[2]) : 0;
    for (const Kernels* const* each = hpscd::available_kernels(); *each; ++each) {
        kernels = *each;
        accepted = solvable = failed_allocations = 0;
        check_that_threads_take_the_callers_mode();
        check_that_large_passes_have_tasks_for_32_cores();
        for (seed = first; seed < first + cases; ++seed) {
            for (const auto check :
                 {check_gram, check_fused_pass, check_sweep, check_small, check_pivot,
                  check_regression, check_summaries, check_constrained, check_select, check_sweeps,
                  check_ridge_choice, check_sparse, check_layer}) {
                Random random(seed);
                check(random);
            }
        }
        expect(accepted > 0.9 * solvable && failed_allocations > 0, "too little was tried");
        std::printf(
            "%s: %d cases of each kernel; %d of %d systems accepted; %d allocations failed\n",
            kernels->name, cases, accepted, solvable, failed_allocations);
    }
    std::printf("%d checks failed\n", failures);
    return failures > 0;
}
