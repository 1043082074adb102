// A tall system with outliers, whose bulk clearly has full rank. `_numerics/outliers.py` explains
// the method, and takes all other cases.
#pragma once

#include "../small/inverse.h"
#include "../small/reduction.h"
#include "rows.h"

namespace hpscd::HPSCD_ISA {

// It is what `Factor` is told if the rows turn out to be no outliers.
constexpr Index not_apart = -2;

// Subtracts a multiple of `along` from a row. `terms` keeps the size of each entry's largest term,
// and what is only that term's `rounding` becomes zero.
inline void subtract_and_flush(double* row, double* terms, double factor, const double* along,
                               Index length, double rounding) {
    for (Index j = 0; j < length; j += lanes<double>) {
        const Vector<double> change = factor * load(along + j), value = load(row + j) - change;
        const Vector<double> size = change < 0 ? -change : change, before = load(terms + j);
        const Vector<double> most = size > before ? size : before;
        const auto has_cancelled = (value < 0 ? -value : value) <= rounding * most;
        store(terms + j, has_cancelled ? Vector<double>{} : most);
        store(row + j, has_cancelled ? Vector<double>{} : value);
    }
}

// Brings the largest entry that is left of the first n columns to the diagonal, and returns it.
inline double pivot_on_largest(Block<double> M, Block<double> terms, Index step, Index n,
                               const double* counts, Index* order) {
    Index row = step, column = step;
    double largest = 0;
    for (Index i = step; i < M.rows; ++i) {
        // Entries left of the step are zeros by now.
        const Index left = round_down(step, lanes<double>);
        const double own = largest_step(M[i] + left, nullptr, counts + left, n - left);
        if (own <= largest) continue;
        largest = own;
        row = i;
    }
    while (column + 1 < n && std::abs(M[row][column]) != largest) ++column;
    std::swap(order[step], order[column]);
    for (const Block<double>& both : {M, terms}) {
        std::swap_ranges(both[step], both[step] + M.columns, both[row]);
        for (Index i = 0; i < M.rows; ++i) std::swap(both[i][step], both[i][column]);
    }
    return largest;
}

// `graded`, for rows of `[X Y]` with X in units of the bulk's columns. Returns the growth.
inline double factorise_graded(Block<double> M, Index n, Index* order) {
    const Index width = M.columns;
    const double rounding =
        std::numeric_limits<double>::epsilon() * (64 + static_cast<double>(M.rows) / 4);
    const Matrix<double> terms(M.rows, width), along(1, width), counts(1, width), v(1, M.rows);
    std::fill_n(counts[0], n, 1.0);
    double growth = 1;
    for (Index j = 0; j < n; ++j) order[j] = j;
    for (Index step = 0; step < n; ++step) {
        poll();
        const double largest = pivot_on_largest(M, terms, step, n, counts[0], order);
        growth = std::max(growth, terms[step][step] / std::max(1.0, largest));
        double tail = 0;
        for (Index i = step + 1; i < M.rows; ++i) tail += abs2(v[0][i] = M[i][step] / largest);
        const Reflector<double> reflector(M[step][step] / largest, tail);
        const Index left = round_down(step, lanes<double>), length = width - left, next = step + 1;
        std::copy_n(M[step], width, along[0]);
        for (Index i = next; i < M.rows; ++i) {
            // A tail too small to square is still taken out.
            v[0][i] *= reflector.tau > 0 ? reflector.factor : phase(M[step][step]) / 2;
            if (v[0][i] != 0) add_multiple(along[0] + left, v[0][i], M[i] + left, length);
        }
        scale(along[0], reflector.tau > 0 ? reflector.tau : 2.0, width);
        add_multiple(M[step] + left, -1.0, along[0] + left, length);
        for (Index i = next; i < M.rows; ++i) {
            if (v[0][i] == 0) continue;
            subtract_and_flush(M[i] + left, terms[i] + left, v[0][i], along[0] + left, length,
                               rounding);
            M[i][step] = 0;
        }
    }
    return growth;
}

class Outliers {
public:
    // `units` are from `Rows::has_outliers`.
    Outliers(const Rows& rows, const double* units, const Limits& limits)
        : rows_(rows), limits_(limits), n_(rows.X.columns), roots_(rows.X.rows) {
        constexpr Index height = 64;
        const Index m = rows.X.rows;
        const Matrix<double> room(height, n_, Fill::nothing), scales(1, n_);
        for (Index j = 0; j < n_; ++j) scales[0][j] = 1 / units[j];
        bool is_present[std::numeric_limits<double>::max_exponent] = {};
        int highest = 0;
        for (Index top = 0; top < m; top += height) {
            const Block<double> part =
                pack(rows.raw_X.some_rows(top, std::min(height, m - top)), room);
            for (Index i = 0; i < part.rows; ++i) {
                const double size = largest_step(part[i], rows.sample().origin(), scales[0], n_);
                const double root = rows.roots ? rows.roots[top + i] : 1;
                const bool is_far = root * size > limits.stiff && std::isfinite(root * size);
                roots_[top + i] = is_far ? 1 / size : root;
                count_ += is_far;
                if (!is_far) continue;
                is_present[std::ilogb(root * size)] = true;
                highest = std::max(highest, std::ilogb(root * size));
            }
        }
        for (int power = 0, last = 0; power <= highest; ++power) {
            if (!is_present[power]) continue;
            has_gap_ |= std::ldexp(1.0, power - last) > limits.far;
            last = power;
        }
    }

    // Returns the rank, `declined` or `not_apart`. `intercepts` get those for the exact solution.
    Index solve(const System& system, Index decided, double* facts, int threads) const {
        // Beyond this many multiplications, LAPACK's blocked steps are quicker.
        constexpr double most_work = 1 << 27;
        const Index k = rows_.Y.columns, n = n_ + rows_.is_centred;
        const Rows bulk(rows_.raw_X, rows_.raw_Y, roots_.data(), rows_.is_centred, limits_,
                        threads);
        const Index carried = limits_.gram_resolves ? k : 0;
        const Matrix<double> sums(n_ + 1, n_ + carried), sizes(2, n + k);
        double *const outside = sizes[0], *const norms = sizes[1];
        bulk.gram(carried, sums, threads);
        for (Index j = 0; j < n_; ++j) {
            norms[j] = std::sqrt(sums[j][j] += system.ridge);
            if (!is_in_range(sums[j][j], bulk.X.some_columns(j, 1), limits_)) return declined;
        }
        Inverse<double> inverse(n_, limits_);
        if (!inverse.prove(sums.some_rows(0, n_).some_columns(0, n_), {}, threads) ||
            inverse.rank() != n_)
            return has_gap_ ? declined : not_apart;
        if (!has_gap_ &&
            inverse.amplification * std::sqrt(limits_.level / static_cast<double>(n_)) > 1)
            return not_apart;
        const double work = static_cast<double>(n + count_) * static_cast<double>(n * (n + k));
        if ((decided >= 0 && decided != n_) || work > most_work) return declined;

        const Matrix<double> M(n + count_, n + k), x(n, k);
        if (!carried || !bulk_by_gram(sums, inverse, M, outside))
            bulk_by_qr(bulk, system.ridge, M, outside, threads);
        if (rows_.is_centred) M[n_][n_] = norms[n_] = std::sqrt(bulk.weight);
        pack_outliers(bulk, M.some_rows(n, count_));
        const double growth = solve_graded(M, norms, x, outside);
        if (!write(system, bulk, x, outside)) return declined;
        std::copy_n(norms, n_, facts + Fact::count);
        facts[Fact::condition] = inverse.condition;
        facts[Fact::rejected] = limits_.cancelled_roundings *
                                std::numeric_limits<double>::epsilon() * growth * inverse.condition;
        facts[Fact::is_stable] = facts[Fact::by_qr] = !carried || inverse.needs_refinement();
        facts[Fact::has_outliers] = 1;
        return n_;
    }

private:
    // These two fill M's first rows with the bulk's `[R 0 C]`, and `outside` with its squared
    // residuals. The first returns false unless the sums hold all the digits of the data.
    bool bulk_by_gram(Block<double> sums, const Inverse<double>& inverse, Block<double> M,
                      double* outside) const {
        const Index k = rows_.Y.columns;
        const Matrix<double> products(k, n_, Fill::nothing), C(k, n_, Fill::nothing), left(1, k);
        inverse.whiten(
            pack(sums.view().some_rows(0, n_).some_columns(n_, k).transposed(), products), C);
        for (Index c = 0; c < k; ++c) {
            left[0][c] = sums[n_][n_ + c] - squared_norm(C[c], n_);
            if (inverse.needs_refinement() ||
                !(left[0][c] > limits_.resolved_residual * sums[n_][n_ + c]))
                return false;
        }
        std::copy_n(left[0], k, outside);
        for (Index i = 0; i < n_; ++i) std::copy(inverse.R()[i] + i, inverse.R()[i] + n_, M[i] + i);
        pack(C.view().transposed(), M[0] + M.columns - k, M.stride);
        return true;
    }

    void bulk_by_qr(const Rows& bulk, double ridge, Block<double> M, double* outside,
                    int threads) const {
        const Matrix<double> C(n_, rows_.Y.columns);
        Reduction<double> reduction(bulk.X.rows, n_, ridge, false);
        reduction.reduce(bulk.X, bulk.Y, C, outside, threads);
        pack(reduction.R().view(), M[0], M.stride);
        pack(C.view(), M[0] + M.columns - C.columns, M.stride);
    }

    // Fills x, which holds zeros, and adds the squared residuals to `outside`. Returns the growth.
    static double solve_graded(Block<double> M, const double* norms, Block<double> x,
                               double* outside) {
        const Index n = x.rows, k = x.columns;
        const Matrix<double> units(1, M.columns), z(n, k);
        for (Index j = 0; j < M.columns; ++j)
            units[0][j] = j < n ? std::ldexp(1.0, -std::ilogb(norms[j])) : 1;
        for (Index i = 0; i < M.rows; ++i) multiply_entries(M[i], M[i], units[0], M.columns);
        const Buffer<Index> order(n);
        const double growth = factorise_graded(M, n, order.data());
        pack(M.view().some_rows(0, n).some_columns(n, k), z);
        solve_upper<double>(M.some_rows(0, n).some_columns(0, n), z);
        for (Index j = 0; j < n; ++j) add_multiple(x[order[j]], units[0][order[j]], z[j], k);
        for (Index i = n; i < M.rows; ++i) {
            for (Index c = 0; c < k; ++c) outside[c] += abs2(M[i][n + c]);
        }
        return growth;
    }

    // Returns false if a residual has lost its digits, or a target's squares are out of range.
    bool write(const System& system, const Rows& bulk, Block<double> x,
               const double* outside) const {
        const Matrix<double> misses(1, x.columns);
        for (Index c = 0; c < x.columns; ++c) {
            double squares = 0, intercept = rows_.is_centred
                                                ? x[n_][c] + bulk.high(n_ + c) + bulk.low(n_ + c)
                                                : 0;
            for (Index j = 0; j < n_; ++j) {
                squares += abs2(x[j][c]);
                intercept -= (bulk.high(j) + bulk.low(j)) * x[j][c];
            }
            misses[0][c] = outside[c] - system.ridge * squares;
            if (!system.holds(squares) ||
                !(outside[c] > limits_.smallest_square && outside[c] < limits_.largest_square) ||
                (system.squared_residuals.columns &&
                 misses[0][c] < limits_.resolved_residual * outside[c]))
                return false;
            if (system.intercepts) system.intercepts[c] = intercept;
        }
        unpack(x.some_rows(0, n_), system.x);
        unpack(misses, system.squared_residuals.transposed());
        return true;
    }

    // Fills `[X 1 Y]` with what the bulk has not taken of the outliers, about its means.
    void pack_outliers(const Rows& bulk, Block<double> to) const {
        View X = bulk.X, Y = bulk.Y;
        X.roots = Y.roots = nullptr;
        for (Index i = 0, place = 0; place < count_; ++i) {
            const double root = rows_.roots ? rows_.roots[i] : 1;
            if (roots_[i] == root) continue;
            double* const row = to[place++];
            pack(X.some_rows(i, 1), row, 0);
            if (rows_.is_centred) row[n_] = 1;
            pack(Y.some_rows(i, 1), row + n_ + rows_.is_centred, 0);
            scale(row, root * std::sqrt(1 - abs2(roots_[i] / root)), to.columns);
        }
    }

    const Rows& rows_;
    const Limits& limits_;
    Index n_, count_ = 0;
    Buffer<double> roots_;  // of the weights in the bulk
    bool has_gap_ = false;
};

}  // namespace hpscd::HPSCD_ISA
