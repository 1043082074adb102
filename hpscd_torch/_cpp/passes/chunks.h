// Cutting rows into tasks, and adding up the tasks' sums. Both depend on the shape alone.
#pragma once

#include "../blas/matrix.h"
#include "../threads.h"

namespace hpscd::HPSCD_ISA {

// Enough tasks to balance 96 threads.
constexpr Index most_tasks = 256;
// Multiplications that repay waking a thread. Reading an element counts as `read_cost` of them.
constexpr Index task_work = Index{1} << 18, read_cost = 16;

struct Chunks {
    Index total, count, length;
    double work;

    // At most `most` runs of a `multiple` of the items, each with `task_work` or more.
    Chunks(Index items, Index item_work, Index multiple = 1, Index most = most_tasks)
        : total(items),
          count(1),
          length(items),
          work(static_cast<double>(items) * static_cast<double>(item_work)) {
        if (work < 2 * task_work || most < 2) return;
        Index wanted = 2;  // A power of two divides evenly among the usual numbers of threads.
        while (2 * wanted <= std::min(most, most_tasks) &&
               work >= 2.0 * static_cast<double>(wanted * task_work))
            wanted *= 2;
        length = round_up(ceil_divide(items, wanted), multiple);
        count = ceil_divide(items, length);
    }

    Index start(Index chunk) const { return chunk * length; }
    Index size(Index chunk) const { return std::min(length, total - start(chunk)); }
};

// Calls `run(start, stop, threads)` on runs of items, and returns its lowest result. The threads
// share the runs, unless those are few and so large that the work within each keeps more busy.
// That work may have no more than `inner_tasks`.
template <class Run>
Index lowest_over_runs(int threads, const Chunks& runs, const Run& run,
                       Index inner_tasks = most_tasks) {
    // An item's own work comes in several parallel regions, with serial steps between them.
    constexpr double regions = 16;
    const double within = runs.work / static_cast<double>(runs.total) / (regions * task_work);
    const bool shares_runs = runs.count >= std::min<Index>(threads, inner_tasks) ||
                             static_cast<double>(runs.count) >= within;
    if (runs.count == 1 || threads == 1 || !shares_runs) return run(0, runs.total, threads);
    const Buffer<Index> results(runs.count);
    for_each_task(threads, runs.count, [&](Index i) {
        results[i] = run(runs.start(i), runs.start(i) + runs.size(i), 1);
    });
    Index lowest = results[0];
    for (Index i = 1; i < runs.count; ++i) lowest = std::min(lowest, results[i]);
    return lowest;
}

// Calls `run(left, width)` on blocks of columns that start a vector, and that stay in cache.
template <class Run>
void for_each_block(int threads, Index columns, Index column_work, const Run& run) {
    constexpr Index width = 48;
    const Chunks chunks(columns, column_work, width / 2);
    for_each_task(threads, chunks.count, [&](Index i) {
        const Index stop = chunks.start(i) + chunks.size(i);
        for (Index left = chunks.start(i); left < stop; left += width)
            run(left, std::min(width, stop - left));
    });
}

// Fresh pages take longer to touch than to fill, which the threads then share.
template <class T>
void clear_in_parallel(Block<T> A, int threads) {
    const Chunks rows(A.rows, read_cost * A.columns);
    for_each_task(threads, rows.count,
                  [&](Index i) { A.some_rows(rows.start(i), rows.size(i)).clear(); });
}

// Calls `add(chunk, share, sums)` on zeros for each chunk, and leaves the total in `sums`, which
// are zeros too. A chunk's `shares` run side by side, and add to different rows. The chunks are
// added in pairs, so that rounding grows with the logarithm of their number.
template <class Add>
void sum_over_chunks(int threads, Index count, Index shares, Block<double> sums, const Add& add) {
    if (count == 1)
        return for_each_task(threads, shares, [&](Index share) { add(0, share, sums); });
    // Whole cache lines keep the tasks out of each other's way.
    const Index width = round_up(sums.columns, row_padding), height = sums.rows;
    const Matrix<double> others((count - 1) * height, width, Fill::nothing);
    const auto part = [&](Index i) {
        return i ? others.some_rows((i - 1) * height, height) : sums;
    };
    if (shares > 1) for_each_task(threads, count - 1, [&](Index i) { part(i + 1).clear(); });
    for_each_task(threads, count * shares, [&](Index task) {
        const Index i = task / shares;
        if (i && shares == 1) part(i).clear();
        add(i, task % shares, part(i).some_columns(0, sums.columns));
    });
    const Chunks rows(height, read_cost * count * width);
    for_each_task(threads, rows.count, [&](Index task) {
        for (Index r = rows.start(task); r < rows.start(task) + rows.size(task); ++r) {
            for (Index left = count; left > 1; left -= left / 2) {
                for (Index i = 0; i < left / 2; ++i)
                    add_multiple(part(i)[r], 1.0, part(left - 1 - i)[r], sums.columns);
            }
        }
    });
}

}  // namespace hpscd::HPSCD_ISA
