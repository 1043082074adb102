// Bindings of the compiled solver and its backward pass, and the factors that they share.
#pragma once

#include <algorithm>
#include <vector>

#include "call.h"

namespace hpscd {

// The factors of one call's matrices, for later calls with the same matrices or their adjoints.
class Factors {
public:
    Factors() = default;
    Factors(const Factors&) = delete;
    Factors& operator=(const Factors&) = delete;
    ~Factors() {
        for (KeptFactor& kept : factors_) kept.release();
    }

    bool is_filled() const { return kernels_; }

    // Returns the kernels that the call must run on.
    const Kernels* lend_to(Small& call) {
        const View T = call.is_tall ? call.A.first : call.A.first.transposed();
        call.keeps = !kernels_;
        if (call.keeps) {
            factors_.resize(call.count);
            limits_ = *call.limits;
            first_ = T;
            kernels_ = chosen;
        }
        require(call.count == static_cast<Index>(factors_.size()) &&
                has_shape(T, first_.rows, first_.columns) && T.type == first_.type);
        call.factors = factors_.data();
        call.limits = &limits_;
        return kernels_;
    }

private:
    std::vector<KeptFactor> factors_;
    Limits limits_{};
    View first_;
    const Kernels* kernels_ = nullptr;
};

inline void check_small(const Small& call) {
    const Index m = call.A.first.rows, n = call.A.first.columns, k = call.B.first.columns,
                side = call.is_tall ? n : m;
    require(m > 0 && n > 0 && k > 0 && call.B.first.rows == m && has_shape(call.x.first, n, k));
    require(side == std::min(m, n));
    require(is_absent_or(call.ridges.first, 1) && is_absent_or(call.squared_residuals.first, k));
    require(is_absent_or(call.singular_values.first, side) &&
            is_absent_or(call.intercepts.first, k) && is_absent_or(call.weights.first, m));
    if (call.weights.first.columns || call.intercepts.first.columns)
        require_kind(false, {call.x.first});
    for (const Stack* out :
         {&call.x, &call.squared_residuals, &call.singular_values, &call.intercepts})
        require(is_writable(out->first));
    require_kind(is_complex_type(call.x.first.type), {call.A.first, call.B.first});
    require_kind(false, {call.ridges.first, call.squared_residuals.first,
                         call.singular_values.first, call.weights.first, call.intercepts.first});
}

inline Index work_of(const Small& call) {
    const Index k = call.B.first.columns;
    return call.count * (call.A.first.rows + k) * (call.A.first.columns + k);
}

inline void read_systems(Small& call, Index count, nb::handle A, nb::handle B, nb::handle weights,
                         nb::handle ridge, bool is_tall, nb::handle x) {
    const bool is_number = nb::isinstance<nb::float_>(ridge);
    call.count = count < 0 ? 1 : count;
    call.A = torch->stack(A, count);
    call.B = torch->stack(B, count);
    call.weights = torch->stack(weights, count);
    call.ridges = is_number ? Stack{} : torch->stack(ridge, count);
    call.ridge = is_number ? nb::cast<double>(ridge) : 0.0;
    call.is_tall = is_tall;
    call.x = torch->stack(x, count);
}

inline std::optional<Index> solve_small(Index count, nb::handle A, nb::handle B, nb::handle weights,
                                        nb::handle ridge, bool is_tall, const Limits& limits,
                                        nb::handle x, nb::handle ranks,
                                        nb::handle squared_residuals, nb::handle singular_values,
                                        nb::handle intercepts, Report* report, nb::handle decisions,
                                        bool is_decided, Factors* factors) {
    Small call;
    std::int64_t rank = 0;
    try {
        read_systems(call, count, A, B, weights, ridge, is_tall, x);
        call.limits = &limits;
        call.ranks = ranks.is_none() && count < 0 ? &rank : torch->integers(ranks, call.count);
        call.squared_residuals = torch->stack(squared_residuals, count);
        call.singular_values = torch->stack(singular_values, count);
        call.intercepts = torch->stack(intercepts, count);
        call.decisions = torch->integers(decisions, 2 * call.count);
        call.is_decided = is_decided;
        check_small(call);
        require((call.ranks || !call.count) && (report || intercepts.is_none()));
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    std::vector<Report> reports(report ? call.count : 0);
    call.reports = report ? reports.data() : nullptr;
    const Kernels* kernels = factors ? factors->lend_to(call) : chosen.load();
    const Index lowest = run_unlocked(
        work_of(call), [&](int threads) { return kernels->solve_small(call, threads); });
    if (!report) return lowest;
    for (const Report& own : reports) {
        for (const auto field :
             {&Report::error, &Report::underflow_sensitivity, &Report::bias, &Report::largest})
            report->*field = std::max(report->*field, own.*field);
        report->by_qr |= own.by_qr;
        report->has_outliers |= own.has_outliers;
    }
    return lowest;
}

inline bool find_gradients(Index count, nb::handle A, nb::handle B, nb::handle weights,
                           nb::handle ridge, bool is_tall, nb::handle x, Factors& factors,
                           nb::handle x_bar, nb::handle A_bar, nb::handle B_bar,
                           nb::handle weights_bar, nb::handle ridges_bar) {
    Gradients call;
    Small& forward = call.forward;
    try {
        read_systems(forward, count, A, B, weights, ridge, is_tall, x);
        call.x_bar = torch->stack(x_bar, count);
        call.A_bar = torch->stack(A_bar, count);
        call.B_bar = torch->stack(B_bar, count);
        call.weights_bar = torch->stack(weights_bar, count);
        call.ridges_bar = torch->stack(ridges_bar, count);
        check_small(forward);
        require_kind(is_complex_type(forward.x.first.type),
                     {call.x_bar.first, call.A_bar.first, call.B_bar.first});
        require_kind(false, {call.weights_bar.first, call.ridges_bar.first});
    } catch (const Unreadable&) {
        return false;
    }
    const Index m = forward.A.first.rows, n = forward.A.first.columns, k = forward.B.first.columns;
    require(factors.is_filled() && has_shape(call.x_bar.first, n, k));
    require(B_bar.is_none() || has_shape(call.B_bar.first, m, k));
    require(A_bar.is_none() || has_shape(call.A_bar.first, m, n));
    require(is_absent_or(call.weights_bar.first, m) && is_absent_or(call.ridges_bar.first, 1));
    for (const Stack* out : {&call.A_bar, &call.B_bar, &call.weights_bar, &call.ridges_bar})
        require(is_writable(out->first));
    const Kernels* kernels = factors.lend_to(forward);
    return run_unlocked(work_of(forward),
                        [&](int threads) { return kernels->find_gradients(call, threads); });
}

}  // namespace hpscd
