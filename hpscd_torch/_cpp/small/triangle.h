// Cholesky's triangle R, and products with `V = R⁻ᴴ`. Vectors are rows here.
//
// Only R's diagonal blocks are inverted. A small system then needs no substitution, and a large one
// is spared a whole inverse, which would cost as much as the factorisation.
#pragma once

#include "cholesky.h"
#include "norms.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Triangle {
public:
    explicit Triangle(Index n)
        : n_(n), R_(n, n, Fill::nothing), blocks_(n, std::min(n, side), Fill::nothing) {}

    // See `cholesky`.
    bool factorise(Block<S> G, double least_pivot, int threads) const {
        if (!cholesky<S>(G, R_, least_pivot, threads)) return false;
        for (Index top = 0; top < n_; top += side) {
            const Block<S> V = block(top);
            invert_adjoint(R_.some_rows(top, V.rows).columns_from(top), V, 0, V.rows, threads);
        }
        return true;
    }

    Block<S> R() const { return R_; }

    // Adds `G Vᴴ` to C. G is overwritten.
    void divide(Block<S> G, Block<S> C) const {
        for (Index top = 0; top < n_; top += side) {
            const Index end = top + block(top).rows;
            for_each_band(top, [&](Index row, Block<S> band) {
                dots(C.columns_from(row), 1.0, G.columns_from(top), band);
                if (end == n_) return;
                multiply(G.some_columns(end, n_ - end), -1.0, as_is(C).from(0, row),
                         R_.some_rows(row, band.rows).columns_from(end));
            });
        }
    }

    // Fills Z, which holds zeros, with `C V`.
    void divide_by_adjoint(Block<S> C, Block<S> Z) const {
        const Matrix<S> room(n_ > side ? C.rows : 0, side, Fill::nothing);
        for (Index top = round_down(n_ - 1, side); top >= 0; top -= side) {
            const Index end = top + block(top).rows;
            Block<S> left = C.some_columns(top, end - top);
            if (end < n_) {
                left = pack(left.view(), room);
                dots(left, -1.0, Z.columns_from(end), R_.some_rows(top, side).columns_from(end));
            }
            for_each_band(top, [&](Index row, Block<S> band) {
                multiply(Z.some_columns(top, band.columns), 1.0, as_is(left).from(0, row - top),
                         band);
            });
        }
    }

    // Adds the diagonal of `Vᴴ V` to `sums`. With several blocks it is an upper estimate: a
    // weighted sum of it is under a quarter of the truth for fewer than one in a million choices of
    // probes.
    void add_sensitivities(double* sums, int threads) const {
        if (n_ <= side) {
            for (Index j = 0; j < n_; ++j)
                add_column_squares(sums, blocks_.some_rows(j, 1).some_columns(0, j + 1));
            return;
        }
        constexpr Index count = 24;
        constexpr double margin = 2, probe_variance = 1.0 / 3;
        const Matrix<S> probes(count, n_), images(count, n_);
        fill_without_structure<S>(probes);
        const Chunks groups(count, n_ * n_ / 2, count / 2);
        for_each_task(threads, groups.count, [&](Index i) {
            divide_by_adjoint(probes.some_rows(groups.start(i), groups.size(i)),
                              images.some_rows(groups.start(i), groups.size(i)));
        });
        for (Index v = 0; v < count; ++v)
            scale(images[v], std::sqrt(margin / (probe_variance * count)), n_);
        add_column_squares<S>(sums, images);
    }

    // Lower bounds on the 2-norms of R and of V, with their columns times `factors`.
    double norm(const double* factors) const {
        const Block<S> R = R_;
        return two_norm<S>(
            n_, factors, [&](Block<S> from, Block<S> to) { dots(to, 1.0, from, R); },
            [&](Block<S> from, Block<S> to) { multiply(to, 1.0, as_is(from), R); });
    }
    double inverse_norm(const double* factors) const {
        return two_norm<S>(
            n_, factors, [&](Block<S> from, Block<S> to) { divide(from, to); },
            [&](Block<S> from, Block<S> to) { divide_by_adjoint(from, to); });
    }

private:
    // Up to about this size, the probes would cost as much as the inverse.
    static constexpr Index side = 4 * row_block;

    Block<S> block(Index top) const {
        const Index size = std::min(side, n_ - top);
        return blocks_.some_rows(top, size).some_columns(0, size);
    }

    // Bands of a block's rows, without the zeros above its diagonal.
    template <class Run>
    void for_each_band(Index top, const Run& run) const {
        constexpr Index height = 24;
        const Block<S> V = block(top);
        for (Index first = 0; first < V.rows; first += height) {
            const Index end = std::min(V.rows, first + height);
            run(top + first, V.some_rows(first, end - first).some_columns(0, end));
        }
    }

    Index n_;
    KeptMatrix<S> R_, blocks_;  // V's diagonal blocks lie one under the other
};

}  // namespace hpscd::HPSCD_ISA
