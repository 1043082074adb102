// Room in which an accumulator's small batches wait. Checking one in Python takes longer than
// fitting it.
#pragma once

#include <cmath>
#include <cstring>

#include "call.h"

namespace hpscd {

class Tray {
public:
    Tray(nb::object X, nb::object Y)
        : X_(torch->view(X)), Y_(torch->view(Y)), owners_{std::move(X), std::move(Y)} {
        require(is_dense(X_) && is_dense(Y_) && X_.rows == Y_.rows && X_.type == Y_.type &&
                (X_.type == Type::float32 || X_.type == Type::float64));
    }

    // Copies a batch that is like the room, fits into it, and can be squared.
    bool take(nb::handle given_X, nb::handle given_Y) {
        try {
            const View X = torch->view(given_X), Y = torch->view(given_Y);
            if (X.rows != Y.rows || X.rows > X_.rows - count || !copy(X, X_) || !copy(Y, Y_))
                return false;
            count += X.rows;
            return true;
        } catch (const Unreadable&) {
            return false;
        }
    }

    Index empty() { return std::exchange(count, 0); }

    Index count = 0;

private:
    static bool is_dense(const View& view) {
        const Index size = size_of(view.type);
        return view.across == size && (view.rows == 1 || view.down == view.columns * size);
    }

    bool copy(const View& from, const View& room) const {
        if (from.type != room.type || from.columns != room.columns || !is_dense(from) || !from.rows)
            return false;
        const Index length = from.rows * from.columns;
        char* const to = room.at(count, 0);
        std::memcpy(to, from.data, length * size_of(from.type));
        return from.type == Type::float32
                   ? are_within(reinterpret_cast<float*>(to), length, 1e38F)
                   : are_within(reinterpret_cast<double*>(to), length, 1e100);
    }

    template <class T>
    static bool are_within(const T* values, Index length, T limit) {
        int beyond = 0;
        for (Index i = 0; i < length; ++i)
            beyond |= static_cast<int>(!(std::abs(values[i]) < limit));
        return !beyond;
    }

    View X_, Y_;
    nb::object owners_[2];
};

}  // namespace hpscd
