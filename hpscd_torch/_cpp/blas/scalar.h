// Real and complex scalars behind one set of functions, so that each algorithm is written once.
#pragma once

#include <cmath>
#include <type_traits>

#include "../api.h"

namespace hpscd::HPSCD_ISA {

// Unlike std::complex it multiplies without a check for NaN, and its parts may be vectors.
template <class T>
struct Complex {
    T re, im;

    Complex() = default;
    // NOLINTNEXTLINE(misc-explicit-constructor): code for both scalars writes real constants
    Complex(T real, T imaginary = T{}) : re(real), im(imaginary) {}

    friend Complex operator-(Complex a) { return {-a.re, -a.im}; }
    friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
    friend Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
    friend Complex operator*(T a, Complex b) { return {a * b.re, a * b.im}; }
    friend Complex operator*(Complex a, T b) { return b * a; }
    friend Complex operator*(Complex a, Complex b) {
        return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
    }
    Complex& operator+=(Complex other) { return *this = *this + other; }
    Complex& operator-=(Complex other) { return *this = *this - other; }
};

template <class S>
struct Traits {
    using Real = S;
    using Wide = double;
};
template <class T>
struct Traits<Complex<T>> {
    using Real = T;
    using Wide = Complex<double>;
};
template <class S>
using Real = typename Traits<S>::Real;
template <class S>
using Wide = typename Traits<S>::Wide;
template <class S>
constexpr bool is_complex = !std::is_same_v<S, Real<S>>;
// The real numbers in a scalar.
template <class S>
constexpr Index parts = is_complex<S> ? 2 : 1;

template <class S>
constexpr Type type_of = is_complex<S> ? (sizeof(S) == 8 ? Type::complex64 : Type::complex128)
                                       : (sizeof(S) == 4 ? Type::float32 : Type::float64);

template <class S>
HPSCD_INLINE Real<S> real(S a) {
    if constexpr (is_complex<S>) {
        return a.re;
    } else {
        return a;
    }
}

template <class S>
HPSCD_INLINE S conj(S a) {
    if constexpr (is_complex<S>) a.im = -a.im;
    return a;
}

template <class S>
HPSCD_INLINE Real<S> abs2(S a) {
    return real(a * conj(a));
}

template <class S>
double magnitude(S a) {
    if constexpr (is_complex<S>) {
        return std::hypot(a.re, a.im);
    } else {
        return std::abs(a);
    }
}

// The scalar over its magnitude, and 1 for one that is too small to divide by.
template <class S>
S phase(S a) {
    const double size = magnitude(a);
    if constexpr (is_complex<S>) {
        return size > 0x1p-1000 ? S(a.re / size, a.im / size) : S(1);
    } else {
        return size > 0 ? a / size : 1;
    }
}

}  // namespace hpscd::HPSCD_ISA
