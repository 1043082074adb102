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
    bool is_conjugated = false;

    Scalars from(Index row, Index column) const {
        return {data + row * down + column * across, down, across, is_conjugated};
    }
    T operator()(Index row, Index column) const {
        const T value = data[row * down + column * across];
        return is_conjugated ? conj(value) : value;
    }
};

template <class T>
Scalars<T> as_is(Block<T> A) {
    return {A.data, A.stride, 1};
}

template <class T>
Scalars<T> adjoint(Block<T> A) {
    return {A.data, 1, A.stride, true};
}

// With `Turns`, B and C hold complex numbers, and the product is multiplied by i.
template <int Rows, int Vectors, bool Turns, class T, class Stored, class Sum, class Ahead>
[[gnu::noinline]] void multiply_registers(Sum* C, Index c_stride, Sum factor, const Scalars<T>& A,
                                          const Stored* B, Index b_stride, Index depth,
                                          Ahead& shared) {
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
        for (int v = 0; v < Vectors; ++v) b[v] = load_for<T>(B + t * b_stride + v * lanes<T>);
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
            add_to<T>(C + i * c_stride + v * lanes<T>, Turns ? turned<T>(sums[i][v]) : sums[i][v],
                      factor);
    }
}

// One tile of `multiply`, of at most `tile_rows` by `tile_vectors`.
template <bool Turns = false, int Rows = tile_rows, int Vectors = tile_vectors, class T,
          class Stored, class Sum, class Ahead>
HPSCD_INLINE void multiply_tile(Index rows, Index vectors, Sum* C, Index c_stride, Sum factor,
                                const Scalars<T>& A, const Stored* B, Index b_stride, Index depth,
                                Ahead& ahead) {
    if constexpr (Vectors > 1) {
        if (vectors < Vectors)
            return multiply_tile<Turns, Rows, Vectors - 1>(rows, vectors, C, c_stride, factor, A, B,
                                                           b_stride, depth, ahead);
    }
    if constexpr (Rows > 1) {
        if (rows < Rows)
            return multiply_tile<Turns, Rows - 1, Vectors>(rows, vectors, C, c_stride, factor, A, B,
                                                           b_stride, depth, ahead);
    }
    multiply_registers<Rows, Vectors, Turns>(C, c_stride, factor, A, B, b_stride, depth, ahead);
}

// `C += factor A B`, where A has C's rows, and B has C's columns.
template <class T, class Stored, class Ahead = NoPrefetch>
void multiply(Block<T> C, Real<T> factor, Scalars<T> A, Block<Stored> B, Ahead&& ahead = {}) {
    const Block<Real<T>> sums = C.reals();
    const Block<Real<Stored>> rows = B.reals();
    for (Index t = 0; t < B.rows; t += product_depth) {
        const Index depth = std::min(product_depth, B.rows - t);
        for (Index j = 0; j < C.columns; j += tile_columns<T>) {
            const Index vectors = ceil_divide(C.columns - j, lanes<T>);
            for (Index i = 0; i < C.rows; i += tile_rows) {
                // A's real parts multiply B, and its imaginary parts multiply i B.
                const Scalars<Real<T>> a{reinterpret_cast<const Real<T>*>(A.from(i, t).data),
                                         parts<T> * A.down, parts<T> * A.across};
                Real<T>* const c = sums[i] + parts<T> * j;
                const Real<Stored>* const b = rows[t] + parts<T> * j;
                multiply_tile(C.rows - i, vectors, c, sums.stride, factor, a, b, rows.stride, depth,
                              ahead);
                if constexpr (is_complex<T>) {
                    const Scalars<Real<T>> imaginary{a.data + 1, a.down, a.across};
                    multiply_tile<true>(C.rows - i, vectors, c, sums.stride,
                                        A.is_conjugated ? -factor : factor, imaginary, b,
                                        rows.stride, depth, ahead);
                }
            }
        }
    }
}

// A tile of `dots` is up to this many rows of A by four of B.
constexpr int dot_rows = tile_rows * tile_vectors / 4, dot_columns = 4;

// A complex row of A takes two rows of sums: itself for the real parts, and -i times itself for
// the imaginary ones.
template <int Rows, class T, class Stored, class Ahead>
[[gnu::noinline]] void dot_registers(T* C, Index c_stride, Index columns, Real<T> factor,
                                     const T* A, Index a_stride, const Stored* B, Index b_stride,
                                     Index length, Ahead& shared) {
    constexpr int height = Rows * parts<T>;
    Vector<T> sums[height][dot_columns] = {};
    Ahead ahead = shared;
    const Stored* b[dot_columns];  // Past B's end its last row repeats, and those sums are dropped.
    HPSCD_UNROLL
    for (int j = 0; j < dot_columns; ++j) b[j] = B + std::min<Index>(j, columns - 1) * b_stride;
    for (Index t = 0; t < length; t += lanes<T>) {
        ahead.step();
        Vector<T> a[height];
        HPSCD_UNROLL
        for (int i = 0; i < height; ++i)
            a[i] = i < Rows ? load(A + i * a_stride + t) : swap_parts<Real<T>>(a[i % Rows]);
        HPSCD_UNROLL
        for (int j = 0; j < dot_columns; ++j) {
            const Vector<T> other = in_register(load_for<T>(b[j] + t));
            HPSCD_UNROLL
            for (int i = 0; i < height; ++i) sums[i][j] += a[i] * other;
        }
    }
    shared = ahead;
    HPSCD_UNROLL
    for (int i = 0; i < Rows; ++i) {
        const Vector<T, dot_columns> totals = factor * sum_lanes<Real<T>>(sums[i]);
        T* row = C + i * c_stride;
        if constexpr (is_complex<T>) {
            HPSCD_UNROLL
            for (int j = 0; j < dot_columns; ++j) sums[Rows + i][j] *= repeated<Real<T>>(1, -1);
            const Vector<T, dot_columns> imaginary = factor * sum_lanes<Real<T>>(sums[Rows + i]);
            HPSCD_UNROLL
            for (int j = 0; j < dot_columns; ++j) {
                if (j < columns) row[j] += T(totals[j], imaginary[j]);
            }
        } else if (columns >= dot_columns) {
            store(row, read<Vector<T, dot_columns>>(row) + totals);
        } else {
            HPSCD_UNROLL
            for (int j = 0; j + 1 < dot_columns; ++j) {
                if (j < columns) row[j] += totals[j];
            }
        }
    }
}

template <int Rows, class... Arguments>
HPSCD_INLINE void dot_tile(Index rows, Arguments&&... arguments) {
    if constexpr (Rows > 1) {
        if (rows < Rows) return dot_tile<Rows - 1>(rows, arguments...);
    }
    dot_registers<Rows>(arguments...);
}

// `C += factor A Bᴴ`. It leaves C's padding alone, so C may start anywhere.
template <class T, class Stored, class Ahead = NoPrefetch>
void dots(Block<T> C, Real<T> factor, Block<T> A, Block<Stored> B, Ahead&& ahead = {}) {
    if constexpr (std::is_same_v<T, Stored>) {
        if (B.rows == 1) {  // A tile would do three quarters of its work in vain.
            for (Index i = 0; i < A.rows; ++i) C[i][0] += factor * dot(A[i], B[0], B.columns);
            return;
        }
    }
    constexpr Index longest = product_depth * lanes<T>;
    constexpr int height = dot_rows / parts<T>;
    for (Index t = 0; t < B.columns; t += longest) {
        const Index length = std::min(longest, B.columns - t);
        for (Index j = 0; j < B.rows; j += dot_columns) {
            for (Index i = 0; i < A.rows; i += height) {
                dot_tile<height>(A.rows - i, C[i] + j, C.stride, B.rows - j, factor, A[i] + t,
                                 A.stride, B[j] + t, B.stride, length, ahead);
            }
        }
    }
}

}  // namespace hpscd::HPSCD_ISA
