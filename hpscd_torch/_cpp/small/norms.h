// Sizes of scaled triangles, for condition numbers.
#pragma once

#include <cmath>

#include "../blas/pack.h"
#include "../blas/products.h"

namespace hpscd::HPSCD_ISA {

// Fills Z with numbers that are spread evenly from -1 to 1, and are the same on every call.
template <class S>
void fill_without_structure(Block<S> Z) {
    std::uint64_t state = 0;
    for (Index v = 0; v < Z.rows; ++v) {
        for (Index j = 0; j < Z.columns; ++j) {
            state = state * 6364136223846793005U + 1442695040888963407U;  // Knuth's MMIX generator
            Z[v][j] = static_cast<double>(state >> 40) * 0x1p-23 - 1;
        }
    }
}

// A lower bound on the 2-norm of an n x n matrix with its columns times `factors`, by power
// iteration. `apply(from, to)` and `apply_adjoint` take vectors as rows, and `to` holds zeros.
template <class S, class Apply, class ApplyAdjoint>
double two_norm(Index n, const double* factors, const Apply& apply,
                const ApplyAdjoint& apply_adjoint) {
    constexpr Index vectors = 3, steps = 7;
    const Matrix<S> Z(vectors, n), images(vectors, n);
    fill_without_structure<S>(Z);
    double largest = 0;
    for (Index step = 0; step < steps; ++step) {
        for (Index v = 0; v < vectors; ++v) multiply_entries(Z[v], Z[v], factors, n);
        images.clear();
        apply(Z, images);
        for (Index v = 0; v < vectors; ++v) {
            const double size = std::sqrt(squared_norm(images[v], n));
            scale(images[v], size > 0 ? 1 / size : 0.0, n);
        }
        Z.clear();
        apply_adjoint(images, Z);
        for (Index v = 0; v < vectors; ++v) {
            multiply_entries(Z[v], Z[v], factors, n);
            largest = std::max(largest, std::sqrt(squared_norm(Z[v], n)));
        }
    }
    return largest;
}

// The upper median of the values above `floor`, of which there must be one. It runs once for each
// factorisation, beside which counting takes no time.
inline double upper_median(const double* values, Index n, double floor) {
    Index visible = 0;
    for (Index j = 0; j < n; ++j) visible += values[j] > floor;
    double median = floor;
    for (Index j = 0; j < n; ++j) {
        if (values[j] <= median) continue;
        Index at_least = 0;
        for (Index i = 0; i < n; ++i) at_least += values[i] >= values[j];
        if (2 * at_least >= visible) median = values[j];
    }
    return median;
}

// For when a sum of squares is zero, which underflow could have made it.
inline bool is_all_zeros(const View& column) {
    for (Index top = 0; top < column.rows && column.is_adjusted(); top += product_depth) {
        double values[product_depth];
        const Index count = std::min(product_depth, column.rows - top);
        pack(column.some_rows(top, count).transposed(), values, 0);
        if (std::any_of(values, values + count, [](double value) { return value != 0; }))
            return false;
    }
    if (!is_double_type(column.type) || column.is_adjusted()) return true;
    for (Index i = 0; i < column.rows; ++i) {
        for (Index offset = 0; offset < size_of(column.type); offset += 8) {
            if (read<std::uint64_t>(column.at(i, 0) + offset) << 1) return false;
        }
    }
    return true;
}

}  // namespace hpscd::HPSCD_ISA
