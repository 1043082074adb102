// Tiny systems, whose own rows would not fill a vector. Each lane takes one system of a batch, or
// one target of a system. The arithmetic of a lane is the same either way.
//
// These are the first steps of `solve_system`, with only its cheapest bounds and at most one
// refinement. A system that needs more is left to it.
#pragma once

#include <cmath>

#include "../blas/pack.h"

namespace hpscd::HPSCD_ISA {

class Lockstep {
public:
    static constexpr Index width = lanes<double>;

    static bool suits(const Small& call) {
        // The copies stay in the first-level cache, and unblocked loops keep up with blocked ones.
        constexpr Index most_elements = 768, most_columns = 12;
        const View &A = call.A.first, &B = call.B.first;
        const bool is_plain = !call.singular_values.first.columns && !call.facts.first.columns &&
                              !call.ridges.first.columns;
        const View& residuals = call.squared_residuals.first;
        const bool is_uniform = A.type == B.type && A.type == call.x.first.type &&
                                size_of(A.type) >= 4 &&
                                (!residuals.columns || (call.is_tall && residuals.type == A.type));
        const Index n = std::min(A.rows, A.columns), m = std::max(A.rows, A.columns);
        const bool is_tiny = n <= most_columns && m * (n + 1) <= most_elements;
        return is_plain && is_uniform && is_tiny;
    }

    explicit Lockstep(const Small& call)
        : call_(call),
          limits_(call.limits),
          m_(call.is_tall ? call.A.first.rows : call.A.first.columns),
          n_(call.is_tall ? call.A.first.columns : call.A.first.rows),
          memory_((m_ + n_ + 4) * (n_ + 3)) {}

    // Solves up to `width` systems. Returns a bit for each one that it proved to have full rank.
    std::uint64_t solve_systems(Index first, Index count) {
        const Place place{count, call_.B.step, call_.x.step, call_.squared_residuals.step};
        Mask is_good = factorise(first, count);
        for (Index c = 0; c < call_.B.first.columns; ++c) is_good &= solve(first, c, place);
        return bits(is_good);
    }

    // The same for one system's targets from `left` to `right`, for all lanes together.
    bool solve_targets(Index item, Index left, Index right) {
        constexpr std::uint64_t all = (std::uint64_t{1} << width) - 1;
        Place place{width, call_.B.first.across, call_.x.first.across,
                    call_.squared_residuals.first.down};
        Mask is_good = factorise(item, 1);
        for (Index c = left; c < right && bits(is_good) == all; c += width) {
            place.count = std::min(width, right - c);
            is_good &= solve(item, c, place);
        }
        return bits(is_good) == all;
    }

private:
    using Lanes = Vector<double>;
    using Mask = decltype(Lanes{} < Lanes{});

    // The lanes that are in use, and the bytes from each to the next in the caller's arrays.
    struct Place {
        Index count, b_step, x_step, residual_step;
    };

    static std::uint64_t bits(Mask mask) {
        return nonzero_lanes<double>(mask ? Lanes{} + 1 : Lanes{});
    }

    Lanes* column(Index j) const { return memory_.data() + j * m_; }  // T's n, then three vectors
    Lanes* row(Index i) const { return column(n_ + 3) + i * n_; }     // V's n, then four vectors
    Lanes* squares() const { return row(n_); }

    static Lanes dot(const Lanes* a, const Lanes* b, Index length) {
        Lanes even{}, odd{};
        for (Index i = 0; i + 1 < length; i += 2) {
            even += a[i] * b[i];
            odd += a[i + 1] * b[i + 1];
        }
        return length % 2 ? even + odd + a[length - 1] * b[length - 1] : even + odd;
    }

    // Spare lanes repeat the last one in use.
    template <class Stored>
    void gather(const View& line, Index step, Index count, Lanes* to) const {
        Index offsets[width];
        for (Index lane = 0; lane < width; ++lane) offsets[lane] = std::min(lane, count - 1) * step;
        for (Index i = 0; i < line.rows; ++i) {
            Vector<Stored, width> values{};
            HPSCD_UNROLL
            for (Index lane = 0; lane < width; ++lane)
                values[lane] = read<Stored>(line.at(i, 0) + offsets[lane]);
            to[i] = load_as<double, Stored>(reinterpret_cast<const char*>(&values));
        }
    }

    template <class Stored>
    static void scatter(const Lanes* from, const View& line, Index step, Index count) {
        for (Index lane = 0; lane < count; ++lane) {
            for (Index i = 0; i < line.rows; ++i)
                store(line.at(i, 0) + lane * step, static_cast<Stored>(from[i][lane]));
        }
    }

    Mask is_in_range(Lanes square) const {
        return (square > limits_.smallest_square) & (square < limits_.largest_square);
    }

    // Leaves `V = R⁻ᵀ` in the rows' lower triangle. A pivot that is not positive gives NaN.
    Mask factorise(Index first, Index count) {
        const View T = call_.is_tall ? call_.A[first] : call_.A[first].transposed();
        for (Index j = 0; j < n_; ++j) {
            const View line = T.some_columns(j, 1);
            T.type == Type::float32 ? gather<float>(line, call_.A.step, count, column(j))
                                    : gather<double>(line, call_.A.step, count, column(j));
        }
        Mask is_good = ~Mask{};
        for (Index i = 0; i < n_; ++i) {
            Lanes* L = row(i);
            for (Index j = 0; j < i; ++j)
                L[j] = (dot(column(i), column(j), m_) - dot(L, row(j), j)) * row(j)[j];
            squares()[i] = dot(column(i), column(i), m_) + call_.ridge;
            is_good &= is_in_range(squares()[i]);
            Lanes pivot = squares()[i] - dot(L, L, i);
            for (Index lane = 0; lane < width; ++lane) pivot[lane] = std::sqrt(pivot[lane]);
            L[i] = 1 / pivot;
        }
        Lanes trace{}, largest{}, amplification{};  // all squared
        for (Index j = 0; j < n_; ++j) {
            Lanes sensitivity = row(j)[j] * row(j)[j];
            for (Index i = j + 1; i < n_; ++i) {
                Lanes sum{};
                for (Index p = j; p < i; ++p) sum -= row(i)[p] * row(p)[j];
                row(i)[j] = sum * row(i)[i];
                sensitivity += row(i)[j] * row(i)[j];
            }
            trace += sensitivity;
            amplification += squares()[j] * sensitivity;
            largest = squares()[j] > largest ? squares()[j] : largest;
        }
        // See `Inverse::is_sure`.
        const double n = static_cast<double>(n_), scale = limits_.small_column_scale;
        const bool has_unit_columns = !limits_.has_cutoff && limits_.small_column == 0;
        const Lanes scaled =
            n * (has_unit_columns ? amplification : scale * scale * largest * trace);
        contraction_ = n * amplification;
        const double most = refines() ? limits_.gram_condition : limits_.unrefined_amplification;
        return is_good & (scaled * (limits_.level * limits_.level) < 1) &
               (contraction_ <= most * most);
    }

    bool refines() const { return limits_.unrefined_amplification < 1; }

    // Replaces g by `VᵀV g`, and returns `|V g|²`.
    Lanes solve_normal(Lanes* g) const {
        for (Index i = n_ - 1; i >= 0; --i) g[i] = dot(row(i), g, i + 1);
        const Lanes size = dot(g, g, n_);
        for (Index j = 0; j < n_; ++j) {
            Lanes sum{};
            for (Index i = j; i < n_; ++i) sum += row(i)[j] * g[i];
            g[j] = sum;
        }
        return size;
    }

    // `to = start + factor T z`, where a null start stands for zeros.
    void add_product(Lanes* to, const Lanes* start, double factor, const Lanes* z) const {
        for (Index i = 0; i < m_; ++i) {
            Lanes sum{};
            for (Index j = 0; j < n_; ++j) sum += column(j)[i] * z[j];
            to[i] = start ? start[i] + factor * sum : factor * sum;
        }
    }

    Lanes scaled_squares(const Lanes* z) const {
        Lanes sum{};
        for (Index j = 0; j < n_; ++j) sum += squares()[j] * z[j] * z[j];
        return sum;
    }

    // The tests of the last step are those of `TargetSolver`.
    Mask solve_tall(const Lanes* b, Lanes* x, Lanes* residual) const {
        Lanes *e = column(n_ + 2), *step = row(n_ + 1);
        Mask is_done = ~Mask{};
        for (Index j = 0; j < n_; ++j) x[j] = dot(column(j), b, m_);
        solve_normal(x);
        if (refines()) {
            add_product(e, b, -1, x);
            for (Index j = 0; j < n_; ++j) step[j] = dot(column(j), e, m_) - call_.ridge * x[j];
            const Lanes moved = solve_normal(step);
            for (Index j = 0; j < n_; ++j) x[j] += step[j];
            is_done = contraction_ * contraction_ * moved <= scaled_squares(x);
        }
        if (residual) {
            add_product(e, b, -1, x);
            *residual = dot(e, e, m_);
        }
        return is_done;
    }

    Mask solve_wide(const Lanes* b, Lanes* x) const {
        Lanes *z = row(n_ + 1), *step = row(n_ + 2);
        std::copy_n(b, n_, z);
        solve_normal(z);
        add_product(x, nullptr, 1, z);
        if (!refines()) return ~Mask{};
        for (Index j = 0; j < n_; ++j) step[j] = b[j] - dot(column(j), x, m_) - call_.ridge * z[j];
        solve_normal(step);
        add_product(x, x, 1, step);
        return scaled_squares(step) <= dot(x, x, m_);
    }

    Mask solve(Index item, Index target, const Place& place) const {
        return call_.x.first.type == Type::float32 ? solve_as<float>(item, target, place)
                                                   : solve_as<double>(item, target, place);
    }

    template <class Stored>
    Mask solve_as(Index item, Index target, const Place& place) const {
        const View B = call_.B[item], solutions = call_.x[item],
                   residuals = call_.squared_residuals[item];
        Lanes *b = column(n_), *x = column(n_ + 1), residual{};
        gather<Stored>(B.some_columns(target, 1), place.b_step, place.count, b);
        const Mask is_done = call_.is_tall
                                 ? solve_tall(b, x, residuals.columns ? &residual : nullptr)
                                 : solve_wide(b, x);
        scatter<Stored>(x, solutions.some_columns(target, 1), place.x_step, place.count);
        if (residuals.columns)
            scatter<Stored>(&residual, residuals.some_rows(target, 1), place.residual_step,
                            place.count);
        Mask is_zero = ~Mask{};
        for (Index i = 0; i < B.rows; ++i) is_zero &= b[i] == 0;
        const double largest =
            sizeof(Stored) == 4 ? std::numeric_limits<float>::max() : limits_.largest_square;
        return is_done & (is_zero | is_in_range(dot(b, b, B.rows))) &
               (dot(x, x, solutions.rows) < largest * largest);
    }

    const Small& call_;
    const Limits& limits_;
    Index m_, n_;  // of T
    Buffer<Lanes> memory_;
    Lanes contraction_{};
};

}  // namespace hpscd::HPSCD_ISA
