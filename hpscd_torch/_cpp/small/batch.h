// `solve_small`: factorise each system of a batch, and solve it if its rank can be proved.
#pragma once

#include "../passes/gram.h"
#include "lockstep.h"
#include "targets.h"

namespace hpscd::HPSCD_ISA {

constexpr Index declined = -1;

// Calls `run(start, stop, threads)` on runs of items, and returns its lowest result. The threads
// share the items if there are enough for all, and otherwise each item's own work.
template <class Run>
Index lowest_over_runs(int threads, const Chunks& runs, const Run& run) {
    if (runs.count < threads || threads == 1) return run(0, runs.total, threads);
    const Buffer<Index> results(runs.count);
    for_each_task(threads, runs.count, [&](Index i) {
        results[i] = run(runs.start(i), runs.start(i) + runs.size(i), 1);
    });
    Index lowest = results[0];
    for (Index i = 1; i < runs.count; ++i) lowest = std::min(lowest, results[i]);
    return lowest;
}

// `products` has a row for each target, or none. See `TargetSolver::solve_tall`.
inline bool solve_targets(const System& system, const View& products, const Inverse& inverse,
                          const Limits& limits, int threads) {
    const Index m = system.T.rows, n = system.T.columns, k = system.B.columns;
    // Blocks of targets stay in cache, and are wide enough to repay reading T for each.
    const Index most = m + n < 32 ? 240 : 48,
                blocks = k <= most ? 1 : round_up(ceil_divide(k, most), 2);
    const Index width = blocks == 1 ? k : round_up(ceil_divide(k, blocks), 12);
    const auto solve_blocks = [&](Index start, Index stop, int own_threads) -> Index {
        for (Index left = start * width; left < std::min(k, stop * width); left += width) {
            const Index count = std::min(width, k - left);
            const System part = system.some_targets(left, count);
            TargetSolver solver(part, inverse, limits, own_threads);
            if (!(system.is_tall
                      ? solver.solve_tall(products.some_rows(left, products.rows ? count : 0))
                      : solver.solve_wide()))
                return declined;
        }
        return 0;
    };
    return lowest_over_runs(threads, Chunks(blocks, width * (m + 2 * n) * (n + read_cost)),
                            solve_blocks) == 0;
}

inline void report(const Inverse& inverse, const View& facts) {
    if (!facts.columns) return;
    const Matrix<double> row(1, facts.rows);
    row[0][Fact::condition] = inverse.condition;
    row[0][Fact::gap] = inverse.gap();
    row[0][Fact::spread] = inverse.spread();
    row[0][Fact::by_qr] = inverse.by_qr;
    row[0][Fact::refined] = inverse.needs_refinement();
    for (Index j = Fact::count; j < facts.rows; ++j)
        row[0][j] = std::sqrt(inverse.squares()[j - Fact::count]);
    unpack(row, facts.transposed());
}

// Returns the rank.
inline Index solve_system(const System& system, const View& spectrum, const View& facts,
                          const Limits& limits, int threads) {
    // The targets ride along with the Gram matrix while their products fit the cache.
    constexpr Index most_riding = Index{1} << 17;
    const Index n = system.T.columns, k = system.B.columns;
    const Inverse::Wishes wishes{spectrum, facts.columns > 0, k};
    const bool tries_gram = !spectrum.columns || limits.gram_has_spectrum;
    const Index riding = tries_gram && system.is_tall && (n + 1) * k <= most_riding ? k : 0;
    const Matrix<double> sums(tries_gram ? n + 1 : 0, n + riding),
        products(riding, n + 1, Fill::nothing);
    Inverse inverse(system.T, system.ridge, limits, threads);
    bool is_proved = false;
    if (tries_gram) {
        gram<double>({system.T, riding ? system.B : View{}, View{}}, sums, threads);
        pack(sums.view().some_columns(n, riding).transposed(), products);
        // The first targets' products lie where G's padding belongs.
        for (Index j = n; j < round_up(n, lanes<double>) && riding; ++j) {
            for (Index i = 0; i < n; ++i) sums[i][j] = 0;
        }
        is_proved = inverse.from_gram(sums.some_rows(0, n).some_columns(0, n), wishes);
    }
    if (!is_proved && !(inverse.may_yield_to_qr() && inverse.from_qr(wishes))) return declined;
    if (!solve_targets(system, products.view(), inverse, limits, threads)) return declined;
    report(inverse, facts);
    return inverse.rank();
}

// Scaling the rows of a regular square T changes no solution, and the rank rule does so where they
// differ in size. The copy is as small as the factor.
inline Index solve_levelled(const System& system, const Limits& limits, int threads) {
    const Index n = system.T.columns, k = system.B.columns;
    const Matrix<double> T(n, n), B(n, k), x(n, k), norms(1, n);
    pack(system.T, T);
    pack(system.B, B);
    double smallest = std::numeric_limits<double>::infinity(), total = 0;
    for (Index i = 0; i < n; ++i) {
        const double square = dot(T[i], T[i], n);
        if (!(square > limits.smallest_square && square < limits.largest_square)) return declined;
        smallest = std::min(smallest, square);
        total += square;
        norms[0][i] = std::sqrt(square);
        scale(T[i], 1 / norms[0][i], n);
        if (system.is_tall) scale(B[i], 1 / norms[0][i], k);
    }
    if (total <= limits.stiff_square * limits.stiff_square * static_cast<double>(n) * smallest)
        return declined;
    if (solve_system({T.view(), B.view(), 0, system.is_tall, x.view(), View{}}, View{}, View{},
                     limits, threads) < n)
        return declined;
    const double largest = system.x.type == Type::float32 ? std::numeric_limits<float>::max()
                                                          : std::numeric_limits<double>::max();
    for (Index i = 0; i < n; ++i) {
        if (!system.is_tall) scale(x[i], 1 / norms[0][i], k);
        if (!(std::sqrt(dot(x[i], x[i], k)) < largest)) return declined;
    }
    unpack(x, system.x);
    return n;
}

inline bool solve_in_lockstep(const Small& call, Index item, int threads) {
    const View& A = call.A.first;
    const Chunks runs(call.B.first.columns, read_cost * A.rows * A.columns, cache_line);
    return declined != lowest_over_runs(threads, runs, [&](Index left, Index right, int) {
               return Lockstep(call).solve_targets(item, left, right) ? 0 : declined;
           });
}

inline Index solve_item(const Small& call, Index item, int threads) {
    const View A = call.A[item], facts = call.facts[item];
    const double ridge = call.ridges.first.columns ? entry(call.ridges[item], 0, 0) : call.ridge;
    const System system{
        call.is_tall ? A : A.transposed(), call.B[item], ridge, call.is_tall, call.x[item],
        call.squared_residuals[item]};
    const Index rank =
        solve_system(system, call.singular_values[item], facts, call.limits, threads);
    // The estimate and the residuals would be those of the scaled system.
    const bool may_level = call.limits.stiff_square > 0 && A.rows == A.columns && !facts.columns &&
                           !system.squared_residuals.columns;
    return rank == declined && may_level ? solve_levelled(system, call.limits, threads) : rank;
}

inline Index solve_small(const Small& call, int threads) {
    // What setting up one system costs, in multiplications.
    constexpr Index overhead = 1 << 13;
    const View& A = call.A.first;
    const Index width = std::min(A.rows, A.columns) + call.B.first.columns;
    const bool is_tiny = Lockstep::suits(call),
               has_many_targets = call.B.first.columns > std::min(call.count, 4 * Lockstep::width);
    const Chunks runs(call.count, overhead + (A.rows + A.columns) * width *
                                                 (read_cost + std::min(A.rows, A.columns)));
    return lowest_over_runs(threads, runs, [&](Index start, Index stop, int own_threads) {
        Index lowest = std::numeric_limits<Index>::max();
        std::optional<Lockstep> lockstep;
        if (is_tiny && !has_many_targets) lockstep.emplace(call);
        for (Index first = start; first < stop; first += Lockstep::width) {
            const Index count = std::min(Lockstep::width, stop - first);
            const std::uint64_t solved = lockstep ? lockstep->solve_systems(first, count) : 0;
            for (Index lane = 0; lane < count; ++lane) {
                const bool is_solved = is_tiny && has_many_targets
                                           ? solve_in_lockstep(call, first + lane, own_threads)
                                           : (solved >> lane & 1) != 0;
                const Index rank = is_solved ? std::min(A.rows, A.columns)
                                             : solve_item(call, first + lane, own_threads);
                call.ranks[first + lane] = rank;
                lowest = std::min(lowest, rank);
            }
        }
        return lowest;
    });
}

}  // namespace hpscd::HPSCD_ISA
