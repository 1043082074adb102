// A constrained fit from the rows themselves, checked against the optimality conditions.
// `_penalties/constrained` defines the result, and takes each target that is not proved here.
#pragma once

#include "../core/estimate.h"
#include "../core/rows.h"
#include "../small/system.h"
#include "active_set.h"

namespace hpscd::HPSCD_ISA {

// Fills G with the Gram matrix of unit columns, from the upper triangle of that of the columns.
inline void to_unit_columns(Block<double> sums, const double* units, Block<double> G) {
    for (Index i = 0; i < G.rows; ++i) {
        for (Index j = i; j < G.rows; ++j) G[i][j] = G[j][i] = sums[i][j] * units[i] * units[j];
    }
}

class ConstrainedFit {
public:
    ConstrainedFit(const Constrained& call, const Rows& rows, int threads)
        : call_(call),
          rows_(rows),
          n_(rows.X.columns),
          is_whole_(n_ <= std::max(rows.X.rows,
                                   fewest_columns * std::min<Index>(32, 2 + rows.Y.columns / 4))),
          columns_(6, n_),
          G_(is_whole_ ? n_ : 0, n_),
          cross_(is_whole_ ? rows.Y.columns : 0, n_ + 1) {
        double *const squares = columns_[5], *const units = columns_[0], widest = 0;
        const Matrix<double> sums(is_whole_ ? n_ + 1 : 3, n_ + std::max<Index>(1, cross_.rows));
        if (is_whole_) {
            rows.gram(cross_.rows, sums, threads);
            pack(sums.view().some_columns(n_, cross_.rows).transposed(), cross_);
        } else {
            Pass<double> pass{rows.X, 0};
            pass.Y = rows.Y.some_columns(0, 0);
            pass.statistics = true;
            fused_pass(pass, sums.some_rows(0, 2), threads);
        }
        for (Index j = 0; j < n_; ++j) {
            squares[j] = sums[is_whole_ ? j : 1][j];
            is_valid &= is_in_range(squares[j], rows.X.some_columns(j, 1), *call.limits);
            widest = std::max(widest, units[j] = squares[j] > 0 ? 1 / std::sqrt(squares[j]) : 0);
        }
        widest_ = widest > 0 ? widest : 1;
        std::replace(units, units + n_, 0.0, widest_);
        if (is_whole_) to_unit_columns(sums, units, G_);
        const View* const given[] = {&call.factor, &call.low, &call.high};
        for (Index row = 0; row < 3; ++row) pack(given[row]->transposed(), columns_[1 + row], 0);
        for (Index j = 0; j < n_; ++j) columns_[4][j] = std::sqrt(squares[j]);
        is_valid = is_valid && !(call.minds_outliers && rows.has_outliers(squares));
    }

    // Fills `coef`, which may hold a start. Returns the condition number of the free columns, or
    // infinity if there is no proof of a minimum.
    double solve(Index target, double* coef, double& squared_residual, int threads) const {
        const double *units = columns_[0], *factor = columns_[1], *low = columns_[2],
                     *high = columns_[3];
        const double ridge = entry(call_.ridges, target, 0), lasso = entry(call_.lassos, target, 0);
        const Matrix<double> terms(Term::count, n_), residual(is_whole_ ? 0 : 1, rows_.X.rows);
        for (Index j = 0; j < n_; ++j) {
            terms[Term::ridge][j] = ridge * (factor[j] * units[j]) * units[j];
            terms[Term::kink][j] = lasso * (factor[j] * units[j] / 2);
            terms[Term::low][j] = low[j] / units[j];
            terms[Term::high][j] = high[j] / units[j];
            terms[Term::shares][j] = units[j] / widest_;
            terms[Term::a][j] = std::min(std::max(coef[j], low[j]), high[j]) / units[j];
        }
        Target whole{rows_.X,         rows_.Y.some_columns(target, 1), units,  terms,
                     call_.has_total, call_.total / widest_,           threads};
        if (call_.has_total && !call_.is_warm) whole.meet_total();
        double resting = 0;
        const double start = whole.norm();
        const double condition =
            is_whole_ ? solve_whole(whole, cross_[target]) : solve_by_working_sets(whole, residual);
        squared_residual = whole.squared_residual;
        for (Index j = 0; j < n_; ++j) {
            const double a = terms[Term::a][j];
            resting += whole.is_inside(j) ? 0 : a * a;
            coef[j] = a <= terms[Term::low][j] ? low[j]
                      : a >= terms[Term::high][j]
                          ? high[j]
                          : std::min(std::max(a * units[j], low[j]), high[j]);
        }
        // At distant bounds, coefficients may be fitting the rounding of X.
        if (std::sqrt(resting) > call_.limits->lossless_gram_condition * (whole.size + start))
            return infinity;
        return is_in_range(whole.size * whole.size, whole.b, *call_.limits) ? condition : infinity;
    }

    const double* norms() const { return columns_[4]; }

    bool is_valid = true;

private:
    static constexpr double infinity = std::numeric_limits<double>::infinity();
    // A working set has so many columns: at first, and at most.
    static constexpr Index fewest_columns = 64, most_columns = 4096;

    double solve_whole(Target& whole, const double* cross) const {
        multiply_entries(whole.terms[Term::cross], cross, whole.units, n_);
        whole.size = std::sqrt(cross[n_]);
        const double condition = ActiveSet(whole, G_, *call_.limits).solve(!call_.is_warm);
        if (!std::isfinite(condition)) return infinity;
        whole.find_slopes(View{});
        return whole.find_violations(*call_.limits) ? infinity : condition;
    }

    // Only the free and the steepest columns move in a round (Massias, Gramfort and Salmon, 2018).
    double solve_by_working_sets(Target& whole, Block<double> residual) const {
        const Index m = rows_.X.rows;
        const double* const a = whole.terms[Term::a];
        double* const urgency = whole.terms[Term::cross];
        const Buffer<Index> order(n_);
        double condition = 1;
        whole.find_cross();
        for (Index round = 0; round < 40 + n_ / 8; ++round) {
            whole.find_slopes(residual.view().transposed());
            if (!whole.find_violations(*call_.limits)) return condition;
            Index free = 0;
            for (Index j = 0; j < n_; ++j) {
                order[j] = j;
                free += whole.is_inside(j) && a[j] != 0;
                urgency[j] = whole.is_inside(j) && a[j] != 0 ? infinity : urgency[j];
            }
            // With a ridge the set may outgrow the rows, and then the dual is quicker.
            if (free > std::min(2 * m, most_columns / 2)) return infinity;
            const Index size = std::min(n_, std::max(2 * free, free + fewest_columns));
            std::nth_element(order.data(), order.data() + size - 1, order.data() + n_,
                             [&](Index i, Index j) {
                                 return urgency[i] != urgency[j] ? urgency[i] > urgency[j] : i < j;
                             });
            std::sort(order.data(), order.data() + size);
            const Matrix<double> columns(size, m, Fill::nothing), terms(Term::count + 1, size),
                sums(size + 1, size), G(size, size);
            double total = 0;
            for (Index i = 0; i < size; ++i) {
                const Index j = order[i];
                pack(rows_.X.some_columns(j, 1).transposed(), columns.some_rows(i, 1));
                for (Index row = 0; row < Term::count; ++row) terms[row][i] = whole.terms[row][j];
                terms[Term::count][i] = whole.units[j];
                // The target of the set is what the other columns leave.
                add_multiple(residual[0], a[j] * whole.units[j], columns[i], m);
                total += a[j] * terms[Term::shares][i];
            }
            const View T = columns.view().transposed();
            gram_in_double({T, View{}, View{}}, sums, whole.threads);
            to_unit_columns(sums, terms[Term::count], G);
            Target part{T,
                        residual.view().transposed(),
                        terms[Term::count],
                        terms,
                        whole.has_total,
                        total + whole.lack(),
                        whole.threads};
            part.find_cross();
            condition = ActiveSet(part, G, *call_.limits).solve(false);
            if (!std::isfinite(condition)) return infinity;
            bool has_moved = false;
            for (Index i = 0; i < size; ++i)
                has_moved |= std::exchange(whole.terms[Term::a][order[i]], terms[Term::a][i]) !=
                             terms[Term::a][i];
            if (!has_moved) return infinity;
        }
        return infinity;
    }

    const Constrained& call_;
    const Rows& rows_;
    Index n_;
    bool is_whole_;
    Matrix<double> columns_;    // units, penalty factors, both bounds, norms and squares
    Matrix<double> G_, cross_;  // a row of that ends with its target's squares
    double widest_ = 1;
};

inline void solve_constrained(const Constrained& call, int threads) {
    const Index n = call.X.columns, m = call.X.rows, k = call.Y.columns;
    const Limits& limits = *call.limits;
    const Roots roots(call.weights);
    const Matrix<double> Z(k, n), sizes(3, k);
    double *const conditions = sizes[0], *const squares = sizes[1], *const intercepts = sizes[2];
    std::fill_n(conditions, k, std::numeric_limits<double>::infinity());
    Report& report = *call.report;
    report.condition = conditions[0];
    unpack(sizes.some_rows(0, 1), call.conditions.transposed());
    if (!roots.is_valid()) return;
    const Rows rows(call.X, call.Y, roots.data(), call.intercepts.columns, limits, threads);
    const ConstrainedFit fit(call, rows, threads);
    if (!fit.is_valid) return;
    if (call.is_warm) pack(call.x.transposed(), Z);
    lowest_over_runs(threads, Chunks(k, read_cost * (m + n) * n),
                     [&](Index start, Index stop, int own) {
                         for (Index c = start; c < stop; ++c) {
                             poll();
                             conditions[c] = fit.solve(c, Z[c], squares[c], own);
                         }
                         return Index{0};
                     });
    report.condition = 0;
    for (Index c = 0; c < k; ++c) {
        const Findings findings{std::numeric_limits<double>::epsilon(), false,
                                static_cast<double>(limits.rows), conditions[c]};
        estimate<double>(findings, Z.some_rows(c, 1), squares + c, fit.norms(), n, true, limits,
                         report);
        report.condition = std::max(report.condition, conditions[c]);
        squares[c] = std::sqrt(squares[c]);
        intercepts[c] = rows.high(n + c) + rows.low(n + c);
        for (Index j = 0; j < n; ++j)
            intercepts[c] -= rows.high(j) * Z[c][j] + rows.low(j) * Z[c][j];
    }
    unpack(Z, call.x.transposed());
    unpack(sizes.some_rows(0, 1), call.conditions.transposed());
    unpack(sizes.some_rows(1, 1), call.residuals.transposed());
    if (rows.is_centred)
        write_intercepts(Z, intercepts, rows.sample().origin(), call.x, call.intercepts, report);
}

}  // namespace hpscd::HPSCD_ISA
