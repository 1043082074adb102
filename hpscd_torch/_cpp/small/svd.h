// Singular values of a square matrix, and products with its singular vectors.
//
// The matrix is reduced to bidiagonal form, on which implicit QR steps run (Golub and Van Loan,
// Matrix Computations, section 8.6). The rotations are only recorded, since replaying them on a
// few targets is far quicker than forming the vectors. Values are accurate to a few eps times the
// largest.
#pragma once

#include <cmath>

#include "householder.h"

namespace hpscd::HPSCD_ISA {

struct Rotation {
    double c, s;
    Index row;  // It turns this row and the next.
};

// About a quarter of them are used. Pages that are never touched cost nothing.
constexpr Index most_rotations(Index n) { return 4 * n * n + 64; }

// The left or the right singular vectors, as reflectors, then phases, then rotations.
template <class S>
class SingularVectors {
public:
    // With `n = 0` it records nothing.
    explicit SingularVectors(Index n)
        : n_(n), reflectors_(n, n), phases_(n), taus_(n), rotations_(n ? most_rotations(n) : 0) {}

    // Reflector j is `I - tau uᴴ u`, for a row u that is zero before place j.
    template <class Entry>
    void record(Index j, double tau, const Entry& u) const {
        if (!n_) return;
        taus_[j] = tau;
        for (Index i = j; i < n_; ++i) reflectors_[j][i] = u(i);
    }
    void record(Index j, S phase) const {
        if (n_) phases_[j] = phase;
    }
    Rotation record(Rotation rotation) {
        if (n_) rotations_[recorded_++] = rotation;
        return rotation;
    }

    // Z has a column for each target.
    void multiply(Block<S> Z) const {
        for (Index r = recorded_ - 1; r >= 0; --r) turn(rotations_[r], 1, Z.reals());
        for (Index j = 0; j < n_; ++j) scale(Z[j], phases_[j], Z.columns);
        for (Index j = n_ - 1; j >= 0; --j) reflect(j, Z);
    }

    void multiply_adjoint(Block<S> Z) const {
        for (Index j = 0; j < n_; ++j) reflect(j, Z);
        for (Index j = 0; j < n_; ++j) scale(Z[j], conj(phases_[j]), Z.columns);
        for (Index r = 0; r < recorded_; ++r) turn(rotations_[r], -1, Z.reals());
    }

private:
    void reflect(Index j, Block<S> Z) const {
        const Block<S> rest = Z.some_rows(j, n_ - j),
                       u = reflectors_.some_rows(j, 1).columns_from(j);
        const Matrix<S> along(1, Z.columns);
        HPSCD_ISA::multiply(along, -taus_[j], as_is(u), rest);
        for (Index i = 0; i < rest.rows; ++i)
            add_multiple(rest[i], conj(u[0][i]), along[0], Z.columns);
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

    Index n_, recorded_ = 0;
    KeptMatrix<S> reflectors_;
    KeptBuffer<S> phases_;
    KeptBuffer<double> taus_;
    KeptBuffer<Rotation> rotations_;
};

template <class S>
class Svd {
public:
    Svd(Index n, bool wants_vectors)
        : left(wants_vectors ? n : 0),
          right(wants_vectors ? n : 0),
          n_(n),
          work_(n, n, Fill::nothing),
          diagonal_(n),
          upper_(n),
          order_(n) {}

    // The caller fills it before `decompose`, which returns whether it converged.
    Block<S> matrix() const { return work_; }

    bool decompose(int threads) {
        bidiagonalise(threads);
        if (!diagonalise()) return false;
        for (Index i = 0; i < n_; ++i) order_[i] = i;
        for (Index i = 1; i < n_; ++i) {  // They come nearly sorted.
            for (Index j = i; j > 0 && value(j) > value(j - 1); --j)
                std::swap(order_[j], order_[j - 1]);
        }
        return true;
    }

    // The values are in falling order, and `place` is that of their vectors.
    double value(Index i) const { return unit_ * std::abs(diagonal_[order_[i]]); }
    Index place(Index i) const { return order_[i]; }

    // Divides Z's rows by the `rank` largest values, and clears the other rows.
    void divide(Block<S> Z, Index rank) const {
        for (Index i = 0; i < n_; ++i)
            scale(Z[place(i)], i < rank ? 1 / (unit_ * diagonal_[place(i)]) : 0.0, Z.columns);
    }

    SingularVectors<S> left, right;

private:
    // Takes `(f, g)` to `(r, 0)`. The entries are scaled to at most 1, so squares cannot overflow.
    static Rotation rotation(double f, double g, double& r, Index row) {
        const double square = f * f + g * g;
        r = std::sqrt(square);
        if (square < std::numeric_limits<double>::min() / eps) return {1, 0, row};
        return {f / r, g / r, row};
    }

    // The phases make the bidiagonal matrix real.
    void bidiagonalise(int threads) {
        // The rest of the matrix changes by `v w + t u`, for the left reflector's column v and the
        // right one's row u.
        const Matrix<S> columns(2, n_), rows(2, n_), products(1, n_);
        S *v = columns[0], *w = rows[0], *u = rows[1];
        for (Index i = 1; i < n_; ++i) v[i] = work_[i][0];
        multiply(products, 1.0, adjoint(work_).from(0, 1), work_.some_rows(1, n_ - 1));
        S column_phase = 1;
        right.record(0, 0.0, [](Index) { return S{}; });
        for (Index j = 0; j < n_; ++j) {
            // Here v is column j below the diagonal, and `products` is vᴴ times the matrix.
            S* row = work_[j];
            const Reflector<S> down(row[j], squared_norm(v, n_));
            const S row_phase = phase(down.beta) * column_phase;
            diagonal_[j] = magnitude(down.beta);
            scale(v, down.factor, n_);
            left.record(j, down.tau, [&](Index i) { return i == j ? S(1) : conj(v[i]); });
            left.record(j, row_phase);
            right.record(j, column_phase);
            if (j + 1 == n_) break;
            w[j] = u[j] = u[j + 1] = 0;
            for (Index c = j + 1; c < n_; ++c) {
                w[c] = down.tau * (row[c] + conj(down.factor) * products[0][c]);
                row[c] -= w[c];
            }
            for (Index c = j + 2; c < n_; ++c) u[c] = row[c];
            const Reflector<S> across(row[j + 1], squared_norm(u, n_));
            column_phase = conj(phase(across.beta)) * row_phase;
            upper_[j] = magnitude(across.beta);
            scale(u, across.factor, n_);
            u[j + 1] = 1;
            right.record(j + 1, across.tau, [&](Index i) { return u[i]; });
            update_rest(j + 1, across.tau, columns, rows, products, threads);
        }
    }

    // The row gains multiples of w and u, and then adds to the sums with its `weight`.
    struct Change {
        S* row;
        S along_w, along_u, weight;
    };

    // A few rows together share the loads of w, u and the sums.
    template <int Rows>
    static void change_rows(const Change* changes, Block<S> factors, S* sums) {
        Change own[Rows];
        for (int i = 0; i < Rows; ++i) own[i] = changes[i];
        for (Index c = 0; c < factors.columns; c += lanes<S>) {
            const Vector<S> w = load(factors[0] + c), u = load(factors[1] + c);
            Vector<S> sum = load(sums + c);
            HPSCD_UNROLL
            for (int i = 0; i < Rows; ++i) {
                const Vector<S> updated =
                    plus(plus(load(own[i].row + c), own[i].along_w, w), own[i].along_u, u);
                store(own[i].row + c, updated);
                sum = plus(sum, own[i].weight, updated);
            }
            store(sums + c, sum);
        }
    }

    // Applies both reflectors to the rows from `first` on, and while a few rows are in cache finds
    // their part of the next column and of its products.
    void update_rest(Index first, double tau, Block<S> columns, Block<S> whole_rows,
                     Block<S> products, int threads) const {
        constexpr Index height = 8;
        const Index start = round_down(first, lanes<S>);
        const Block<S> factors = whole_rows.columns_from(start), u = factors.some_rows(1, 1);
        const S overlap = dot(factors[0], factors[1], factors.columns);
        S *v = columns[0], *conjugate_t = columns[1];
        const Chunks chunks(n_ - first, read_cost * parts<S> * factors.columns, height, 8);
        products.clear();
        sum_over_chunks(
            threads, chunks.count, 1, products.columns_from(start).reals(),
            [&](Index i, Index, Block<double> own) {
                S* const sums = reinterpret_cast<S*>(own.data);
                const Index stop = first + chunks.start(i) + chunks.size(i);
                for (Index top = first + chunks.start(i); top < stop; top += height) {
                    const Block<S> rows =
                        work_.some_rows(top, std::min(height, stop - top)).columns_from(start);
                    for (Index r = top; r < top + rows.rows; ++r)
                        conjugate_t[r] = -tau * conj(overlap * v[r]);
                    dots(columns.some_rows(1, 1).columns_from(top), tau, u, rows);
                    Change changes[height];
                    for (Index r = top; r < top + rows.rows; ++r) {
                        const S along_w = v[r], along_u = conj(conjugate_t[r]);
                        v[r] = r > first
                                   ? work_[r][first] - along_w * whole_rows[0][first] - along_u
                                   : S{};
                        changes[r - top] = {rows[r - top], -along_w, -along_u, conj(v[r])};
                    }
                    constexpr int together = 4 / parts<S>;
                    Index done = 0;
                    for (; done + together <= rows.rows; done += together)
                        change_rows<together>(changes + done, factors, sums);
                    for (; done < rows.rows; ++done) change_rows<1>(changes + done, factors, sums);
                }
            });
    }

    // It goes by the neighbours, so that the small values of a graded matrix keep their digits.
    bool is_negligible(Index i) const {
        const double beside = std::abs(diagonal_[i]) + std::abs(diagonal_[i + 1]);
        return std::abs(upper_[i]) <= eps / 2 * std::max(beside, eps * eps);
    }

    bool diagonalise() {
        double *d = diagonal_.data(), *e = upper_.data();
        for (Index i = 0; i < n_; ++i)
            unit_ = std::max({unit_, std::abs(d[i]), i ? std::abs(e[i - 1]) : 0.0});
        if (!(unit_ > 0)) return unit_ == 0;
        for (Index i = 0; i < n_; ++i) d[i] /= unit_;
        for (Index i = 0; i + 1 < n_; ++i) e[i] /= unit_;
        for (Index last = n_ - 1, steps = 0; last > 0;) {
            Index first = last;
            double smallest = std::abs(d[last]);
            for (; first > 0 && !is_negligible(first - 1); --first)
                smallest = std::min(smallest, std::abs(d[first - 1]));
            if (first == last) {
                if (--last % 64 == 63) poll();
                continue;
            }
            steps += last - first;
            if (steps > most_rotations(n_)) return false;
            if (first > 0) e[first - 1] = 0;
            smallest <= eps* std::abs(d[first]) ? unshifted_step(first, last)
                                                : shifted_step(first, last);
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
            const Rotation across = right.record(rotation(f, g, r, i));
            if (i > first) e[i - 1] = r;
            f = across.c * d[i] + across.s * e[i];
            const double above = across.c * e[i] - across.s * d[i], below = across.c * d[i + 1];
            const Rotation down = left.record(rotation(f, across.s * d[i + 1], d[i], i));
            f = down.c * above + down.s * below;
            d[i + 1] = down.c * below - down.s * above;
            if (i + 1 < last) {
                g = down.s * e[i + 1];
                e[i + 1] *= down.c;
            }
        }
        e[last - 1] = f;
    }

    // It moves a zero on the diagonal to the end (Demmel and Kahan, 1990).
    void unshifted_step(Index first, Index last) {
        double *d = diagonal_.data(), *e = upper_.data();
        Rotation across{1, 0, 0}, down{1, 0, 0};
        double r = 0;
        for (Index i = first; i < last; ++i) {
            across = right.record(rotation(d[i] * across.c, e[i], r, i));
            if (i > first) e[i - 1] = down.s * r;
            down = left.record(rotation(down.c * r, d[i + 1] * across.s, d[i], i));
        }
        const double rest = d[last] * across.c;
        d[last] = rest * down.c;
        e[last - 1] = rest * down.s;
    }

    static constexpr double eps = std::numeric_limits<double>::epsilon();

    Index n_;
    KeptMatrix<S> work_;
    KeptBuffer<double> diagonal_, upper_;
    KeptBuffer<Index> order_;
    double unit_ = 0;
};

}  // namespace hpscd::HPSCD_ISA
