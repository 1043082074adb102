// Bindings of the single passes and the pivoted factorisation.
#pragma once

#include "call.h"

namespace hpscd {

inline bool gram(nb::handle X, nb::handle Y, nb::handle weights, bool in_float64, nb::handle sums) {
    return run(chosen.load()->gram, [&] {
        const Gram call{torch->view(X), torch->view(Y), torch->view(weights), in_float64,
                        torch->view(sums)};
        const Index m = call.X.rows, columns = call.X.columns + call.Y.columns;
        const View& out = call.sums;
        require(call.Y.rows == m && is_absent_or(call.weights, m));
        require_kind(is_complex_type(call.X.type), {call.Y, out});
        require_kind(false, {call.weights});
        const Index size = size_of(out.type);
        require(is_double_type(out.type) && is_writable(out) && out.rows == call.X.columns + 1 &&
                out.across == size);
        require(out.columns >= columns && out.columns % row_padding == 0 &&
                (out.rows == 1 || out.down >= size * out.columns));
        require(reinterpret_cast<std::uintptr_t>(out.data) % 8 == 0);
        return call;
    });
}

inline bool fused_pass(nb::handle X, nb::handle P, nb::handle Y, nb::handle weights,
                       bool write_back, bool statistics, nb::handle sums) {
    return run(chosen.load()->fused_pass, [&] {
        const FusedPass call{torch->view(X), torch->view(P), torch->view(Y),   torch->view(weights),
                             write_back,     statistics,     torch->view(sums)};
        const Index m = call.X.rows, n = call.X.columns, K = call.P.columns;
        require(call.P.rows == n && call.Y.rows == m && call.Y.columns <= K &&
                is_absent_or(call.weights, m));
        require(has_shape(call.sums, n + 1, K + (statistics ? 2 : 0)) && is_writable(call.sums));
        require_kind(is_complex_type(call.P.type), {call.X, call.Y, call.sums});
        require_kind(false, {call.weights});
        require(!write_back || is_writable(call.Y));
        return call;
    });
}

inline bool sweep(nb::handle X, nb::handle E, nb::handle inverse_squares, nb::handle order,
                  Index block, nb::handle steps) {
    return run(chosen.load()->sweep, [&] {
        Sweep call{torch->view(X), torch->view(E), torch->view(inverse_squares),
                   nullptr,        block,          torch->view(steps)};
        const Index n = call.X.columns;
        require_kind(false, {call.X, call.E, call.inverse_squares, call.steps});
        call.order = torch->integers(order, n);
        for (Index j = 0; j < n && call.order; ++j)
            require(call.order[j] >= 0 && call.order[j] < n);
        require(block > 0 && call.E.rows == call.X.rows && has_shape(call.inverse_squares, n, 1));
        require(has_shape(call.steps, n, call.E.columns) && is_writable(call.steps) &&
                is_writable(call.E));
        return call;
    });
}

inline std::optional<Index> pivot(nb::handle G, nb::handle doubt, nb::handle null,
                                  double resolution, nb::handle rows, nb::handle order) {
    Pivot call;
    try {
        call = {torch->view(G), torch->view(doubt), torch->view(null), resolution,
                torch->view(rows)};
        call.order = torch->integers(order, call.G.rows);
        require_kind(is_complex_type(call.G.type), {call.rows});
        require_kind(false, {call.doubt, call.null});
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    const Index n = call.G.rows;
    require(has_shape(call.G, n, n) && has_shape(call.rows, n, n) && is_writable(call.rows));
    require(has_shape(call.doubt, n, 1) && has_shape(call.null, n, 1) && call.order);
    const int threads = torch->threads();
    const Unlocked unlocked;
    return chosen.load()->pivot(call, threads);
}

}  // namespace hpscd
