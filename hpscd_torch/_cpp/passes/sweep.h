// The paper's sweeps. `tests/paper.py` has them as printed.
//
// One visit to the rows takes the last block's step off the residual, and then finds the dot
// products of the next block's columns with it.
#pragma once

#include "chunks.h"
#include "fused.h"

namespace hpscd::HPSCD_ISA {

template <class T>
class Sweeper {
public:
    Sweeper(const Sweep& call, int threads)
        : call_(call),
          threads_(threads),
          K_(call.E.columns),
          width_(call.block > 1 ? std::min(call.block, call.X.columns) : columns_together(call.X)),
          has_gram_(call.block == 1 && width_ > 1),
          // The last column of a row of sums is for the curvature, `|X da|²`.
          sums_(K_ + (has_gram_ ? width_ : 0), width_ + 1),
          inverse_squares_(1, call.X.columns),
          steps_(K_, call.X.columns),
          step_(K_, width_),
          gain_(K_) {
        pack(call.inverse_squares.transposed(), inverse_squares_);
    }

    void run() {
        const Index n = call_.X.columns;
        Span last{0, 0};
        do {
            const Index first = last.first + last.count;
            const Span next{first, std::min(width_, n - first)};
            visit_rows(last, next);
            record_step(last);
            if (width_ > 1 && !has_gram_ && take_back_excess(last)) {
                visit_rows(last, next);
                record_step(last);
            }
            find_step(next);
            last = next;
        } while (last.count);
        unpack(steps_, call_.steps.transposed());
    }

private:
    struct Span {
        Index first, count;  // places in the order of the columns
    };

    // Algorithm 1 takes a cache line of a long row-major matrix at once, through its Gram matrix.
    static Index columns_together(const View& X) {
        const bool is_long = X.rows * X.columns > task_work && X.rows > 256;
        return is_long && std::abs(X.across) < std::abs(X.down) ? 16 : 1;
    }

    Index column(Index place) const { return call_.order ? call_.order[place] : place; }

    // The span's columns, as the rows of a block.
    Block<T> gather(Span span, const View& rows, Block<T> room) const {
        if (!call_.order || span.count == 1) {
            const View lines =
                rows.some_columns(span.count ? column(span.first) : 0, span.count).transposed();
            return as_block(lines, room);
        }
        for (Index j = 0; j < span.count; ++j)
            pack(rows.some_columns(column(span.first + j), 1).transposed(), room.some_rows(j, 1));
        return room.some_rows(0, span.count).some_columns(0, rows.rows);
    }

    void visit_rows(Span last, Span next) {
        const Chunks chunks(call_.X.rows, read_cost * (2 * width_ + K_), 64);
        sums_.clear();
        sum_over_chunks(threads_, chunks.count, 1, sums_, [&](Index i, Index, Block<double> own) {
            visit_chunk(last, next, chunks.start(i), chunks.start(i) + chunks.size(i), own);
        });
    }

    void visit_chunk(Span last, Span next, Index start, Index stop, Block<double> sums) const {
        const Index height = std::min<Index>(stop - start, width_ > 1 ? 256 : 1024);
        const Matrix<T> room(width_, height, Fill::nothing), changes(K_, height, Fill::nothing);
        const Matrix<T> residuals(K_, height, Fill::nothing), part(sums.rows, sums.columns);
        for (Index top = start; top < stop; top += height) {
            const View rows = call_.X.some_rows(top, std::min(height, stop - top));
            const View stored = call_.E.some_rows(top, rows.rows).transposed();
            const Block<T> E = as_block(stored, residuals),
                           change = changes.some_columns(0, rows.rows);
            if (last.count) {
                subtract_step(gather(last, rows, room), E, change, part);
                if (E.data == residuals.data) unpack(E, stored);
            }
            const Block<T> columns = gather(next, rows, room);
            const View later =
                call_.X.some_rows(top + rows.rows, std::min(height, stop - top - rows.rows));
            Prefetch ahead(later.some_columns(next.first, call_.order ? 0 : next.count),
                           next.count * height / (dot_columns * lanes<T>));
            dots(part, T{1}, E, columns, ahead);
            if (has_gram_) dots(part.some_rows(K_, width_), T{1}, columns, columns, ahead);
            flush(part, sums);
        }
    }

    void subtract_step(Block<T> columns, Block<T> E, Block<T> change, Block<T> sums) const {
        if (width_ == 1) {
            for (Index c = 0; c < K_; ++c) add_multiple(E[c], -step_[c][0], columns[0], E.columns);
            return;
        }
        change.clear();
        multiply(change, T{1}, as_is(step_), columns);
        for (Index c = 0; c < K_; ++c) {
            sums[c][width_] += dot(change[c], change[c], E.columns);
            add_multiple(E[c], T{-1}, change[c], E.columns);
        }
    }

    void record_step(Span span) {
        for (Index c = 0; c < K_; ++c) {
            for (Index j = 0; j < span.count; ++j) steps_[c][column(span.first + j)] += step_[c][j];
        }
    }

    // The safeguard. Where the paper's step raised the residual, the next step goes back to the
    // exact line search. Returns whether there is any such step.
    bool take_back_excess(Span span) {
        bool any_rose = false;
        for (Index c = 0; c < K_ && span.count; ++c) {
            const double curvature = sums_[c][width_];
            const bool rose = curvature > 2 * gain_[c];
            scale(step_[c], static_cast<T>(rose ? gain_[c] / curvature - 1 : 0), span.count);
            any_rose |= rose;
        }
        return any_rose;
    }

    void find_step(Span span) {
        for (Index c = 0; c < K_; ++c) {
            gain_[c] = 0;
            for (Index j = 0; j < span.count; ++j) {
                // In Algorithm 1 each column meets the residual that the earlier ones left.
                double along = sums_[c][j];
                for (Index i = 0; i < j && has_gram_; ++i) along -= sums_[K_ + j][i] * step_[c][i];
                step_[c][j] = static_cast<T>(along * inverse_squares_[0][column(span.first + j)]);
                gain_[c] += step_[c][j] * along;
            }
        }
    }

    const Sweep& call_;
    int threads_;
    Index K_, width_;
    bool has_gram_;
    Matrix<double> sums_;
    Matrix<T> inverse_squares_, steps_, step_;
    Buffer<double> gain_;
};

inline void run_sweep(const Sweep& call, int threads) {
    if (!call.X.columns || !call.E.columns) return;
    call.E.type == Type::float64 ? Sweeper<double>(call, threads).run()
                                 : Sweeper<float>(call, threads).run();
}

}  // namespace hpscd::HPSCD_ISA
