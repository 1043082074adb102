// Bindings of the core: summaries, chosen ridges, layers, constraints and selection.
#pragma once

#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

#include "call.h"

namespace hpscd {

inline std::optional<std::pair<bool, double>> reduce(nb::handle X, nb::handle Y, nb::handle weights,
                                                     bool is_centred, bool by_gram,
                                                     bool keeps_residual, const Limits& limits,
                                                     nb::handle into, double into_weight,
                                                     double into_rows, nb::handle data) {
    Reduce call;
    try {
        call = {torch->view(X),   torch->view(Y), torch->view(weights), is_centred,  by_gram,
                keeps_residual,   &limits,        torch->view(into),    into_weight, into_rows,
                torch->view(data)};
        check_rows(call.X, call.Y, call.weights);
        require_kind(false, {call.into, call.data});
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    const Index n = call.X.columns, width = n + call.Y.columns;
    require(has_shape(call.data, n + 3, width) && is_writable(call.data) &&
            (into.is_none() || (has_shape(call.into, n + 3, width) && !keeps_residual)));
    const Reduced found = run_unlocked(
        call.X.rows * width, [&](int threads) { return chosen.load()->reduce(call, threads); });
    return found.is_done ? std::optional(std::pair(found.is_gram, found.weight)) : std::nullopt;
}

inline bool finish(nb::handle data, bool is_gram, double ridge, double eps, const Limits& limits,
                   nb::handle x, nb::handle intercepts, nb::handle residuals, Report& report) {
    Finish call;
    try {
        call = {torch->view(data),
                is_gram,
                ridge,
                eps,
                &limits,
                torch->view(x),
                torch->view(intercepts),
                torch->view(residuals),
                &report};
        const Index n = call.data.rows - 3, k = call.data.columns - n;
        require_kind(false, {call.data});
        require(n > 0 && k > 0);
        check_fit(call.x, call.intercepts, call.residuals, n, k);
    } catch (const Unreadable&) {
        return false;
    }
    return run_unlocked(call.data.rows * call.data.columns,
                        [&](int threads) { return chosen.load()->finish(call, threads); });
}

inline bool choose_ridges(nb::handle data, nb::handle X, nb::handle Y, bool is_gram,
                          bool is_centred, double freedom, double per_decade, double least_share,
                          double most_multiple, double resolved_square, double luck,
                          const Limits& limits, nb::handle ridges) {
    ChooseRidges call;
    try {
        call = {torch->view(data),  torch->view(X),  torch->view(Y), is_gram,
                is_centred,         freedom,         per_decade,     least_share,
                most_multiple,      resolved_square, luck,           &limits,
                torch->view(ridges)};
        require_kind(false, {call.data, call.X, call.Y, call.ridges});
    } catch (const Unreadable&) {
        return false;
    }
    const Index n = call.data.rows - 3, k = call.data.columns - n;
    require(n > 0 && k > 0 && has_shape(call.ridges, k, 1) && is_writable(call.ridges));
    require(X.is_none() || (call.X.columns == n && has_shape(call.Y, call.X.rows, k)));
    return run_unlocked(n * n * (n + k + call.X.rows),
                        [&](int threads) { return chosen.load()->choose_ridges(call, threads); });
}

inline std::optional<std::tuple<double, double, double>> fit_layer(
    nb::handle X, nb::handle Y, double ridge, bool by_gram, const Limits& limits, Index sampled,
    Index held, std::uint64_t key_step, nb::handle old_weight, nb::handle old_bias,
    nb::handle weight, nb::handle bias) {
    FitLayer call;
    try {
        call = {torch->view(X),
                torch->view(Y),
                ridge,
                by_gram,
                &limits,
                sampled,
                held,
                key_step,
                torch->view(old_weight).transposed(),
                torch->view(old_bias),
                torch->view(weight).transposed(),
                torch->view(bias)};
        check_rows(call.X, call.Y, {});
        check_fit(call.x, call.intercepts, {}, call.X.columns, call.Y.columns);
        require_kind(false, {call.old_x, call.old_intercepts});
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    const Index n = call.X.columns, k = call.Y.columns;
    require(has_shape(call.old_x, n, k) && is_absent_or(call.old_intercepts, k) && sampled > 0 &&
            held > 0);
    const Losses found = run_unlocked(call.X.rows * (n + k), [&](int threads) {
        return chosen.load()->fit_layer(call, threads);
    });
    return std::tuple(found.before, found.after, found.held_out);
}

inline bool solve_constrained(nb::handle X, nb::handle Y, nb::handle weights, nb::handle ridges,
                              nb::handle lassos, nb::handle factor, nb::handle low, nb::handle high,
                              std::optional<double> total, bool is_warm, bool minds_outliers,
                              const Limits& limits, nb::handle x, nb::handle intercepts,
                              nb::handle residuals, nb::handle conditions, Report& report) {
    return run(chosen.load()->solve_constrained, [&] {
        const auto view = [](nb::handle t) { return torch->view(t); };
        const Constrained call{
            view(X),         view(Y),          view(weights), view(ridges),      view(lassos),
            view(factor),    view(low),        view(high),    total.has_value(), total.value_or(0),
            is_warm,         minds_outliers,   &limits,       view(x),           view(intercepts),
            view(residuals), view(conditions), &report};
        const Index n = call.X.columns, k = call.Y.columns;
        check_rows(call.X, call.Y, call.weights);
        check_fit(call.x, call.intercepts, call.residuals, n, k);
        require_kind(false,
                     {call.ridges, call.lassos, call.factor, call.low, call.high, call.conditions});
        require(has_shape(call.ridges, k, 1) && has_shape(call.lassos, k, 1));
        for (const View& own : {call.factor, call.low, call.high}) require(has_shape(own, n, 1));
        require(is_absent_or(call.conditions, k) && is_writable(call.conditions));
        return call;
    });
}

inline bool select(nb::handle X, nb::handle Y, nb::handle weights, bool is_centred,
                   const Limits& limits, double cancelled, double x_noise, double y_noise,
                   double tie, Index kept, nb::handle chosen_columns, nb::handle x,
                   nb::handle intercepts, nb::handle errors) {
    Select call;
    try {
        call = {torch->view(X),
                torch->view(Y),
                torch->view(weights),
                is_centred,
                &limits,
                cancelled,
                x_noise,
                y_noise,
                tie,
                kept,
                0,
                nullptr,
                torch->view(x),
                torch->view(intercepts),
                torch->view(errors)};
        call.count = call.x.rows;
        call.chosen = torch->integers(chosen_columns, call.count);
        check_rows(call.X, call.Y, call.weights);
        check_fit(call.x, call.intercepts, {}, call.count, call.Y.columns);
        require_kind(false, {call.errors});
    } catch (const Unreadable&) {
        return false;
    }
    require(call.count > 0 && kept <= call.count && has_shape(call.errors, call.count, 1) &&
            is_writable(call.errors));
    for (Index i = 0; i < kept; ++i)
        require(call.chosen[i] >= 0 && call.chosen[i] < call.X.columns);
    return run_unlocked(call.X.rows * call.X.columns,
                        [&](int threads) { return chosen.load()->select(call, threads); });
}

}  // namespace hpscd
