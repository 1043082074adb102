// What the kernels offer, in types that know nothing of Python or of any instruction set.
#pragma once

#include <cstddef>
#include <cstdint>

// The kernels are compiled once for each instruction set. A function that they share must never
// get a symbol, or the linker could give one set's code to all.
#define HPSCD_INLINE [[gnu::always_inline]] inline

namespace hpscd {

using Index = std::ptrdiff_t;

enum class Type : std::uint8_t { float16, bfloat16, float32, float64, complex64, complex128 };

HPSCD_INLINE constexpr Index size_of(Type type) {
    if (type == Type::complex128) return 16;
    if (type == Type::float64 || type == Type::complex64) return 8;
    return type == Type::float32 ? 4 : 2;
}

HPSCD_INLINE constexpr bool is_complex_type(Type type) { return type >= Type::complex64; }
HPSCD_INLINE constexpr bool is_double_type(Type type) {
    return type == Type::float64 || type == Type::complex128;
}

// A matrix in the caller's memory. Strides are in bytes, and need not keep elements aligned.
// An optional operand that is absent has no columns.
struct View {
    char* data = nullptr;
    Type type = Type::float64;
    Index rows = 0, columns = 0;
    Index down = 0, across = 0;
    bool is_conjugated = false;  // whether complex entries stand for their conjugates
    // A real entry stands for `(entry - means[j] - means[j + low_offset]) * roots[i]`, and for zero
    // where that root is. Either may be null. If it `is_transposed`, i and j change places.
    bool is_transposed = false;
    const double *roots = nullptr, *means = nullptr;
    Index low_offset = 0;

    HPSCD_INLINE char* at(Index row, Index column) const {
        return data + row * down + column * across;
    }
    HPSCD_INLINE View transposed() const {
        View view = *this;
        view.rows = columns;
        view.columns = rows;
        view.down = across;
        view.across = down;
        view.is_transposed = !is_transposed;
        return view;
    }
    HPSCD_INLINE View conjugated() const {
        View view = *this;
        view.is_conjugated = is_complex_type(type) && !is_conjugated;
        return view;
    }
    HPSCD_INLINE bool is_adjusted() const { return roots || means; }
    HPSCD_INLINE View adjoint() const { return transposed().conjugated(); }
    HPSCD_INLINE View some_rows(Index top, Index count) const {
        View view = *this;
        view.rows = count;
        if (!columns || !count) return view;
        view.data = at(top, 0);
        const double*& own = is_transposed ? view.means : view.roots;
        if (own) own += top;
        return view;
    }
    HPSCD_INLINE View some_columns(Index left, Index count) const {
        return transposed().some_rows(left, count).transposed();
    }
};

// Matrices of one shape, `step` bytes apart.
struct Stack {
    View first;
    Index step = 0;

    HPSCD_INLINE View operator[](Index item) const {
        View view = first;
        if (view.data) view.data += item * step;
        return view;
    }
};

// The rows of `Gram::sums` are padded to a multiple of this many elements.
constexpr Index row_padding = 16;

// Adds `Xᴴ W [X Y]` to `sums`, above one more row that ends with the sums of `W Y²`.
struct Gram {
    View X, Y, weights;
    bool in_float64 = false;
    View sums;  // zeros in double precision, with contiguous and padded rows
};

// With `E = Y - X P`, writes `Xᴴ W E` to `sums`, above the sums of `W E²`. The arithmetic is in
// P's type. `Kernels.fused_pass` in protocol.py describes the options.
struct FusedPass {
    View X, P, Y, weights;
    bool write_back = false, statistics = false;
    View sums;
};

// One sweep of the paper's Algorithm 2, or with `block == 1` of Algorithm 1.
struct Sweep {
    View X, E, inverse_squares;
    const std::int64_t* order = nullptr;  // of the columns; null for their own
    Index block = 1;
    View steps;
};

// Every tolerance of `solve_small`, as `X(type, name)`. `_kernels/limits.py` says where each is
// from.
// clang-format off
#define HPSCD_LIMITS(X) \
    X(double, eps) \
    X(double, data_eps) \
    X(Index, rows) \
    X(bool, is_single) \
    X(bool, has_residual) \
    X(bool, is_wide) \
    X(bool, is_penalised) \
    X(bool, has_cutoff) \
    X(bool, may_pivot) \
    X(bool, gram_resolves) \
    X(double, level) \
    X(double, full_rank_level) \
    X(double, null_level) \
    X(double, long_sum_level) \
    X(double, unrefined_amplification) \
    X(double, small_column) \
    X(double, small_column_scale) \
    X(double, stiff) \
    X(double, stiff_if_square) \
    X(double, like_size) \
    X(double, under_null) \
    X(double, under_cutoff) \
    X(double, least_noise) \
    X(double, most_noise) \
    X(double, preference) \
    X(double, significant) \
    X(double, round_resolution) \
    X(double, gram_resolution) \
    X(double, harmless_share) \
    X(double, harmless_roundings) \
    X(double, harmless_ratio) \
    X(double, wide_rounding) \
    X(double, noise_share) \
    X(double, gram_condition) \
    X(double, lossless_gram_condition) \
    X(double, stiffness_shows) \
    X(double, power_shortfall) \
    X(double, resolved_residual) \
    X(Index, sample_rows) \
    X(Index, usual_quantile) \
    X(double, far) \
    X(double, far_target) \
    X(double, quartile_ratio) \
    X(double, moderate) \
    X(double, cancelled_roundings) \
    X(double, resolved) \
    X(double, minority) \
    X(double, dwarfing) \
    X(double, safety) \
    X(double, unavoidable) \
    X(double, all_rounding) \
    X(double, rejected_safety) \
    X(double, enters) \
    X(double, violates) \
    X(Index, sweep_window) \
    X(Index, sweep_patience) \
    X(double, sweep_hope) \
    X(double, rate_safety) \
    X(double, noisy_step) \
    X(double, worst_rounding) \
    X(double, slowest_rate) \
    X(double, smallest_square) \
    X(double, largest_square)
// clang-format on

struct Limits {  // NOLINT(clang-analyzer-optin.performance.Padding): there are only a few
#define HPSCD_MEMBER(type, name) type name;
    HPSCD_LIMITS(HPSCD_MEMBER)
#undef HPSCD_MEMBER
};

// What a solver knows of the worst of its solutions. The first three are those of `Accuracy`.
struct Report {
    double error = 0, underflow_sensitivity = 0, bias = 0;
    double largest = 0;    // of the coefficients and the intercepts
    double condition = 0;  // of a summary, or of a constrained fit's free columns
    Index rank = 0;
    bool by_qr = false, has_outliers = false;
};

// A system's factor, which only the kernels that made it can read. It refers to their `Limits`.
struct KeptFactor {
    void* factor = nullptr;
    void (*destroy)(void*) = nullptr;

    HPSCD_INLINE void release() {
        if (factor) destroy(factor);
        factor = nullptr;
    }
};

constexpr Index declined = -1;

// `count` systems `A x = B`. T, the matrix that is factorised, is A or else its adjoint.
struct Small {
    Index count = 0;
    Stack A, B, ridges;
    double ridge = 0;  // for all systems, unless there are `ridges`
    bool is_tall = true;
    const Limits* limits = nullptr;
    Stack x;
    std::int64_t* ranks = nullptr;             // or `declined`
    Stack squared_residuals, singular_values;  // one column each, if wanted
    Report* reports = nullptr;                 // one for each system, if wanted
    // For real systems: one column each, if there are any. Intercepts need `reports`.
    Stack weights{}, intercepts{};
    // A rank and a flag for the least norm, for each system. They are repeated if `is_decided`,
    // and otherwise written.
    std::int64_t* decisions = nullptr;
    bool is_decided = false;
    // One for each system. Those that exist are used, and with `keeps` the others are filled.
    KeptFactor* factors = nullptr;
    bool keeps = false;
};

// The backward pass of a call that kept its factors. All but `x_bar` and `B_bar` may be absent.
struct Gradients {
    Small forward;
    Stack x_bar, A_bar, B_bar, weights_bar{}, ridges_bar{};
};

// `reduce` in `_core/reduce.py`, for real rows. A Gram matrix goes only `into` another one.
struct Reduce {
    View X, Y, weights;
    bool is_centred = false, by_gram = false, keeps_residual = false;
    const Limits* limits = nullptr;
    View into;
    double into_weight = 0, into_rows = 0;
    View data;
};
struct Reduced {
    bool is_done = false, is_gram = false;
    double weight = 0;
};

// `finish` in `_core/finish.py`, with one ridge. `eps` is the summary's own rounding.
struct Finish {
    View data;
    bool is_gram = false;
    double ridge = 0, eps = 0;
    const Limits* limits = nullptr;
    View x, intercepts, residuals;
    Report* report = nullptr;
};

// `_warm_start/fitting/compiled.py`. So many rows are `sampled` by their keys, and the first of
// those are `held` out. A layer with no bias has no intercepts.
struct FitLayer {
    View X, Y;
    double ridge = 0;
    bool by_gram = false;
    const Limits* limits = nullptr;
    Index sampled = 0, held = 0;
    std::uint64_t key_step = 0;
    View old_x, old_intercepts, x, intercepts;
};
struct Losses {
    static constexpr double unknown = __builtin_nan("");
    double before = unknown, after = unknown, held_out = unknown;
};

// `Ridges.best` for a summary. With the rows X and Y each is left out in turn. `freedom` is their
// number, less one for an intercept.
struct ChooseRidges {
    View data, X, Y;
    bool is_gram = false, is_centred = false;
    double freedom = 0, per_decade = 0, least_share = 0, most_multiple = 0, resolved_square = 0,
           luck = 0;
    const Limits* limits = nullptr;
    View ridges;
};

// `_cholesky` in `_numerics/pivoting.py`. `rows` holds zeros.
struct Pivot {
    View G, doubt, null;
    double resolution = 0;
    View rows;
    std::int64_t* order = nullptr;
};

// A fit under `Constraints`, in the caller's units. Each operand that is no matrix is a column.
struct Constrained {
    View X, Y, weights;
    View ridges, lassos, factor, low, high;
    bool has_total = false;
    double total = 0;
    bool is_warm = false;  // whether `x` holds a feasible start
    bool minds_outliers = false;
    const Limits* limits = nullptr;
    View x, intercepts, residuals;
    View conditions;  // infinite for a target whose minimum was not proved
    Report* report = nullptr;
};

// `_selection/compiled.py`. The first `kept` of the `count` chosen columns are given.
struct Select {
    View X, Y, weights;
    bool is_centred = false;
    const Limits* limits = nullptr;
    double cancelled = 0, x_noise = 0, y_noise = 0, tie = 0;
    Index kept = 0, count = 0;
    std::int64_t* chosen = nullptr;
    View x, intercepts, errors;
};

// At `most` so many sweeps. Up to the `hopeful` ones it gives up if they are hopeless. `record`
// gets the residual of each.
struct Sweeps {
    View X, Y, probe;
    const Limits* limits = nullptr;
    Index block = 1, most = 0, hopeful = 0;
    double tol = 0;
    bool is_asked = false, takes_all = false;  // whether `tol` is the caller's, and whether it is 0
    double probe_goal = 0, probe_null = 0;
    void (*record)(void* recorder, double residual) = nullptr;
    void* recorder = nullptr;
    View x, residuals;
};
struct Swept {
    bool is_done = false, has_converged = false, has_full_rank = false;
    double error = 0, rate = 1, underflow_sensitivity = 0;
};

// A sparse matrix by rows.
struct Csr {
    Index rows = 0;
    const std::int32_t *starts = nullptr, *columns = nullptr;
    const double* values = nullptr;
};

// At `most` so many steps on `H x = g`, each of which is counted. H is `second` times `first`, or
// that alone, less `weight` times the means' products, plus the squares of `penalty`.
struct SparseSteps {
    Csr first, second;
    View means, penalty, preconditioner, g, floor;
    double weight = 0, diverged = 0;
    Index most = 0;
    void (*count)(void* counter) = nullptr;
    void* counter = nullptr;
    View x, figures;  // the squared gradient, the sum of the steps' lengths and the shortest
};

// Each target has a row of `residuals`, of `a`, and of the ridge, kink, low and high `terms`.
struct SparseSweeps {
    Csr columns;
    View means;
    double weight = 0;
    Stack terms;
    View residuals, a;
};

// No result depends on the number of threads. `solve_small` returns the lowest of the ranks, and
// `pivot` the number of pivots.
struct Kernels {
    const char* name;
    void (*gram)(const Gram&, int threads);
    void (*fused_pass)(const FusedPass&, int threads);
    void (*sweep)(const Sweep&, int threads);
    Index (*solve_small)(const Small&, int threads);
    bool (*find_gradients)(const Gradients&, int threads);
    Index (*pivot)(const Pivot&, int threads);
    void (*solve_constrained)(const Constrained&, int threads);
    Reduced (*reduce)(const Reduce&, int threads);
    bool (*finish)(const Finish&, int threads);
    bool (*choose_ridges)(const ChooseRidges&, int threads);
    Losses (*fit_layer)(const FitLayer&, int threads);
    bool (*select)(const Select&, int threads);
    Swept (*run_sweeps)(const Sweeps&, int threads);
    void (*sparse_steps)(const SparseSteps&, int threads);
    void (*sparse_sweeps)(const SparseSweeps&, int threads);
};

// Those that this processor can run, best first, and then null.
const Kernels* const* available_kernels();

}  // namespace hpscd
