// One system's factor: Cholesky's if the rank is clearly full, and otherwise the pivoted one.
#pragma once

#include "../core/outliers.h"
#include "pivoted.h"
#include "stiffness.h"
#include "targets.h"

namespace hpscd::HPSCD_ISA {

// NOLINTBEGIN(misc-no-recursion): a system with scaled rows is not scaled again
template <class S>
class Factor {
public:
    Factor(const System& system, const Limits& limits)
        : limits_(limits),
          n_(system.T.columns),
          carried_(carried_targets(system)),
          sums_(n_ + 1, n_ + carried_, Fill::nothing) {}

    // Factorises and solves. Returns the rank, or `declined`.
    Index solve_first(const System& system, const Wishes& wishes, int threads) {
        const Block<S> G = sums_.some_rows(0, n_).some_columns(0, n_);
        clear_in_parallel<S>(sums_, threads);
        if constexpr (!is_complex<S>) {
            if (system.rows) system.rows->gram(carried_, sums_, threads);
        }
        if (!system.rows)
            gram_in_double({system.T, carried_ ? system.B : View{}, View{}}, sums_, threads);
        const View products = sums_.view().some_columns(n_, carried_).transposed();
        const Matrix<double> facts(1, Fact::count + n_);
        for (Index j = 0; j < n_; ++j) {
            total_ += real(G[j][j]);
            const double square = real(G[j][j] += system.ridge);
            if (!is_in_range(square, system.T.some_columns(j, 1), limits_)) return declined;
            if (wishes.facts.columns) facts[0][Fact::count + j] = std::sqrt(square);
        }
        if (wishes.spectrum.columns && !limits_.has_cutoff) return declined;
        Index rank = solve_if_clear(system, G, products, wishes, facts[0], threads);
        const bool is_doubtful = rank == declined || has_far_target(system);
        if (const Index apart =
                is_doubtful ? solve_apart(system, G, wishes, facts[0], threads) : not_apart;
            apart != not_apart) {
            inverse_.reset();
            rank = apart;
        } else if (rank == declined && limits_.may_pivot)
            rank = solve_pivoted(system, G, products, wishes, facts[0], threads);
        unpack(facts, wishes.facts.transposed());
        return rank;
    }

    // Solves for other targets, or the adjoint system. The rank stays unless it is wished anew.
    Index solve_again(const System& system, const Wishes& wishes, int threads) {
        if (inverse_)
            return solve_targets(system, View{}, *inverse_, limits_, threads) ? inverse_->rank()
                                                                              : declined;
        const bool is_solved = pivoted_ && pivoted_->solve(system, View{}, wishes, threads);
        return is_solved ? pivoted_->truncated().rank() : declined;
    }

    // The inverse of the Gram matrix, if the rank was clear.
    const Inverse<S>* inverse() const { return inverse_ ? &*inverse_ : nullptr; }

    bool has_least_norm() const { return !pivoted_ || pivoted_->truncated().in_units(); }

    // Whether `solve_first` took other factors than this one, which then cannot solve again.
    bool is_spent() const { return !inverse_ && !pivoted_; }

private:
    // The targets' products come with the Gram matrix while they fit the cache, or take less memory
    // than it or the targets do.
    static Index carried_targets(const System& system) {
        constexpr Index most_elements = Index{1} << 17;
        const Index k = system.B.columns;
        const Index n = system.T.columns, m = system.T.rows;
        const bool is_slight = k <= n || (m >= 4 * n && m >= 2 * product_depth);
        return system.is_tall && ((n + 1) * k <= most_elements || is_slight) ? k : 0;
    }

    // Whether a target's squares may be far beyond those of its usual entries. Three are read.
    bool has_far_target(const System& system) const {
        if (!system.rows || !carried_) return system.rows && system.rows->is_centred;
        const Rows& rows = *system.rows;
        const Index m = system.B.rows;
        const Matrix<double> entries(4, carried_);
        View some = rows.raw_Y.some_rows(0, 3);
        some.down *= (m - 1) / 2;
        pack(some, entries);
        if (rows.is_centred) pack(rows.raw_Y.some_rows(rows.sample().near(), 1), entries[3], 0);
        for (Index c = 0; c < carried_; ++c) {
            const double mean = real(sums_[n_][n_ + c]) / static_cast<double>(m);
            for (Index i = 0; i < 3; ++i) {
                const double root = rows.roots ? rows.roots[i * ((m - 1) / 2)] : 1;
                const double far = limits_.far_target * root * (entries[i][c] - entries[3][c]);
                if (far != 0 && mean > far * far) return true;
            }
        }
        return false;
    }

    Index solve_apart(const System& system, Block<S> G, const Wishes& wishes, double* facts,
                      int threads) const {
        if (!system.rows || limits_.has_cutoff || !limits_.has_residual) return not_apart;
        const Matrix<double> columns(2, n_);
        for (Index j = 0; j < n_; ++j) columns[0][j] = std::max(0.0, real(G[j][j]) - system.ridge);
        if (!system.rows->has_outliers(columns[0], columns[1])) return not_apart;
        return Outliers(*system.rows, columns[1], limits_)
            .solve(system, wishes.decided, facts, threads);
    }

    Index solve_if_clear(const System& system, Block<S> G, const View& products,
                         const Wishes& wishes, double* facts, int threads) {
        if (wishes.spectrum.columns) return declined;
        Inverse<S>& inverse = inverse_.emplace(n_, limits_);
        if (!inverse.prove(G, wishes, threads) ||
            (wishes.decided >= 0 && wishes.decided != inverse.rank()) ||
            !solve_targets(system, products, inverse, limits_, threads)) {
            inverse_.reset();
            return declined;
        }
        facts[Fact::condition] = inverse.condition;
        facts[Fact::is_stable] = inverse.needs_refinement();
        return inverse.rank();
    }

    Index solve_pivoted(const System& system, Block<S> G, const View& products,
                        const Wishes& wishes, double* facts, int threads) {
        // Pivoting works in G's padding too, where the first targets' products lie.
        const Matrix<S> moved(carried_, n_ + 1, Fill::nothing);
        pack(products, moved);
        for (Index j = 0; j < n_; ++j) std::fill(G[j] + n_, G[j] + round_up(n_, lanes<S>), S{});
        Pivoted<S>& pivoted = pivoted_.emplace(system, G, limits_, wishes.keeps);
        if (!pivoted.solve(system, moved.view(), wishes, threads)) return declined;
        const Index rank = pivoted.truncated().rank();
        if (limits_.has_cutoff && !wishes.facts.columns) return rank;
        const auto found = pivoted.truncated().findings();
        facts[Fact::condition] = found.condition;
        facts[Fact::gap] = limits_.has_cutoff ? pivoted.truncated().cutoff_gap : found.gap;
        facts[Fact::spread] = limits_.has_cutoff ? 1 : found.spread;
        facts[Fact::rejected] = pivoted.rejected;
        facts[Fact::is_stable] = facts[Fact::by_qr] = !limits_.gram_resolves;
        const bool is_certain =
            pivoted.pivots().sure == n_ && found.condition <= limits_.stiffness_shows;
        if (limits_.has_cutoff || is_certain) return rank;

        // What follows leaves to Python each matrix whose stiff rows may matter.
        if (limits_.is_wide) return has_stiff_columns<S>(system.T, limits_) ? declined : rank;
        if (!limits_.has_residual && !limits_.is_penalised &&
            !(system.rows && system.rows->is_centred)) {
            const Index regular =
                solve_equilibrated(system, wishes, rank, pivoted.pivots().weakest(), threads);
            if (regular) pivoted_.reset();
            if (regular) return regular;
        }
        const double cap = find_cap<S>(system.T, total_, limits_);
        const bool may_trust_light_rows =
            cap > 0 && pivoted.pivots().sure <=
                           count_healthy<S>(system.T, system.ridge, cap, limits_, threads);
        return may_trust_light_rows ? declined : rank;
    }

    // Scaling the rows of a regular square T changes no solution, and the rank rule does so where
    // they differ in size. Returns 0 if the unscaled solution, of `unscaled_rank`, is to stand.
    Index solve_equilibrated(const System& system, const Wishes& wishes, Index unscaled_rank,
                             double weakest, int threads) const {
        const Index k = system.B.columns;
        const Matrix<double> sizes(2, n_);
        double *norms = sizes[0], *squares = sizes[1];
        find_row_norms<S>(system.T, norms);
        double smallest = norms[0], largest = 0;
        for (Index i = 0; i < n_; ++i) {
            smallest = std::min(smallest, norms[i]);
            largest = std::max(largest, norms[i]);
        }
        // Scaling gains a direction no more than the ratio of the rows' norms.
        if (!(smallest * smallest > limits_.smallest_square) ||
            total_ <= abs2(limits_.stiff_if_square * smallest) * static_cast<double>(n_) ||
            weakest * largest < limits_.full_rank_level * smallest)
            return 0;
        const Matrix<S> T(n_, n_), B(n_, k), x(n_, k);
        pack(system.T, T);
        pack(system.B, B);
        add_column_squares(squares, T);
        for (Index i = 0; i < n_; ++i) {
            scale(T[i], 1 / norms[i], n_);
            if (system.is_tall) scale(B[i], 1 / norms[i], k);
        }
        const System scaled{T.view(), B.view(), 0, system.is_tall, x.view(), View{}};
        const Index rank = Factor(scaled, limits_).solve_first(scaled, {}, threads);
        if (rank != n_) return rank == declined ? declined : 0;
        // The estimate and the residuals would be those of the scaled system.
        if (wishes.facts.columns || system.squared_residuals.columns) return declined;
        if (system.is_tall && !fits_heavy_rows(T, B, x, norms, squares))
            return unscaled_rank == n_ ? 0 : declined;
        for (Index i = 0; i < n_; ++i) {
            if (!system.is_tall) scale(x[i], 1 / norms[i], k);
            if (!system.holds(squared_norm(x[i], k))) return declined;
        }
        unpack(x, system.x);
        return n_;
    }

    // A residual that is small beside its own row may still be far above QR's in a heavy one. T and
    // B were divided by the rows' `norms`, and `squares` are the columns' before. B is overwritten.
    bool fits_heavy_rows(Block<S> T, Block<S> B, Block<S> x, const double* norms,
                         const double* squares) const {
        multiply(B, -1.0, as_is(T), x);
        for (Index c = 0; c < B.columns; ++c) {
            double left = 0, size = 0;
            for (Index i = 0; i < n_; ++i) {
                left += abs2(norms[i]) * abs2(B[i][c]);
                size += squares[i] * abs2(x[i][c]);
            }
            if (!(left <= abs2(limits_.wide_rounding) * size)) return false;
        }
        return true;
    }

    const Limits& limits_;
    Index n_, carried_;
    KeptMatrix<S> sums_;
    double total_ = 0;  // of the squares of T's entries
    std::optional<Inverse<S>> inverse_;
    std::optional<Pivoted<S>> pivoted_;
};
// NOLINTEND(misc-no-recursion)

}  // namespace hpscd::HPSCD_ISA
