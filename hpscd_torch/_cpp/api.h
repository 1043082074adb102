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

    HPSCD_INLINE char* at(Index row, Index column) const {
        return data + row * down + column * across;
    }
    HPSCD_INLINE View transposed() const {
        return {data, type, columns, rows, across, down, is_conjugated};
    }
    HPSCD_INLINE View conjugated() const {
        return {data, type, rows, columns, down, across, is_complex_type(type) && !is_conjugated};
    }
    HPSCD_INLINE View adjoint() const { return transposed().conjugated(); }
    HPSCD_INLINE View some_rows(Index top, Index count) const {
        return {columns && count ? at(top, 0) : data,
                type,
                count,
                columns,
                down,
                across,
                is_conjugated};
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

// Every tolerance of `solve_small`, as `X(type, name)`. `_routes/small.py` says where each is from.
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
    X(double, stiffness_shows) \
    X(double, power_shortfall) \
    X(double, resolved_residual) \
    X(double, smallest_square) \
    X(double, largest_square)
// clang-format on

struct Limits {  // NOLINT(clang-analyzer-optin.performance.Padding): there are only a few
#define HPSCD_MEMBER(type, name) type name;
    HPSCD_LIMITS(HPSCD_MEMBER)
#undef HPSCD_MEMBER
};

// What `solve_small` reports for an error estimate. The column norms of T follow.
struct Fact {
    enum : std::uint8_t { condition, gap, spread, rejected, by_qr, is_stable, count };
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
    std::int64_t* ranks = nullptr;                    // or `declined`
    Stack squared_residuals, singular_values, facts;  // one column each, if wanted
    // A rank and a flag for the least norm, for each system. They are repeated if `is_decided`,
    // and otherwise written.
    std::int64_t* decisions = nullptr;
    bool is_decided = false;
    // One for each system. Those that exist are used, and with `keeps` the others are filled.
    KeptFactor* factors = nullptr;
    bool keeps = false;
};

// The backward pass of a call with no ridge, which kept its factors. `A_bar` may be absent.
struct Gradients {
    Small forward;
    Stack x_bar, A_bar, B_bar;
};

// `_cholesky` in `_numerics/pivoting.py`. `rows` holds zeros.
struct Pivot {
    View G, doubt, null;
    double resolution = 0;
    View rows;
    std::int64_t* order = nullptr;
};

// The problem of `_routes/constrained/terms.py`, with a row for each target. A has unit columns.
struct Constrained {
    View columns, G;  // `Aᵀ` and `Aᵀ A`
    View b, cross;    // the targets, and their products with A
    View ridge, kink, low, high, total, shares;
    int sweeps = 0;
    double rounding = 0;
    View a;           // feasible, and replaced where a minimum is found
    View conditions;  // a float64 column; infinite where none is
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
};

// Those that this processor can run, best first, and then null.
const Kernels* const* available_kernels();

}  // namespace hpscd
