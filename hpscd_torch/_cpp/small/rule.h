// The noise that the rank rule gives each column. `_numerics/rank.py` defines and explains it.
#pragma once

#include "norms.h"

namespace hpscd::HPSCD_ISA {

// A column of T while it is pivoted. All but `scale` are squares, in the caller's units.
struct Column {
    Index place;
    double square, scale, doubt, null;
    double left;   // what the pivots so far leave of it
    double floor;  // under which `left` is not resolved
};

// `RankRule.scales`, from the columns' squared norms.
inline void find_scales(const double* squares, Index n, const Limits& limits, double* scales) {
    double largest = 0;
    for (Index j = 0; j < n; ++j) largest = std::max(largest, scales[j] = std::sqrt(squares[j]));
    if (limits.has_cutoff || (limits.is_wide && !limits.is_penalised)) {
        std::fill_n(scales, n, largest);
    } else if (limits.has_residual && !limits.is_penalised) {
        const double typical = upper_median(scales, n, limits.level * largest);
        for (Index j = 0; j < n; ++j) {
            if (scales[j] < limits.small_column * typical)
                scales[j] = limits.small_column_scale * typical;
        }
    }
    for (Index j = 0; j < n; ++j) scales[j] = scales[j] > 0 ? scales[j] : 1;
}

// `RankRule.noise`, from the upper triangle of the Gram matrix. Returns `Noise.largest`.
template <class S>
double find_noise(Block<S> G, const Limits& limits, Column* columns) {
    const Index n = G.rows;
    const Matrix<double> room(7, n);
    double *squares = room[0], *scales = room[1], *unit = room[2], *shrink = room[3];
    double *quotients = room[4], *scaled_quotients = room[5], *row = room[6];
    for (Index j = 0; j < n; ++j) squares[j] = real(G[j][j]);
    find_scales(squares, n, limits, scales);
    double widest = 0;
    for (Index j = 0; j < n; ++j) {
        unit[j] = squares[j] > 0 ? 1 / squares[j] : 0;
        shrink[j] = squares[j] / (scales[j] * scales[j]);
        widest = std::max(widest, squares[j]);
    }
    double largest = 1, stretch = 0;
    for (Index i = 0; i < n; ++i) {
        const Index start = round_down(i, lanes<double>), length = n - start;
        for (Index j = i + 1; j < n; ++j) row[j] = abs2(G[i][j]) * unit[j] * unit[i];
        row[i] = 0;
        double sum = squares[i] > 0 ? 1 : 0;
        for (Index j = i + 1; j < n; ++j) sum += row[j];
        quotients[i] += sum;
        scaled_quotients[i] += shrink[i] + dot(row + start, shrink + start, length);
        add_multiple(quotients + start, 1.0, row + start, length);
        add_multiple(scaled_quotients + start, shrink[i], row + start, length);
        largest = std::max(largest, quotients[i]);
        stretch = std::max(stretch, scaled_quotients[i]);
    }
    const double root = std::sqrt(largest), band = limits.level * std::sqrt(stretch);
    for (Index j = 0; j < n; ++j) {
        if (squares[j] == 0) {
            columns[j] = {j, 0, 1, 1, 1, 0, 0};
            continue;
        }
        const double norm = std::sqrt(squares[j]);
        double doubt = band * scales[j] / norm, null = limits.null_level;
        if (limits.has_cutoff) {
            null = std::min(limits.under_null * null, limits.under_cutoff * doubt);
        } else if (limits.has_residual || limits.is_penalised) {
            null *= limits.is_single ? 1 : root;
            doubt = limits.is_penalised ? null : doubt;
        } else {
            null = limits.full_rank_level * root;
        }
        const double merit = norm / std::sqrt(widest) * quotients[j] / largest;
        const auto squared = [&](double level) {
            level = std::clamp(level / (1 + limits.preference * merit), limits.least_noise,
                               limits.most_noise);
            return std::max(level * level * squares[j], std::numeric_limits<double>::min());
        };
        columns[j] = {
            j, squares[j], scales[j], squared(std::max(doubt, null)), squared(null), squares[j], 0};
    }
    return root;
}

}  // namespace hpscd::HPSCD_ISA
