// The two register-blocked matrix products from which every kernel is built.
//
// `multiply` runs along the rows of its result, and `dots` along its sums. Between them they
// serve either layout of an operand without transposing it.
#pragma once

#include "matrix.h"
#include "prefetch.h"

namespace hpscd::HPSCD_ISA {

// Terms that a tile adds in registers. Its operands then fit the first-level cache.
constexpr Index product_depth = 128;
template <class T>
constexpr Index tile_columns = Index{tile_vectors} * lanes<T>;

// An operand that is read one element at a time, so that it may have any strides.
template <class T>
struct Scalars {
    const T* data;
    Index down, across;

    Scalars from(Index row, Index column) const {
        return {data + row * down + column * across, down, across};
    }
};

template <class T>
Scalars<T> as_is(Block<T> A) {
    return {A.data, A.stride, 1};
}

template <class T>
Scalars<T> transposed(Block<T> A) {
    return {A.data, 1, A.stride};
}

template <int Rows, int Vectors, class T, class Sum, class Ahead>
[[gnu::noinline]] void multiply_registers(Sum* C, Index c_stride, Sum factor, const Scalars<T>& A,
                                          const T* B, Index b_stride, Index depth, Ahead& shared) {
    Vector<T> sums[Rows][Vectors] = {};
    Ahead ahead = shared;
    const T* a = A.data;
    const Index down = A.down, across = A.across;
    HPSCD_UNROLL
    for (int i = 0; i < Rows; ++i) {
        HPSCD_UNROLL
        for (Index j = 0; j < Vectors * lanes<T>; j += cache_line / sizeof(Sum))
            __builtin_prefetch(C + i * c_stride + j, 1);
    }
    HPSCD_UNROLL_TWICE
    for (Index t = 0; t < depth; ++t) {
        ahead.step();
        Vector<T> b[Vectors];
        HPSCD_UNROLL
        for (int v = 0; v < Vectors; ++v) b[v] = load(B + t * b_stride + v * lanes<T>);
        HPSCD_UNROLL
        for (int i = 0; i < Rows; ++i) {
            const T scalar = a[t * across + i * down];
            HPSCD_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[i][v] += scalar * b[v];
        }
    }
    shared = ahead;
    HPSCD_UNROLL
    for (int i = 0; i < Rows; ++i) {
        HPSCD_UNROLL
        for (int v = 0; v < Vectors; ++v)
            add_to<T>(C + i * c_stride + v * lanes<T>, sums[i][v], factor);
    }
}

// One tile of `multiply`, of at most `tile_rows` by `tile_vectors`.
template <int Rows = tile_rows, int Vectors = tile_vectors, class T, class Sum, class Ahead>
HPSCD_INLINE void multiply_tile(Index rows, Index vectors, Sum* C, Index c_stride, Sum factor,
                                const Scalars<T>& A, const T* B, Index b_stride, Index depth,
                                Ahead& ahead) {
    if constexpr (Vectors > 1) {
        if (vectors < Vectors)
            return multiply_tile<Rows, Vectors - 1>(rows, vectors, C, c_stride, factor, A, B,
                                                    b_stride, depth, ahead);
    }
    if constexpr (Rows > 1) {
        if (rows < Rows)
            return multiply_tile<Rows - 1, Vectors>(rows, vectors, C, c_stride, factor, A, B,
                                                    b_stride, depth, ahead);
    }
    multiply_registers<Rows, Vectors>(C, c_stride, factor, A, B, b_stride, depth, ahead);
}

// `C += factor A B`, where A has C's rows, and B has C's columns.
template <class T, class Ahead = NoPrefetch>
void multiply(Block<T> C, T factor, Scalars<T> A, Block<T> B, Ahead&& ahead = {}) {
    for (Index t = 0; t < B.rows; t += product_depth) {
        const Index depth = std::min(product_depth, B.rows - t);
        for (Index j = 0; j < C.columns; j += tile_columns<T>) {
            const Index vectors = ceil_divide(C.columns - j, lanes<T>);
            for (Index i = 0; i < C.rows; i += tile_rows) {
                multiply_tile(C.rows - i, vectors, C[i] + j, C.stride, factor, A.from(i, t),
                              B[t] + j, B.stride, depth, ahead);
            }
        }
    }
}

// A tile of `dots` is up to this many rows of A by four of B.
constexpr int dot_rows = tile_rows * tile_vectors / 4, dot_columns = 4;

template <int Rows, class T, class Ahead>
[[gnu::noinline]] void dot_registers(T* C, Index c_stride, Index columns, T factor, const T* A,
                                     Index a_stride, const T* B, Index b_stride, Index length,
                                     Ahead& shared) {
    Vector<T> sums[Rows][dot_columns] = {};
    Ahead ahead = shared;
    const T* b[dot_columns];  // Past B's end its last row repeats, and those sums are dropped.
    HPSCD_UNROLL
    for (int j = 0; j < dot_columns; ++j) b[j] = B + std::min<Index>(j, columns - 1) * b_stride;
    for (Index t = 0; t < length; t += lanes<T>) {
        ahead.step();
        Vector<T> a[Rows];
        HPSCD_UNROLL
        for (int i = 0; i < Rows; ++i) a[i] = load(A + i * a_stride + t);
        HPSCD_UNROLL
        for (int j = 0; j < dot_columns; ++j) {
            const Vector<T> other = in_register(load(b[j] + t));
            HPSCD_UNROLL
            for (int i = 0; i < Rows; ++i) sums[i][j] += a[i] * other;
        }
    }
    shared = ahead;
    HPSCD_UNROLL
    for (int i = 0; i < Rows; ++i) {
        const Vector<T, dot_columns> totals = factor * sum_lanes<T>(sums[i]);
        T* row = C + i * c_stride;
        if (columns >= dot_columns) {
            store(row, read<Vector<T, dot_columns>>(row) + totals);
            continue;
        }
        HPSCD_UNROLL
        for (int j = 0; j + 1 < dot_columns; ++j) {
            if (j < columns) row[j] += totals[j];
        }
    }
}

template <int Rows = dot_rows, class... Arguments>
HPSCD_INLINE void dot_tile(Index rows, Arguments&&... arguments) {
    if constexpr (Rows > 1) {
        if (rows < Rows) return dot_tile<Rows - 1>(rows, arguments...);
    }
    dot_registers<Rows>(arguments...);
}

// `C += factor A Bᵀ`. It leaves C's padding alone, so C may start anywhere.
template <class T, class Ahead = NoPrefetch>
void dots(Block<T> C, T factor, Block<T> A, Block<T> B, Ahead&& ahead = {}) {
    if (B.rows == 1) {  // A tile would do three quarters of its work in vain.
        for (Index i = 0; i < A.rows; ++i) C[i][0] += factor * dot(A[i], B[0], B.columns);
        return;
    }
    constexpr Index longest = product_depth * lanes<T>;
    for (Index t = 0; t < B.columns; t += longest) {
        const Index length = std::min(longest, B.columns - t);
        for (Index j = 0; j < B.rows; j += dot_columns) {
            for (Index i = 0; i < A.rows; i += dot_rows) {
                dot_tile(A.rows - i, C[i] + j, C.stride, B.rows - j, factor, A[i] + t, A.stride,
                         B[j] + t, B.stride, length, ahead);
            }
        }
    }
}

}  // namespace hpscd::HPSCD_ISA
