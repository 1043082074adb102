// What the kernels offer, in types that know nothing of Python or of any instruction set.
#pragma once

#include <cstddef>
#include <cstdint>

// The kernels are compiled once for each instruction set. A function that they share must never
// get a symbol, or the linker could give one set's code to all.
#define HPSCD_INLINE [[gnu::always_inline]] inline

namespace hpscd {

using Index = std::ptrdiff_t;

enum class Type : std::uint8_t { float16, bfloat16, float32, float64 };

HPSCD_INLINE constexpr Index size_of(Type type) {
    if (type == Type::float64) return 8;
    return type == Type::float32 ? 4 : 2;
}

// A matrix in the caller's memory. Strides are in bytes, and need not keep elements aligned.
// An optional operand that is absent has no columns.
struct View {
    char* data = nullptr;
    Type type = Type::float64;
    Index rows = 0, columns = 0;
    Index down = 0, across = 0;

    HPSCD_INLINE char* at(Index row, Index column) const {
        return data + row * down + column * across;
    }
    HPSCD_INLINE View transposed() const { return {data, type, columns, rows, across, down}; }
    HPSCD_INLINE View some_rows(Index top, Index count) const {
        return {columns && count ? at(top, 0) : data, type, count, columns, down, across};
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

// Adds `Xᵀ W [X Y]` to `sums`, above one more row that ends with the sums of `W Y²`.
struct Gram {
    View X, Y, weights;
    bool in_float64 = false;
    View sums;  // float64 zeros, with contiguous and padded rows
};

// With `E = Y - X P`, writes `Xᵀ W E` to `sums`, above the sums of `W E²`. The arithmetic is in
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

// Every tolerance of `solve_small`. `_routes/small.py` derives and documents them.
struct Limits {
    double eps, level, full_rank_level, null_level;
    bool has_cutoff, gram_has_spectrum;
    double small_column, small_column_scale, stiff_square;
    double null_row, widest_gap, like_size, cutoff_margin;
    double dependent_pivot, unrefined_amplification, gram_condition, qr_condition;
    double power_shortfall, resolved_residual, smallest_square, largest_square;
};

// What `solve_small` reports for an error estimate. The column norms of T follow.
struct Fact {
    enum : std::uint8_t { condition, gap, spread, by_qr, refined, count };
};

// `count` systems `A x = B`. T, the matrix that is factorised, is A or else its transpose.
struct Small {
    Index count = 0;
    Stack A, B, ridges;
    double ridge = 0;  // for all systems, unless there are `ridges`
    bool is_tall = true;
    Limits limits{};
    Stack x;
    std::int64_t* ranks = nullptr;                    // -1 where a system was declined
    Stack squared_residuals, singular_values, facts;  // one column each, if wanted
};

// Minimises `|b - A a|` over `a >= 0` for each column b of B. A has unit columns.
struct Positive {
    View A, B;
    double rounding = 0, null_level = 0, most_condition = 0;
    View a;           // meaningless where no optimum was found
    View conditions;  // a float64 column; infinite where none was
};

// No result depends on the number of threads. `solve_small` returns the lowest of the ranks.
struct Kernels {
    const char* name;
    void (*gram)(const Gram&, int threads);
    void (*fused_pass)(const FusedPass&, int threads);
    void (*sweep)(const Sweep&, int threads);
    Index (*solve_small)(const Small&, int threads);
    void (*solve_positive)(const Positive&, int threads);
};

// Those that this processor can run, best first, and then null.
const Kernels* const* available_kernels();

}  // namespace hpscd
