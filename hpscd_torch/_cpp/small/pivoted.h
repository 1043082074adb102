// Solving a system whose rank is in doubt, through its pivoted triangle.
//
// If the Gram matrix resolves the rule, that is all it needs, and Q stands for `T R⁻¹`. Otherwise Q
// is a product of reflectors: of T itself if it is short, and else of its `Reduction` as well.
#pragma once

#include "../passes/fused.h"
#include "decision.h"
#include "reduction.h"
#include "system.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Pivoted {
public:
    // G is `Tᴴ T + ridge I`, in its upper triangle. It must outlive this, and is overwritten.
    Pivoted(const System& system, Block<S> G, const Limits& limits, bool keeps)
        : limits_(limits),
          n_(G.rows),
          pivots_(G, limits),
          tails_(limits.gram_resolves ? 0 : n_, is_short(system) ? system.T.rows : n_,
                 Fill::nothing),
          taus_(tails_.rows) {
        if (!limits.gram_resolves && !is_short(system))
            reduction_.emplace(system.T.rows, n_, system.ridge, keeps || !system.is_tall);
    }

    const Pivots<S>& pivots() const { return pivots_; }
    const Truncated<S>& truncated() const { return *truncated_; }  // NOLINT: once it has solved
    double rejected = 0;

    // The first call factorises and decides. `products` are as in `TargetSolver::solve_tall`.
    // Returns false if the targets or the solution are out of range.
    bool solve(const System& system, const View& products, const Wishes& wishes, int threads) {
        threads_ = threads;
        return system.is_tall ? solve_tall(system, products, wishes) : solve_wide(system, wishes);
    }

private:
    // Pivoting T itself stops early, which its reduction cannot. But it takes a copy.
    static bool is_short(const System& system) {
        constexpr Index aspect = 4, cached_rows = 512;
        return system.ridge == 0 &&
               system.T.rows <= std::max(aspect * system.T.columns, cached_rows);
    }

    Reflectors<S> reflectors() const { return {tails_, taus_.data()}; }

    void factorise(const View& T) {
        is_factorised_ = true;
        if (limits_.gram_resolves) return pivots_.from_gram(threads_);
        pack((reduction_ ? reduction_->R().view() : T).adjoint(), tails_);
        pivots_.from_factor(reflectors(), threads_);
    }

    // Takes the rank that no target has a say in, if that is the case.
    bool decide_without_targets(const System& system, const Wishes& wishes) {
        const Decision<S> decision(pivots_, limits_, truncated_, threads_);
        if (limits_.has_cutoff) {
            if (truncated_) return true;
            decision.take(pivots_.most);
        } else if (wishes.decided >= 0) {
            decision.take(std::min(wishes.decided, pivots_.most), wishes.in_units);
        } else if (!truncated_ && system.is_tall == limits_.is_wide) {
            decision.take(limits_.is_wide ? pivots_.most : pivots_.sure);
        }
        if (!limits_.has_cutoff || !truncated_) return true;
        return truncated_->cut_off(limits_.level, wishes.decided, wishes.spectrum, threads_);
    }

    bool do_targets_decide(const System& system, const Wishes& wishes) const {
        const bool have_a_say = !limits_.has_cutoff && system.is_tall != limits_.is_wide;
        return !truncated_ || (wishes.decides && have_a_say);
    }

    template <class Run>
    void for_each_targets(Index k, const Run& run) const {
        for_each_block(threads_, k, (n_ + tails_.columns) * (pivots_.most + read_cost), run);
    }

    bool are_in_range(const double* squares, const View& B) const {
        for (Index c = 0; c < B.columns; ++c) {
            if (!is_in_range(squares[c], B.some_columns(c, 1), limits_)) return false;
        }
        return true;
    }

    // Fills C with `Tᴴ B`, in the pivots' order, and `squares` with the targets'.
    void take_products(const System& system, const View& products, Block<S> C,
                       double* squares) const {
        const Index k = system.B.columns;
        const Matrix<S> sums(k, n_ + 1);
        if (products.rows) {
            pack(products, sums);
        } else {
            fused_pass(Pass<S>{system.T, k, {}, system.B}, sums, threads_);
        }
        for (Index c = 0; c < k; ++c) {
            for (Index j = 0; j < n_; ++j) C[j][c] = sums[c][pivots_.columns[j].place];
            squares[c] = real(sums[c][n_]);
        }
    }

    // Fills the first `most` rows of C, which holds zeros, with `Qᴴ B`.
    void reflect(const View& B, Block<S> C, double* outside) const {
        for_each_targets(B.columns, [&](Index left, Index width) {
            const Matrix<S> tails(width, B.rows, Fill::nothing);
            pack(B.some_columns(left, width).adjoint(), tails);
            reflectors().some(0, pivots_.most).apply_adjoint(C.columns_from(left), tails, 1);
            for (Index c = 0; c < width; ++c) outside[left + c] += squared_norm(tails[c], B.rows);
        });
    }

    bool solve_tall(const System& system, const View& products, const Wishes& wishes) {
        const Index k = system.B.columns;
        const bool by_gram = limits_.gram_resolves, is_first = !is_factorised_;
        const Matrix<S> C(n_, k), X(n_, k);
        const Matrix<double> sums(4, k);
        double *outside = sums[0], *squares = sums[1], *reached = sums[2], *sizes = sums[3];
        if (reduction_) reduction_->reduce(system.T, system.B, X, outside, threads_);
        if (is_first) factorise(system.T);
        if (!decide_without_targets(system, wishes)) return false;
        const Block<S> whitened = C.some_rows(0, pivots_.most);
        if (by_gram) {
            take_products(system, products, X, squares);
            for_each_targets(k, [&](Index left, Index width) {
                const Block<S> own = whitened.some_columns(left, width),
                               cross = X.some_columns(left, width);
                // Under a cut-off all columns' products count, and not the pivots' alone.
                if (limits_.has_cutoff) return truncated_->whiten(cross, own);
                copy(cross.some_rows(0, own.rows), own);
                solve_lower(adjoint(pivots_.R), own);
            });
        } else {
            reflect(reduction_ ? X.view() : system.B, C, outside);
        }
        add_column_squares(reached, whitened);
        for (Index c = 0; c < k; ++c) {
            if (by_gram) outside[c] = std::max(0.0, squares[c] - reached[c]);
            if (!by_gram) squares[c] = outside[c] + reached[c];
        }
        if (!are_in_range(squares, system.B)) return false;

        Decision<S> decision(pivots_, limits_, truncated_, threads_);
        if (!do_targets_decide(system, wishes)) {
            for_each_targets(by_gram ? 0 : k, [&](Index left, Index width) {
                truncated_->rotate(whitened.some_columns(left, width), outside + left);
            });
            decision.solve(whitened, X);
        } else {
            decision.decide_tall(whitened, outside, by_gram ? limits_.long_sum_level : 0, X);
            rejected = decision.rejected;
        }
        add_column_squares(sizes, X);
        for (Index c = 0; c < k; ++c) {
            if (!system.holds(sizes[c])) return false;
        }
        for (Index j = 0; j < n_; ++j)
            unpack(X.some_rows(j, 1), system.x.some_rows(pivots_.columns[j].place, 1));
        if (!system.squared_residuals.columns) return true;
        add_column_squares(
            outside, whitened.some_rows(truncated().size(), whitened.rows - truncated().size()));
        // A ridge's rows are in that sum, and the Gram matrix's difference may have lost its
        // digits.
        if (system.ridge > 0 || (by_gram && !are_resolved(outside, squares, X)))
            find_tall_residuals(system, X, outside);
        unpack(sums, system.squared_residuals.transposed());
        return true;
    }

    bool are_resolved(const double* residuals, const double* squares, Block<S> X) const {
        for (Index c = 0; c < X.columns; ++c) {
            double terms = squares[c];
            for (Index j = 0; j < n_; ++j) terms += pivots_.columns[j].square * abs2(X[j][c]);
            if (residuals[c] < limits_.resolved_residual * terms) return false;
        }
        return true;
    }

    // Fills P's rows with `factor` times X's columns, in the order of T's columns.
    void unsort(Block<S> X, double factor, Block<S> P) const {
        for (Index c = 0; c < X.columns; ++c) {
            for (Index j = 0; j < X.rows; ++j) P[c][pivots_.columns[j].place] = factor * X[j][c];
        }
    }

    void find_tall_residuals(const System& system, Block<S> X, double* residuals) const {
        const Matrix<S> P(X.columns, n_), sums(X.columns, n_ + 1);
        unsort(X, 1, P);
        Pass<S> pass{system.T, P.rows, P, system.B};
        pass.gradient = false;
        fused_pass(pass, sums, threads_);
        for (Index c = 0; c < P.rows; ++c) residuals[c] = real(sums[c][n_]);
    }

    bool solve_wide(const System& system, const Wishes& wishes) {
        const Index k = system.B.columns;
        const Matrix<S> Y(n_, k, Fill::nothing), C(n_, k);
        const Matrix<double> sums(3, k);
        double *residuals = sums[0], *squares = sums[1], *sizes = sums[2];
        const bool is_first = !is_factorised_;
        if (is_first && reduction_) reduction_->reduce(system.T, View{}, C, nullptr, threads_);
        if (is_first) factorise(system.T);
        for (Index j = 0; j < n_; ++j)
            pack(system.B.some_rows(pivots_.columns[j].place, 1), Y.some_rows(j, 1));
        add_column_squares(squares, Y);
        if (!are_in_range(squares, system.B)) return false;
        if (!decide_without_targets(system, wishes)) return false;
        if (do_targets_decide(system, wishes)) {
            Decision<S> decision(pivots_, limits_, truncated_, threads_);
            decision.decide_wide(Y);
            rejected = decision.rejected;
        }
        const Block<S> whitened = C.some_rows(0, truncated().size());
        for_each_targets(k, [&](Index left, Index width) {
            truncated().whiten(Y.some_columns(left, width), whitened.some_columns(left, width));
        });
        add_column_squares(sizes, whitened);
        for (Index c = 0; c < k; ++c) {
            if (!system.holds(sizes[c])) return false;
        }
        limits_.gram_resolves ? combine_columns(system, whitened) : expand(whitened, system.x);
        if (!system.squared_residuals.columns) return true;
        const Matrix<S> fit(k, n_ + 1);
        fused_pass(Pass<S>{system.T, k, {}, system.x}, fit, threads_);
        for (Index j = 0; j < n_; ++j) {
            for (Index c = 0; c < k; ++c)
                residuals[c] += abs2(Y[j][c] - fit[c][pivots_.columns[j].place]);
        }
        unpack(sums, system.squared_residuals.transposed());
        return true;
    }

    // Writes `Q C` as `T z`. C is overwritten.
    void combine_columns(const System& system, Block<S> C) const {
        const Index k = C.columns;
        const Matrix<S> P(k, n_), sums(k, n_ + 1);
        for_each_targets(k, [&](Index left, Index width) {
            const Matrix<S> Z(limits_.has_cutoff ? n_ : 0, width);
            const Block<S> own = C.some_columns(left, width);
            limits_.has_cutoff ? truncated().unwhiten(own, Z) : solve_upper(pivots_.R, own);
            unsort(Z.rows ? Z : own, -1, P.some_rows(left, width));  // The pass subtracts.
        });
        Pass<S> pass{system.T, k, P, View{}, system.x};
        pass.gradient = false;
        fused_pass(pass, sums, threads_);
    }

    // Writes `Q C` by the reflectors. C is overwritten.
    void expand(Block<S> C, const View& out) const {
        const Matrix<S> reduced(reduction_ ? n_ : 0, C.columns);
        for_each_targets(C.columns, [&](Index left, Index width) {
            const Matrix<S> tails(width, tails_.columns);
            truncated().unrotate(C.some_columns(left, width));
            reflectors().some(0, C.rows).apply(C.columns_from(left), tails, 1);
            unpack(tails, (reduction_ ? reduced.view() : out).some_columns(left, width).adjoint());
        });
        if (reduction_) reduction_->expand(reduced, out, threads_);
    }

    const Limits& limits_;
    Index n_;
    int threads_ = 1;
    bool is_factorised_ = false;
    Pivots<S> pivots_;
    KeptMatrix<S> tails_;
    KeptBuffer<double> taus_;
    std::optional<Reduction<S>> reduction_;
    std::optional<Truncated<S>> truncated_;
};

}  // namespace hpscd::HPSCD_ISA
