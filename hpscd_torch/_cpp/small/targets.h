// Solving for a block of targets, by the corrected seminormal equations (Björck, 1987).
//
// Vectors are rows here. Each step of refinement takes its residual from the caller's own data.
#pragma once

#include "../passes/fused.h"
#include "inverse.h"

namespace hpscd::HPSCD_ISA {

// One system, or some of its targets. T is A if it is tall, and otherwise its transpose.
struct System {
    View T, B;
    double ridge;
    bool is_tall;
    View x, squared_residuals;

    System some_targets(Index left, Index count) const {
        return {T,       B.some_columns(left, count), ridge,
                is_tall, x.some_columns(left, count), squared_residuals.some_rows(left, count)};
    }
};

class TargetSolver {
public:
    TargetSolver(const System& system, const Inverse& inverse, const Limits& limits, int threads)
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

    // `products` are `Bᵀ T` beside the targets' squared norms, if the Gram matrix came with them.
    bool solve_tall(const View& products) {
        products.rows ? void(pack(products, sums_)) : pass(false, true);
        for (Index c = 0; c < k_; ++c) target_squares()[c] = sums_[c][n_];
        if (!targets_are_in_range()) return false;
        bool is_done = !inverse_.needs_refinement();
        step_tall();
        for (int step = 0; !is_done; ++step) {
            if (step == most_refinements) return false;
            pass(true, true);
            for (Index c = 0; c < k_ && system_.ridge > 0; ++c)
                add_multiple(sums_[c], -system_.ridge, Z_[c], n_);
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
        const Matrix<double> targets(k_, n_), step(k_, n_);
        pack(system_.B.transposed(), targets);
        for (Index c = 0; c < k_; ++c) target_squares()[c] = dot(targets[c], targets[c], n_);
        if (!targets_are_in_range()) return false;
        const bool refines = inverse_.needs_refinement(),
                   wants_residuals = system_.squared_residuals.columns;
        const Block<double> residuals = sums_.some_columns(0, n_);
        copy(targets, residuals);
        for (int steps = 0;; ++steps) {
            if (steps > most_refinements) return false;
            for (Index c = 0; c < k_ && system_.ridge > 0; ++c)
                add_multiple(residuals[c], system_.ridge, Z_[c], n_);
            // Dependent rows leave a part of the targets that no solution reaches.
            inverse_.project(residuals);
            inverse_.whiten(residuals, whitened_);
            step.clear();
            inverse_.add_unwhitened(whitened_, step);
            const bool is_last = steps ? wide_step_is_last() : !refines;
            for (Index c = 0; c < k_; ++c) {
                scale(step[c], -1.0, n_);  // The pass subtracts, so Z is the negated z.
                add_multiple(Z_[c], 1.0, step[c], n_);
            }
            Pass<double> pass{system_.T, k_, step, steps ? system_.x : View{}, system_.x};
            pass.gradient = !is_last || wants_residuals;
            sums_.clear();
            fused_pass(pass, sums_, threads_);
            for (Index c = 0; c < k_; ++c) {
                solution_squares()[c] = std::exchange(sums_[c][n_], 0);
                for (Index j = 0; j < n_ && pass.gradient; ++j)
                    residuals[c][j] = targets[c][j] - residuals[c][j];
            }
            if (is_last) break;
        }
        for (Index c = 0; c < k_ && wants_residuals; ++c)
            target_squares()[c] = dot(residuals[c], residuals[c], n_);
        unpack(sizes_, system_.squared_residuals.transposed());
        return fits_its_type();
    }

private:
    static constexpr int most_refinements = 4;
    static constexpr double eps = std::numeric_limits<double>::epsilon();

    double* target_squares() const { return sizes_[0]; }
    double* solution_squares() const { return sizes_[1]; }

    // Leaves `Tᵀ E` in `sums_`, beside `|E|²`, for the residual E at Z or at zero.
    void pass(bool at_solution, bool gradient) const {
        Pass<double> pass{system_.T, k_, Z_.some_rows(0, at_solution ? k_ : 0), system_.B};
        pass.gradient = gradient;
        sums_.clear();
        fused_pass(pass, sums_, threads_);
    }

    bool targets_are_in_range() const {
        for (Index c = 0; c < k_; ++c) {
            const double square = target_squares()[c];
            if (square > limits_.smallest_square && square < limits_.largest_square) continue;
            if (square != 0 || !is_all_zeros(system_.B.some_columns(c, 1))) return false;
        }
        return true;
    }

    // V's padding is zero, so the last column of `sums_` does not count.
    void step_tall() const {
        inverse_.whiten(sums_, whitened_);
        inverse_.add_unwhitened(whitened_, Z_);
        inverse_.project(Z_);
        for (Index c = 0; c < k_; ++c) solution_squares()[c] = dot(Z_[c], Z_[c], n_);
    }

    double scaled_squares(const double* z) const {
        Vector<double> sum{};
        for (Index j = 0; j < n_; j += lanes<double>) {
            const Vector<double> scaled = load(z + j) * load(inverse_.norms() + j);
            sum += scaled * scaled;
        }
        return sum_lanes<double>(sum);
    }

    // Whether what the step leaves of the fit's error is under what QR's rounding would leave:
    // that of the solution, and of the residual's share in T's range. See `error_model.py`.
    bool tall_step_was_last() const {
        const double left = eps * inverse_.contraction() / limits_.eps;
        const double residual_share =
            inverse_.amplification * inverse_.amplification / static_cast<double>(system_.T.rows);
        for (Index c = 0; c < k_; ++c) {
            const double rounding = scaled_squares(Z_[c]) + residual_share * sums_[c][n_];
            if (!(left * left * dot(whitened_[c], whitened_[c], n_) <= rounding)) return false;
        }
        return true;
    }

    // The rounding of dz is eps times the step's length over the weakest singular value, and T
    // stretches it by the strongest. The residual that this leaves must be under that of QR.
    bool wide_step_is_last() const {
        const double left = 2 * eps * inverse_.condition / limits_.eps;
        for (Index c = 0; c < k_; ++c) {
            if (!(left * left * dot(whitened_[c], whitened_[c], n_) <= solution_squares()[c]))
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
            const double gain = dot(whitened_[c], whitened_[c], n_);
            const double terms =
                was_refined ? gain * inverse_.contraction() : sums_[c][n_] + scaled_squares(Z_[c]);
            target_squares()[c] = sums_[c][n_] - gain;
            is_resolved = is_resolved && target_squares()[c] >= limits_.resolved_residual * terms;
        }
        if (!is_resolved) pass(true, false);
        for (Index c = 0; c < k_ && !is_resolved; ++c) target_squares()[c] = sums_[c][n_];
        unpack(sizes_, system_.squared_residuals.transposed());
    }

    bool fits_its_type() const {
        const double largest = system_.x.type == Type::float32
                                   ? std::numeric_limits<float>::max()
                                   : std::sqrt(std::numeric_limits<double>::max());
        for (Index c = 0; c < k_; ++c) {
            if (!(solution_squares()[c] < largest * largest)) return false;
        }
        return true;
    }

    const System& system_;
    const Inverse& inverse_;
    const Limits& limits_;
    int threads_;
    Index n_, k_;
    Matrix<double> room_, sizes_;
    Block<double> sums_, whitened_, Z_;
};

}  // namespace hpscd::HPSCD_ISA
