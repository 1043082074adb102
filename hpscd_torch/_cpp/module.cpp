// The Python module. `_extension.pyi` documents its functions.
#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <optional>
#include <vector>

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

// The kernels write nothing in half precision, and no lazy conjugate.
bool is_writable(const View& view) {
    return (size_of(view.type) >= 4 && !view.is_conjugated) || !view.columns;
}

// Plain torch takes a call that mixes real and complex data where a kernel cannot.
void require_kind(bool is_complex, std::initializer_list<View> views) {
    for (const View& view : views) {
        if (view.columns && is_complex_type(view.type) != is_complex) throw Unreadable();
    }
}

// Releases the GIL for a kernel, which still answers Ctrl-C.
struct Unlocked {
    static void run_signal_handlers() {
        const nb::gil_scoped_acquire locked;
        if (PyErr_CheckSignals() != 0) throw nb::python_error();
    }

    const nb::gil_scoped_release released;
    const Interruptible interruptible{run_signal_handlers};
};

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
    const Unlocked unlocked;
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

bool fused_pass(nb::handle X, nb::handle P, nb::handle Y, nb::handle weights, bool write_back,
                bool statistics, nb::handle sums) {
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

bool sweep(nb::handle X, nb::handle E, nb::handle inverse_squares, nb::handle order, Index block,
           nb::handle steps) {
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

bool solve_constrained(nb::handle columns, nb::handle G, nb::handle b, nb::handle cross,
                       nb::handle ridge, nb::handle kink, nb::handle low, nb::handle high,
                       nb::handle total, nb::handle shares, int sweeps, double rounding,
                       nb::handle a, nb::handle conditions) {
    return run(chosen.load()->solve_constrained, [&] {
        const auto view = [](nb::handle t) { return torch->view(t); };
        const Constrained call{view(columns), view(G),   view(b),    view(cross),     view(ridge),
                               view(kink),    view(low), view(high), view(total),     view(shares),
                               sweeps,        rounding,  view(a),    view(conditions)};
        const Index k = call.b.rows, n = call.columns.rows;
        require_kind(false, {call.columns, call.G, call.b, call.total, call.shares});
        for (const View& own : {call.cross, call.ridge, call.kink, call.low, call.high, call.a})
            require(has_shape(own, k, n) && own.type == Type::float64);
        require(call.b.columns == call.columns.columns && has_shape(call.G, n, n));
        require(is_absent_or(call.total, k) && has_shape(call.shares, n, 1));
        require(has_shape(call.conditions, k, 1) && call.conditions.type == Type::float64);
        return call;
    });
}

std::optional<Index> pivot(nb::handle G, nb::handle doubt, nb::handle null, double resolution,
                           nb::handle rows, nb::handle order) {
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

void check_small(const Small& call) {
    const Index m = call.A.first.rows, n = call.A.first.columns, k = call.B.first.columns,
                side = call.is_tall ? n : m;
    require(m > 0 && n > 0 && k > 0 && call.B.first.rows == m && has_shape(call.x.first, n, k));
    require(side == std::min(m, n));
    require(is_absent_or(call.ridges.first, 1) && is_absent_or(call.squared_residuals.first, k));
    require(is_absent_or(call.singular_values.first, side) &&
            is_absent_or(call.facts.first, Fact::count + side));
    for (const Stack* out : {&call.x, &call.squared_residuals, &call.singular_values, &call.facts})
        require(is_writable(out->first));
    require_kind(is_complex_type(call.x.first.type), {call.A.first, call.B.first});
    require_kind(false, {call.ridges.first, call.squared_residuals.first,
                         call.singular_values.first, call.facts.first});
}

// Returns `run(threads)`, for work on the systems of this call.
template <class Run>
auto run_on_systems(const Small& call, const Run& run) {
    // Under this many elements, winning the GIL back could take longer than the solve.
    constexpr Index brief = 1 << 11;
    const Index k = call.B.first.columns;
    if (call.count * (call.A.first.rows + k) * (call.A.first.columns + k) < brief) return run(1);
    const int threads = torch->threads();
    const Unlocked unlocked;
    return run(threads);
}

std::optional<Index> solve_small(Index count, nb::handle A, nb::handle B, nb::handle ridge,
                                 bool is_tall, const Limits& limits, nb::handle x, nb::handle ranks,
                                 nb::handle squared_residuals, nb::handle singular_values,
                                 nb::handle facts, nb::handle decisions, bool is_decided,
                                 Factors* factors) {
    const bool is_number = nb::isinstance<nb::float_>(ridge);
    const Index systems = count < 0 ? 1 : count;
    Small call;
    try {
        call = {systems,
                torch->stack(A, count),
                torch->stack(B, count),
                is_number ? Stack{} : torch->stack(ridge, count),
                is_number ? nb::cast<double>(ridge) : 0.0,
                is_tall,
                &limits,
                torch->stack(x, count),
                torch->integers(ranks, systems),
                torch->stack(squared_residuals, count),
                torch->stack(singular_values, count),
                torch->stack(facts, count),
                torch->integers(decisions, 2 * systems),
                is_decided};
        check_small(call);
        require(call.ranks || !systems);
    } catch (const Unreadable&) {
        return std::nullopt;
    }
    const Kernels* kernels = factors ? factors->lend_to(call) : chosen.load();
    return run_on_systems(call, [&](int threads) { return kernels->solve_small(call, threads); });
}

bool find_gradients(Index count, nb::handle A, nb::handle B, nb::handle x, bool is_tall,
                    Factors& factors, nb::handle x_bar, nb::handle A_bar, nb::handle B_bar) {
    Gradients call;
    Small& forward = call.forward;
    try {
        forward.count = count < 0 ? 1 : count;
        forward.A = torch->stack(A, count);
        forward.B = torch->stack(B, count);
        forward.x = torch->stack(x, count);
        forward.is_tall = is_tall;
        call.x_bar = torch->stack(x_bar, count);
        call.A_bar = torch->stack(A_bar, count);
        call.B_bar = torch->stack(B_bar, count);
        check_small(forward);
        require_kind(is_complex_type(forward.x.first.type),
                     {call.x_bar.first, call.A_bar.first, call.B_bar.first});
    } catch (const Unreadable&) {
        return false;
    }
    const Index m = forward.A.first.rows, n = forward.A.first.columns, k = forward.B.first.columns;
    require(factors.is_filled() && has_shape(call.x_bar.first, n, k) &&
            has_shape(call.B_bar.first, m, k));
    require(A_bar.is_none() || has_shape(call.A_bar.first, m, n));
    require(is_writable(call.A_bar.first) && is_writable(call.B_bar.first));
    const Kernels* kernels = factors.lend_to(forward);
    return run_on_systems(forward,
                          [&](int threads) { return kernels->find_gradients(call, threads); });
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
#define HPSCD_FIELD(type, name) limits.def_rw(#name, &Limits::name);
    HPSCD_LIMITS(HPSCD_FIELD)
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
    nb::class_<Factors>(module, "Factors").def(nb::init<>());
    module.def("gram", gram, given, given, optional, given, given);
    module.def("fused_pass", fused_pass, given, given, given, optional, given, given, given);
    module.def("sweep", sweep, given, given, given, optional, given, given);
    module.def("solve_small", solve_small, given, given, given, given, given, given, given, given,
               optional, optional, optional, optional, given, optional);
    module.def("find_gradients", find_gradients, given, given, given, given, given, given, given,
               optional, given);
    module.def("pivot", pivot);
    module.def("solve_constrained", solve_constrained, given, given, given, given, given, given,
               given, given, optional, given, given, given, given, given);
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
