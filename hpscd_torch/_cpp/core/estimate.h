// The error estimate. `_numerics/estimate.py` and `error_model.py` define it.
#pragma once

#include "../blas/pack.h"

namespace hpscd::HPSCD_ISA {

// How a factorisation rounds, and what it showed. See `Findings`.
struct Findings {
    double eps;
    bool squares_condition;
    double rows, condition, gap = 0, spread = 0, rejected = 0;

    double solution_error(double own_eps, double size, double residual, double terms,
                          const Limits& limits) const {
        const double averaged = residual * std::min(1.0, limits.safety / std::sqrt(terms));
        const double second_order = condition * (averaged + (squares_condition ? size : 0));
        return own_eps *
               (limits.unavoidable * size + limits.safety * condition * (size + second_order));
    }

    // What the choice of rank adds, with this rounding.
    double of_rank(double own_eps, const Limits& limits) const {
        const double tilt =
            (own_eps > 0 ? solution_error(own_eps, 1, 0, 1, limits) : 0) + gap * gap;
        return (spread > 0 ? tilt * spread * spread : 0) + limits.rejected_safety * rejected;
    }

    // Adds a target with a solution of this `size`. `whole` is that of one whose entries are all 1.
    void report(double size, double residual, double whole, const Limits& limits,
                Report& to) const {
        to.bias = std::max(to.bias, of_rank(0, limits));
        if (!(size > 0)) return;
        const double error =
            solution_error(eps, size, residual, rows, limits) + of_rank(eps, limits) * size;
        const bool is_zero =
            size <= limits.all_rounding * error && error <= std::sqrt(eps) * residual;
        const double reference = is_zero ? residual : size, relative = error / reference;
        to.error = std::max(
            to.error, std::isnan(relative) ? std::numeric_limits<double>::infinity() : relative);
        to.underflow_sensitivity = std::max(to.underflow_sensitivity, whole / reference);
    }
};

// Reports on solutions that are the rows of Z, with these squared residuals. `norms` are those of
// the `side` columns of T.
template <class S>
void estimate(Findings findings, Block<S> Z, const double* squares, const double* norms, Index side,
              bool is_tall, const Limits& limits, Report& to) {
    double whole = 0, widest = 1e-300;
    for (Index j = 0; j < side; ++j) {
        whole += norms[j] * norms[j];
        widest = std::max(widest, norms[j]);
    }
    whole = std::sqrt(is_tall ? whole : findings.rows);
    if (!is_tall) findings.rows = 1;
    for (Index c = 0; c < Z.rows; ++c) {
        double size = 0, largest = 0;
        for (Index j = 0; j < Z.columns; ++j) {
            size += abs2(is_tall ? Z[c][j] * norms[j] : Z[c][j]);
            largest = std::max(largest, abs2(Z[c][j]));
        }
        to.largest = std::max(to.largest, std::sqrt(largest));
        findings.report(std::sqrt(size),
                        std::sqrt(std::max(0.0, squares[c])) / (is_tall ? 1 : widest), whole,
                        limits, to);
    }
}

// Writes the rows of Z to `x`, and their intercepts for the coefficients as they were rounded.
// `exact` has those for Z, and `origin` the row at which the rounding is made up for.
inline void write_intercepts(Block<double> Z, const double* exact, const double* origin,
                             const View& x, const View& intercepts, Report& to) {
    const Matrix<double> rounded(1, Z.rows);
    for (Index c = 0; c < Z.rows; ++c) {
        rounded[0][c] = exact[c];
        for (Index j = 0; j < Z.columns && !is_double_type(x.type); ++j)
            rounded[0][c] += origin[j] * (Z[c][j] - static_cast<float>(Z[c][j]));
        to.largest = std::max(to.largest, std::abs(rounded[0][c]));
    }
    unpack(rounded, intercepts.transposed());
}

}  // namespace hpscd::HPSCD_ISA
