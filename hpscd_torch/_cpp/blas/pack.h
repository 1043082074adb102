// Copying between the caller's arrays, of any type and strides, and the kernels' own matrices.
#pragma once

#include <cstdlib>

#include "matrix.h"

namespace hpscd::HPSCD_ISA {

struct Half {
    std::uint16_t bits;
};
struct Brain {
    std::uint16_t bits;
};

// IEEE half precision, exactly, also while the processor flushes denormals.
template <int N>
HPSCD_INLINE Vector<float, N> widen_half(Vector<std::uint32_t, N> half) {
    using Bits = Vector<std::uint32_t, N>;
    using Floats = Vector<float, N>;
    const Bits magnitude = half & 0x7fff;
    const Floats scaled =
        __builtin_convertvector(read<Vector<std::int32_t, N>>(&magnitude), Floats) * 0x1p-24F;
    Bits bits = (magnitude << 13) + ((127 - 15) << 23);
    bits = magnitude >= 0x7c00 ? bits | 0x7f800000 : bits;
    bits = magnitude < 0x400 ? read<Bits>(&scaled) : bits;
    bits |= (half & 0x8000) << 16;
    return read<Floats>(&bits);
}

// N neighbouring elements of the type `Stored`, as T.
template <class T, class Stored, int N = lanes<T>>
HPSCD_INLINE Vector<T, N> load_as(const char* from) {
    if constexpr (std::is_same_v<Stored, float> && std::is_same_v<T, double>) {
        return widen(read<Vector<float, N>>(from));
    } else if constexpr (std::is_floating_point_v<Stored>) {
        const auto stored = read<Vector<Stored, N>>(from);
        return __builtin_convertvector(stored, Vector<T, N>);
    } else {
        const auto bits =
            __builtin_convertvector(read<Vector<std::uint16_t, N>>(from), Vector<std::uint32_t, N>);
        if constexpr (std::is_same_v<Stored, Half>) {
            return __builtin_convertvector(widen_half<N>(bits), Vector<T, N>);
        } else {
            const auto shifted = bits << 16;
            const auto floats = read<Vector<float, N>>(&shifted);
            return __builtin_convertvector(floats, Vector<T, N>);
        }
    }
}

template <class T, class Stored>
HPSCD_INLINE T read_as(const char* from) {
    if constexpr (std::is_floating_point_v<Stored>) {
        return static_cast<T>(read<Stored>(from));
    } else {
        const std::uint16_t pair[2] = {read<std::uint16_t>(from), 0};
        return load_as<T, Stored, 2>(reinterpret_cast<const char*>(pair))[0];
    }
}

// Transposes lines that are shorter than a vector, and at most `Most` long. Each load runs on into
// the next lines, so the last few are left. Returns how many it has done.
template <class T, class Stored, int Most = lanes<T>>
Index pack_short_lines(const View& from, T* to, Index stride) {
    constexpr Index N = lanes<T>;
    if constexpr (Most > 2) {
        if (from.rows <= Most / 2) return pack_short_lines<T, Stored, Most / 2>(from, to, stride);
    }
    const Index rows = from.rows, across = from.across;
    const Index end = from.columns - ceil_divide((N - rows) * from.down, across);
    const char* const data = from.data;
    Index left = 0;
    for (; left + N <= end; left += N) {
        Vector<T> square[N];
        HPSCD_UNROLL
        for (Index j = 0; j < N; ++j) square[j] = load_as<T, Stored>(data + (left + j) * across);
        transpose<T>(square);
        HPSCD_UNROLL
        for (Index i = 0; i < Most; ++i) {
            if (i < rows) store(to + i * stride + left, square[i]);
        }
    }
    return left;
}

// A length that is no multiple of the lanes ends with a vector that overlaps the one before it.
template <class T, class Stored>
void pack_from(const View& from, T* to, Index stride) {
    constexpr Index size = sizeof(Stored), N = lanes<T>;
    const Index rows = from.rows, columns = from.columns;
    if (from.across == size && columns >= N) {
        for (Index i = 0; i < rows; ++i, to += stride) {
            const char* row = from.at(i, 0);
            HPSCD_UNROLL_TWICE
            for (Index j = 0; j < columns - N; j += N)
                store(to + j, load_as<T, Stored>(row + j * size));
            store(to + columns - N, load_as<T, Stored>(row + (columns - N) * size));
        }
    } else if (from.down == size && rows >= N && columns >= N) {
        for (Index next_left = 0; next_left < columns; next_left += N) {
            for (Index next_top = 0; next_top < rows; next_top += N) {
                const Index top = std::min(next_top, rows - N),
                            left = std::min(next_left, columns - N);
                Vector<T> square[N];
                HPSCD_UNROLL
                for (Index j = 0; j < N; ++j)
                    square[j] = load_as<T, Stored>(from.at(top, left + j));
                transpose<T>(square);
                HPSCD_UNROLL
                for (Index i = 0; i < N; ++i) store(to + (top + i) * stride + left, square[i]);
            }
        }
    } else if (from.down == size && rows > 1 && columns >= 4 * N && from.across >= rows * size) {
        const Index done = pack_short_lines<T, Stored>(from, to, stride);
        for (Index i = 0; i < rows; ++i) {
            for (Index j = done; j < columns; ++j)
                to[i * stride + j] = read_as<T, Stored>(from.at(i, j));
        }
    } else {
        // The inner loop runs along memory, unless it would be too short to repay itself.
        const bool along_rows = std::min(rows, columns) < N
                                    ? columns >= rows
                                    : std::abs(from.across) <= std::abs(from.down);
        const View lines = along_rows ? from : from.transposed();
        const Index next_line = along_rows ? stride : 1, next = along_rows ? 1 : stride;
        for (Index i = 0; i < lines.rows; ++i) {
            HPSCD_UNROLL_TWICE
            for (Index j = 0; j < lines.columns; ++j)
                to[i * next_line + j * next] = read_as<T, Stored>(lines.at(i, j));
        }
    }
}

// `to` has the parts of complex numbers, in rows that are `stride` real numbers apart.
template <class T, class Stored>
void pack_pairs(View from, T* to, Index stride) {
    constexpr Index size = sizeof(Stored), width = 16;
    if (from.across == 2 * size && !from.is_conjugated)
        return pack_from<T, Stored>(
            {from.data, type_of<Stored>, from.rows, 2 * from.columns, from.down, size}, to, stride);
    const Vector<T, 2> signs{1, from.is_conjugated ? T{-1} : T{1}};
    // Across memory, a few columns at a time stay in cache.
    const Index step = std::abs(from.across) <= std::abs(from.down) ? from.columns : width;
    for (Index left = 0; left < from.columns; left += step) {
        const Index right = std::min(from.columns, left + step);
        for (Index i = 0; i < from.rows; ++i) {
            HPSCD_UNROLL_TWICE
            for (Index j = left; j < right; ++j) {
                const auto pair = read<Vector<Stored, 2>>(from.at(i, j));
                store(to + i * stride + 2 * j, signs * __builtin_convertvector(pair, Vector<T, 2>));
            }
        }
    }
}

// Writes exactly the view's shape, in rows that are `stride` apart. Complex data needs a complex T.
template <class T>
void pack(const View& from, Complex<T>* to, Index stride) {
    if (!from.rows || !from.columns) return;
    T* const reals = reinterpret_cast<T*>(to);
    from.type == Type::complex64 ? pack_pairs<T, float>(from, reals, 2 * stride)
                                 : pack_pairs<T, double>(from, reals, 2 * stride);
}

// Centres and weights what has been packed. See `View::roots`.
template <class T>
void adjust(const View& from, T* to, Index stride) {
    const Index columns = from.columns;
    const double *const high = from.means, *const low = high ? high + from.low_offset : nullptr,
                        *const roots = from.roots;
    for (Index i = 0; i < from.rows; ++i) {
        T* __restrict const row = to + i * stride;
        if (from.is_transposed) {
            const double own_high = high ? high[i] : 0, own_low = high ? low[i] : 0;
            for (Index j = 0; j < columns && high; ++j) row[j] = (row[j] - own_high) - own_low;
            for (Index j = 0; j < columns && roots; ++j)
                row[j] = roots[j] == 0 ? 0 : row[j] * roots[j];
        } else if (roots && roots[i] == 0) {
            std::fill_n(row, columns, T{});
        } else {
            const double root = roots ? roots[i] : 1;
            for (Index j = 0; j < columns && high; ++j)
                row[j] = ((row[j] - high[j]) - low[j]) * root;
            for (Index j = 0; j < columns && !high; ++j) row[j] *= root;
        }
    }
}

template <class T>
void pack(const View& from, T* to, Index stride) {
    if (!from.rows || !from.columns) return;
    switch (from.type) {
        case Type::float16:
            pack_from<T, Half>(from, to, stride);
            break;
        case Type::bfloat16:
            pack_from<T, Brain>(from, to, stride);
            break;
        case Type::float32:
            pack_from<T, float>(from, to, stride);
            break;
        default:
            pack_from<T, double>(from, to, stride);
    }
    if constexpr (std::is_same_v<T, double>) {
        if (from.is_adjusted()) adjust(from, to, stride);
    }
}

// Packs into the corner of `room`, with zeros as padding, and returns that corner.
template <class T>
Block<T> pack(const View& from, Block<T> room) {
    const Index whole = round_down(from.columns, lanes<T>);
    for (Index i = 0; i < from.rows && whole < from.columns; ++i)
        store(room[i] + whole, Vector<T>{});
    pack(from, room.data, room.stride);
    return {room.data, from.rows, from.columns, room.stride};
}

// The view's own memory, if its rows are whole vectors of T already, and otherwise a packed copy.
template <class T>
Block<T> as_block(const View& from, Block<T> room) {
    constexpr Index size = sizeof(T);
    const bool is_aligned = (reinterpret_cast<std::uintptr_t>(from.data) | from.down) % size == 0;
    if (from.type == type_of<T> && !from.is_conjugated && !from.is_adjusted() &&
        from.across == size && from.columns % lanes<T> == 0 && is_aligned) {
        return {reinterpret_cast<T*>(from.data), from.rows, from.columns, from.down / size};
    }
    return pack(from, room);
}

template <class To>
void unpack_as(View source, View to) {
    constexpr Index size = sizeof(To);
    source.is_conjugated = to.is_conjugated;
    if (to.across != size || (to.columns == 1 && to.down == size)) {
        source = source.transposed();
        to = to.transposed();
    }
    const bool is_aligned = (reinterpret_cast<std::uintptr_t>(to.data) | to.down) % size == 0;
    if (to.across == size && is_aligned)
        return pack(source, reinterpret_cast<To*>(to.data), to.down / size);
    for (Index i = 0; i < to.rows; ++i) {
        for (Index j = 0; j < to.columns; ++j) {
            To value;
            pack(source.some_rows(i, 1).some_columns(j, 1), &value, 1);
            std::memcpy(to.at(i, j), &value, size);
        }
    }
}

// Fills a view in single or double precision from the corner of a block. Both are real, or neither.
template <class T>
void unpack(Block<T> from, const View& to) {
    using Single = std::conditional_t<is_complex<T>, Complex<float>, float>;
    if (!to.rows || !to.columns) return;
    const View source = from.view().some_rows(0, to.rows).some_columns(0, to.columns);
    is_double_type(to.type) ? unpack_as<Wide<T>>(source, to) : unpack_as<Single>(source, to);
}

inline double entry(const View& from, Index row, Index column) {
    double value = 0;
    pack(from.some_rows(row, 1).some_columns(column, 1), &value, 1);
    return value;
}

}  // namespace hpscd::HPSCD_ISA
