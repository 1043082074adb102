// `reduce` and `finish` for real rows with no outliers. `_core/summary.py` has the layout.
#pragma once

#include "../small/factor.h"
#include "estimate.h"

namespace hpscd::HPSCD_ISA {

// Copies the upper triangle of the leading square to the lower one.
inline void mirror(Block<double> G) {
    for (Index i = 0; i < G.rows; ++i) {
        for (Index j = 0; j < i; ++j) G[i][j] = G[j][i];
    }
}

inline double column_square(Block<double> data, Index j, bool is_gram) {
    const Index n = data.rows - 3;
    if (is_gram) return data[std::min(j, n)][j];
    double sum = 0;
    for (Index i = 0; i <= n; ++i) sum += abs2(data[i][j]);
    return sum;
}

// Fills the first n + 1 rows of `data` with the triangle of `[X Y]`.
inline void reduce_to_triangle(const View& X, const View& Y, Block<double> data, int threads) {
    const Index n = X.columns, k = Y.columns;
    const Matrix<double> C(n, k), outside(1, k);
    Reduction<double> reduction(X.rows, n, 0, false);
    reduction.reduce(X, Y, C, outside[0], threads);
    data.some_rows(0, n + 1).clear();
    for (Index i = 0; i < n; ++i) {
        std::copy_n(reduction.R()[i], n, data[i]);
        std::copy_n(C[i], k, data[i] + n);
    }
    for (Index c = 0; c < k; ++c) data[n][n + c] = std::sqrt(outside[0][c]);
}

// `ByGram.hides_residual`. A slight ridge lets it do without pivoting.
inline bool hides_residual(Block<double> data, const Limits& limits, int threads) {
    constexpr double slight = 1e-13;
    const Index n = data.rows - 3, k = data.columns - n;
    const Matrix<double> G(n, n, Fill::nothing), R(n, n, Fill::nothing), C(n, k, Fill::nothing);
    pack(data.view().some_rows(0, n).some_columns(0, n), G);
    pack(data.view().some_rows(0, n).some_columns(n, k), C);
    for (Index j = 0; j < n; ++j)
        G[j][j] = G[j][j] > 0 ? G[j][j] * (1 + slight * static_cast<double>(n)) : 1;
    if (!cholesky<double>(G, R, 0, threads)) return true;
    solve_lower<double>(adjoint<double>(R), C);
    const Matrix<double> explained(1, k);
    add_column_squares<double>(explained[0], C);
    for (Index c = 0; c < k; ++c) {
        if (data[n][n + c] - explained[0][c] < limits.resolved * data[n][n + c]) return true;
    }
    return false;
}

// Merges the summary that the rows go into with their own. Returns false if either dwarfs the
// other.
inline bool merge(const Reduce& call, Block<double> data, bool is_gram, double& weight,
                  int threads) {
    const Index n = data.rows - 3, width = data.columns;
    const Matrix<double> room(n + 3, width, Fill::nothing), between(1, width);
    const Block<double> old = pack(call.into, room);
    const double total = weight + call.into_weight,
                 rows[2] = {static_cast<double>(call.limits->rows), call.into_rows};
    double sizes[2] = {},
           norms[2] = {};  // squared: of a row, and of a column about the other's origin
    for (Index j = 0; j < width; ++j) {
        const double distance = (data[n + 1][j] - old[n + 1][j]) + (data[n + 2][j] - old[n + 2][j]);
        for (int side = 0; side < 2 && j < n; ++side) {
            const double square = column_square(side ? old : data, j, is_gram);
            sizes[side] = std::max(sizes[side], square / std::max(1.0, rows[side]));
            norms[side] =
                std::max(norms[side], square + (side ? call.into_weight : weight) * abs2(distance));
        }
        if (total == 0) continue;
        between[0][j] = distance * std::sqrt(weight * (call.into_weight / total));
        const bool keeps_own = weight > call.into_weight;
        data[n + 1][j] = (keeps_own ? data : old)[n + 1][j];
        data[n + 2][j] = keeps_own ? data[n + 2][j] - distance * (call.into_weight / total)
                                   : old[n + 2][j] + distance * (weight / total);
    }
    for (int side = 0; side < 2; ++side) {
        const bool may_be_usual =
            sizes[side] > 0 && call.limits->minority * rows[side] >= rows[1 - side];
        if (may_be_usual &&
            norms[1 - side] > abs2(call.limits->dwarfing) * sizes[side] * (rows[0] + rows[1]))
            return false;
    }
    weight = total;
    if (is_gram) {
        for (Index i = 0; i <= n; ++i) add_multiple(data[i], 1.0, old[i], width);
        for (Index i = 0; i < n; ++i) add_multiple(data[i], between[0][i], between[0], width);
        for (Index j = n; j < width; ++j) data[n][j] += abs2(between[0][j]);
        return true;
    }
    const Matrix<double> stack(2 * n + 3, width, Fill::nothing);
    copy<double>(old.some_rows(0, n + 1), stack);
    copy<double>(data.some_rows(0, n + 1), stack.some_rows(n + 1, n + 1));
    copy<double>(between, stack.some_rows(2 * n + 2, 1));
    reduce_to_triangle(stack.view().some_columns(0, n), stack.view().some_columns(n, width - n),
                       data, threads);
    return true;
}

inline Reduced reduce(const Reduce& call, int threads) {
    const Limits& limits = *call.limits;
    const Index n = call.X.columns, k = call.Y.columns;
    const Roots roots(call.weights);
    if (!roots.is_valid()) return {};
    const Rows rows(call.X, call.Y, roots.data(), call.is_centred, limits, threads);
    const Matrix<double> data(n + 3, n + k), squares(1, n + k);
    bool is_gram = call.by_gram;
    if (is_gram) {
        rows.gram(k, data.some_rows(0, n + 1), threads);
        std::fill_n(data[n], n, 0.0);
        mirror(data.some_rows(0, n));
        is_gram = !(call.keeps_residual && hides_residual(data, limits, threads));
    }
    if (!is_gram) reduce_to_triangle(rows.X, rows.Y, data, threads);
    for (Index j = 0; j < n + k; ++j) {
        const View column = j < n ? rows.X.some_columns(j, 1) : rows.Y.some_columns(j - n, 1);
        squares[0][j] = column_square(data, j, is_gram);
        if (!is_in_range(squares[0][j], column, limits)) return {};
        data[n + 1][j] = j < n && rows.is_centred ? rows.sample().origin()[j] : rows.high(j);
        data[n + 2][j] = (rows.high(j) - data[n + 1][j]) + rows.low(j);
    }
    double weight = rows.weight;
    if (rows.has_outliers(squares[0]) ||
        (call.into.columns && !merge(call, data, is_gram, weight, threads)))
        return {};
    unpack(data, call.data);
    return {true, is_gram, weight};
}

// Fills `sums` with a summary's Gram matrix, and below it the targets' squares.
inline void find_sums(const View& data, bool is_gram, Block<double> sums, int threads) {
    const Index n = data.rows - 3;
    const View bulk = data.some_rows(0, n + 1);
    if (is_gram) return void(pack(bulk, sums));
    gram_in_double({bulk.some_columns(0, n), bulk.some_columns(n, data.columns - n), View{}}, sums,
                   threads);
    mirror(sums.some_rows(0, n));
}

class Finisher {
public:
    explicit Finisher(const Finish& call)
        : sums(call.data.rows - 2, call.data.columns),
          Z(call.x.columns, call.x.rows),
          inverse(call.x.rows, *call.limits),
          call_(call),
          n_(Z.columns),
          k_(Z.rows),
          sizes_(3, n_ + k_ + Fact::count) {}

    // Returns false unless the rank is clearly full.
    bool run(int threads) {
        if (!factorise(threads)) return false;
        // A Gram matrix has no rows for a pass, so its residual is found afterwards.
        const View bulk = call_.data.some_rows(0, n_ + 1),
                   residuals = sizes_.view().some_rows(0, 1).some_columns(0, k_).transposed();
        const System system{
            bulk.some_columns(0, n_), bulk.some_columns(n_, k_),         call_.ridge, true,
            Z.view().transposed(),    call_.is_gram ? View{} : residuals};
        const View products = sums.view().some_columns(n_, k_).transposed();
        if (!solve_targets(system, products, inverse, *call_.limits, threads)) return false;
        write();
        return true;
    }

    const Matrix<double> sums, Z;  // The first has the ridge, and the second a row for each target.
    Inverse<double> inverse;

private:
    double* squares() const { return sizes_[0]; }  // of the residuals
    double* norms() const { return sizes_[1]; }

    bool factorise(int threads) {
        find_sums(call_.data, call_.is_gram, sums, threads);
        for (Index j = 0; j < n_; ++j) {
            norms()[j] = std::sqrt(sums[j][j] += call_.ridge);
            const View column = call_.data.some_rows(0, n_ + 1).some_columns(j, 1);
            if (!is_in_range(sums[j][j], column, *call_.limits)) return false;
        }
        Wishes wishes;
        wishes.facts = sizes_.view();
        return inverse.prove(sums.some_rows(0, n_).some_columns(0, n_), wishes, threads) &&
               !(call_.is_gram && inverse.needs_refinement());
    }

    void write() const {
        const Limits& limits = *call_.limits;
        const Matrix<double> mean(2, n_ + k_, Fill::nothing);
        double* const intercepts = sizes_[2];
        pack(call_.data.some_rows(n_ + 1, 2), mean);
        for (Index c = 0; c < k_; ++c) {
            if (call_.is_gram) squares()[c] = sums[n_][n_ + c];
            intercepts[c] = mean[0][n_ + c] + mean[1][n_ + c];
            for (Index j = 0; j < n_; ++j) {
                const double z = Z[c][j];
                if (call_.is_gram) squares()[c] -= z * (sums[j][n_ + c] + call_.ridge * z);
                intercepts[c] -= mean[0][j] * z + mean[1][j] * z;
            }
        }
        Report& report = *call_.report;
        const Findings findings{call_.eps, call_.is_gram, static_cast<double>(limits.rows),
                                inverse.condition};
        estimate<double>(findings, Z, squares(), norms(), n_, true, limits, report);
        report.rank = inverse.rank();
        report.condition = inverse.condition;
        for (Index c = 0; c < k_; ++c) squares()[c] = std::sqrt(std::max(0.0, squares()[c]));
        unpack(Z, call_.x.transposed());
        unpack(sizes_.some_rows(0, 1), call_.residuals.transposed());
        write_intercepts(Z, intercepts, mean[0], call_.x, call_.intercepts, report);
    }

    const Finish& call_;
    Index n_, k_;
    Matrix<double> sizes_;
};

inline bool finish(const Finish& call, int threads) { return Finisher(call).run(threads); }

}  // namespace hpscd::HPSCD_ISA
