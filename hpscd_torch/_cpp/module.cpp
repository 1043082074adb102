// The Python module. `_extension.pyi` documents its functions.
#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <optional>

#include "api.h"
#include "tensors.h"
#include "threads.h"

namespace hpscd {
namespace {

// It is never freed, since the interpreter may be gone by the time that statics are.
const Torch* torch = nullptr;
std::atomic<const Kernels*> chosen{nullptr};

constexpr auto require = Torch::require;

bool has_shape(const View& view, Index rows, Index columns) {
    return view.rows == rows && view.columns == columns;
}

bool is_absent_or(const View& view, Index rows) {
    return !view.columns || has_shape(view, rows, 1);
}

// The kernels write nothing in half precision.
bool is_writable(const View& view) { return size_of(view.type) >= 4 || !view.columns; }

// Runs a kernel on the call that `describe` makes. Returns false if an operand has no plain memory.
template <class Describe, class Call>
bool run(void (*kernel)(const Call&, int), const Describe& describe) {
    Call call;
    try {
        call = describe();
    } catch (const Unreadable&) {
        return false;
    }
    const int threads = torch->threads();
    const nb::gil_scoped_release unlocked;
    kernel(call, threads);
    return true;
}

bool gram(nb::handle X, nb::handle Y, nb::handle weights, bool in_float64, nb::handle sums) {
    return run(chosen.load()->gram, [&] {
        const Gram call{torch->view(X), torch->view(Y), torch->view(weights), in_float64,
                        torch->view(sums)};
        const Index m = call.X.rows, columns = call.X.columns + call.Y.columns;
        const View& out = call.sums;
        require(call.Y.rows == m && is_absent_or(call.weights, m));
        require(out.type == Type::float64 && out.rows == call.X.columns + 1 && out.across == 8);
        require(out.columns >= columns && out.columns % row_padding == 0 &&
                (out.rows == 1 || out.down >= 8 * out.columns));
        require(reinterpret_cast<std::uintptr_t>(out.data) % 8 == 0);
        return call;
    });
}

bool fused_pass(nb::handle X, nb::handle P, nb::handle Y, nb::handle weights, bool write_back,
                bool statistics, nb::handle sums) {
    return run(chosen.load()->fused_pass, [&] {
        const FusedPass call{torch->view(X), torch->view(P), torch->view(Y),   torch->view(weights),
                             write_back,     statistics,     torch->view(sums)};
        const Index m = call.X.rows, n = call.X.columns, K = call.P.columns;
        require(call.P.rows == n && call.Y.rows == m && call.Y.columns <= K &&
                is_absent_or(call.weights, m));
        require(has_shape(call.sums, n + 1, K + (statistics ? 2 : 0)) && is_writable(call.sums));
        require(!write_back || is_writable(call.Y));
        return call;
    });
}

bool sweep(nb::handle X, nb::handle E, nb::handle inverse_squares, nb::handle order, Index block,
           nb::handle steps) {
    return run(chosen.load()->sweep, [&] {
        Sweep call{torch->view(X), torch->view(E), torch->view(inverse_squares),
                   nullptr,        block,          torch->view(steps)};
        const Index n = call.X.columns;
        call.order = torch->integers(order, n);
        for (Index j = 0; j < n && call.order; ++j)
            require(call.order[j] >= 0 && call.order[j] < n);
        require(block > 0 && call.E.rows == call.X.rows && has_shape(call.inverse_squares, n, 1));
        require(has_shape(call.steps, n, call.E.columns) && is_writable(call.steps) &&
                is_writable(call.E));
        return call;
    });
}

bool solve_positive(nb::handle A, nb::handle B, double rounding, double null_level,
                    double most_condition, nb::handle a, nb::handle conditions) {
    return run(chosen.load()->solve_positive, [&] {
        const Positive call{
            torch->view(A), torch->view(B),         rounding, null_level, most_condition,
            torch->view(a), torch->view(conditions)};
        const Index k = call.B.columns;
        require(call.B.rows == call.A.rows && has_shape(call.a, call.A.columns, k) &&
                is_writable(call.a));
        require(has_shape(call.conditions, k, 1) && call.conditions.type == Type::float64);
        return call;
    });
}

Small describe_small(Index count, nb::handle A, nb::handle B, nb::handle ridge, bool is_tall,
                     const Limits& limits, nb::handle x, nb::handle ranks,
                     nb::handle squared_residuals, nb::handle singular_values, nb::handle facts) {
    const bool is_number = nb::isinstance<nb::float_>(ridge);
    const Small call{count < 0 ? 1 : count,
                     torch->stack(A, count),
                     torch->stack(B, count),
                     is_number ? Stack{} : torch->stack(ridge, count),
                     is_number ? nb::cast<double>(ridge) : 0.0,
                     is_tall,
                     limits,
                     torch->stack(x, count),
                     torch->integers(ranks, count < 0 ? 1 : count),
                     torch->stack(squared_residuals, count),
                     torch->stack(singular_values, count),
                     torch->stack(facts, count)};
    const Index m = call.A.first.rows, n = call.A.first.columns, k = call.B.first.columns,
                side = is_tall ? n : m;
    require(m > 0 && n > 0 && k > 0 && call.B.first.rows == m && has_shape(call.x.first, n, k) &&
            call.ranks);
    require(side == std::min(m, n));
    require(is_absent_or(call.ridges.first, 1) && is_absent_or(call.squared_residuals.first, k));
    require(is_absent_or(call.singular_values.first, side) &&
            is_absent_or(call.facts.first, Fact::count + side));
    for (const Stack* out : {&call.x, &call.squared_residuals, &call.singular_values, &call.facts})
        require(is_writable(out->first));
    return call;
}

std::optional<Index> solve_small(Index count, nb::handle A, nb::handle B, nb::handle ridge,
                                 bool is_tall, const Limits& limits, nb::handle x, nb::handle ranks,
                                 nb::handle squared_residuals, nb::handle singular_values,
                                 nb::handle facts) {
    // Under this many elements, winning the GIL back could take longer than the solve.
    constexpr Index brief = 1 << 11;
    Small call;
    try {
        call = describe_small(count, A, B, ridge, is_tall, limits, x, ranks, squared_residuals,
                              singular_values, facts);
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    const View& first = call.A.first;
    if (call.count * (first.rows + call.B.first.columns) * (first.columns + call.B.first.columns) <
        brief)
        return chosen.load()->solve_small(call, 1);
    const int threads = torch->threads();
    const nb::gil_scoped_release unlocked;
    return chosen.load()->solve_small(call, threads);
}

nb::list instruction_sets() {
    nb::list names;
    for (const Kernels* const* kernels = available_kernels(); *kernels; ++kernels)
        names.append((*kernels)->name);
    return names;
}

void use_instruction_set(const char* name) {
    const Kernels* const* kernels = available_kernels();
    while (*kernels && std::strcmp((*kernels)->name, name) != 0) ++kernels;
    if (!*kernels) throw nb::value_error("This processor does not have that instruction set.");
    chosen = *kernels;
}

void define_limits(const nb::module_& module) {
    nb::class_<Limits> limits(module, "Limits");
    limits.def("__init__", [](Limits* self) { new (self) Limits{}; });
#define HPSCD_FIELD(name) limits.def_rw(#name, &Limits::name)
    HPSCD_FIELD(eps);
    HPSCD_FIELD(level);
    HPSCD_FIELD(full_rank_level);
    HPSCD_FIELD(null_level);
    HPSCD_FIELD(has_cutoff);
    HPSCD_FIELD(gram_has_spectrum);
    HPSCD_FIELD(small_column);
    HPSCD_FIELD(small_column_scale);
    HPSCD_FIELD(stiff_square);
    HPSCD_FIELD(null_row);
    HPSCD_FIELD(widest_gap);
    HPSCD_FIELD(like_size);
    HPSCD_FIELD(cutoff_margin);
    HPSCD_FIELD(dependent_pivot);
    HPSCD_FIELD(unrefined_amplification);
    HPSCD_FIELD(gram_condition);
    HPSCD_FIELD(qr_condition);
    HPSCD_FIELD(power_shortfall);
    HPSCD_FIELD(resolved_residual);
    HPSCD_FIELD(smallest_square);
    HPSCD_FIELD(largest_square);
#undef HPSCD_FIELD
}

void define(nb::module_& module) {
    torch = new Torch();
    chosen = available_kernels()[0];
    nb::set_leak_warnings(false);  // Python's caches hold `Limits` until the interpreter exits.
    const auto optional = nb::arg().none();
    const auto given = nb::arg();
    module.attr("version") = HPSCD_VERSION;
    module.attr("row_padding") = row_padding;
    define_limits(module);
    module.def("gram", gram, given, given, optional, given, given);
    module.def("fused_pass", fused_pass, given, given, given, optional, given, given, given);
    module.def("sweep", sweep, given, given, given, optional, given, given);
    module.def("solve_small", solve_small, given, given, given, given, given, given, given, given,
               optional, optional, optional);
    module.def("solve_positive", solve_positive);
    module.def("instruction_sets", instruction_sets);
    module.def("instruction_set", [] { return chosen.load()->name; });
    module.def("use_instruction_set", use_instruction_set);
    module.def("use_thread_pool", [](std::uintptr_t address) {
        use_thread_pool(reinterpret_cast<ParallelFor>(address));
    });
}

}  // namespace
}  // namespace hpscd

NB_MODULE(_extension, module) { hpscd::define(module); }  // NOLINT: nanobind's macro
