// Vectors of the instruction set being compiled, as GCC's and Clang's vector extensions.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#include "scalar.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

// The loops over a register tile must be unrolled for the tile to stay in registers.
#define HPSCD_UNROLL _Pragma("GCC unroll 16")
#define HPSCD_UNROLL_TWICE _Pragma("GCC unroll 2")

namespace hpscd::HPSCD_ISA {

// A product's tile is `tile_rows` by `tile_vectors` registers. With its operands it fills them all.
#if defined(__AVX512F__)
constexpr const char* isa_name = "avx512";
constexpr int vector_bytes = 64, tile_rows = 8, tile_vectors = 3;
#elif defined(__AVX2__)
constexpr const char* isa_name = "avx2";
constexpr int vector_bytes = 32, tile_rows = 4, tile_vectors = 3;
#elif defined(__ARM_NEON)
constexpr const char* isa_name = "neon";
constexpr int vector_bytes = 16, tile_rows = 4, tile_vectors = 4;
#else
constexpr const char* isa_name = "baseline";
constexpr int vector_bytes = 16, tile_rows = 4, tile_vectors = 2;
#endif
constexpr Index cache_line = 64;

template <class T>
constexpr int lanes = vector_bytes / static_cast<int>(sizeof(T));

template <class T, int N>
struct VectorOf {
    // NOLINTNEXTLINE(modernize-use-using): GCC would ignore the attribute there.
    typedef T type __attribute__((vector_size(N * sizeof(T))));
};
// A vector of complex numbers holds their parts in turn.
template <class T, int N = lanes<Real<T>>>
using Vector = typename VectorOf<Real<T>, N>::type;

template <class T>
using IntegerLike = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;

// Access at any alignment and through any type. GCC would split a memcpy into narrow moves.
template <class V>
struct __attribute__((packed, may_alias)) Unaligned {
    V value;
};

template <class V>
HPSCD_INLINE V read(const void* from) {
    return static_cast<const Unaligned<V>*>(from)->value;
}

template <class T>
HPSCD_INLINE Vector<T> load(const T* from) {
    return read<Vector<T>>(from);
}

template <class V>
HPSCD_INLINE void store(void* to, V value) {
    static_cast<Unaligned<V>*>(to)->value = value;
}

// Keeps the compiler from loading the vector again for each instruction that uses it.
template <class V>
HPSCD_INLINE V in_register(V value) {
#ifdef __AVX2__
    __asm__("" : "+v"(value));
#endif
    return value;
}

template <int First, int... I>
HPSCD_INLINE Vector<float, sizeof...(I)> some_lanes(Vector<float> v,
                                                    std::integer_sequence<int, I...>) {
    return Vector<float, sizeof...(I)>{v[First + I]...};
}

HPSCD_INLINE Vector<double> widen(Vector<float, lanes<double>> v) {
    // GCC would convert each half of the vector on its own.
#if defined(__AVX512F__)
    return _mm512_maskz_cvtps_pd(0xff, v);
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(v);
#else
    return __builtin_convertvector(v, Vector<double>);
#endif
}

// A vector of T, from memory that holds T or single precision.
template <class T, class Stored>
HPSCD_INLINE Vector<T> load_for(const Stored* from) {
    if constexpr (std::is_same_v<T, Stored>) {
        return load(from);
    } else {
        return widen(read<Vector<float, lanes<double>>>(from));
    }
}

// Adds `factor * value` to as many elements of memory, which may be wider than the value's.
template <class T, class Sum>
HPSCD_INLINE void add_to(Sum* to, Vector<T> value, Sum factor) {
    if constexpr (std::is_same_v<T, Sum>) {
        store(to, load(to) + factor * value);
    } else {
        constexpr auto all = std::make_integer_sequence<int, lanes<Sum>>{};
        store(to, load(to) + factor * widen(some_lanes<0>(value, all)));
        store(to + lanes<Sum>,
              load(to + lanes<Sum>) + factor * widen(some_lanes<lanes<Sum>>(value, all)));
    }
}

// One step of a butterfly. Of each pair of `Run` lanes it takes a's and b's first, or their second.
template <class T, int Run, int Second, int... I>
HPSCD_INLINE Vector<T> interleave(Vector<T> a, Vector<T> b, std::integer_sequence<int, I...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, (I + Second * Run + (I & Run ? lanes<T> - Run : 0))...);
#else
    return __builtin_shuffle(
        a, b, Vector<IntegerLike<T>>{(I + Second * Run + (I & Run ? lanes<T> - Run : 0))...});
#endif
}

template <class T, int Run, int Second>
HPSCD_INLINE Vector<T> interleave(Vector<T> a, Vector<T> b) {
    return interleave<T, Run, Second>(a, b, std::make_integer_sequence<int, lanes<T>>{});
}

template <class T, int... I>
HPSCD_INLINE Vector<T> swap_parts(Vector<T> v, std::integer_sequence<int, I...>) {
#ifdef __clang__
    return __builtin_shufflevector(v, v, (I ^ 1)...);
#else
    return __builtin_shuffle(v, Vector<IntegerLike<T>>{(I ^ 1)...});
#endif
}

// Exchanges the parts of each complex number.
template <class T>
HPSCD_INLINE Vector<T> swap_parts(Vector<T> v) {
    return swap_parts<T>(v, std::make_integer_sequence<int, lanes<T>>{});
}

// A vector whose complex numbers are all this one.
template <class T>
HPSCD_INLINE Vector<T> repeated(T re, T im) {
    return interleave<T, 1, 0>(Vector<T>{} + re, Vector<T>{} + im);
}

// The complex numbers of v, times i.
template <class T>
HPSCD_INLINE Vector<T> turned(Vector<T> v) {
    return repeated<T>(-1, 1) * swap_parts<T>(v);
}

// `sum + factor * v`, in fused operations alone.
template <class S>
HPSCD_INLINE Vector<S> plus(Vector<S> sum, S factor, Vector<S> v) {
    if constexpr (is_complex<S>) {
        return sum + factor.re * v + repeated(-factor.im, factor.im) * swap_parts<Real<S>>(v);
    } else {
        return sum + factor * v;
    }
}

template <class S>
HPSCD_INLINE Vector<S> times(S factor, Vector<S> v) {
    if constexpr (is_complex<S>) {
        return factor.re * v + repeated(-factor.im, factor.im) * swap_parts<Real<S>>(v);
    } else {
        return factor * v;
    }
}

// The long runs go first, so that the compiler drops the most work where only the first rows count.
template <class T, int Run = lanes<T> / 2>
HPSCD_INLINE void transpose(Vector<T> (&square)[lanes<T>]) {
    if constexpr (Run > 0) {
        HPSCD_UNROLL
        for (int i = 0; i < lanes<T>; ++i) {
            if (i & Run) continue;
            const Vector<T> a = square[i], b = square[i + Run];
            square[i] = interleave<T, Run, 0>(a, b);
            square[i + Run] = interleave<T, Run, 1>(a, b);
        }
        transpose<T, Run / 2>(square);
    }
}

template <class T, int Run>
HPSCD_INLINE Vector<T> add_pairs(Vector<T> a, Vector<T> b) {
    return interleave<T, Run, 0>(a, b) + interleave<T, Run, 1>(a, b);
}

// Adds up the runs of `Run` lanes, in the first of them.
template <class T, int Run>
HPSCD_INLINE Vector<T> fold(Vector<T> v) {
    if constexpr (Run < lanes<T>) {
        return fold<T, 2 * Run>(add_pairs<T, Run>(v, v));
    } else {
        return v;
    }
}

template <class T>
HPSCD_INLINE T sum_lanes(Vector<T> v) {
    return fold<T, 1>(v)[0];
}

template <class T, int Run = 1>
HPSCD_INLINE T largest_lane(Vector<T> v) {
    if constexpr (Run < lanes<T>) {
        const Vector<T> other = interleave<T, Run, 1>(v, v);
        return largest_lane<T, 2 * Run>(other > v ? other : v);
    } else {
        return v[0];
    }
}

// The sums of four vectors' lanes, which cost little more together than one alone.
template <class T>
HPSCD_INLINE Vector<T, 4> sum_lanes(const Vector<T> (&v)[4]) {
    const Vector<T> a = add_pairs<T, 1>(v[0], v[1]), b = add_pairs<T, 1>(v[2], v[3]);
    if constexpr (lanes<T> == 2) {
        return Vector<T, 4>{a[0], a[1], b[0], b[1]};
    } else {
        const Vector<T> all = fold<T, 4>(add_pairs<T, 2>(a, b));
        return Vector<T, 4>{all[0], all[1], all[2], all[3]};
    }
}

// A bit for each lane that is not zero. NaN is not zero.
template <class T>
HPSCD_INLINE std::uint64_t nonzero_lanes(Vector<T> v) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) {
        return _mm512_cmp_ps_mask(v, Vector<T>{}, _CMP_NEQ_UQ);
    } else {
        return _mm512_cmp_pd_mask(v, Vector<T>{}, _CMP_NEQ_UQ);
    }
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) {
        return _mm256_movemask_ps(_mm256_cmp_ps(v, Vector<T>{}, _CMP_NEQ_UQ));
    } else {
        return _mm256_movemask_pd(_mm256_cmp_pd(v, Vector<T>{}, _CMP_NEQ_UQ));
    }
#else
    std::uint64_t bits = 0;
    for (int i = 0; i < lanes<T>; ++i) bits |= static_cast<std::uint64_t>(v[i] != 0) << i;
    return bits;
#endif
}

}  // namespace hpscd::HPSCD_ISA
