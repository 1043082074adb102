// Non-negative least squares by Lawson and Hanson's (1974) method, for each of many targets.
// `_routes/positive/together.py` defines the result, and its margins.
#pragma once

#include <cmath>

#include "../blas/pack.h"
#include "../blas/products.h"
#include "../passes/chunks.h"

namespace hpscd::HPSCD_ISA {

// Holds `V = R⁻ᵀ` for the free columns. Every step starts from the true residual, so it also
// refines the one before.
class ActiveSet {
public:
    ActiveSet(const Positive& call, Block<double> columns)
        : call_(call),
          columns_(columns),
          m_(columns.columns),
          n_(columns.rows),
          most_(std::min(m_, n_)),
          V_(most_, most_),
          long_(2, m_),
          wide_(2, n_),
          short_(3, most_),
          free_(most_) {}

    // Returns a bound on the free columns' condition number, or infinity if it found no optimum.
    double solve(const View& target, const View& solution) {
        pack(target.transposed(), long_);
        wide_.clear();
        count_ = 0;
        const double size = std::sqrt(dot(long_[0], long_[0], m_));
        find_gradient();
        bool is_polished = false;
        for (Index round = 0; round < 3 * most_ + 10; ++round) {
            const double rounding = call_.rounding * (size + std::sqrt(dot(a(), a(), n_)));
            Index best = -1;
            double steepest = rounding, worst_free = 0;
            for (Index j = 0; j < n_; ++j) {
                if (a()[j] > 0) {
                    worst_free = std::max(worst_free, std::abs(gradient()[j]));
                } else if (gradient()[j] > steepest) {
                    steepest = gradient()[best = j];
                }
            }
            if (best >= 0 && !append(best)) {
                // A column that depends on others up to its own rounding has a gradient of that
                // size.
                if (steepest > call_.null_level * std::sqrt(dot(long_[1], long_[1], m_))) break;
                best = -1;
            }
            if (best < 0 && is_polished) {
                unpack(wide_, solution.transposed());
                return worst_free <= rounding ? condition() : infinity;
            }
            is_polished = best < 0;
            if (!settle(rounding)) break;
        }
        return infinity;
    }

private:
    static constexpr double infinity = std::numeric_limits<double>::infinity();

    double* a() const { return wide_[0]; }
    double* gradient() const { return wide_[1]; }

    void find_gradient() const {
        const Block<double> e = long_.some_rows(1, 1), found = wide_.some_rows(1, 1);
        copy(long_.some_rows(0, 1), e);
        for (Index i = 0; i < count_; ++i)
            add_multiple(e[0], -a()[free_[i]], columns_[free_[i]], m_);
        found.clear();
        dots(found, 1.0, e, columns_);
    }

    // From g in the first short row, leaves `V g` in the second and `VᵀV g` in the third.
    void solve_normal() const {
        for (Index i = 0; i < count_; ++i) {
            short_[1][i] = dot(V_[i], short_[0], i + 1);
            add_multiple(short_[2], short_[1][i], V_[i], i + 1);
        }
    }

    // Returns false if the column depends on the free ones.
    bool append(Index j) {
        if (count_ == most_) return false;
        short_.clear();
        for (Index i = 0; i < count_; ++i) short_[0][i] = dot(columns_[free_[i]], columns_[j], m_);
        solve_normal();
        const double pivot = dot(columns_[j], columns_[j], m_) - dot(short_[1], short_[1], count_);
        if (!(pivot * call_.most_condition * call_.most_condition > 1)) return false;
        short_[2][count_] = -1;
        scale(short_[2], -1 / std::sqrt(pivot), count_ + 1);
        copy(short_.some_rows(2, 1).some_columns(0, count_ + 1), V_.some_rows(count_, 1));
        free_[count_++] = j;
        return true;
    }

    // Goes toward the solution on the free columns, and lets go of those that reach zero.
    bool settle(double rounding) {
        while (true) {
            short_.clear();
            for (Index i = 0; i < count_; ++i) short_[0][i] = gradient()[free_[i]];
            solve_normal();
            const double* step = short_[2];
            Index blocked = -1;
            double share = 1;
            for (Index i = 0; i < count_; ++i) {
                const double now = a()[free_[i]];
                if (now + step[i] > rounding) continue;
                const double reach = step[i] < 0 ? std::min(1.0, std::max(0.0, now / -step[i])) : 0;
                if (blocked < 0 || reach < share) blocked = i;
                share = std::min(share, reach);
            }
            for (Index i = 0; i < count_; ++i) a()[free_[i]] += share * step[i];
            if (blocked >= 0 && !remove(blocked)) return false;
            find_gradient();
            if (blocked < 0) return true;
        }
    }

    bool remove(Index place) {
        a()[free_[place]] = 0;
        const Index before = std::exchange(count_, place);
        for (Index i = place + 1; i < before; ++i) {
            if (!append(free_[i])) return false;
        }
        return true;
    }

    double condition() const {
        double trace = 0;
        for (Index i = 0; i < count_; ++i) trace += dot(V_[i], V_[i], i + 1);
        return std::max(1.0, std::sqrt(static_cast<double>(count_) * trace));
    }

    const Positive& call_;
    Block<double> columns_;
    Index m_, n_, most_, count_ = 0;
    Matrix<double> V_;
    Matrix<double> long_, wide_,
        short_;  // b and e; a and its gradient; vectors of the free columns
    Buffer<Index> free_;
};

inline void solve_positive(const Positive& call, int threads) {
    const Index m = call.A.rows, n = call.A.columns;
    const Matrix<double> columns(n, m, Fill::nothing);
    pack(call.A.transposed(), columns);
    const Chunks runs(call.B.columns, read_cost * (m + read_cost) * n);
    for_each_task(threads, runs.count, [&](Index run) {
        ActiveSet set(call, columns);
        for (Index c = runs.start(run); c < runs.start(run) + runs.size(run); ++c) {
            store(call.conditions.at(c, 0),
                  set.solve(call.B.some_columns(c, 1), call.a.some_columns(c, 1)));
        }
    });
}

}  // namespace hpscd::HPSCD_ISA
