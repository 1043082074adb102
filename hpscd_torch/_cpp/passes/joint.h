// X and Y side by side, as the Gram kernels read them.
#pragma once

#include <cmath>

#include "../blas/pack.h"
#include "../blas/products.h"

namespace hpscd::HPSCD_ISA {

// A complex view as one with two real columns for each of its own. `pack_parts` reads it.
inline View in_parts(View view) {
    view.columns *= 2;
    view.across /= 2;
    const Type part = view.type == Type::complex64 ? Type::float32 : Type::float64;
    if (view.across == size_of(part) && !view.is_conjugated) view.type = part;
    return view;
}

template <class T>
void pack_parts(View from, T* to, Index stride) {
    if (!is_complex_type(from.type)) return pack(from, to, stride);
    from.columns /= 2;
    from.across *= 2;
    pack(from, reinterpret_cast<Complex<T>*>(to), stride / 2);
}

struct Joint {
    View X, Y, weights;

    Index columns() const { return X.columns + Y.columns; }

    Joint some_rows(Index top, Index count) const {
        return {X.some_rows(top, count), Y.some_rows(top, count), weights.some_rows(top, count)};
    }

    // Fills `to`, and its padding, from the joint columns that start at `left`.
    template <class T>
    void pack_columns(Index left, Block<T> to) const {
        const Index whole = round_down(to.columns, lanes<T>);
        for (Index i = 0; i < to.rows && whole < to.columns; ++i) store(to[i] + whole, Vector<T>{});
        const Index of_x = std::clamp<Index>(X.columns - left, 0, to.columns);
        pack_parts(X.some_columns(left, of_x), to.data, to.stride);
        pack_parts(Y.some_columns(left + of_x - X.columns, to.columns - of_x), to.data + of_x,
                   to.stride);
    }

    // The same, times the roots of the weights, for at most `product_depth` rows.
    template <class T>
    void pack_weighted(Index left, Block<T> to) const {
        pack_columns(left, to);
        if (!weights.columns) return;
        double values[product_depth];
        pack(weights, values, 1);
        for (Index i = 0; i < weights.rows; ++i)
            scale(to[i], static_cast<T>(std::sqrt(values[i])), to.columns);
    }
};

}  // namespace hpscd::HPSCD_ISA
