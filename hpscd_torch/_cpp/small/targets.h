// Solving for a block of targets, by the corrected seminormal equations (Björck, 1987).
//
// Vectors are rows here. Each step of refinement takes its residual from the caller's own data.
#pragma once

#include "../passes/fused.h"
#include "inverse.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class TargetSolver {
public:
    TargetSolver(const System& system, const Inverse<S>& inverse, const Limits& limits, int threads)
        : system_(system),
          inverse_(inverse),
          limits_(limits),
          threads_(threads),
          n_(system.T.columns),
          k_(system.B.columns),
          room_(3 * k_, n_ + 1),
          sizes_(2, k_),
          sums_(room_.some_rows(0, k_)),
          whitened_(room_.some_rows(k_, k_).some_columns(0, n_)),
          Z_(room_.some_rows(2 * k_, k_).some_columns(0, n_)) {}

    // `products` are `Tᴴ B`, transposed, beside the targets' squared norms, if the Gram matrix came
    // with them.
    bool solve_tall(const View& products) {
        products.rows ? void(pack(products, sums_)) : pass(false, true);
        for (Index c = 0; c < k_; ++c) target_squares()[c] = real(sums_[c][n_]);
        if (!targets_are_in_range()) return false;
        bool is_done = !inverse_.needs_refinement();
        step_tall();
        for (int step = 0; !is_done; ++step) {
            if (step == most_refinements) return false;
            pass(true, true);
            for (Index c = 0; c < k_ && system_.ridge > 0; ++c)
                add_multiple(sums_[c], S(-system_.ridge), Z_[c], n_);
            step_tall();
            is_done = tall_step_was_last();
        }
        if (system_.squared_residuals.columns) find_tall_residuals();
        unpack(Z_, system_.x.transposed());
        return fits_its_type();
    }

    // The solution is `T z`. Each step is added to it, since z is too large to hold the last
    // digits.
    bool solve_wide() {
        const Matrix<S> targets(k_, n_), step(k_, n_);
        pack(system_.B.transposed(), targets);
        for (Index c = 0; c < k_; ++c) target_squares()[c] = squared_norm(targets[c], n_);
        if (!targets_are_in_range()) return false;
        const bool refines = inverse_.needs_refinement(),
                   wants_residuals = system_.squared_residuals.columns;
        const Block<S> residuals = sums_.some_columns(0, n_);
        copy(targets, residuals);
        for (int steps = 0;; ++steps) {
            if (steps > most_refinements) return false;
            for (Index c = 0; c < k_ && system_.ridge > 0; ++c)
                add_multiple(residuals[c], S(system_.ridge), Z_[c], n_);
            inverse_.whiten(residuals, whitened_);
            step.clear();
            inverse_.add_unwhitened(whitened_, step);
            const bool is_last = steps ? wide_step_is_last() : !refines;
            for (Index c = 0; c < k_; ++c) {
                scale(step[c], -1.0, n_);  // The pass subtracts, so Z is the negated z.
                add_multiple(Z_[c], S(1), step[c], n_);
            }
            Pass<S> pass{system_.T, k_, step, steps ? system_.x : View{}, system_.x};
            pass.gradient = !is_last || wants_residuals;
            sums_.clear();
            fused_pass(pass, sums_, threads_);
            for (Index c = 0; c < k_; ++c) {
                solution_squares()[c] = real(std::exchange(sums_[c][n_], S{}));
                for (Index j = 0; j < n_ && pass.gradient; ++j)
                    residuals[c][j] = targets[c][j] - residuals[c][j];
            }
            if (is_last) break;
        }
        for (Index c = 0; c < k_ && wants_residuals; ++c)
            target_squares()[c] = squared_norm(residuals[c], n_);
        unpack(sizes_, system_.squared_residuals.transposed());
        return fits_its_type();
    }

private:
    static constexpr int most_refinements = 4;
    static constexpr double eps = std::numeric_limits<double>::epsilon();

    double* target_squares() const { return sizes_[0]; }
    double* solution_squares() const { return sizes_[1]; }

    // Leaves `Tᴴ E` in `sums_`, beside `|E|²`, for the residual E at Z or at zero.
    void pass(bool at_solution, bool gradient) const {
        Pass<S> pass{system_.T, k_, Z_.some_rows(0, at_solution ? k_ : 0), system_.B};
        pass.gradient = gradient;
        sums_.clear();
        fused_pass(pass, sums_, threads_);
    }

    bool targets_are_in_range() const {
        for (Index c = 0; c < k_; ++c) {
            if (!is_in_range(target_squares()[c], system_.B.some_columns(c, 1), limits_))
                return false;
        }
        return true;
    }

    // V's padding is zero, so the last column of `sums_` does not count.
    void step_tall() const {
        inverse_.whiten(sums_, whitened_);
        inverse_.add_unwhitened(whitened_, Z_);
        for (Index c = 0; c < k_; ++c) solution_squares()[c] = squared_norm(Z_[c], n_);
    }

    double scaled_squares(const S* z) const {
        double sum = 0;
        for (Index j = 0; j < n_; ++j) sum += inverse_.squares()[j] * abs2(z[j]);
        return sum;
    }

    // Whether what the step leaves of the fit's error is under what QR's rounding would leave:
    // that of the solution, and of the residual's share in T's range. See `error_model.py`.
    bool tall_step_was_last() const {
        const double left = eps * inverse_.contraction() / limits_.eps;
        const double residual_share =
            inverse_.amplification * inverse_.amplification / static_cast<double>(system_.T.rows);
        for (Index c = 0; c < k_; ++c) {
            const double rounding = scaled_squares(Z_[c]) + residual_share * real(sums_[c][n_]);
            if (!(left * left * squared_norm(whitened_[c], n_) <= rounding)) return false;
        }
        return true;
    }

    // The rounding of dz is eps times the step's length over the weakest singular value, and T
    // stretches it by the strongest. The residual that this leaves must be under that of QR.
    bool wide_step_is_last() const {
        const double left = 2 * eps * inverse_.condition / limits_.eps;
        for (Index c = 0; c < k_; ++c) {
            if (!(left * left * squared_norm(whitened_[c], n_) <= solution_squares()[c]))
                return false;
        }
        return true;
    }

    // The last step lowered each squared residual by its own square, unless that difference has
    // lost its digits.
    void find_tall_residuals() const {
        const bool was_refined = inverse_.needs_refinement();
        bool is_resolved = system_.ridge == 0;
        for (Index c = 0; c < k_; ++c) {
            const double gain = squared_norm(whitened_[c], n_);
            const double terms = was_refined ? gain * inverse_.contraction()
                                             : real(sums_[c][n_]) + scaled_squares(Z_[c]);
            target_squares()[c] = real(sums_[c][n_]) - gain;
            is_resolved = is_resolved && target_squares()[c] >= limits_.resolved_residual * terms;
        }
        if (!is_resolved) pass(true, false);
        for (Index c = 0; c < k_ && !is_resolved; ++c) target_squares()[c] = real(sums_[c][n_]);
        unpack(sizes_, system_.squared_residuals.transposed());
    }

    bool fits_its_type() const {
        for (Index c = 0; c < k_; ++c) {
            if (!system_.holds(solution_squares()[c])) return false;
        }
        return true;
    }

    const System& system_;
    const Inverse<S>& inverse_;
    const Limits& limits_;
    int threads_;
    Index n_, k_;
    Matrix<S> room_;
    Matrix<double> sizes_;
    Block<S> sums_, whitened_, Z_;
};

// `products` has a row for each target, or none. See `TargetSolver::solve_tall`.
template <class S>
bool solve_targets(const System& system, const View& products, const Inverse<S>& inverse,
                   const Limits& limits, int threads) {
    const Index m = system.T.rows, n = system.T.columns, k = system.B.columns;
    // Blocks of targets stay in cache, and are wide enough to repay reading T for each.
    const Index most = m + n < 32 ? 240 : 48,
                blocks = k <= most ? 1 : round_up(ceil_divide(k, most), 2);
    const Index width = blocks == 1 ? k : round_up(ceil_divide(k, blocks), 12);
    const auto solve_blocks = [&](Index start, Index stop, int own_threads) -> Index {
        for (Index left = start * width; left < std::min(k, stop * width); left += width) {
            const Index count = std::min(width, k - left);
            const System part = system.some_targets(left, count);
            TargetSolver<S> solver(part, inverse, limits, own_threads);
            if (!(system.is_tall
                      ? solver.solve_tall(products.some_rows(left, products.rows ? count : 0))
                      : solver.solve_wide()))
                return declined;
        }
        return 0;
    };
    return lowest_over_runs(threads, Chunks(blocks, width * (m + 2 * n) * (n + read_cost)),
                            solve_blocks, std::max<Index>(2, most_chunks(system.T, width))) == 0;
}

}  // namespace hpscd::HPSCD_ISA
