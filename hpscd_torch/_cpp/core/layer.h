// A linear layer's fit with a given ridge, and the losses of its report, for distinct rows of equal
// weight. `_warm_start/fitting/regressor.py` defines them, and takes all other cases.
#pragma once

#include "summary.h"

namespace hpscd::HPSCD_ISA {

// The places of the rows that a `Reservoir` keeps, in the order of their keys.
class Drawn {
public:
    Drawn(Index rows, const FitLayer& call)
        : count(std::min(rows, call.sampled)),
          is_whole_(rows <= std::min(count, call.held)),
          all_(room(rows)) {
        if (is_whole_) return;
        const auto key = [&](Index i) { return static_cast<std::uint64_t>(i + 1) * call.key_step; };
        const std::uint64_t step = ~std::uint64_t{0} / static_cast<std::uint64_t>(rows),
                            bound = step * static_cast<std::uint64_t>(room(rows) - margin);
        Index found = 0;
        for (Index i = 0; i < rows && found < room(rows); ++i) {
            if (rows <= count + margin || key(i) < bound) all_[found++] = i;
        }
        const auto keep_first = [&](Index first, Index among) {
            if (first < among)
                std::nth_element(all_.data(), all_.data() + first, all_.data() + among,
                                 [&](Index a, Index b) { return key(a) < key(b); });
        };
        count = std::min(count, found);
        keep_first(count, found);
        keep_first(call.held, count);
    }

    // Copies the rows from place `first` on. Narrow ones are quicker a run at a time than singly.
    void gather(const View& from, Index first, Block<double> to) const {
        if (is_whole_) {
            pack(from.some_rows(first, to.rows), to);
            return;
        }
        if (from.columns < lanes<double> && from.type == Type::float32) {
            for (Index j = 0; j < from.columns; ++j) {
                for (Index i = 0; i < to.rows; ++i)
                    to[i][j] = read<float>(from.at(all_[first + i], j));
            }
            return;
        }
        for (Index i = 0; i < to.rows; ++i) pack(from.some_rows(all_[first + i], 1), to[i], 0);
    }

    static constexpr Index height = 48;  // of the runs
    Index count;

private:
    // The keys are so evenly spread that a range of them misses its share by far less than this.
    static constexpr Index margin = 64;

    Index room(Index rows) const { return std::min(rows, count + margin) + margin; }

    bool is_whole_;
    Buffer<Index> all_;
};

// Tells whether two of the drawn rows are equal, or only seem so.
inline bool has_copies(const View& X, const Drawn& drawn) {
    const Matrix<double> rows(Drawn::height, X.columns), direction(1, X.columns);
    fill_without_structure<double>(direction);
    const Index size = Index{4} << std::ilogb(static_cast<double>(drawn.count));
    const Buffer<std::uint64_t> table(size);
    std::fill_n(table.data(), size, 0);
    for (Index i = 0; i < drawn.count; ++i) {
        const Index at = i % Drawn::height;
        if (!at) drawn.gather(X, i, rows.some_rows(0, std::min(Drawn::height, drawn.count - i)));
        const double mixed = dot(rows[at], direction[0], X.columns);
        std::uint64_t bits = 0;
        std::memcpy(&bits, &mixed, sizeof bits);
        auto place = static_cast<Index>((bits * 0x9E3779B97F4A7C15U) >> 32U) & (size - 1);
        for (bits |= 1U; table[place]; place = (place + 1) & (size - 1)) {
            if (table[place] == bits) return true;
        }
        table[place] = bits;
    }
    return false;
}

class LayerFit {
public:
    explicit LayerFit(const FitLayer& call)
        : call_(call),
          m_(call.X.rows),
          n_(call.X.columns),
          k_(call.Y.columns),
          is_centred_(call.intercepts.columns),
          data_(n_ + 3, n_ + k_),
          means_(1, n_ + k_) {}

    // Its figures are NaN if it declines.
    Losses run(int threads) const {
        const Limits& limits = *call_.limits;
        const Drawn drawn(m_, call_);
        const Reduced found = reduce({call_.X,
                                      call_.Y,
                                      {},
                                      is_centred_,
                                      call_.by_gram,
                                      false,
                                      &limits,
                                      {},
                                      0,
                                      0,
                                      data_.view()},
                                     threads);
        if (!found.is_done || has_copies(call_.X, drawn)) return {};
        add_multiple(means_[0], 1.0, data_[n_ + 1], n_ + k_);
        add_multiple(means_[0], 1.0, data_[n_ + 2], n_ + k_);
        Report report;
        const Finish finish{data_.view(), found.is_gram,    call_.ridge, limits.eps, &limits,
                            call_.x,      call_.intercepts, {},          &report};
        Finisher fit(finish);
        if (!fit.run(threads) || report.condition * offsets(fit) * limits.level > 1) return {};
        return {loss(fit, call_.old_x, call_.old_intercepts, threads),
                loss(fit, call_.x, call_.intercepts, threads), held_out_loss(fit, drawn, threads)};
    }

private:
    // The norm of `RankRule.offsets`.
    double offsets(const Finisher& fit) const {
        double sum = static_cast<double>(n_);
        for (Index j = 0; j < n_; ++j)
            sum += fit.sums[j][j] > call_.ridge
                       ? static_cast<double>(m_) * abs2(means_[0][j]) / fit.sums[j][j]
                       : 0;
        return std::sqrt(sum);
    }

    // The mean squared error, or NaN if the difference of sums has lost its digits.
    double loss(const Finisher& fit, const View& x, const View& intercepts, int threads) const {
        const Matrix<double> Z(k_, n_), images(k_, n_), constants(1, k_);
        pack(x.transposed(), Z);
        pack(intercepts.transposed(), constants);
        const Chunks targets(k_, n_ * n_, 12);
        for_each_task(threads, targets.count, [&](Index i) {
            dots<double>(images.some_rows(targets.start(i), targets.size(i)), 1.0,
                         Z.some_rows(targets.start(i), targets.size(i)),
                         fit.sums.some_rows(0, n_).some_columns(0, n_));
        });
        double total = 0, terms = 0;
        for (Index c = 0; c < k_; ++c) {
            double offset = constants[0][c] - means_[0][n_ + c];
            for (Index j = 0; j < n_; ++j) {
                const double z = Z[c][j];
                total += z * (images[c][j] - call_.ridge * z - 2 * fit.sums[j][n_ + c]);
                terms += fit.sums[j][j] * z * z;
                offset += means_[0][j] * z;
            }
            total += fit.sums[n_][n_ + c] + static_cast<double>(m_) * offset * offset;
            terms += fit.sums[n_][n_ + c];
        }
        return total > call_.limits->resolved_residual * terms
                   ? total / static_cast<double>(m_ * k_)
                   : Losses::unknown;
    }

    double held_out_loss(const Finisher& fit, const Drawn& drawn, int threads) const {
        constexpr Index height = Drawn::height;
        const Index count = std::min(drawn.count, call_.held);
        const Chunks chunks(count, n_ * (n_ / 2 + k_ + read_cost), height);
        const Matrix<double> sums(1, chunks.count), x_means(1, n_), y_means(1, k_);
        std::copy_n(means_[0], n_, x_means[0]);
        std::copy_n(means_[0] + n_, k_, y_means[0]);
        for_each_task(threads, chunks.count, [&](Index chunk) {
            const Index most = std::min(height, count),
                        end = chunks.start(chunk) + chunks.size(chunk);
            const Matrix<double> X(most, n_), whitened(most, n_, Fill::nothing), E(most, k_);
            for (Index top = chunks.start(chunk); top < end; top += height) {
                const Index rows = std::min(height, end - top);
                drawn.gather(call_.X, top, X.some_rows(0, rows));
                drawn.gather(call_.Y, top, E.some_rows(0, rows));
                for (Index i = 0; i < rows; ++i) {
                    add_multiple(X[i], -1.0, x_means[0], n_);
                    add_multiple(E[i], -1.0, y_means[0], k_);
                }
                dots<double>(E.some_rows(0, rows), -1.0, X.some_rows(0, rows), fit.Z);
                fit.inverse.whiten(X.some_rows(0, rows), whitened.some_rows(0, rows));
                double sum = 0;
                for (Index i = 0; i < rows; ++i) {
                    const double slack =
                        1 - is_centred_ / static_cast<double>(m_) - squared_norm(whitened[i], n_);
                    sum += slack > call_.limits->resolved_residual
                               ? squared_norm(E[i], k_) / (slack * slack)
                               : Losses::unknown;
                }
                sums[0][chunk] += sum;
            }
        });
        double sum = 0;
        for (Index chunk = 0; chunk < chunks.count; ++chunk) sum += sums[0][chunk];
        return sum / static_cast<double>(count * k_);
    }

    const FitLayer& call_;
    Index m_, n_, k_;
    bool is_centred_;
    Matrix<double> data_, means_;
};

inline Losses fit_layer(const FitLayer& call, int threads) { return LayerFit(call).run(threads); }

}  // namespace hpscd::HPSCD_ISA
