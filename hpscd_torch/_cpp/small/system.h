// One system of a call, and what is wanted of it.
#pragma once

#include "norms.h"

namespace hpscd::HPSCD_ISA {

// What a factor showed, for an error estimate. The column norms of T follow.
struct Fact {
    enum : std::uint8_t { condition, gap, spread, rejected, by_qr, is_stable, has_outliers, count };
};

class Rows;

// It is `T x = B` if it is tall, and otherwise `Tᴴ x = B`.
struct System {
    View T, B;
    double ridge;
    bool is_tall;
    View x, squared_residuals;
    const Rows* rows = nullptr;  // if they are those of T, and may have outliers
    // With outliers this receives each target's intercept.
    double* intercepts = nullptr;

    System some_targets(Index left, Index count) const {
        return {T,       B.some_columns(left, count), ridge,
                is_tall, x.some_columns(left, count), squared_residuals.some_rows(left, count)};
    }

    // Whether the solution can have this squared norm, which NaN cannot.
    bool holds(double squared_norm) const {
        const double largest = is_double_type(x.type)
                                   ? std::sqrt(std::numeric_limits<double>::max())
                                   : std::numeric_limits<float>::max();
        return squared_norm < largest * largest;
    }
};

struct Wishes {
    View spectrum, facts;  // one column each, if they are wanted
    // A rank that a derivative must repeat, or -1, and whether it had the least norm.
    Index decided = -1;
    bool in_units = true;
    bool keeps = false;  // whether the factor will be asked to solve again
    // Whether these targets have their say in the rank, though earlier ones had theirs.
    bool decides = false;
};

// Whether no product with a column of this squared norm can leave the range. NaN and Inf fail too.
inline bool is_in_range(double square, const View& column, const Limits& limits) {
    return (square > limits.smallest_square && square < limits.largest_square) ||
           (square == 0 && is_all_zeros(column));
}

}  // namespace hpscd::HPSCD_ISA
