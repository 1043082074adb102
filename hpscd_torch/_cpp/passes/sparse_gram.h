// The Gram matrix of rows that are mostly zeros, as dummies are. All products are in float64.
#pragma once

#include "joint.h"

namespace hpscd::HPSCD_ISA {

// Lists the places where a padded row is not zero, and returns their number.
template <class T>
HPSCD_INLINE Index list_nonzeros(const T* row, Index length, Index* places) {
    Index count = 0;
    for (Index left = 0; left < length; left += 64) {
        std::uint64_t bits = 0;
        const Index width = std::min<Index>(64, length - left);
        for (Index j = 0; j < width; j += lanes<T>)
            bits |= nonzero_lanes<T>(load(row + left + j)) << j;
        for (; bits; bits &= bits - 1) places[count++] = left + __builtin_ctzll(bits);
    }
    return count;
}

// Whether skipping the zeros is quicker than dense products in T, to judge by a sample of the rows.
template <class T>
bool is_mostly_zeros(const Joint& joint) {
    constexpr Index sample = 32, fewest_columns = 32;
    const Index m = joint.X.rows, n = joint.X.columns, columns = joint.columns();
    if (n < fewest_columns || m < 32 * sample) return false;
    const Matrix<double> row(1, columns, Fill::nothing);
    const Buffer<Index> places(columns);
    // In cycles. A scattered product takes longer once the sums leave the second-level cache.
    const Index dense = n * (columns - n / 2) / (2 * lanes<T>),
                product = n * columns < (1 << 17) ? 2 : 5;
    Index sparse = 0;
    for (Index i = 0; i < sample && sparse < sample * dense; ++i) {
        // An odd step does not keep time with data that alternates.
        joint.some_rows(i * ((m / sample - 1) | 1), 1).pack_columns(0, row);
        const Index count = list_nonzeros(row.data, columns, places.data());
        sparse += 40 + product * count * (count / 2 + 8);
    }
    return sparse < sample * dense;
}

// Of the rows of the sums, it adds only to every `shares`-th, from `share` on.
template <class T>
void sparse_gram_in(const Joint& joint, Block<double> sums, Index share, Index shares) {
    const Index m = joint.X.rows, n = joint.X.columns, columns = joint.columns();
    // Column-major data must come in longer runs.
    const Index depth = joint.X.down == size_of(joint.X.type) ? product_depth : 16;
    const Matrix<T> packed(depth, columns, Fill::nothing);
    const Buffer<Index> places(columns);
    const Buffer<double> values(columns), weights(depth);
    std::fill_n(weights.data(), depth, 1.0);
    const Index steps = ceil_divide(n * size_of(joint.X.type), cache_line) + 1;
    for (Index top = 0; top < m; top += depth) {
        const Index rows = std::min(depth, m - top);
        joint.some_rows(top, rows).pack_columns(0, packed.some_rows(0, rows));
        pack(joint.weights.some_rows(top, rows), weights.data(), 1);
        Prefetch ahead(joint.X.some_rows(top + rows, std::min(depth, m - top - rows)),
                       steps * depth);
        for (Index r = 0; r < rows; ++r) {
            for (Index step = 0; step < steps; ++step) ahead.step();
            const Index count = list_nonzeros(packed[r], columns, places.data());
            for (Index a = 0; a < count; ++a) values[a] = packed[r][places[a]];
            for (Index a = 0; a < count; ++a) {
                if (shares > 1 && std::min(places[a], n) % shares != share) continue;
                const double factor = weights[r] * values[a];
                double* row = sums[std::min(places[a], n)];
                const Index end = places[a] < n ? count : a + 1;
                for (Index b = a; b < end; ++b) row[places[b]] += factor * values[b];
            }
        }
    }
}

inline void sparse_gram_of_rows(const Joint& joint, Block<double> sums, Index share, Index shares) {
    const bool has_float64 = is_double_type(joint.X.type) || joint.X.is_adjusted() ||
                             (joint.Y.columns && is_double_type(joint.Y.type));
    has_float64 ? sparse_gram_in<double>(joint, sums, share, shares)
                : sparse_gram_in<float>(joint, sums, share, shares);
}

}  // namespace hpscd::HPSCD_ISA
