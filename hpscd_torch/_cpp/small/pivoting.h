// The column-pivoted triangle that the rank is read from. `_numerics/pivoting.py` defines it.
#pragma once

#include "cholesky.h"
#include "householder.h"
#include "rule.h"

namespace hpscd::HPSCD_ISA {

// Cholesky's factorisation with pivoting, in G's upper triangle, a block of rows at a time as in
// LAPACK's pstrf. The diagonal is read from `columns`.
template <class S>
class PivotedCholesky {
public:
    PivotedCholesky(Block<S> G, Column* columns, int threads)
        : G_(G), columns_(columns), threads_(threads) {}

    Index count() const { return count_; }

    // Returns whether more pivots may follow. `on_swap(i, j)` hears of each exchange of columns.
    template <class OnSwap>
    bool take_block(const OnSwap& on_swap) {
        const Index n = G_.rows, top = count_;
        if (top) update_rest(G_.some_rows(top - block, block));
        while (count_ < std::min(n, top + block)) {
            const Index j = count_, pivot = next_pivot(columns_, j, n);
            if (pivot < 0) return false;
            if (pivot != j) {
                swap(j, pivot);
                on_swap(j, pivot);
            }
            const Block<S> rest = G_.columns_from(round_down(j, lanes<S>));
            const double root = std::sqrt(std::exchange(columns_[j].left, 0));
            std::fill_n(G_[j], j + 1, S{});
            multiply(rest.some_rows(j, 1), -1.0, adjoint(G_).from(j, top),
                     rest.some_rows(top, j - top));
            scale(rest[j], 1 / root, rest.columns);
            std::fill(rest[j], G_[j] + j, S{});
            G_[j][j] = root;
            for (Index c = j + 1; c < n; ++c) columns_[c].left -= abs2(G_[j][c]);
            ++count_;
        }
        return count_ < n;
    }

    // Returns -1 if all from `first` on are null, or if the best may be one that is not resolved.
    static Index next_pivot(const Column* columns, Index first, Index n) {
        for (double Column::* const noise : {&Column::doubt, &Column::null}) {
            Index best = -1;
            double highest = 1;
            for (Index c = first; c < n; ++c) {
                const double bound = std::max(columns[c].left, columns[c].floor);
                if (!(bound > highest * columns[c].*noise)) continue;
                highest = bound / columns[c].*noise;
                best = c;
            }
            if (best >= 0) return columns[best].left > columns[best].floor ? best : -1;
        }
        return -1;
    }

private:
    static constexpr Index block = 32;

    void swap(Index j, Index p) const {
        std::swap(columns_[j], columns_[p]);
        for (Index i = 0; i < j; ++i) std::swap(G_[i][j], G_[i][p]);
        for (Index c = j + 1; c < p; ++c) G_[j][c] = conj(std::exchange(G_[c][p], conj(G_[j][c])));
        G_[j][p] = conj(G_[j][p]);
        for (Index c = p + 1; c < G_.rows; ++c) std::swap(G_[j][c], G_[p][c]);
    }

    void update_rest(Block<S> rows) const {
        constexpr Index height = 16;
        const Index n = G_.rows, bands = ceil_divide(n - count_, height);
        const Chunks tasks(bands, height * block * (n - count_) / 2);
        for_each_task(threads_, tasks.count, [&](Index task) {
            for (Index top = count_ + task * height; top < n; top += tasks.count * height) {
                multiply(G_.some_rows(top, std::min(height, n - top)).columns_from(top), -1.0,
                         adjoint(rows).from(top, 0), rows.columns_from(top));
            }
        });
    }

    Block<S> G_;
    Column* columns_;
    int threads_;
    Index count_ = 0;
};

// Fills G's upper triangle with the Gram matrix of the columns that have these tails.
template <class S>
void gram_of_tails(Block<S> tails, Block<S> G, int threads) {
    constexpr Index height = 24;
    const Index n = tails.rows;
    const Chunks tasks(ceil_divide(n, height), height * n * tails.columns / 2);
    for_each_task(threads, tasks.count, [&](Index task) {
        for (Index top = task * height; top < n; top += tasks.count * height) {
            const Block<S> band = G.some_rows(top, std::min(height, n - top)).columns_from(top);
            band.clear();
            dots(band, 1.0, tails.some_rows(top, band.rows), tails.some_rows(top, n - top));
        }
    });
}

// `T[:, order] = Q R`, in the caller's units, for as many rows of R as there are pivots.
template <class S>
class Pivots {
public:
    // G is `Tᴴ T`, in its upper triangle. It must outlive this, and is overwritten.
    Pivots(Block<S> G, const Limits& limits)
        : n(G.rows), R(G), V(n, n, Fill::nothing), columns(n), limits_(limits) {
        largest = find_noise(G, limits, columns.data());
    }

    void from_gram(int threads) {
        PivotedCholesky<S> steps(R, columns.data(), threads);
        for (bool goes_on = true; goes_on;) {
            goes_on = steps.take_block([](Index, Index) {});
            goes_on = judge(steps.count(), threads) && goes_on;
        }
        for (Index j = count; j < n; ++j) {
            if (columns[j].left <= limits_.gram_resolution * columns[j].square) columns[j].left = 0;
        }
        finish();
    }

    // `Q.V` holds the columns of a factor of T as tails, and ends with the reflectors on top.
    void from_factor(Reflectors<S> Q, int threads) {
        const Index length = Q.V.columns;
        do {
            // The Gram matrix of the rest takes the rows of R that are still free.
            const Index first = count;
            const Block<S> G = R.some_rows(first, n - first).some_columns(0, n - first);
            if (first) gram_of_tails(Q.V.some_rows(first, n - first), G, threads);
            for (Index j = first; j < n; ++j)
                columns[j].floor = limits_.round_resolution * columns[j].left;
            PivotedCholesky<S> steps(G, &columns[first], threads);
            const auto swap = [&](Index i, Index j) {
                for (Index r = 0; r < first; ++r) std::swap(R[r][first + i], R[r][first + j]);
                S *a = Q.V[first + i], *b = Q.V[first + j];
                for (Index t = 0; t < length; ++t) std::swap(a[t], b[t]);
            };
            while (steps.take_block(swap)) {
            }
            const Index next = first + steps.count();
            const Block<S> heads = R.some_rows(first, next - first);
            heads.clear();
            Q.some(first, heads.rows).factorise(heads.columns_from(first), threads);
            Q.some(first, heads.rows)
                .apply_adjoint(heads.columns_from(next), Q.V.some_rows(next, n - next), threads);
            for (Index j = next; j < n; ++j) {
                columns[j].left = squared_norm(Q.V[j], length);
                columns[j].floor = 0;
            }
            if (!judge(next, threads) || next == first) break;
        } while (PivotedCholesky<S>::next_pivot(columns.data(), count, n) >= 0);
        finish();
    }

    // The squared norm of pivot k's direction, with each entry times the root of `weight(column)`.
    template <class Weight>
    double weigh(Index k, const Weight& weight) const {
        double sum = 0;
        for (Index i = 0; i <= k; ++i) sum += weight(columns[i]) * abs2(V[k][i]);
        return sum;
    }

    // `Pivots.strengths`.
    double strength(Index k) const {
        return 1 / (largest * std::sqrt(weigh(k, [](const Column& c) { return c.square; })));
    }

    // A bound on the smallest singular value with unit columns, over the largest.
    double weakest() const {
        double found = count ? strength(count - 1) : 0;
        for (Index j = count; j < n; ++j) {
            const double left = std::max(0.0, columns[j].left);
            found = std::min(found, left > 0 ? std::sqrt(left / columns[j].square) / largest : 0);
        }
        return found;
    }

    // What the first `rank` pivots leave of column j's squares.
    double left_of(Index j, Index rank) const {
        double sum = j < count ? 0 : columns[j].left;
        for (Index i = rank; i < std::min(count, j + 1); ++i) sum += abs2(R[i][j]);
        return sum;
    }

    const Index n;
    Block<S> R;
    KeptMatrix<S> V;  // `R⁻ᴴ`
    KeptBuffer<Column> columns;
    Index count = 0, sure = 0, most = 0;
    double largest = 0;

private:
    // Judges the directions of the pivots up to `next`. Returns false once one is null.
    bool judge(Index next, int threads) {
        invert_adjoint(R, V, count, next, threads);
        count = next;
        while (most < count && weigh(most, [](const Column& c) { return c.null; }) < 1) ++most;
        return most == count;
    }

    // `RankRule.counts`.
    void finish() {
        while (sure < most && weigh(sure, [](const Column& c) { return c.doubt; }) < 1) ++sure;
        if (limits_.has_cutoff || limits_.has_residual || limits_.is_penalised) return;
        if (most == n) {
            sure = limits_.is_wide ? sure : n;
            return;
        }
        Index above = 0;
        while (above < most && strength(above) > limits_.level) ++above;
        most = above;
        sure = std::min(sure, most);
    }

    const Limits& limits_;
};

// The kernel behind `_cholesky` in `_numerics/pivoting.py`.
template <class S>
Index pivot_as(const Pivot& call, int threads) {
    const Index n = call.G.rows;
    const Matrix<S> G(n, n, Fill::nothing);
    const Buffer<Column> columns(n);
    pack(call.G, G);
    for (Index j = 0; j < n; ++j) {
        const double square = real(G[j][j]), doubt = entry(call.doubt, j, 0),
                     null = entry(call.null, j, 0);
        columns[j] = {j, square, 1, doubt * doubt, null * null, square, call.resolution * square};
    }
    PivotedCholesky<S> steps(G, columns.data(), threads);
    while (steps.take_block([](Index, Index) {})) {
    }
    unpack(G, call.rows.some_rows(0, steps.count()));
    for (Index j = 0; j < n; ++j) call.order[j] = columns[j].place;
    return steps.count();
}

inline Index pivot(const Pivot& call, int threads) {
    return is_complex_type(call.G.type) ? pivot_as<Complex<double>>(call, threads)
                                        : pivot_as<double>(call, threads);
}

}  // namespace hpscd::HPSCD_ISA
