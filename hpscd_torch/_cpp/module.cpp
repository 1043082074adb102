// The Python module. `_extension.pyi` documents its functions.
#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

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

// Returns `run(threads)`, for work of about so many multiplications.
template <class Run>
auto run_unlocked(Index work, const Run& run) {
    // Under this, winning the GIL back could take longer than the solve.
    constexpr Index brief = 1 << 11;
    if (work < brief) return run(1);
    const int threads = torch->threads();
    const Unlocked unlocked;
    return run(threads);
}

Index work_of(const Small& call) {
    const Index k = call.B.first.columns;
    return call.count * (call.A.first.rows + k) * (call.A.first.columns + k);
}

void read_systems(Small& call, Index count, nb::handle A, nb::handle B, nb::handle weights,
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

std::optional<Index> solve_small(Index count, nb::handle A, nb::handle B, nb::handle weights,
                                 nb::handle ridge, bool is_tall, const Limits& limits, nb::handle x,
                                 nb::handle ranks, nb::handle squared_residuals,
                                 nb::handle singular_values, nb::handle intercepts, Report* report,
                                 nb::handle decisions, bool is_decided, Factors* factors) {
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

bool find_gradients(Index count, nb::handle A, nb::handle B, nb::handle weights, nb::handle ridge,
                    bool is_tall, nb::handle x, Factors& factors, nb::handle x_bar,
                    nb::handle A_bar, nb::handle B_bar, nb::handle weights_bar,
                    nb::handle ridges_bar) {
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

// Throws `Unreadable` unless the rows are real.
void check_rows(const View& X, const View& Y, const View& weights) {
    require_kind(false, {X, Y, weights});
    require(X.rows > 0 && X.columns > 0 && Y.columns > 0 && Y.rows == X.rows &&
            is_absent_or(weights, X.rows));
}

void check_fit(const View& x, const View& intercepts, const View& residuals, Index n, Index k) {
    require_kind(false, {x, intercepts, residuals});
    require(has_shape(x, n, k) && is_absent_or(intercepts, k) && is_absent_or(residuals, k));
    require(is_writable(x) && is_writable(intercepts) && is_writable(residuals));
}

std::optional<std::pair<bool, double>> reduce(nb::handle X, nb::handle Y, nb::handle weights,
                                              bool is_centred, bool by_gram, bool keeps_residual,
                                              const Limits& limits, nb::handle into,
                                              double into_weight, double into_rows,
                                              nb::handle data) {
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

bool finish(nb::handle data, bool is_gram, double ridge, double eps, const Limits& limits,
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

bool choose_ridges(nb::handle data, nb::handle X, nb::handle Y, bool is_gram, bool is_centred,
                   double freedom, double per_decade, double least_share, double most_multiple,
                   double resolved_square, double luck, const Limits& limits, nb::handle ridges) {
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

bool solve_constrained(nb::handle X, nb::handle Y, nb::handle weights, nb::handle ridges,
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

bool select(nb::handle X, nb::handle Y, nb::handle weights, bool is_centred, const Limits& limits,
            double cancelled, double x_noise, double y_noise, double tie, Index kept,
            nb::handle chosen_columns, nb::handle x, nb::handle intercepts, nb::handle errors) {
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

std::optional<std::tuple<double, double, bool, bool, double>> run_sweeps(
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

bool sparse_steps(nb::handle first, nb::handle second, nb::handle means, nb::handle penalty,
                  nb::handle preconditioner, nb::handle g, nb::handle floor, double weight,
                  double diverged, Index most, nb::handle count, nb::handle x, nb::handle figures) {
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

bool sparse_sweeps(nb::handle columns, nb::handle means, double weight, nb::handle terms,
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
    limits.def("__init__", [](Limits* self) { new (self) Limits{}; })
        .def(nb::init<const Limits&>());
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
    nb::class_<Report>(module, "Report")
        .def(nb::init<>())
        .def_ro("error", &Report::error)
        .def_ro("underflow_sensitivity", &Report::underflow_sensitivity)
        .def_ro("bias", &Report::bias)
        .def_ro("largest", &Report::largest)
        .def_ro("condition", &Report::condition)
        .def_ro("rank", &Report::rank)
        .def_ro("by_qr", &Report::by_qr)
        .def_ro("has_outliers", &Report::has_outliers);
    module.def("gram", gram, given, given, optional, given, given);
    module.def("fused_pass", fused_pass, given, given, given, optional, given, given, given);
    module.def("sweep", sweep, given, given, given, optional, given, given);
    module.def("solve_small", solve_small, given, given, given, optional, given, given, given,
               given, optional, optional, optional, optional, optional, optional, given, optional);
    module.def("find_gradients", find_gradients, given, given, given, optional, given, given, given,
               given, given, optional, optional, optional, optional);
    module.def("reduce", reduce, given, given, optional, given, given, given, given, optional,
               given, given, given);
    module.def("finish", finish, given, given, given, given, given, given, optional, optional,
               given);
    module.def("choose_ridges", choose_ridges, given, optional, optional, given, given, given,
               given, given, given, given, given, given, given);
    module.def("pivot", pivot);
    module.def("select", select, given, given, optional, given, given, given, given, given, given,
               given, given, given, given, given);
    module.def("run_sweeps", run_sweeps);
    module.def("sparse_sweeps", sparse_sweeps, given, optional, given, given, given, given);
    module.def("sparse_steps", sparse_steps, given, optional, optional, optional, given, given,
               given, given, given, given, given, given, given);
    module.def("solve_constrained", solve_constrained, given, given, optional, given, given, given,
               given, given, optional, given, given, given, given, optional, optional, optional,
               given);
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
