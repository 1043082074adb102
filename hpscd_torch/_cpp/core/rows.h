// Real rows of `[X Y]` with their weights and an intercept, as views that are weighted and centred
// while they are read. `_core/centring.py` defines that.
#pragma once

#include <optional>

#include "../passes/fused.h"
#include "../passes/gram.h"
#include "../small/norms.h"

namespace hpscd::HPSCD_ISA {

// The largest entry of `|row - from|` times the `scales`. Either of those may be null.
HPSCD_INLINE double largest_step(const double* row, const double* from, const double* scales,
                                 Index length) {
    Vector<double> most{};
    for (Index j = 0; j < length; j += lanes<double>) {
        Vector<double> step = from ? load(row + j) - load(from + j) : load(row + j);
        if (scales) step *= load(scales + j);
        const Vector<double> size = step < 0 ? -step : step;
        most = size > most ? size : most;
    }
    return largest_lane<double>(most);
}

// A few of the rows that have any weight, and what they show to be usual. See `Usual` in
// `_numerics/outliers.py`.
class Sample {
public:
    Sample(const View& X, const double* roots, bool is_centred, const Limits& limits)
        : limits_(limits),
          step_(X.rows / limits.sample_rows | 1),
          rows_(ceil_divide(X.rows, step_), X.columns, Fill::nothing),
          room_(3, std::max(X.columns, rows_.rows)),
          places_(rows_.rows) {
        for (Index i = 0; i < X.rows; ++i) {
            if (roots && roots[i] == 0) continue;
            pack(X.some_rows(i, 1), rows_.some_rows(count_, 1));
            places_[count_++] = i;
            i += step_ - 1;
        }
        if (is_centred && count_) find_origin();
    }

    // A row whose entries are values of their columns, and are not far.
    const double* origin() const { return room_[0]; }
    // The place of a row that is not far.
    Index near() const { return near_; }

    // Finds the usual row's size and weight. Returns whether there is such a row.
    bool measure(const double* roots) {
        for (Index i = 0; i < count_; ++i) scratch()[i] = size_of_row(i);
        size_ = usual();
        for (Index i = 0; i < count_ && roots; ++i) scratch()[i] = roots[places_[i]];
        root_ = roots ? usual() : 1;
        return std::isfinite(size_);
    }

    double root() const { return root_; }

    // Of an unweighted entry. A column whose root mean square is `mean` may need a closer look.
    double unit(Index j, double mean) const {
        const double ratio = limits_.far / limits_.stiff;
        Index count = 0;
        double least = size_;
        for (Index i = 0; i < count_; ++i) {
            scratch()[count] = std::abs(rows_[i][j] - origin()[j]);
            if (scratch()[count] > 0) least = std::min(least, scratch()[count++]);
        }
        if (count <= 2 || mean <= limits_.far * least) return size_;
        std::sort(scratch(), scratch() + count);
        const double far = limits_.far * scratch()[(count - 1) / 4];
        count = std::lower_bound(scratch(), scratch() + count, far) - scratch();
        if (count <= 2) return size_;
        const double low = scratch()[(count - 1) / 4], high = scratch()[(count - 1) * 3 / 4];
        return high < limits_.quartile_ratio * low ? std::min(size_, ratio * high) : size_;
    }

private:
    double* scratch() const { return room_[1]; }

    double size_of_row(Index i) const {
        return largest_step(rows_[i], origin(), nullptr, rows_.columns);
    }

    // Of the values in `scratch` that are not zero. It counts, since they are few.
    double usual() const {
        Index present = 0;
        for (Index i = 0; i < count_; ++i) present += scratch()[i] > 0;
        double found = std::numeric_limits<double>::infinity();
        for (Index i = 0; i < count_; ++i) {
            if (!(scratch()[i] > 0 && scratch()[i] < found)) continue;
            Index within = 0;
            for (Index other = 0; other < count_; ++other)
                within += scratch()[other] <= scratch()[i];
            if (within - (count_ - present) > present / limits_.usual_quantile)
                found = scratch()[i];
        }
        return found;
    }

    // Each column's usual entry by size, which insertion finds for a vector of columns at once.
    void find_origin() {
        const Index place = count_ / limits_.usual_quantile;
        const Matrix<double> smallest(place + 1, lanes<double>, Fill::nothing);
        for (Index j = 0; j < rows_.columns; j += lanes<double>) {
            for (Index i = 0; i < count_; ++i) {
                Vector<double> entry = load(rows_[i] + j);
                for (Index rank = 0; rank < std::min(i, place + 1); ++rank) {
                    const Vector<double> kept = load(smallest[rank]);
                    const auto is_less = (entry < 0 ? -entry : entry) < (kept < 0 ? -kept : kept);
                    store(smallest[rank], is_less ? entry : kept);
                    entry = is_less ? kept : entry;
                }
                if (i <= place) store(smallest[i], entry);
            }
            store(room_[0] + j, load(smallest[place]));
        }
        for (Index i = 0; i < count_; ++i) scratch()[i] = size_of_row(i);
        near_ = places_[std::min_element(scratch(), scratch() + count_) - scratch()];
    }

    const Limits& limits_;
    Index step_, count_ = 0, near_ = 0;
    Matrix<double> rows_, room_;
    Buffer<Index> places_;
    double size_ = 0, root_ = 1;
};

// The roots of the weights, or null if there are none.
class Roots {
public:
    explicit Roots(const View& weights)
        : roots_(weights.columns ? weights.rows : 0), has_any_(weights.columns) {
        if (!has_any_) return;
        pack(weights.transposed(), roots_.data(), weights.rows);
        for (Index i = 0; i < weights.rows; ++i) {
            is_valid_ &= roots_[i] >= 0 && roots_[i] < std::numeric_limits<double>::infinity();
            roots_[i] = std::sqrt(roots_[i]);
        }
    }

    bool is_valid() const { return is_valid_; }
    const double* data() const { return has_any_ ? roots_.data() : nullptr; }

private:
    Buffer<double> roots_;
    bool has_any_, is_valid_ = true;
};

class Rows {
public:
    Rows(const View& given_X, const View& given_Y, const double* own_roots, bool centred,
         const Limits& limits, int threads)
        : raw_X(given_X),
          raw_Y(given_Y),
          X(given_X),
          Y(given_Y),
          roots(own_roots),
          is_centred(centred),
          limits_(limits),
          means_(is_centred ? 2 : 0, X.columns + Y.columns) {
        X.roots = Y.roots = roots;
        if (!is_centred) return;
        weight = static_cast<double>(roots ? 0 : X.rows);
        Index start = sample().near(), heaviest = start;
        for (Index i = 0; i < X.rows && roots; ++i) {
            weight += roots[i] * roots[i];
            if (roots[i] > roots[heaviest]) heaviest = i;
        }
        std::copy_n(sample().origin(), X.columns, means_[0]);
        // A heavy row would magnify the mean's rounding, unless the mean is taken from there.
        if (roots && roots[heaviest] > limits.far * roots[start])
            pack(raw_X.some_rows(start = heaviest, 1), means_[0], X.columns);
        pack(raw_Y.some_rows(start, 1), means_[0] + X.columns, Y.columns);
        X.means = means_[0];
        Y.means = means_[0] + X.columns;
        X.low_offset = Y.low_offset = means_.stride;
        move_to_mean(X, 0, threads);
        move_to_mean(Y, X.columns, threads);
    }

    // The two parts of the mean of a column of `[X Y]`.
    double high(Index j) const { return is_centred ? means_[0][j] : 0; }
    double low(Index j) const { return is_centred ? means_[1][j] : 0; }

    Sample& sample() const {
        if (!sample_) sample_.emplace(raw_X, roots, is_centred, limits_);
        return *sample_;
    }

    // Tells whether X's columns exceed those of usual rows, given their `squares` about the mean.
    // Null stands for zeros, and then it tells whether far rows have dragged the mean. It fills
    // `units`, if they are wanted.
    bool has_outliers(const double* squares, double* units = nullptr) const {
        if (!sample().measure(roots)) return false;
        const double count = static_cast<double>(limits_.rows), root = sample().root();
        bool is_exceeded = false;
        for (Index j = 0; j < X.columns; ++j) {
            const double distance = std::abs((high(j) - sample().origin()[j]) + low(j));
            const double mean =
                squares ? std::sqrt((squares[j] + weight * distance * distance) / count) / root
                        : distance;
            const double unit = sample().unit(j, mean);
            is_exceeded |= !(mean <= limits_.stiff * unit);
            if (units) units[j] = unit * root;
        }
        return is_exceeded;
    }

    // Adds the Gram matrix and the products with the first k targets to `sums`, which are zeros.
    void gram(Index k, Block<double> sums, int threads) const {
        const Index n = X.columns;
        const View targets = k ? Y.some_columns(0, k) : View{};
        if (!is_centred || !is_mostly_zeros<double>({raw_X, View{}, View{}}))
            return gram_in_double({X, targets, View{}}, sums, threads);
        // Dummies keep their zeros, and their means are taken off the sums.
        const Matrix<double> means(3, n);
        for (Index j = 0; j < n; ++j) {
            const bool is_late = sample().origin()[j] == 0;
            means[0][j] = is_late ? 0 : high(j);
            means[1][j] = is_late ? 0 : low(j);
            means[2][j] = is_late ? high(j) + low(j) : 0;
        }
        View partly = X;
        partly.means = means[0];
        partly.low_offset = means.stride;
        gram_in_double({partly, targets, View{}}, sums, threads);
        bool has_cancelled = false;
        for (Index j = 0; j < n; ++j) {
            for (Index i = j; i < n && means[2][j] != 0; ++i)
                sums[j][i] -= weight * means[2][j] * means[2][i];
            has_cancelled |= weight * abs2(means[2][j]) > limits_.moderate * sums[j][j];
        }
        if (!has_cancelled) return;
        sums.clear();
        gram_in_double({X, targets, View{}}, sums, threads);
    }

    const View raw_X, raw_Y;
    View X, Y;
    const double* roots;
    bool is_centred;
    double weight = 0;  // of all rows; 0 without an intercept

private:
    void move_to_mean(const View& part, Index left, int threads) const {
        static const double one = 1;
        const View ones{reinterpret_cast<char*>(const_cast<double*>(roots ? roots : &one)),
                        Type::float64,
                        part.rows,
                        1,
                        roots ? Index{8} : 0,
                        8};
        const Matrix<double> sums(1, part.columns + 1);
        fused_pass(Pass<double>{part, 1, {}, ones}, sums, threads);
        for (Index j = 0; j < part.columns; ++j) {
            const double origin = means_[0][left + j], shift = sums[0][j] / weight;
            means_[0][left + j] = origin + shift;
            means_[1][left + j] = (origin - means_[0][left + j]) + shift;
        }
    }

    const Limits& limits_;
    Matrix<double> means_;
    mutable std::optional<Sample> sample_;
};

}  // namespace hpscd::HPSCD_ISA
