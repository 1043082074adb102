// Singular values of a square matrix, and products with its right singular vectors.
//
// The matrix is reduced to bidiagonal form, on which implicit QR steps run (Golub and Van Loan,
// Matrix Computations, section 8.6). The rotations are only recorded, since replaying them on a
// few targets is far quicker than forming the vectors. Values are accurate to a few eps times the
// largest.
#pragma once

#include <cmath>

#include "householder.h"

namespace hpscd::HPSCD_ISA {

class Svd {
public:
    Svd(Block<double> M, int threads)
        : n_(M.rows),
          threads_(threads),
          work_(n_, n_, Fill::nothing),
          diagonal_(n_),
          upper_(n_),
          taus_(n_),
          order_(n_),
          most_rotations_(4 * n_ * n_ + 64),
          rotations_(most_rotations_) {
        copy(M, work_);
        bidiagonalise();
        has_converged_ = diagonalise();
        for (Index i = 0; i < n_; ++i) order_[i] = i;
        for (Index i = 1; i < n_; ++i) {  // They come nearly sorted.
            for (Index j = i; j > 0 && value(j) > value(j - 1); --j)
                std::swap(order_[j], order_[j - 1]);
        }
    }

    bool has_converged() const { return has_converged_; }

    // In falling order.
    double value(Index i) const { return unit_ * std::abs(diagonal_[order_[i]]); }

    // With the right singular vectors over their values as the rows of V, as many as C has columns:
    // `C = G Vᵀ`.
    void whiten(Block<double> G, Block<double> C) const {
        const Matrix<double> Z(n_, G.rows), along(1, G.rows);
        pack(G.view().some_columns(0, n_).transposed(), Z);
        for (Index j = 0; j + 2 < n_; ++j) reflect(j, Z, along);
        for (Index r = 0; r < recorded_; ++r) turn(rotations_[r], -1, Z);
        for (Index c = 0; c < C.rows; ++c) {
            for (Index i = 0; i < C.columns; ++i) C[c][i] = Z[order_[i]][c] / value(i);
        }
    }

    // `X += C V`.
    void add_unwhitened(Block<double> C, Block<double> X) const {
        const Matrix<double> Z(n_, C.rows), along(1, C.rows);
        for (Index c = 0; c < C.rows; ++c) {
            for (Index i = 0; i < C.columns; ++i) Z[order_[i]][c] = C[c][i] / value(i);
        }
        for (Index r = recorded_ - 1; r >= 0; --r) turn(rotations_[r], 1, Z);
        for (Index j = n_ - 3; j >= 0; --j) reflect(j, Z, along);
        for (Index c = 0; c < C.rows; ++c) {
            for (Index j = 0; j < n_; ++j) X[c][j] += Z[j][c];
        }
    }

private:
    struct Rotation {
        double c, s;
        Index row;  // It turns this row and the next.
    };

    // Takes `(f, g)` to `(r, 0)`. The entries are scaled to at most 1, so squares cannot overflow.
    static Rotation rotation(double f, double g, double& r, Index row) {
        const double square = f * f + g * g;
        r = std::sqrt(square);
        if (square < std::numeric_limits<double>::min() / eps) return {1, 0, row};
        return {f / r, g / r, row};
    }

    void reflect(Index j, Block<double> Z, Block<double> along) const {
        const Block<double> rest = Z.some_rows(j + 1, n_ - j - 1),
                            u = work_.some_rows(j, 1).columns_from(j + 1);
        along.clear();
        multiply(along, 1.0, as_is(u), rest);
        for (Index i = 0; i < rest.rows; ++i)
            add_multiple(rest[i], -taus_[j] * u[0][i], along[0], Z.columns);
    }

    static void turn(const Rotation& by, double direction, Block<double> Z) {
        double *a = Z[by.row], *b = Z[by.row + 1];
        const double c = by.c, s = direction * by.s;
        for (Index j = 0; j < Z.columns; j += lanes<double>) {
            const Vector<double> x = load(a + j), y = load(b + j);
            store(a + j, c * x - s * y);
            store(b + j, s * x + c * y);
        }
    }

    // Leaves each right reflector's vector in its row of `work_`.
    void bidiagonalise() {
        // The rest of the matrix changes by `v wᵀ + t uᵀ`, for the left reflector v and the right
        // u.
        const Matrix<double> left(2, n_), right(2, n_), column_products(1, n_);
        double *v = left[0], *w = right[0], *u = right[1];
        for (Index i = 1; i < n_; ++i) v[i] = work_[i][0];
        multiply(column_products, 1.0, as_is(left).from(0, 1), work_.some_rows(1, n_ - 1));
        for (Index j = 0; j < n_; ++j) {
            // Here v is column j below the diagonal, and `column_products` is vᵀ times the matrix.
            double* row = work_[j];
            const Reflector down(row[j], dot(v, v, n_));
            diagonal_[j] = down.beta;
            if (j + 1 == n_) break;
            w[j] = u[j] = u[j + 1] = 0;
            for (Index c = j + 1; c < n_; ++c) {
                w[c] = down.tau * (row[c] + down.factor * column_products[0][c]);
                row[c] -= w[c];
            }
            for (Index c = j + 2; c < n_; ++c) u[c] = row[c];
            const Reflector across(row[j + 1], dot(u, u, n_));
            upper_[j] = across.beta;
            taus_[j] = across.tau;
            scale(u, across.factor, n_);
            u[j + 1] = 1;
            copy(right.some_rows(1, 1), work_.some_rows(j, 1));
            scale(v, down.factor, n_);
            update_rest(j + 1, across.tau, left, right, column_products);
        }
    }

    // Applies both reflectors to the rows from `first` on, and while a few rows are in cache finds
    // their part of the next column and of its products.
    void update_rest(Index first, double tau, Block<double> left, Block<double> right,
                     Block<double> column_products) const {
        constexpr Index height = 8;
        const Index start = round_down(first, lanes<double>);
        const Block<double> factors = right.columns_from(start), u = factors.some_rows(1, 1);
        const double overlap = dot(factors[0], factors[1], factors.columns);
        double *v = left[0], *t = left[1];
        const Chunks chunks(n_ - first, read_cost * factors.columns, height, 8);
        column_products.clear();
        sum_over_chunks(
            threads_, chunks.count, column_products.columns_from(start),
            [&](Index i, Block<double> sums) {
                const Index stop = first + chunks.start(i) + chunks.size(i);
                for (Index top = first + chunks.start(i); top < stop; top += height) {
                    const Block<double> rows =
                        work_.some_rows(top, std::min(height, stop - top)).columns_from(start);
                    for (Index r = top; r < top + rows.rows; ++r) t[r] = -tau * overlap * v[r];
                    dots(left.some_rows(1, 1).columns_from(top), tau, u, rows);
                    for (Index r = top; r < top + rows.rows; ++r) {
                        double* row = rows[r - top];
                        const double along_w = v[r], along_u = t[r];
                        const double next =
                            r > first ? work_[r][first] - along_w * right[0][first] - along_u : 0;
                        for (Index c = 0; c < rows.columns; c += lanes<double>) {
                            const Vector<double> updated = load(row + c) -
                                                           along_w * load(factors[0] + c) -
                                                           along_u * load(factors[1] + c);
                            store(row + c, updated);
                            add_to<double>(sums[0] + c, updated, next);
                        }
                        v[r] = next;
                    }
                }
            });
    }

    bool diagonalise() {
        double *d = diagonal_.data(), *e = upper_.data();
        for (Index i = 0; i < n_; ++i)
            unit_ = std::max({unit_, std::abs(d[i]), i ? std::abs(e[i - 1]) : 0.0});
        if (!(unit_ > 0)) return unit_ == 0;
        for (Index i = 0; i < n_; ++i) d[i] /= unit_;
        for (Index i = 0; i + 1 < n_; ++i) e[i] /= unit_;
        for (Index last = n_ - 1; last > 0;) {
            Index first = last;
            double smallest = std::abs(d[last]);
            for (; first > 0 && std::abs(e[first - 1]) > eps / 2; --first)
                smallest = std::min(smallest, std::abs(d[first - 1]));
            if (first == last) {
                --last;
                continue;
            }
            if (recorded_ + last - first > most_rotations_) return false;
            if (first > 0) e[first - 1] = 0;
            smallest <= eps ? unshifted_step(first, last) : shifted_step(first, last);
        }
        return true;
    }

    void shifted_step(Index first, Index last) {
        double *d = diagonal_.data(), *e = upper_.data();
        // The shift is the smaller singular value of the last two rows, as in LAPACK's bdsqr.
        const double a = std::abs(d[last - 1]), b = e[last - 1], c = std::abs(d[last]);
        const double shift =
            2 * a * c /
            (std::sqrt((a + c) * (a + c) + b * b) + std::sqrt((a - c) * (a - c) + b * b));
        double f = (d[first] - shift) * (d[first] + shift), g = d[first] * e[first], r = 0;
        for (Index i = first; i < last; ++i) {
            const Rotation right = rotations_[recorded_++] = rotation(f, g, r, i);
            if (i > first) e[i - 1] = r;
            f = right.c * d[i] + right.s * e[i];
            const double above = right.c * e[i] - right.s * d[i], below = right.c * d[i + 1];
            const Rotation left = rotation(f, right.s * d[i + 1], d[i], i);
            f = left.c * above + left.s * below;
            d[i + 1] = left.c * below - left.s * above;
            if (i + 1 < last) {
                g = left.s * e[i + 1];
                e[i + 1] *= left.c;
            }
        }
        e[last - 1] = f;
    }

    // It moves a zero on the diagonal to the end (Demmel and Kahan, 1990).
    void unshifted_step(Index first, Index last) {
        double *d = diagonal_.data(), *e = upper_.data();
        Rotation right{1, 0, 0}, left{1, 0, 0};
        double r = 0;
        for (Index i = first; i < last; ++i) {
            right = rotations_[recorded_++] = rotation(d[i] * right.c, e[i], r, i);
            if (i > first) e[i - 1] = left.s * r;
            left = rotation(left.c * r, d[i + 1] * right.s, d[i], i);
        }
        const double rest = d[last] * right.c;
        d[last] = rest * left.c;
        e[last - 1] = rest * left.s;
    }

    static constexpr double eps = std::numeric_limits<double>::epsilon();

    Index n_;
    int threads_;
    Matrix<double> work_;
    Buffer<double> diagonal_, upper_, taus_;
    Buffer<Index> order_;
    // About a quarter of them are used. Pages that are never touched cost nothing.
    Index most_rotations_, recorded_ = 0;
    Buffer<Rotation> rotations_;
    double unit_ = 0;
    bool has_converged_ = false;
};

}  // namespace hpscd::HPSCD_ISA
