// Bindings of the iterations that run whole: the paper's sweeps, and the sparse ones.
#pragma once

#include <nanobind/stl/tuple.h>

#include "call.h"

namespace hpscd {

inline std::optional<std::tuple<double, double, bool, bool, double>> run_sweeps(
    nb::handle X, nb::handle Y, nb::handle probe, const Limits& limits, Index block, Index most,
    Index hopeful, double tol, bool is_asked, bool takes_all, double probe_goal, double probe_null,
    nb::handle record, nb::handle x, nb::handle residuals) {
    const auto call_back = [](void* recorder, double residual) {
        const nb::gil_scoped_acquire locked;
        nb::handle(static_cast<PyObject*>(recorder))(residual);
    };
    Sweeps call;
    try {
        call = {torch->view(X),
                torch->view(Y),
                torch->view(probe),
                &limits,
                block,
                most,
                hopeful,
                tol,
                is_asked,
                takes_all,
                probe_goal,
                probe_null,
                call_back,
                record.ptr(),
                torch->view(x),
                torch->view(residuals)};
        check_rows(call.X, call.Y, {});
        check_fit(call.x, {}, call.residuals, call.X.columns, call.Y.columns);
        require_kind(false, {call.probe});
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    require(block > 0 && most > 0 && hopeful >= 0 && has_shape(call.probe, call.X.columns, 1));
    const Swept found = run_unlocked(call.X.rows * call.X.columns, [&](int threads) {
        return chosen.load()->run_sweeps(call, threads);
    });
    if (!found.is_done) return std::nullopt;
    return std::tuple(found.error, found.rate, found.has_converged, found.has_full_rank,
                      found.underflow_sensitivity);
}

inline bool sparse_steps(nb::handle first, nb::handle second, nb::handle means, nb::handle penalty,
                         nb::handle preconditioner, nb::handle g, nb::handle floor, double weight,
                         double diverged, Index most, nb::handle count, nb::handle x,
                         nb::handle figures) {
    const auto call_back = [](void* counter) {
        const nb::gil_scoped_acquire locked;
        nb::handle(static_cast<PyObject*>(counter))();
    };
    return run(chosen.load()->sparse_steps, [&] {
        const auto view = [](nb::handle t) { return torch->view(t); };
        const Index n = view(g).rows, k = view(g).columns;
        const Csr rows = torch->csr(first, n);
        const SparseSteps call{rows,
                               torch->csr(second, rows.rows),
                               view(means),
                               view(penalty),
                               view(preconditioner),
                               view(g),
                               view(floor),
                               weight,
                               diverged,
                               most,
                               call_back,
                               count.ptr(),
                               view(x),
                               view(figures)};
        require_kind(false, {call.means, call.penalty, call.preconditioner, call.g, call.floor,
                             call.x, call.figures});
        require((call.second.rows ? call.second : rows).rows == n &&
                has_shape(call.preconditioner, n, 1));
        require(is_absent_or(call.means, n) && is_absent_or(call.penalty, n) &&
                has_shape(call.floor, k, 1));
        require(has_shape(call.x, n, k) && has_shape(call.figures, 3, k) && is_writable(call.x) &&
                is_writable(call.figures));
        return call;
    });
}

inline bool sparse_sweeps(nb::handle columns, nb::handle means, double weight, nb::handle terms,
                          nb::handle residuals, nb::handle a) {
    return run(chosen.load()->sparse_sweeps, [&] {
        const View E = torch->view(residuals);
        const SparseSweeps call{torch->csr(columns, E.columns),
                                torch->view(means),
                                weight,
                                torch->stack(terms, 4),
                                E,
                                torch->view(a)};
        const Index n = call.columns.rows;
        require_kind(false, {call.means, call.terms.first, E, call.a});
        require(has_shape(call.a, E.rows, n) && has_shape(call.terms.first, E.rows, n) &&
                is_absent_or(call.means, n) && is_writable(call.a));
        return call;
    });
}

}  // namespace hpscd
