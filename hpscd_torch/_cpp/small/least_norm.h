// The solution of least norm, from a second triangle. `_numerics/least_norm.py` defines it.
//
// With `M = [I W]`, reflectors give `Mᴴ = Z L`. Blocks have a column for each target here, and
// their rows are in the pivots' order.
#pragma once

#include "pivoting.h"

namespace hpscd::HPSCD_ISA {

// Fills W with how the other columns depend on the first `W.rows` pivots, without its noise.
template <class S>
void find_dependencies(const Pivots<S>& pivots, const Limits& limits, Block<S> W, int threads) {
    const Index r = W.rows;
    if (!r || !W.columns) return;
    const Column* columns = pivots.columns.data();
    const double level = abs2(limits.null_level / 2 * pivots.largest);
    const double tiny = level / static_cast<double>(pivots.n);
    const Matrix<double> most_noise(1, r);
    for (Index k = 0; k < r; ++k)
        add_column_squares(most_noise[0], pivots.V.some_rows(k, 1).some_columns(0, k + 1));
    for (Index i = 0; i < r; ++i)
        most_noise[0][i] =
            std::min(level * columns[i].square * most_noise[0][i], abs2(limits.noise_share));
    for_each_block(threads, W.columns, r * r, [&](Index left, Index width) {
        const Block<S> own = pack(pivots.R.some_rows(0, r).some_columns(r + left, width).view(),
                                  W.columns_from(left));
        solve_upper(pivots.R, own);
        if (limits.has_cutoff) return;
        const Matrix<double> sums(2, width);
        double *lengths = sums[0], *effects = sums[1];
        for (Index j = 0; j < width; ++j) lengths[j] = columns[r + left + j].square;
        for (Index i = 0; i < r; ++i) {
            for (Index j = 0; j < width; ++j) lengths[j] += columns[i].square * abs2(own[i][j]);
        }
        const Matrix<S> noise(r, width), images(r, width);
        bool is_open = false;
        for (Index i = 0; i < r; ++i) {
            for (Index j = 0; j < width; ++j) {
                const double share = columns[i].square * abs2(own[i][j]);
                if (!(share <= most_noise[0][i] * lengths[j])) continue;
                noise[i][j] = std::exchange(own[i][j], S{});
                is_open = is_open || share > tiny * lengths[j];
            }
        }
        if (!is_open) return;
        multiply(images, 1.0, as_is(pivots.R), noise);
        add_column_squares(effects, images);
        for (Index i = 0; i < r; ++i) {
            for (Index j = 0; j < width; ++j) {
                const bool is_tiny = columns[i].square * abs2(noise[i][j]) <= tiny * lengths[j];
                if (!is_tiny && !(effects[j] <= level * lengths[j])) own[i][j] += noise[i][j];
            }
        }
    });
}

template <class S>
class LeastNorm {
public:
    // The norm is that in the caller's units, or else with unit columns.
    LeastNorm(const Pivots<S>& pivots, Index rank, bool in_units, const Limits& limits, int threads)
        : rank(rank),
          in_units(in_units),
          W(rank, pivots.n - rank),
          L(are_zeros_from(pivots, rank) ? 0 : rank, rank),
          tails_(rank, W.columns),
          numbers_(2, pivots.n),
          Z_{tails_, numbers_[0]} {
        find_dependencies(pivots, limits, W, threads);
        for (Index j = 0; j < pivots.n; ++j) {
            const double square = pivots.columns[j].square;
            inverse_scales()[j] = in_units || square == 0 ? 1 : 1 / std::sqrt(square);
        }
        for (Index i = 0; i < L.rows; ++i) {
            for (Index j = 0; j < W.columns; ++j)
                tails_[i][j] = W[i][j] * (inverse_scales()[rank + j] / inverse_scales()[i]);
            // The reflectors round by the size of W, which a second round makes up for.
            if (squared_norm(tails_[i], W.columns) > abs2(limits.like_size)) rounds_ = 2;
            L[i][i] = 1;
        }
        if (L.rows) Z_.factorise(L, threads);
    }

    // Adds `Z U` to X. U is overwritten.
    void add_rotated(Block<S> U, Block<S> X) const {
        const Matrix<S> tails(U.columns, W.columns);
        if (L.rows) Z_.apply(U, tails, 1);
        for (Index i = 0; i < rank; ++i)
            add_multiple(X[i], S(inverse_scales()[i]), U[i], U.columns);
        for (Index j = 0; j < W.columns; ++j) {
            for (Index c = 0; c < U.columns; ++c)
                X[rank + j][c] += inverse_scales()[rank + j] * conj(tails[c][j]);
        }
    }

    // Fills U with `Zᴴ Y`, and adds the squared norms of the rest of Y to `outside`, if it is
    // given.
    void rotate(Block<S> Y, Block<S> U, double* outside) const {
        const Matrix<S> tails(U.columns, W.columns);
        U.clear();
        for (Index i = 0; i < rank; ++i)
            add_multiple(U[i], S(inverse_scales()[i]), Y[i], U.columns);
        for (Index j = 0; j < W.columns; ++j) {
            for (Index c = 0; c < U.columns; ++c)
                tails[c][j] = inverse_scales()[rank + j] * conj(Y[rank + j][c]);
        }
        if (L.rows) Z_.apply_adjoint(U, tails, 1);
        for (Index c = 0; c < U.columns && outside; ++c)
            outside[c] += squared_norm(tails[c], W.columns);
    }

    // Fills X with `M⁺ B`.
    void solve(Block<S> B, Block<S> X) const {
        if (!W.columns) return copy(B, X);
        const Matrix<S> U(rank, B.columns, Fill::nothing);
        X.clear();
        for (int round = 0; round < rounds_; ++round) {
            copy(B, U);
            if (round) multiply(U, -1.0, as_is(W), X.some_rows(rank, W.columns));
            for (Index i = 0; i < rank; ++i) {
                add_multiple(U[i], S(-1), X[i], U.columns);
                scale(U[i], 1 / inverse_scales()[i], U.columns);
            }
            if (L.rows) solve_lower(adjoint(L), U);
            add_rotated(U, X);
        }
    }

    // Fills B with `M⁺ᴴ Y`. See `rotate` for `outside`.
    void solve_adjoint(Block<S> Y, Block<S> B, double* outside) const {
        if (!W.columns) return copy(Y, B);
        const Matrix<S> U(rank, B.columns, Fill::nothing), rest(Y.rows, B.columns, Fill::nothing);
        B.clear();
        for (int round = 0; round < rounds_; ++round) {
            copy(Y, rest);
            for (Index i = 0; i < rank && round; ++i) add_multiple(rest[i], S(-1), B[i], B.columns);
            if (round) multiply(rest.some_rows(rank, W.columns), -1.0, adjoint(W), B);
            rotate(rest, U, round + 1 == rounds_ ? outside : nullptr);
            if (L.rows) solve_upper(L, U);
            for (Index i = 0; i < rank; ++i)
                add_multiple(B[i], S(1 / inverse_scales()[i]), U[i], B.columns);
        }
    }

    const Index rank;
    const bool in_units;
    const KeptMatrix<S> W, L;  // L has no rows where it is the identity.

private:
    // Columns of zeros, such as a layer's dead units, depend on no pivot.
    static bool are_zeros_from(const Pivots<S>& pivots, Index first) {
        while (first < pivots.n && pivots.columns[first].square == 0) ++first;
        return first == pivots.n;
    }

    double* inverse_scales() const { return numbers_[1]; }

    KeptMatrix<S> tails_;
    KeptMatrix<double> numbers_;
    Reflectors<S> Z_;
    int rounds_ = 1;
};

}  // namespace hpscd::HPSCD_ISA
