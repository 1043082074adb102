// The first derivatives of a solution with no ridge. `_lstsq/derivatives.py` defines and derives
// them, and takes several times as long as a small system's solve to do so.
#pragma once

#include "batch.h"

namespace hpscd::HPSCD_ISA {

// Writes the sum of the outer products of each row of `lefts` with the conjugate of that of
// `rights`. Those are overwritten.
template <class S>
void write_outer_products(Block<S> lefts, Block<S> rights, const View& out, int threads) {
    constexpr Index longest = 1024;
    conjugate(rights);
    for_each_block(
        threads, out.rows, out.columns * (read_cost + lefts.rows), [&](Index top, Index height) {
            const Matrix<S> room(height, std::min(longest, out.columns), Fill::nothing);
            for (Index left = 0; left < out.columns; left += longest) {
                const Block<S> part = room.some_columns(0, std::min(longest, out.columns - left));
                part.clear();
                multiply(part, 1.0, Scalars<S>{lefts.data + top, 1, lefts.stride},
                         rights.columns_from(left));
                unpack(part, out.some_rows(top, height).some_columns(left, part.columns));
            }
        });
}

template <class S>
bool find_gradients(const Gradients& call, Index item, int threads) {
    const Small& forward = call.forward;
    const View A = forward.A[item], x = forward.x[item], x_bar = call.x_bar[item],
               A_bar = call.A_bar[item];
    const View T = forward.is_tall ? A : A.adjoint();
    const Index m = A.rows, n = A.columns, k = x.columns;
    // Each has a row for each target, in up to three terms.
    const Matrix<S> lefts(3 * k, m), rights(3 * k, n);
    const auto term = [&](Block<S> all, Index i) { return all.some_rows(i * k, k); };
    const auto columns = [&](Block<S> all, Index i) { return term(all, i).view().transposed(); };

    // A system that was solved in lockstep has left no factor.
    std::optional<Factor<S>> own;
    auto* factor = static_cast<Factor<S>*>(forward.factors[item].factor);
    const auto solve = [&](bool is_adjoint, const View& targets, const View& solution) {
        const System system{T, targets, 0, forward.is_tall != is_adjoint, solution, View{}};
        if (factor) return factor->solve_again(system, {}, threads);
        factor = &own.emplace(system, *forward.limits);
        const Index rank =
            factor->solve_first(system, {View{}, View{}, T.columns, true, true}, threads);
        return factor->is_spent() ? declined : rank;
    };
    const Index rank = solve(true, x_bar, columns(lefts, 0));
    if (rank == declined) return false;
    unpack(term(lefts, 0), call.B_bar[item].transposed());
    if (!A_bar.columns) return true;

    Index terms = 1;
    pack(x.transposed(), rights);
    const Matrix<S> sums(k, n + 1);
    if (rank < m) {  // There is a residual.
        Pass<S> pass{A, k, term(rights, 0), forward.B[item], columns(lefts, terms)};
        pass.gradient = false;
        fused_pass(pass, sums, threads);
        if (solve(false, columns(lefts, 0), columns(rights, terms++)) == declined) return false;
    }
    if (rank < n) {  // There is a null space.
        sums.clear();
        fused_pass(Pass<S>{A, k, {}, columns(lefts, 0)}, sums, threads);
        const Block<S> free = pack(x_bar.transposed(), term(rights, terms));
        for (Index c = 0; c < k; ++c) {
            sums[c][n] = 0;
            add_multiple(free[c], S(-1), sums[c], n);
        }
        if (solve(true, x, columns(lefts, terms++)) == declined) return false;
    }
    for (Index c = 0; c < k; ++c) scale(rights[c], -1.0, n);
    write_outer_products(lefts.some_rows(0, terms * k), rights.some_rows(0, terms * k), A_bar,
                         threads);
    return true;
}

inline bool find_gradients(const Gradients& call, int threads) {
    const Small& forward = call.forward;
    const bool is_complex_data = is_complex_type(forward.x.first.type);
    return declined !=
           lowest_over_runs(
               threads, runs_of_systems(forward), [&](Index start, Index stop, int own) {
                   for (Index item = start; item < stop; ++item) {
                       if (!(is_complex_data ? find_gradients<Complex<double>>(call, item, own)
                                             : find_gradients<double>(call, item, own)))
                           return declined;
                   }
                   return Index{0};
               });
}

}  // namespace hpscd::HPSCD_ISA
