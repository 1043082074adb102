// Prefetching a little at a time, so that memory stays busy while a kernel works from cache.
#pragma once

#include <cstdlib>

#include "matrix.h"

namespace hpscd::HPSCD_ISA {

struct NoPrefetch {
    void step() {}
};

// Walks over a view in memory order. Addresses are integers, as a prefetch may pass the view's end.
class Prefetch {
public:
    Prefetch() = default;

    // Covers the view in about `steps` steps, or as much of it as those can.
    Prefetch(View view, Index steps) {
        const Index size = size_of(view.type);
        if (view.across != size || view.columns == 1) view = view.transposed();
        if (view.across != size || !view.rows || !view.columns || view.down < 0) return;
        Index run = view.columns * size, runs = view.rows;
        if (view.down < run + cache_line) {  // No whole line lies between the rows.
            run += (runs - 1) * view.down;
            runs = 1;
        }
        at_ = reinterpret_cast<std::uintptr_t>(view.data);
        end_ = at_ + run;
        run_ = run;
        next_run_ = view.down;
        runs_left_ = runs - 1;
        pace_ = std::min(cache_line, ceil_divide(runs * (run + cache_line),
                                                 lines_per_step * std::max<Index>(1, steps)));
    }

    HPSCD_INLINE void step() {
        for (int i = 0; i < lines_per_step; ++i) {
            __builtin_prefetch(reinterpret_cast<const void*>(at_), 0, 2);
            at_ += pace_;
        }
        if (__builtin_expect(at_ >= end_, 0)) start_next_run();
    }

private:
    static constexpr int lines_per_step = vector_bytes == 64 ? 2 : 1;

    HPSCD_INLINE void start_next_run() {
        __builtin_prefetch(reinterpret_cast<const void*>(end_ - 1), 0, 2);
        if (runs_left_-- > 0) {
            end_ += next_run_;
            at_ = end_ - run_;
        } else {
            at_ = end_ - 1;
            pace_ = 0;
        }
    }

    // An idle one keeps touching a valid address, since an invalid one costs a page walk.
    std::uintptr_t at_ = reinterpret_cast<std::uintptr_t>(isa_name), end_ = at_ + 1;
    Index pace_ = 0, run_ = 0, next_run_ = 0, runs_left_ = 0;
};

}  // namespace hpscd::HPSCD_ISA
