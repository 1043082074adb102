// The paper's methods from start to end, in the columns' own order. `_iterative/sweeps` defines
// them, and explains the stopping test.
#pragma once

#include "../small/system.h"
#include "sweep.h"

namespace hpscd::HPSCD_ISA {

// `Judge`. Its arrays have an entry for each target, and a last one for the probe.
class Judge {
public:
    Judge(const Sweeps& call, Index columns, Swept& found)
        : call_(call),
          limits_(*call.limits),
          columns_(static_cast<double>(columns)),
          k_(call.Y.columns),
          steps_(limits_.sweep_window + 1, k_ + 1),
          largest_(std::min(call.most, call.hopeful)),
          found_(found) {}

    void update(const double* steps, const double* sizes, const double* residuals) {
        const Index window = limits_.sweep_window, span = std::min(window, done_);
        const double* const then = steps_[(done_ - span) % steps_.rows];
        std::copy_n(steps, k_ + 1, steps_[done_ % steps_.rows]);
        if (done_ < std::min(call_.most, call_.hopeful))
            largest_[done_] = *std::max_element(steps, steps + k_ + 1);
        ++done_;
        const auto rate_of = [&](Index c) {
            if (!span) return limits_.slowest_rate;
            const double rate = std::pow(steps[c] / then[c], 1 / static_cast<double>(span));
            return std::isnan(rate) ? 0 : std::min(rate, limits_.slowest_rate);
        };
        if (!probe_is_done_) follow_probe(rate_of(k_), sizes[k_], residuals[k_]);
        const double eps = limits_.eps,
                     share = std::min(1.0, std::sqrt(columns_ / static_cast<double>(limits_.rows)));
        is_stale = !probe_is_done_ && sizes[k_] <= 2 * eps * std::sqrt(columns_) * probe_start_;
        if (is_stale) probe_start_ = sizes[k_];
        found_.rate = 0;
        found_.error = probe_is_done_ ? 0 : std::min(1.0, probe_left_);
        is_settled = found_.has_converged = probe_is_done_;
        for (Index c = 0; c < k_; ++c) {
            const double noise = eps * (sizes[c] + limits_.safety * share * residuals[c]);
            const bool is_noisy = steps[c] <= limits_.noisy_step * noise;
            const double rate = std::max(is_noisy ? 0 : rate_of(c), probe_rate_);
            const double left = (limits_.rate_safety * rate * steps[c] + noise) / (1 - rate);
            const bool is_zero =
                sizes[c] <= limits_.all_rounding * left && left <= std::sqrt(eps) * residuals[c];
            const double error = left > 0 ? std::min(left / (is_zero ? residuals[c] : sizes[c]),
                                                     std::numeric_limits<double>::max())
                                          : 0;
            const bool is_reached = error + (call_.is_asked ? eps / 2 : 0) <= call_.tol;
            const bool has_stagnated =
                steps[c] <= noise || (span == window && steps[c] >= then[c] && is_noisy);
            is_settled &= is_reached || has_stagnated;
            found_.has_converged &= is_reached || (has_stagnated && !call_.is_asked &&
                                                   left <= limits_.worst_rounding * noise);
            found_.rate = std::max(found_.rate, rate);
            found_.error = std::max(found_.error, error);
        }
    }

    bool is_hopeless() const {
        if (done_ < limits_.sweep_patience || done_ > call_.hopeful) return false;
        const double ratio = largest_[done_ - 1] / largest_[done_ / 2];
        const double halves = 2 * limits_.sweep_hope * static_cast<double>(call_.most - done_) /
                              static_cast<double>(done_);
        return !(ratio < 1 && found_.error * std::pow(ratio, halves) <= call_.tol);
    }

    bool is_settled = false, is_stale = false;

private:
    void follow_probe(double rate, double size, double residual) {
        probe_left_ = size / std::sqrt(columns_);
        found_.has_full_rank = size <= call_.probe_goal;
        probe_is_done_ = found_.has_full_rank || residual <= std::min(call_.probe_null, size / 4);
        if (done_ > 1 && (found_.has_full_rank || !probe_is_done_)) probe_rate_ = rate;
    }

    const Sweeps& call_;
    const Limits& limits_;
    double columns_, probe_start_ = std::sqrt(columns_), probe_rate_ = 0, probe_left_ = 1;
    Index k_, done_ = 0;
    bool probe_is_done_ = false;
    Matrix<double> steps_;    // of the last few sweeps
    Buffer<double> largest_;  // step of each sweep
    Swept& found_;
};

// `ColumnSweeper`, for data whose columns are neither zero nor extreme.
template <class T>
class SweepLoop {
public:
    SweepLoop(const Sweeps& call, int threads)
        : call_(call),
          threads_(threads),
          n_(call.X.columns),
          k_(call.Y.columns),
          a_(k_ + 1, n_),
          norms_(1, n_),
          sizes_(3, k_ + 1),
          E_(k_ + 1, call.X.rows, Fill::nothing),
          steps_(k_ + 1, n_),
          inverse_(1, n_) {}

    Swept run() const {
        Swept found;
        if (!begin()) return found;
        Judge judge(call_, n_, found);
        double *const steps = sizes_[0], *const sizes = sizes_[1], *const residuals = sizes_[2];
        bool is_refreshed = false;
        for (Index sweep = 0; sweep < call_.most; ++sweep) {
            poll();
            run_sweep({call_.X, E_.view().transposed(), inverse_.view().transposed(), nullptr,
                       call_.block, steps_.view().transposed()},
                      threads_);
            find_residuals();
            for (Index c = 0; c <= k_; ++c) {
                double step = 0, size = 0;
                for (Index j = 0; j < n_; ++j) {
                    step += abs2(norms_[0][j] * steps_[c][j]);
                    size += abs2(norms_[0][j] * (a_[c][j] += steps_[c][j]));
                }
                steps[c] = std::sqrt(step);
                sizes[c] = std::sqrt(size);
            }
            judge.update(steps, sizes, residuals);
            double total = 0;
            for (Index c = 0; c < k_; ++c) total += abs2(residuals[c]);
            call_.record(call_.recorder, std::sqrt(total));
            if (judge.is_stale) refresh();
            if (call_.takes_all) continue;
            if (judge.is_settled &&
                found.error < call_.limits->worst_rounding * call_.limits->eps && !is_refreshed) {
                refresh();
                is_refreshed = true;
            } else if (judge.is_settled || judge.is_hopeless())
                break;
        }
        refresh();
        find_residuals();
        const double whole = std::sqrt(squared_norm(norms_[0], n_));
        for (Index c = 0; c < k_; ++c) {
            if (sizes[c] > 0)
                found.underflow_sensitivity =
                    std::max(found.underflow_sensitivity, whole / sizes[c]);
        }
        unpack(a_.some_rows(0, k_), call_.x.transposed());
        unpack(sizes_.some_rows(2, 1).some_columns(0, k_), call_.residuals.transposed());
        found.is_done = true;
        return found;
    }

private:
    bool begin() const {
        // Squares within these bounds leave room for all products in T.
        const double least = std::sqrt(static_cast<double>(std::numeric_limits<T>::min())),
                     most = 1 / least;
        for (const View& part : {call_.Y, call_.X}) {
            const Matrix<double> sums(2, part.columns + 1);
            Pass<double> pass{part, 0};
            pass.statistics = true;
            fused_pass(pass, sums, threads_);
            for (Index j = 0; j < part.columns; ++j) {
                if (!(sums[1][j] > least && sums[1][j] < most)) return false;
                if (j < n_) norms_[0][j] = sums[1][j];
            }
        }
        pack(call_.probe.transposed(), a_.some_rows(k_, 1));
        for (Index j = 0; j < n_; ++j) {
            inverse_[0][j] = static_cast<T>(1 / norms_[0][j]);
            a_[k_][j] /= norms_[0][j] = std::sqrt(norms_[0][j]);
        }
        E_.columns_from(round_down(E_.columns - 1, lanes<T>)).clear();  // for its padding
        refresh();
        return true;
    }

    void refresh() const {
        const Matrix<T> P(k_ + 1, n_);
        const Matrix<double> sums(k_ + 1, n_ + 1);
        Pass<T> pass{call_.X, k_ + 1, pack(a_.view(), P), call_.Y, E_.view().transposed()};
        pass.gradient = false;
        fused_pass(pass, sums, threads_);
    }

    void find_residuals() const {
        constexpr Index run = 1024;  // that is summed in T
        const Chunks chunks(E_.columns, read_cost * E_.rows / 2, run);
        const Block<double> squares = sizes_.some_rows(2, 1);
        squares.clear();
        sum_over_chunks(threads_, chunks.count, 1, squares,
                        [&](Index chunk, Index, Block<double> own) {
                            const Index stop = chunks.start(chunk) + chunks.size(chunk);
                            for (Index c = 0; c <= k_; ++c) {
                                for (Index i = chunks.start(chunk); i < stop; i += run)
                                    own[0][c] += squared_norm(E_[c] + i, std::min(run, stop - i));
                            }
                        });
        for (Index c = 0; c <= k_; ++c) squares[0][c] = std::sqrt(squares[0][c]);
    }

    const Sweeps& call_;
    int threads_;
    Index n_, k_;
    Matrix<double> a_, norms_, sizes_;
    Matrix<T> E_, steps_, inverse_;
};

inline Swept run_sweeps(const Sweeps& call, int threads) {
    return call.limits->is_single ? SweepLoop<float>(call, threads).run()
                                  : SweepLoop<double>(call, threads).run();
}

}  // namespace hpscd::HPSCD_ISA
