// The first derivatives of a solution. `_lstsq/derivatives.py` and `weighted.py` define them,
// and take several times as long as a small system's solve to do so.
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
bool find_plain_gradients(const Gradients& call, Index item, int threads) {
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

// Returns the inverse of the penalised Gram matrix, if that needs no refinement. A system that was
// solved in lockstep has left none, and gets its `own`.
inline const Inverse<double>* clear_inverse(const Small& forward, Index item, const double* roots,
                                            std::optional<Inverse<double>>& own, int threads) {
    const Limits& limits = *forward.limits;
    const View T = forward.is_tall ? forward.A[item] : forward.A[item].transposed();
    const Index n = T.columns;
    const auto* const factor = static_cast<const Factor<double>*>(forward.factors[item].factor);
    const Inverse<double>* inverse = factor ? factor->inverse() : nullptr;
    if (!inverse) {
        const Matrix<double> G(n + 1, n);
        Rows(T, View{}, roots, false, limits, threads).gram(0, G, threads);
        for (Index j = 0; j < n; ++j) G[j][j] += ridge_of(forward, item);
        if (!own.emplace(n, limits).prove(G.some_rows(0, n), {}, threads)) return nullptr;
        inverse = &*own;
    }
    constexpr double most_amplification = 1e3;
    const bool has_digits =
        inverse->amplification <= std::max(most_amplification, limits.unrefined_amplification);
    return has_digits && inverse->rank() == n ? inverse : nullptr;
}

// For a real, wide system with a ridge. With the inverse K of `A Aᵀ + ridge`, `a = K B` and
// `b = K A x̄`, the gradients are b in B, `a x̄ᵀ - (a bᵀ + b aᵀ) A` in A, and `-aᵀb` in the ridge.
inline bool find_dual_gradients(const Gradients& call, Index item, int threads) {
    const Small& forward = call.forward;
    const View A = forward.A[item];
    const Index m = A.rows, n = A.columns, k = forward.B.first.columns;
    std::optional<Inverse<double>> own;
    const Inverse<double>* const inverse = clear_inverse(forward, item, nullptr, own, threads);
    if (!inverse) return false;
    // A row for each target, and below those the second term of A's gradient.
    const Matrix<double> lefts(k + m, m), rights(k + m, n, Fill::nothing), T(n, m, Fill::nothing);
    const Matrix<double> b(k, m), given(k, m), room(k, m), mixed(m, m), of_ridge(1, 1);
    const Block<double> a = lefts.some_rows(0, k),
                        x_bar = pack(call.x_bar[item].transposed(), rights);
    multiply(given, 1.0, as_is(x_bar), pack(A.transposed(), T));
    inverse->whiten(given, room);
    inverse->add_unwhitened(room, b);
    inverse->whiten(pack(forward.B[item].transposed(), given), room);
    inverse->add_unwhitened(room, a);
    multiply(mixed, -1.0, adjoint<double>(a), b);
    for (Index i = 0; i < m; ++i) {
        of_ridge[0][0] += mixed[i][i];
        for (Index j = 0; j < m; ++j) lefts[k + i][j] = mixed[i][j] + mixed[j][i];
    }
    unpack(b, call.B_bar[item].transposed());
    unpack(of_ridge, call.ridges_bar[item]);
    if (!call.A_bar.first.columns) return true;
    pack(A, rights.some_rows(k, m));
    write_outer_products<double>(lefts, rights, call.A_bar[item], threads);
    return true;
}

// For a real, tall system with weights or a ridge, whose rank is clearly full. With the inverse K
// of its Gram matrix, `g = K x̄`, `u = A g` and the residual r, the gradients are `W u` in B, `W (r
// gᵀ - u xᵀ)` in A, the sums of `u r` in the weights, and `-gᵀx` in the ridge.
inline bool find_weighted_gradients(const Gradients& call, Index item, int threads) {
    const Small& forward = call.forward;
    const View A = forward.A[item];
    const Index m = A.rows, n = A.columns, k = forward.B.first.columns;
    const Roots roots(forward.weights[item]);
    std::optional<Inverse<double>> own;
    const Inverse<double>* const inverse = clear_inverse(forward, item, roots.data(), own, threads);
    if (!inverse) return false;

    const Matrix<double> points(2 * k, n), room(2 * k, n), residuals(2 * k, m, Fill::nothing),
        sums(2 * k, n + 1);
    const Block<double> x = pack(forward.x[item].transposed(), points), g = points.some_rows(k, k);
    inverse->whiten(pack(call.x_bar[item].transposed(), room), room.some_rows(k, k));
    inverse->add_unwhitened(room.some_rows(k, k), g);
    Pass<double> pass{A, 2 * k, points, forward.B[item], residuals.view().transposed()};
    pass.gradient = false;
    fused_pass(pass, sums, threads);  // The rows are those of r, and then of -u.
    const Matrix<double> of_weights(1, m), of_ridge(1, 1);
    for (Index c = 0; c < k; ++c) {
        double *const r = residuals[c], *const u = residuals[k + c];
        for (Index i = 0; i < m; ++i) {
            const double weight = roots.data() ? abs2(roots.data()[i]) : 1;
            of_weights[0][i] -= u[i] * r[i];
            r[i] *= weight;
            u[i] *= -weight;
        }
        of_ridge[0][0] -= dot(g[c], x[c], n);
        copy(g.some_rows(c, 1), room.some_rows(c, 1));
        copy(x.some_rows(c, 1), room.some_rows(k + c, 1));
        scale(room[k + c], -1.0, n);
    }
    // A row of weight zero may be padding, which `weighted.py` knows how to treat.
    if (!(squared_norm(of_weights[0], m) < abs2(double{std::numeric_limits<float>::max()})))
        return false;
    unpack(residuals.some_rows(k, k), call.B_bar[item].transposed());
    unpack(of_weights, call.weights_bar[item].transposed());
    unpack(of_ridge, call.ridges_bar[item]);
    if (call.A_bar.first.columns)
        write_outer_products<double>(residuals, room, call.A_bar[item], threads);
    return true;
}

inline bool find_gradients(const Gradients& call, int threads) {
    const Small& forward = call.forward;
    const bool is_complex_data = is_complex_type(forward.x.first.type);
    const bool is_plain = !forward.weights.first.columns && !forward.limits->is_penalised;
    if (!is_plain && (is_complex_data || (!forward.is_tall && forward.weights.first.columns)))
        return false;
    const auto find = is_complex_data   ? find_plain_gradients<Complex<double>>
                      : is_plain        ? find_plain_gradients<double>
                      : forward.is_tall ? find_weighted_gradients
                                        : find_dual_gradients;
    const auto run = [&](Index start, Index stop, int own) {
        for (Index item = start; item < stop; ++item) {
            if (!find(call, item, own)) return declined;
        }
        return Index{0};
    };
    return lowest_over_runs(threads, runs_of_systems(forward), run) != declined;
}

}  // namespace hpscd::HPSCD_ISA
