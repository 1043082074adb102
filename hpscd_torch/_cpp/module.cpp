// The Python module. `_extension.pyi` documents its functions.
#include <cstring>

#include "bindings/fits.h"
#include "bindings/loops.h"
#include "bindings/passes.h"
#include "bindings/small.h"
#include "bindings/tray.h"

namespace hpscd {
namespace {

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
    nb::class_<Tray>(module, "Tray")
        .def(nb::init<nb::object, nb::object>())
        .def("take", &Tray::take)
        .def("empty", &Tray::empty)
        .def_ro("count", &Tray::count);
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
    module.def("fit_layer", fit_layer, given, given, given, given, given, given, given, given,
               given, optional, given, optional);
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
