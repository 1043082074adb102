// Random operands for the kernels, laid out in every way that a caller's array can be.
#pragma once

#include <sys/mman.h>

#include <cmath>
#include <complex>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <random>
#include <vector>

#include "api.h"

namespace fuzz {

using hpscd::Index;
using hpscd::Stack;
using hpscd::Type;
using hpscd::View;
using Number = std::complex<double>;

class Random {
public:
    explicit Random(int seed) : engine_(seed) {}

    Index below(Index bound) { return static_cast<Index>(engine_() % bound); }
    bool one_in(Index n) { return below(n) == 0; }
    double uniform() { return static_cast<double>(engine_() >> 11) * 0x1p-53; }
    // From 0 or 1 up to `most`, with as many small sizes as large ones.
    Index size(Index least, Index most) {
        return least - 1 +
               static_cast<Index>(std::pow(static_cast<double>(most - least + 2), uniform()));
    }
    // Every type holds it exactly, and its double too.
    double entry() { return static_cast<double>(below(255) - 127) / 64; }
    Type any_type(bool is_complex = false) {
        return is_complex ? writable_type(true) : static_cast<Type>(below(4));
    }
    Type writable_type(bool is_complex = false) {
        if (is_complex) return one_in(2) ? Type::complex64 : Type::complex128;
        return one_in(2) ? Type::float32 : Type::float64;
    }

private:
    std::mt19937_64 engine_;
};

template <class T>
T read(const char* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

inline double get(const View& view, Index i, Index j) {
    const char* at = view.at(i, j);
    if (view.type == Type::float64) return read<double>(at);
    if (view.type == Type::float32) return read<float>(at);
    const unsigned bits = read<std::uint16_t>(at);
    const int digits = view.type == Type::float16 ? 10 : 7, bias = (1 << (14 - digits)) - 1;
    const int exponent = static_cast<int>(bits & 0x7fff) >> digits;
    if (exponent > 2 * bias) return NAN;
    const double size = exponent ? std::ldexp((1 << digits) + (bits & ((1 << digits) - 1)),
                                              exponent - bias - digits)
                                 : 0;
    return bits >> 15 ? -size : size;
}

// A half type takes zeros, NaN, and normal numbers that it holds exactly.
inline void set(const View& view, Index i, Index j, double value) {
    const auto single = static_cast<float>(value);
    const auto bits = read<std::uint32_t>(reinterpret_cast<const char*>(&single));
    auto half = static_cast<std::uint16_t>(bits >> 16);
    if (view.type == Type::float16 && value != 0) {
        half = std::isnan(value) ? 0x7e00
                                 : (half & 0x8000) | (((bits & 0x7fffffff) >> 13) - (112 << 10));
    }
    if (view.type == Type::float64) {
        std::memcpy(view.at(i, j), &value, sizeof value);
    } else if (view.type == Type::float32) {
        std::memcpy(view.at(i, j), &single, sizeof single);
    } else {
        std::memcpy(view.at(i, j), &half, sizeof half);
    }
}

// The real or the imaginary parts of a complex view, as they are stored.
inline View part_of(View view, Index part) {
    view.type = view.type == Type::complex64 ? Type::float32 : Type::float64;
    view.data += part * size_of(view.type);
    return view;
}

inline Number get_number(const View& view, Index i, Index j) {
    if (!is_complex_type(view.type)) return get(view, i, j);
    return {get(part_of(view, 0), i, j),
            (view.is_conjugated ? -1 : 1) * get(part_of(view, 1), i, j)};
}

// A real view takes the real part.
inline void set_number(const View& view, Index i, Index j, Number value) {
    if (!is_complex_type(view.type)) return set(view, i, j, value.real());
    set(part_of(view, 0), i, j, value.real());
    set(part_of(view, 1), i, j, view.is_conjugated ? -value.imag() : value.imag());
}

// It owns exactly the bytes that it spans, and the gaps between its elements hold NaN.
class Operand : public Stack {
public:
    enum class Use : std::uint8_t { distinct, may_broadcast };

    Operand(Random& random, Type type, Index count, Index rows, Index columns,
            Use use = Use::distinct) {
        const Index size = size_of(type), gap = random.one_in(4) ? 1 + random.below(3) : 1;
        const bool by_rows = random.one_in(2);
        const Index lines = by_rows ? rows : columns, length = by_rows ? columns : rows;
        Index along = size * gap, next = along * length + size * random.below(2) * random.below(9);
        const bool is_far = count == 1 && length && lines > 1 && lines < 6 && random.one_in(8);
        if (is_far) next += size * ((Index{1} << 31) / (lines - 1) + 1);
        if (use == Use::may_broadcast && random.one_in(12)) (random.one_in(2) ? along : next) = 0;
        step = next * lines + along * length;
        const Index shift = random.one_in(5) ? 1 + random.below(7) : 0;
        const bool is_empty = !count || !lines || !length;
        const Index last_line = is_empty ? 0 : (lines - 1) * next;
        const Index span =
            is_empty ? 0 : (count - 1) * step + last_line + (length - 1) * along + size;
        char* start = allocate(shift + span, is_far) + shift;
        if (random.one_in(10)) {
            start += last_line;
            next = -next;
        }
        first = {start, type, rows, columns, by_rows ? next : along, by_rows ? along : next};
        first.is_conjugated =
            is_complex_type(type) && use == Use::may_broadcast && random.one_in(3);
        for (Index item = 0; item < count; ++item) {
            for (Index i = 0; i < rows; ++i) {
                for (Index j = 0; j < columns; ++j)
                    set_number((*this)[item], i, j,
                               {random.entry(), is_complex_type(type) ? random.entry() : 0});
            }
        }
    }

private:
    char* allocate(Index bytes, bool is_far) {
        if (is_far) {  // Only the pages that are touched become memory.
            void* mapped = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
            if (mapped == MAP_FAILED) std::abort();
            memory_ = {mapped, [bytes](void* memory) { munmap(memory, bytes); }};
        } else {
            memory_ = {std::memset(std::malloc(bytes ? bytes : 1), 0xff, bytes), std::free};
        }
        return static_cast<char*>(memory_.get());
    }

    std::shared_ptr<void> memory_;
};

// A plain copy, for the oracles.
template <class Value>
struct DenseOf {
    Index rows, columns;
    std::vector<Value> values;

    DenseOf(Index height, Index width) : rows(height), columns(width), values(height * width) {}
    explicit DenseOf(const View& view) : DenseOf(view.rows, view.columns) {
        for (Index i = 0; i < rows; ++i) {
            for (Index j = 0; j < columns; ++j) {
                if constexpr (std::is_same_v<Value, double>) {
                    (*this)(i, j) = get(view, i, j);
                } else {
                    (*this)(i, j) = get_number(view, i, j);
                }
            }
        }
    }

    Value& operator()(Index i, Index j) { return values[i * columns + j]; }
    Value operator()(Index i, Index j) const { return values[i * columns + j]; }

    double norm() const {
        double sum = 0;
        for (const Value value : values) sum += std::norm(value);
        return std::sqrt(sum);
    }

    bool has_the_bits_of(const DenseOf& other) const {
        return values.empty() ||
               !std::memcmp(values.data(), other.values.data(), sizeof(Value) * values.size());
    }
};
using Dense = DenseOf<double>;
using Numbers = DenseOf<Number>;

}  // namespace fuzz
