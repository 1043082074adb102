// What every check of a kernel needs.
#pragma once

#include <atomic>
#include <new>

#include "operands.h"

namespace fuzz {

using hpscd::Kernels;
constexpr auto may_broadcast = Operand::Use::may_broadcast;

inline std::atomic<long> allocations_until_failure{-1};
inline int failures = 0, seed = 0, accepted = 0, solvable = 0, failed_allocations = 0;
inline const Kernels* kernels = nullptr;

inline void expect(bool holds, const char* what) {
    if (!holds && ++failures < 20) std::printf("%s, seed %d: %s\n", kernels->name, seed, what);
}

inline double eps(Type type) { return is_double_type(type) ? 0x1p-52 : 0x1p-23; }

// `size` is that of the terms, where those cancel.
template <class Values>
void expect_near(const Values& found, Values wanted, double tolerance, double size,
                 const char* what) {
    size += wanted.norm();
    for (std::size_t i = 0; i < wanted.values.size(); ++i) wanted.values[i] -= found.values[i];
    expect(wanted.norm() <= tolerance * size, what);
}

// `run(threads)` restores its operands and runs a kernel, which writes to `result`. One run has an
// allocation fail, which must throw or do no harm.
template <class Run>
void run_in_every_way(Random& random, const View& result, const Run& run) {
    try {
        allocations_until_failure = random.size(0, 30);
        run(3);
    } catch (const std::bad_alloc&) {
        ++failed_allocations;
    }
    allocations_until_failure = -1;
    run(1);
    const Numbers alone(result);
    constexpr int many[] = {3, 16, 96};
    run(many[random.below(3)]);
    expect(alone.has_the_bits_of(Numbers(result)), "the bits depend on the threads");
}

template <class Values>
void assign(const View& to, const Values& from) {
    for (Index i = 0; i < to.rows; ++i) {
        for (Index j = 0; j < to.columns; ++j) set_number(to, i, j, from(i, j));
    }
}

inline Operand draw_weights(Random& random, Index m) {
    Operand weights(random, random.writable_type(), 1, m, random.below(2));
    for (Index i = 0; i < m * weights.first.columns; ++i)
        set(weights.first, i, 0, std::abs(random.entry()));
    return weights;
}

// Near those that Python passes.
inline hpscd::Limits limits_for(Type type, Index m, Index n, bool has_cutoff, bool is_penalised) {
    const bool is_single = !is_double_type(type);
    hpscd::Limits limits{};
    limits.eps = limits.data_eps = eps(type);
    limits.rows = m;
    limits.is_single = limits.gram_resolves = is_single;
    limits.has_residual = m > n;
    limits.is_wide = m < n;
    limits.is_penalised = is_penalised;
    limits.has_cutoff = has_cutoff;
    limits.may_pivot = true;
    limits.level = limits.full_rank_level = 128 * eps(type);
    limits.null_level = (is_single ? 2 : 32) * eps(type);
    limits.unrefined_amplification = is_single ? 2e4 : 0;
    limits.small_column = limits.under_null = 0.25;
    limits.small_column_scale = limits.stiff_if_square = limits.most_noise = limits.harmless_ratio =
        2;
    limits.stiff = 30;
    limits.like_size = 16;
    limits.under_cutoff = 0.125;
    limits.least_noise = 1e-100;
    limits.preference = limits.harmless_share = 1e-3;
    limits.significant = 12;
    limits.round_resolution = 1e-10;
    limits.gram_resolution = 4e-15;
    limits.harmless_roundings = 64;
    limits.noise_share = 0.01;
    limits.gram_condition = 1e6;
    limits.stiffness_shows = 1e8;
    limits.power_shortfall = 1.15;
    limits.resolved_residual = 1e-7;
    limits.smallest_square = 1e-120;
    limits.largest_square = 1e120;
    limits.lossless_gram_condition = 2e4;
    limits.sample_rows = 33;
    limits.usual_quantile = 8;
    limits.far = 1e4;
    limits.far_target = limits.violates = 1e3;
    limits.quartile_ratio = 100;
    limits.moderate = 10;
    limits.cancelled_roundings = limits.minority = limits.unavoidable = 16;
    limits.resolved = 1e-10;
    limits.dwarfing = 256;
    limits.safety = limits.all_rounding = 4;
    limits.rejected_safety = 1.5;
    limits.enters = 8;
    limits.sweep_window = 5;
    limits.sweep_patience = 100;
    limits.sweep_hope = limits.noisy_step = 10;
    limits.rate_safety = 2;
    limits.worst_rounding = 1e3;
    limits.slowest_rate = 1 - 1e-9;
    return limits;
}

}  // namespace fuzz
