// What every binding needs: checks of its operands, and a call with the GIL released.
#pragma once

#include <nanobind/stl/optional.h>

#include <atomic>
#include <optional>

#include "../threads.h"
#include "tensors.h"

namespace hpscd {

// It is never freed, since the interpreter may be gone by the time that statics are.
inline const Torch* torch = nullptr;
inline std::atomic<const Kernels*> chosen{nullptr};

constexpr auto require = Torch::require;

inline bool has_shape(const View& view, Index rows, Index columns) {
    return view.rows == rows && view.columns == columns;
}

inline bool is_absent_or(const View& view, Index rows) {
    return !view.columns || has_shape(view, rows, 1);
}

// The kernels write nothing in half precision, and no lazy conjugate.
inline bool is_writable(const View& view) {
    return (size_of(view.type) >= 4 && !view.is_conjugated) || !view.columns;
}

// Plain torch takes a call that mixes real and complex data where a kernel cannot.
inline void require_kind(bool is_complex, std::initializer_list<View> views) {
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

// Throws `Unreadable` unless the rows are real.
inline void check_rows(const View& X, const View& Y, const View& weights) {
    require_kind(false, {X, Y, weights});
    require(X.rows > 0 && X.columns > 0 && Y.columns > 0 && Y.rows == X.rows &&
            is_absent_or(weights, X.rows));
}

inline void check_fit(const View& x, const View& intercepts, const View& residuals, Index n,
                      Index k) {
    require_kind(false, {x, intercepts, residuals});
    require(has_shape(x, n, k) && is_absent_or(intercepts, k) && is_absent_or(residuals, k));
    require(is_writable(x) && is_writable(intercepts) && is_writable(residuals));
}

}  // namespace hpscd
