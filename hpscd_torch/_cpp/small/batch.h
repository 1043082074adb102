// `solve_small`: sharing a batch's systems among the threads, and among the lanes of a vector.
#pragma once

#include "../core/estimate.h"
#include "factor.h"
#include "lockstep.h"

namespace hpscd::HPSCD_ISA {

template <class S>
bool solve_in_lockstep(const Small& call, Index item, int threads) {
    const View& A = call.A.first;
    const Chunks runs(call.B.first.columns, read_cost * A.rows * A.columns, cache_line);
    return declined != lowest_over_runs(threads, runs, [&](Index left, Index right, int) {
               return Lockstep<S>(call).solve_targets(item, left, right) ? 0 : declined;
           });
}

template <class S>
Index solve_system(const Small& call, Index item, const System& system, const View& facts,
                   int threads) {
    KeptFactor* const kept = call.factors ? call.factors + item : nullptr;
    std::int64_t* const decision = call.decisions ? call.decisions + 2 * item : nullptr;
    const bool repeats = decision && call.is_decided;
    const Wishes wishes{call.singular_values[item], facts,
                        repeats ? decision[0] : -1, !repeats || decision[1] != 0,
                        kept && call.keeps,         decision && !repeats};
    const bool is_again = kept && kept->factor;
    const auto solve = [&](Factor<S>& factor) {
        const Index rank = is_again ? factor.solve_again(system, wishes, threads)
                                    : factor.solve_first(system, wishes, threads);
        if (decision && !repeats && rank != declined) decision[1] = factor.has_least_norm();
        return rank;
    };
    if (is_again) return solve(*static_cast<Factor<S>*>(kept->factor));
    if (!wishes.keeps) {
        Factor<S> factor(system, *call.limits);
        return solve(factor);
    }
    auto* const factor = new Factor<S>(system, *call.limits);
    *kept = {factor, [](void* own) { delete static_cast<Factor<S>*>(own); }};
    const Index rank = solve(*factor);
    if (rank == declined || factor->is_spent()) kept->release();
    return rank;
}

// The solution stays in double precision until it has been judged.
template <class S>
Index solve_and_report(const Small& call, Index item, System system, const Rows* rows,
                       int threads) {
    const View x = system.x, residuals = system.squared_residuals;
    const Index n = x.rows, k = x.columns, side = system.T.columns;
    const Matrix<S> Z(k, n, Fill::nothing);
    const Matrix<double> sizes(3, std::max(Fact::count + side, k));
    const double* const facts = sizes[0];
    double* const intercepts = sizes[2];
    system.x = Z.view().transposed();
    system.squared_residuals = sizes.view().some_rows(1, 1).some_columns(0, k).transposed();
    system.intercepts = intercepts;
    const Index rank = solve_system<S>(
        call, item, system,
        sizes.view().some_rows(0, 1).some_columns(0, Fact::count + side).transposed(), threads);
    if (rank == declined) return declined;
    Report& report = call.reports[item];
    const Findings findings{std::numeric_limits<double>::epsilon(),
                            facts[Fact::is_stable] == 0,
                            static_cast<double>(system.T.rows),
                            facts[Fact::condition],
                            facts[Fact::gap],
                            facts[Fact::spread],
                            facts[Fact::rejected]};
    estimate<S>(findings, Z, sizes[1], facts + Fact::count, side, system.is_tall, *call.limits,
                report);
    report.by_qr = facts[Fact::by_qr] != 0;
    report.has_outliers = facts[Fact::has_outliers] != 0;
    unpack(Z, x.transposed());
    unpack(sizes.some_rows(1, 1), residuals.transposed());
    if constexpr (!is_complex<S>) {
        if (!rows || !rows->is_centred) return rank;
        for (Index c = 0; c < k && !report.has_outliers; ++c) {
            intercepts[c] = rows->high(n + c) + rows->low(n + c);
            for (Index j = 0; j < n; ++j)
                intercepts[c] -= rows->high(j) * Z[c][j] + rows->low(j) * Z[c][j];
        }
        write_intercepts(Z, intercepts, rows->sample().origin(), x, call.intercepts[item], report);
    }
    return rank;
}

inline double ridge_of(const Small& call, Index item) {
    return call.ridges.first.columns ? entry(call.ridges[item], 0, 0) : call.ridge;
}

template <class S>
Index solve_item(const Small& call, Index item, int threads) {
    if (item) poll();
    const View A = call.A[item];
    const Roots roots(call.weights[item]);
    if (!roots.is_valid()) return declined;
    std::optional<Rows> rows;
    if (!is_complex<S>)
        rows.emplace(A, call.B[item], roots.data(), call.intercepts.first.columns, *call.limits,
                     threads);
    const View X = rows ? rows->X : A;
    System system{call.is_tall ? X : X.adjoint(),
                  rows ? rows->Y : call.B[item],
                  ridge_of(call, item),
                  call.is_tall,
                  call.x[item],
                  call.squared_residuals[item]};
    if (rows && call.is_tall && A.rows > 2) system.rows = &*rows;
    // Only a tall system under the rank rule has its outliers kept apart.
    const bool is_exposed = !(system.rows && call.limits->has_residual && !call.limits->has_cutoff);
    if (rows && rows->is_centred && is_exposed && rows->has_outliers(nullptr)) return declined;
    if (call.reports)
        return solve_and_report<S>(call, item, system, rows ? &*rows : nullptr, threads);
    return solve_system<S>(call, item, system, View{}, threads);
}

inline Chunks runs_of_systems(const Small& call) {
    // What setting up one system costs, in multiplications.
    constexpr Index overhead = 1 << 13;
    const View& A = call.A.first;
    const Index side = std::min(A.rows, A.columns), width = side + call.B.first.columns;
    return {call.count, overhead + (A.rows + A.columns) * width * (read_cost + side)};
}

template <class S>
Index solve_small_as(const Small& call, int threads) {
    constexpr Index group = Lockstep<S>::width;
    const Index side = std::min(call.A.first.rows, call.A.first.columns);
    const bool is_tiny = Lockstep<S>::suits(call),
               has_many_targets = call.B.first.columns > std::min(call.count, 4 * group);
    return lowest_over_runs(
        threads, runs_of_systems(call), [&](Index start, Index stop, int own_threads) {
            Index lowest = std::numeric_limits<Index>::max();
            std::optional<Lockstep<S>> lockstep;
            if (is_tiny && !has_many_targets) lockstep.emplace(call);
            for (Index first = start; first < stop; first += group) {
                const Index count = std::min(group, stop - first);
                if (first > start && first % (64 * group) < group) poll();
                const std::uint64_t solved = lockstep ? lockstep->solve_systems(first, count) : 0;
                for (Index item = first; item < first + count; ++item) {
                    std::int64_t* const decision =
                        call.decisions ? call.decisions + 2 * item : nullptr;
                    if (decision && !call.is_decided) decision[1] = 1;
                    const bool may_be_full = !(decision && call.is_decided) || decision[0] == side;
                    const bool is_solved = is_tiny && has_many_targets
                                               ? solve_in_lockstep<S>(call, item, own_threads)
                                               : (solved >> (item - first) & 1) != 0;
                    call.ranks[item] =
                        is_solved && may_be_full ? side : solve_item<S>(call, item, own_threads);
                    if (decision && !call.is_decided) decision[0] = call.ranks[item];
                    lowest = std::min<Index>(lowest, call.ranks[item]);
                }
            }
            return lowest;
        });
}

inline Index solve_small(const Small& call, int threads) {
    return is_complex_type(call.x.first.type) ? solve_small_as<Complex<double>>(call, threads)
                                              : solve_small_as<double>(call, threads);
}

}  // namespace hpscd::HPSCD_ISA
