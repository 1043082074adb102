// The kernels' own matrices: row-major, with each row padded by zeros to whole vectors.
#pragma once

#include <algorithm>
#include <limits>
#include <new>

#include "simd.h"

namespace hpscd::HPSCD_ISA {

constexpr Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index multiple) { return ceil_divide(a, multiple) * multiple; }
constexpr Index round_down(Index a, Index multiple) { return a / multiple * multiple; }

// Aligned memory that is not initialised. A tiny system would spend most of its time in malloc,
// so a small buffer lives on the stack, unless a sanitizer must see where it ends.
template <class T, std::size_t LocalBytes = 3072>
class Buffer {
public:
    explicit Buffer(Index count, Index times = 1) {
        constexpr Index most = std::numeric_limits<Index>::max() / 2 / sizeof(T);
        Index size = 0;
        if (__builtin_mul_overflow(count, times, &size) || size > most) throw std::bad_alloc();
        const std::size_t bytes = size * sizeof(T);
        if (bytes < sizeof local_) {
            data_ = reinterpret_cast<T*>(local_);
            return;
        }
        // Asking malloc for the alignment takes several times as long.
        allocated_ = static_cast<char*>(::operator new(bytes + slack));
        data_ = reinterpret_cast<T*>(allocated_ +
                                     (-reinterpret_cast<std::uintptr_t>(allocated_) & slack));
    }
    ~Buffer() {
        if (allocated_) ::operator delete(allocated_);
    }
    Buffer(const Buffer&) = delete;
    Buffer& operator=(const Buffer&) = delete;

    T* data() const { return data_; }
    T& operator[](Index i) const { return data_[i]; }

private:
#ifdef HPSCD_SANITIZE
    static constexpr std::size_t local_bytes = 1, slack = 0;
#else
    static constexpr std::size_t local_bytes = LocalBytes, slack = cache_line - 1;
#endif
    T* data_;
    char* allocated_ = nullptr;
    alignas(local_bytes > 1 ? cache_line : alignof(T)) char local_[local_bytes];
};

// For a member of something that may be kept for each system of a long batch.
template <class T>
using KeptBuffer = Buffer<T, 1>;

template <class T>
struct Block {
    T* data;
    Index rows, columns, stride;

    T* operator[](Index row) const { return data + row * stride; }
    Block some_rows(Index top, Index count) const { return {(*this)[top], count, columns, stride}; }
    // Kernels touch whole vectors, so `left` must start one, unless only scalars are read.
    Block some_columns(Index left, Index count) const { return {data + left, rows, count, stride}; }
    Block columns_from(Index left) const { return some_columns(left, columns - left); }

    // Clears the padding too.
    void clear() const {
        const Index width = round_up(columns, lanes<T>);
        if (width == stride && rows * width > 16 * lanes<T>) {
            std::memset(reals().data, 0, rows * width * sizeof(T));
            return;
        }
        for (Index j = 0; j < width && width <= 2 * lanes<T>; j += lanes<T>) {
            for (Index i = 0; i < rows; ++i) store((*this)[i] + j, Vector<T>{});
        }
        for (Index i = 0; i < rows && width > 2 * lanes<T>; ++i) {
            std::memset(reals()[i], 0, width * sizeof(T));
        }
    }

    View view() const {
        constexpr Index size = sizeof(T);
        return {reinterpret_cast<char*>(data), type_of<T>, rows, columns, stride * size, size};
    }

    Block<Real<T>> reals() const {
        return {reinterpret_cast<Real<T>*>(data), rows, parts<T> * columns, parts<T> * stride};
    }
};

// Long rows are an odd number of cache lines apart, or a column would fall into few cache sets.
template <class T>
constexpr Index stride_for(Index columns) {
    constexpr Index line = cache_line / sizeof(T);
    return columns <= 2 * line ? round_up(columns, lanes<T>)
                               : (ceil_divide(columns, line) | 1) * line;
}

enum class Fill : std::uint8_t { zeros, nothing };

template <class T, class Memory = Buffer<T>>
class Matrix : public Block<T> {
public:
    Matrix(Index height, Index width, Fill fill = Fill::zeros)
        : Block<T>{nullptr, height, width, stride_for<T>(width)}, memory_(height, this->stride) {
        this->data = memory_.data();
        if (fill == Fill::zeros) Block<T>{this->data, height, this->stride, this->stride}.clear();
    }

private:
    Memory memory_;
};

template <class T>
using KeptMatrix = Matrix<T, KeptBuffer<T>>;

// The following take padded rows.

// The sum of a times the conjugate of b.
template <class T>
T dot(const T* a, const T* b, Index length) {
    Vector<T> even{}, odd{};
    if constexpr (is_complex<T>) {
        for (Index j = 0; j < length; j += lanes<T>) {
            even += load(a + j) * load(b + j);
            odd += swap_parts<Real<T>>(load(a + j)) * load(b + j);
        }
        return {sum_lanes<Real<T>>(even), sum_lanes<Real<T>>(repeated<Real<T>>(1, -1) * odd)};
    } else {
        Vector<T> third{}, fourth{};  // Four sums hide the latency of a long one.
        Index j = 0;
        for (; j + 3 * lanes<T> < length; j += 4 * lanes<T>) {
            even += load(a + j) * load(b + j);
            odd += load(a + j + lanes<T>) * load(b + j + lanes<T>);
            third += load(a + j + 2 * lanes<T>) * load(b + j + 2 * lanes<T>);
            fourth += load(a + j + 3 * lanes<T>) * load(b + j + 3 * lanes<T>);
        }
        for (; j < length; j += lanes<T>) even += load(a + j) * load(b + j);
        return sum_lanes<T>((even + odd) + (third + fourth));
    }
}

template <class T>
Real<T> squared_norm(const T* row, Index length) {
    const auto* reals = reinterpret_cast<const Real<T>*>(row);
    return dot(reals, reals, parts<T> * length);
}

template <class T>
void add_multiple(T* to, T factor, const T* from, Index length) {
    for (Index j = 0; j < length; j += lanes<T>)
        store(to + j, plus(load(to + j), factor, load(from + j)));
}

// The factor is a T, or real.
template <class T, class Factor>
void scale(T* row, Factor factor, Index length) {
    for (Index j = 0; j < length; j += lanes<T>) store(row + j, times(factor, load(row + j)));
}

template <class T>
void multiply_entries(T* to, const T* a, const Real<T>* b, Index length) {
    if constexpr (is_complex<T>) {
        for (Index j = 0; j < length; ++j) to[j] = a[j] * b[j];
    } else {
        for (Index j = 0; j < length; j += lanes<T>) store(to + j, load(a + j) * load(b + j));
    }
}

template <class T>
void conjugate(Block<T> A) {
    for (Index i = 0; i < A.rows && is_complex<T>; ++i) {
        for (Index j = 0; j < A.columns; j += lanes<T>)
            store(A[i] + j, repeated<Real<T>>(1, -1) * load(A[i] + j));
    }
}

template <class T>
void add_column_squares(Real<T>* sums, Block<T> A) {
    for (Index i = 0; i < A.rows; ++i) {
        if constexpr (is_complex<T>) {
            for (Index j = 0; j < A.columns; ++j) sums[j] += abs2(A[i][j]);
        } else {
            for (Index j = 0; j < A.columns; j += lanes<T>)
                store(sums + j, load(sums + j) + load(A[i] + j) * load(A[i] + j));
        }
    }
}

template <class T>
void copy(Block<T> from, Block<T> to) {
    for (Index i = 0; i < from.rows; ++i) {
        std::memcpy(to[i], from[i], round_up(from.columns, lanes<T>) * sizeof(T));
    }
}

}  // namespace hpscd::HPSCD_ISA
