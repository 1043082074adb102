// Tiny systems, whose own rows would not fill a vector. Each lane takes one system of a batch, or
// one target of a system. The arithmetic of a lane is the same either way.
//
// These are the first steps of `Factor`, with only its cheapest bounds and at most one
// refinement. A system that needs more is left to it.
#pragma once

#include <cmath>

#include "../blas/pack.h"

namespace hpscd::HPSCD_ISA {

template <class S>
class Lockstep {
public:
    static constexpr Index width = lanes<double>;

    static bool suits(const Small& call) {
        // The copies stay in the first-level cache, and unblocked loops keep up with blocked ones.
        constexpr Index most_elements = 768, most_columns = 12;
        const View &A = call.A.first, &B = call.B.first;
        const bool is_plain =
            !call.singular_values.first.columns && !call.reports && !call.ridges.first.columns &&
            (!call.weights.first.columns || (call.is_tall && call.weights.first.type == A.type));
        const View& residuals = call.squared_residuals.first;
        const bool is_uniform =
            A.type == B.type && A.type == call.x.first.type && size_of(A.type) >= 4 &&
            (!residuals.columns ||
             (call.is_tall && size_of(residuals.type) * parts<S> == size_of(A.type)));
        const Index n = std::min(A.rows, A.columns), m = std::max(A.rows, A.columns);
        const bool is_tiny = n <= most_columns && parts<S> * m * (n + 1) <= most_elements;
        return is_plain && is_uniform && is_tiny;
    }

    explicit Lockstep(const Small& call)
        : call_(call),
          limits_(*call.limits),
          m_(call.is_tall ? call.A.first.rows : call.A.first.columns),
          n_(call.is_tall ? call.A.first.columns : call.A.first.rows),
          memory_((m_ + n_ + 4) * (n_ + 4)) {}

    // Solves up to `width` systems. Returns a bit for each one that it proved to have full rank.
    std::uint64_t solve_systems(Index first, Index count) {
        const Place place{count, call_.B.step, call_.x.step, call_.squared_residuals.step};
        prefetch(call_.A[first], call_.A.step);
        prefetch(call_.B[first], call_.B.step);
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
    using Reals = Vector<double>;
    using Lanes = std::conditional_t<is_complex<S>, Complex<Reals>, Reals>;
    using Mask = decltype(Reals{} < Reals{});

    // The lanes that are in use, and the bytes from each to the next in the caller's arrays.
    struct Place {
        Index count, b_step, x_step, residual_step;
    };

    // Gathering jumps between the lanes' systems, which the processor does not foresee. So this
    // asks for a later group's, if they lie close together.
    static void prefetch(const View& first, Index step) {
        constexpr Index groups_ahead = 2, most_bytes = 4096;
        const auto start = reinterpret_cast<std::uintptr_t>(first.data);
        for (Index at = 0; at < width * step && step <= most_bytes; at += cache_line)
            __builtin_prefetch(
                reinterpret_cast<const void*>(start + groups_ahead * width * step + at));
    }

    static std::uint64_t bits(Mask mask) {
        return nonzero_lanes<double>(mask ? Reals{} + 1 : Reals{});
    }

    Lanes* column(Index j) const { return memory_.data() + j * m_; }  // T's n, three vectors, roots
    Lanes* row(Index i) const { return column(n_ + 4) + i * n_; }     // V's n, then four vectors
    Lanes* squares() const { return row(n_); }

    // The sum of the conjugate of a times b.
    static Lanes dot(const Lanes* a, const Lanes* b, Index length) {
        Lanes even{}, odd{};
        for (Index i = 0; i + 1 < length; i += 2) {
            even += conj(a[i]) * b[i];
            odd += conj(a[i + 1]) * b[i + 1];
        }
        return length % 2 ? even + odd + conj(a[length - 1]) * b[length - 1] : even + odd;
    }

    static Reals squared_norm(const Lanes* a, Index length) { return real(dot(a, a, length)); }

    // Spare lanes repeat the last one in use.
    template <class Stored>
    void gather(const View& line, Index step, Index count, Lanes* to) const {
        Index offsets[width];
        for (Index lane = 0; lane < width; ++lane) offsets[lane] = std::min(lane, count - 1) * step;
        const auto read_lanes = [&](const char* from) {
            Vector<Stored, width> values{};
            HPSCD_UNROLL
            for (Index lane = 0; lane < width; ++lane)
                values[lane] = read<Stored>(from + offsets[lane]);
            return load_as<double, Stored>(reinterpret_cast<const char*>(&values));
        };
        for (Index i = 0; i < line.rows; ++i) {
            to[i] = read_lanes(line.at(i, 0));
            if constexpr (is_complex<S>)
                to[i].im =
                    (line.is_conjugated ? -1.0 : 1.0) * read_lanes(line.at(i, 0) + sizeof(Stored));
        }
    }

    template <class Stored, class Values>
    static void scatter(const Values* from, const View& line, Index step, Index count) {
        for (Index lane = 0; lane < count; ++lane) {
            for (Index i = 0; i < line.rows; ++i) {
                char* const to = line.at(i, 0) + lane * step;
                store(to, static_cast<Stored>(real(from[i])[lane]));
                if constexpr (is_complex<Values>)
                    store(to + sizeof(Stored), static_cast<Stored>(from[i].im[lane]));
            }
        }
    }

    // NaN in a row of weight zero stays, and so leaves that system to `Factor`.
    void weigh(Lanes* line) const {
        for (Index i = 0; i < m_ && call_.weights.first.columns; ++i)
            line[i] = line[i] * real(column(n_ + 3)[i]);
    }

    // See `Factor::has_far_target`.
    Mask has_far_target(const Lanes* b, Reals total) const {
        const Reals least = total / (abs2(limits_.far_target) * static_cast<double>(m_));
        Reals count{};
        for (const Index i : {Index{0}, (m_ - 1) / 2, m_ - 1})
            count += ((abs2(b[i]) > 0) & (abs2(b[i]) < least)) ? Reals{} + 1 : Reals{};
        return count > 1;
    }

    Mask is_in_range(Reals square) const {
        return (square > limits_.smallest_square) & (square < limits_.largest_square);
    }

    // Leaves `V = R⁻ᵀ` in the rows' lower triangle. A pivot that is not positive gives NaN.
    Mask factorise(Index first, Index count) {
        const View T = call_.is_tall ? call_.A[first] : call_.A[first].adjoint();
        for (Index j = 0; j < n_; ++j) {
            const View line = T.some_columns(j, 1);
            is_double_type(T.type) ? gather<double>(line, call_.A.step, count, column(j))
                                   : gather<float>(line, call_.A.step, count, column(j));
        }
        if (call_.weights.first.columns) {
            const View line = call_.weights[first];
            Lanes* const roots = column(n_ + 3);
            is_double_type(T.type) ? gather<double>(line, call_.weights.step, count, roots)
                                   : gather<float>(line, call_.weights.step, count, roots);
            for (Index i = 0; i < m_; ++i) {
                Reals root = real(roots[i]);
                for (Index lane = 0; lane < width; ++lane) root[lane] = std::sqrt(root[lane]);
                roots[i] = root;
            }
            for (Index j = 0; j < n_; ++j) weigh(column(j));
        }
        Mask is_good = ~Mask{};
        for (Index i = 0; i < n_; ++i) {
            Lanes* L = row(i);
            for (Index j = 0; j < i; ++j)
                L[j] = (dot(column(j), column(i), m_) - dot(row(j), L, j)) * real(row(j)[j]);
            const Reals square = squared_norm(column(i), m_) + call_.ridge;
            squares()[i] = square;
            is_good &= is_in_range(square);
            Reals pivot = square - squared_norm(L, i);
            for (Index lane = 0; lane < width; ++lane) pivot[lane] = std::sqrt(pivot[lane]);
            L[i] = 1 / pivot;
        }
        Reals trace{}, largest{}, amplification{};  // all squared
        for (Index j = 0; j < n_; ++j) {
            const Reals square = real(squares()[j]);
            Reals sensitivity = abs2(row(j)[j]);
            for (Index i = j + 1; i < n_; ++i) {
                Lanes sum{};
                for (Index p = j; p < i; ++p) sum -= row(i)[p] * row(p)[j];
                row(i)[j] = sum * real(row(i)[i]);
                sensitivity += abs2(row(i)[j]);
            }
            trace += sensitivity;
            amplification += square * sensitivity;
            largest = square > largest ? square : largest;
        }
        // See `Inverse::is_sure`.
        const double n = static_cast<double>(n_), scale = limits_.small_column_scale;
        const bool has_unit_columns =
            !limits_.has_cutoff &&
            (limits_.is_penalised || !(limits_.has_residual || limits_.is_wide));
        const Reals scaled =
            n * (has_unit_columns ? amplification : scale * scale * largest * trace);
        contraction_ = n * amplification;
        const double most = refines() ? limits_.gram_condition : limits_.unrefined_amplification;
        return is_good & (scaled * (limits_.level * limits_.level) < 1) &
               (contraction_ <= most * most);
    }

    bool refines() const { return limits_.unrefined_amplification < 1; }

    // Replaces g by `(RᴴR)⁻¹ g`, and returns `|R⁻ᴴ g|²`.
    Reals solve_normal(Lanes* g) const {
        for (Index i = n_ - 1; i >= 0; --i) g[i] = dot(row(i), g, i + 1);
        const Reals size = squared_norm(g, n_);
        for (Index j = 0; j < n_; ++j) {
            Lanes sum{};
            for (Index i = j; i < n_; ++i) sum += row(i)[j] * g[i];
            g[j] = sum;
        }
        return size;
    }

    // `to = start + factor T z`, where a null start stands for zeros.
    void add_product(Lanes* to, const Lanes* start, double factor, const Lanes* z) const {
        const Reals factors = Reals{} + factor;
        for (Index i = 0; i < m_; ++i) {
            Lanes sum{};
            for (Index j = 0; j < n_; ++j) sum += column(j)[i] * z[j];
            to[i] = start ? start[i] + factors * sum : factors * sum;
        }
    }

    Reals scaled_squares(const Lanes* z) const {
        Reals sum{};
        for (Index j = 0; j < n_; ++j) sum += real(squares()[j]) * abs2(z[j]);
        return sum;
    }

    Reals ridge() const { return Reals{} + call_.ridge; }

    // The tests of the last step are those of `TargetSolver`.
    Mask solve_tall(const Lanes* b, Lanes* x, Reals* residual) const {
        Lanes *e = column(n_ + 2), *step = row(n_ + 1);
        Mask is_done = ~Mask{};
        for (Index j = 0; j < n_; ++j) x[j] = dot(column(j), b, m_);
        solve_normal(x);
        if (refines()) {
            add_product(e, b, -1, x);
            for (Index j = 0; j < n_; ++j) step[j] = dot(column(j), e, m_) - ridge() * x[j];
            const Reals moved = solve_normal(step);
            for (Index j = 0; j < n_; ++j) x[j] += step[j];
            is_done = contraction_ * contraction_ * moved <= scaled_squares(x);
        }
        if (residual) {
            add_product(e, b, -1, x);
            *residual = squared_norm(e, m_);
        }
        return is_done;
    }

    Mask solve_wide(const Lanes* b, Lanes* x) const {
        Lanes *z = row(n_ + 1), *step = row(n_ + 2);
        for (Index j = 0; j < n_; ++j) z[j] = b[j];
        solve_normal(z);
        add_product(x, nullptr, 1, z);
        if (!refines()) return ~Mask{};
        for (Index j = 0; j < n_; ++j) step[j] = b[j] - dot(column(j), x, m_) - ridge() * z[j];
        solve_normal(step);
        add_product(x, x, 1, step);
        return scaled_squares(step) <= squared_norm(x, m_);
    }

    Mask solve(Index item, Index target, const Place& place) const {
        return is_double_type(call_.x.first.type) ? solve_as<double>(item, target, place)
                                                  : solve_as<float>(item, target, place);
    }

    template <class Stored>
    Mask solve_as(Index item, Index target, const Place& place) const {
        const View B = call_.B[item], solutions = call_.x[item],
                   residuals = call_.squared_residuals[item];
        Lanes *b = column(n_), *x = column(n_ + 1);
        Reals residual{};
        gather<Stored>(B.some_columns(target, 1), place.b_step, place.count, b);
        weigh(b);
        const Reals total = squared_norm(b, B.rows);
        const Mask is_usual = call_.is_tall ? ~has_far_target(b, total) : ~Mask{};
        const Mask is_done = call_.is_tall
                                 ? solve_tall(b, x, residuals.columns ? &residual : nullptr)
                                 : solve_wide(b, x);
        scatter<Stored>(x, solutions.some_columns(target, 1), place.x_step, place.count);
        if (residuals.columns)
            scatter<Stored>(&residual, residuals.some_rows(target, 1), place.residual_step,
                            place.count);
        Mask is_zero = ~Mask{};
        for (Index i = 0; i < parts<S> * B.rows; ++i)
            is_zero &= reinterpret_cast<const Reals*>(b)[i] == 0;
        const double largest =
            sizeof(Stored) == 4 ? std::numeric_limits<float>::max() : limits_.largest_square;
        return is_done & is_usual & (is_zero | is_in_range(total)) &
               (squared_norm(x, solutions.rows) < largest * largest);
    }

    const Small& call_;
    const Limits& limits_;
    Index m_, n_;  // of T
    Buffer<Lanes> memory_;
    Reals contraction_{};
};

}  // namespace hpscd::HPSCD_ISA
