// `[T; √ridge I] = Q R`, by panels of rows whose triangles are merged as a tree (TSQR: Demmel et
// al., 2012). Its sums are short, so unlike LAPACK's they invent no direction in a long matrix.
#pragma once

#include "householder.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Reduction {
public:
    // Unless it `keeps` Q, which is as large as T, only the first call of `reduce` may be made.
    Reduction(Index rows, Index columns, double ridge, bool keeps)
        : n_(columns),
          height_(std::min<Index>(rows, n_ > 32 ? 192 : 256)),
          // Merging a triangle costs as much as n rows.
          chunks_(rows, n_ * (read_cost + 2 * n_), height_, rows / (4 * n_)),
          panels_(ceil_divide(rows, height_)),
          keeps_(keeps),
          triangles_(chunks_.count * n_, n_),
          kept_panels_(keeps ? panels_ * n_ : 0, height_, Fill::nothing),
          taus_(keeps ? panels_ + chunks_.count : 0, n_) {
        for (Index j = 0; j < n_; ++j) triangles_[j][j] = std::sqrt(ridge);
    }

    Block<S> R() const { return triangle(0); }

    // Fills C with `Qᴴ B`, and adds the squared norms of what Q does not reach to `outside`. The
    // first call factorises T on the way.
    void reduce(const View& T, const View& B, Block<S> C, double* outside, int threads) {
        const Index k = B.columns;
        const Matrix<S> others((chunks_.count - 1) * n_, k);
        const Matrix<double> rests(chunks_.count, k);
        const auto heads = [&](Index i) { return i ? others.some_rows((i - 1) * n_, n_) : C; };
        const auto absorb = [&](Reflectors<S> Q, const View& targets, Index i, int own) {
            if (!is_factorised_) Q.factorise(triangle(i), own);
            for_each_block(own, k, Q.V.rows * Q.V.columns, [&](Index left, Index count) {
                const Matrix<S> tails(count, targets.rows, Fill::nothing);
                pack(targets.some_columns(left, count).adjoint(), tails);
                Q.apply_adjoint(heads(i).columns_from(left), tails, 1);
                for (Index c = 0; c < count; ++c)
                    rests[i][left + c] += squared_norm(tails[c], tails.columns);
            });
        };
        for_each_task(threads, chunks_.count, [&](Index i) {
            const Matrix<S> room(keeps_ ? 0 : n_, height_, Fill::nothing);
            const Buffer<double> taus(n_);
            for (Index top = chunks_.start(i); top < stop(i); top += height_) {
                const Index rows = std::min(height_, stop(i) - top);
                const Reflectors<S> Q =
                    keeps_ ? of_panel(top, rows)
                           : Reflectors<S>{room.some_columns(0, rows), taus.data()};
                if (!is_factorised_) pack(T.some_rows(top, rows).adjoint(), Q.V);
                absorb(Q, B.some_rows(top, rows), i, threads_within(chunks_.count, threads));
            }
        });
        for (Index left = chunks_.count; left > 1; left -= left / 2) {
            for_each_task(threads, left / 2, [&](Index i) {
                const Index other = left - 1 - i;
                const Buffer<double> taus(n_);
                const Reflectors<S> Q{triangle(other), keeps_ ? of_merge(other).taus : taus.data()};
                if (!is_factorised_) take_adjoint(Q.V);
                absorb(Q, heads(other).view(), i, threads_within(left / 2, threads));
            });
        }
        for (Index i = 0; i < rests.rows; ++i) {
            for (Index c = 0; c < k; ++c) outside[c] += rests[i][c];
        }
        is_factorised_ = true;
    }

    // Writes T's rows of `Q C` to `out`. C is overwritten.
    void expand(Block<S> C, const View& out, int threads) const {
        const Index k = C.columns;
        const Matrix<S> others((chunks_.count - 1) * n_, k);
        const auto heads = [&](Index i) { return i ? others.some_rows((i - 1) * n_, n_) : C; };
        const auto emit = [&](Reflectors<S> Q, Index i, const View& to, int own) {
            for_each_block(own, k, Q.V.rows * Q.V.columns, [&](Index left, Index count) {
                const Matrix<S> tails(count, to.rows);
                Q.apply(heads(i).columns_from(left), tails, 1);
                unpack(tails, to.some_columns(left, count).adjoint());
            });
        };
        // The merges are undone from the last to the first.
        for (Index span = round_up_to_power(chunks_.count) / 2; span > 0; span /= 2) {
            const Index left = ceil_divide(chunks_.count, span);
            for_each_task(threads, left / 2, [&](Index i) {
                const Index other = left - 1 - i;
                emit(of_merge(other), i, heads(other).view(), threads_within(left / 2, threads));
            });
        }
        for_each_task(threads, chunks_.count, [&](Index i) {
            for (Index top = round_down(stop(i) - 1, height_); top >= chunks_.start(i);
                 top -= height_) {
                const Index rows = std::min(height_, stop(i) - top);
                emit(of_panel(top, rows), i, out.some_rows(top, rows),
                     threads_within(chunks_.count, threads));
            }
        });
    }

private:
    static Index round_up_to_power(Index count) {
        Index power = 1;
        while (power < count) power *= 2;
        return power;
    }

    static int threads_within(Index tasks, int threads) { return tasks > 1 ? 1 : threads; }

    static void take_adjoint(Block<S> R) {
        for (Index i = 0; i < R.rows; ++i) {
            for (Index j = i + 1; j < R.rows; ++j) R[j][i] = conj(std::exchange(R[i][j], S{}));
        }
    }

    Index stop(Index chunk) const { return chunks_.start(chunk) + chunks_.size(chunk); }
    Block<S> triangle(Index chunk) const { return triangles_.some_rows(chunk * n_, n_); }

    Reflectors<S> of_panel(Index top, Index rows) const {
        const Index first = top / height_ * n_;
        return {kept_panels_.some_rows(first, n_).some_columns(0, rows), &taus_[first]};
    }
    // A triangle that has been merged holds the reflectors that did so.
    Reflectors<S> of_merge(Index chunk) const {
        return {triangle(chunk), &taus_[(panels_ + chunk) * n_]};
    }

    Index n_, height_;
    Chunks chunks_;
    Index panels_;
    bool keeps_, is_factorised_ = false;
    KeptMatrix<S> triangles_, kept_panels_;
    KeptBuffer<double> taus_;
};

}  // namespace hpscd::HPSCD_ISA
