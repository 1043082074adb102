// The paper's Algorithm 1 on sparse unit columns, with the soft threshold and the clip. It only
// proposes a start for the active set.
#pragma once

#include "../blas/pack.h"
#include "../threads.h"

namespace hpscd::HPSCD_ISA {

class SparseSweeper {
public:
    SparseSweeper(const SparseSweeps& call, Index target)
        : call_(call),
          n_(call.columns.rows),
          rows_(6, n_),
          E_(1, call.residuals.columns),
          moving_(n_) {
        for (Index row = 0; row < 4; ++row)
            pack(call.terms[row].some_rows(target, 1), rows_.some_rows(row, 1));
        pack(call.a.some_rows(target, 1), rows_.some_rows(4, 1));
        pack(call.means.transposed(), rows_.some_rows(5, 1));
        pack(call.residuals.some_rows(target, 1), E_);
    }

    // Between sweeps over all columns, it takes several over those that moved.
    Block<double> run() {
        constexpr Index inner_sweeps = 20, most_rounds = 500;
        constexpr double settled = 1e-22, roundings = 64;
        const double enough = settled * squared_norm(E_[0], E_.columns);
        rounding_ =
            roundings * std::numeric_limits<double>::epsilon() * std::sqrt(enough / settled);
        const Index budget = most_rounds * (n_ + call_.columns.starts[n_]);
        while (work_ < budget) {
            poll();
            Index count = 0;
            gain_ = 0;
            for (Index j = 0; j < n_; ++j) {
                if (update(j)) moving_[count++] = j;
            }
            if (!(gain_ > enough)) break;
            for (Index sweep = 0; sweep < inner_sweeps && gain_ > enough; ++sweep) {
                gain_ = 0;
                for (Index i = 0; i < count; ++i) update(moving_[i]);
            }
        }
        return rows_.some_rows(4, 1);
    }

private:
    // The means' part of the residual is carried as `offset_`, which keeps a step sparse.
    bool update(Index j) {
        const Csr& T = call_.columns;
        const Index first = T.starts[j], last = T.starts[j + 1];
        const double ridge = rows_[0][j], kink = rows_[1][j], mean = rows_[5][j];
        double &a = rows_[4][j], value = a + call_.weight * mean * offset_;
        for (Index at = first; at < last; ++at) value += T.values[at] * E_[0][T.columns[at]];
        const double kept = (value - std::min(std::max(value, -kink), kink)) / (1 + ridge);
        const double next = std::min(std::max(kept, rows_[2][j]), rows_[3][j]), change = next - a;
        work_ += 1 + last - first;
        if (std::abs(change) <= rounding_ || first == last) return false;
        for (Index at = first; at < last; ++at) E_[0][T.columns[at]] -= change * T.values[at];
        a = next;
        offset_ += mean * change;
        gain_ += change * change;
        return true;
    }

    const SparseSweeps& call_;
    Index n_, work_ = 0;
    Matrix<double> rows_;  // the four terms, the coefficients and the means
    Matrix<double> E_;
    Buffer<Index> moving_;
    double offset_ = 0, gain_ = 0, rounding_ = 0;
};

inline void run_sparse_sweeps(const SparseSweeps& call, int threads) {
    for_each_task(threads, call.a.rows, [&](Index target) {
        unpack(SparseSweeper(call, target).run(), call.a.some_rows(target, 1));
    });
}

}  // namespace hpscd::HPSCD_ISA
