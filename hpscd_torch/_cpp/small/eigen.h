// The eigenvalues of a real symmetric matrix, and other vectors in the basis of its eigenvectors.
#pragma once

#include "householder.h"

namespace hpscd::HPSCD_ISA {

// Takes G to a tridiagonal form `Qᵀ G Q`, and W to `Qᵀ W`. G is overwritten.
inline void tridiagonalise(Block<double> G, Block<double> W, double* diagonal, double* beside) {
    const Index n = G.rows;
    const Matrix<double> room(3, std::max(n, W.columns));
    double *const v = room[0], *const w = room[1], *const along = room[2];
    for (Index last = n - 1; last > 0; --last) {
        poll();
        room.clear();
        std::copy_n(G[last], last - 1, v);
        const Reflector<double> reflector(G[last][last - 1], squared_norm(v, last));
        diagonal[last] = G[last][last];
        beside[last - 1] = reflector.beta;
        if (reflector.tau == 0) continue;
        scale(v, reflector.factor, last);
        v[last - 1] = 1;
        for (Index i = 0; i < last; ++i) {
            w[i] = reflector.tau * dot(G[i], v, last);
            add_multiple(along, reflector.tau * v[i], W[i], W.columns);
        }
        add_multiple(w, -reflector.tau * dot(w, v, last) / 2, v, last);
        for (Index i = 0; i < last; ++i) {
            add_multiple(G[i], -v[i], w, last);
            add_multiple(G[i], -w[i], v, last);
            add_multiple(W[i], -v[i], along, W.columns);
        }
    }
    diagonal[0] = G[0][0];
}

// Fills `values`, in no order, by QR steps with Wilkinson's shift (Golub and Van Loan, 8.3). Row i
// of W becomes its columns' parts along eigenvector i. G's entries must be safe to square.
inline bool diagonalise(Block<double> G, Block<double> W, double* values) {
    constexpr double eps = std::numeric_limits<double>::epsilon();
    constexpr Index steps_a_value = 30;
    const Buffer<double> beside(G.rows);
    tridiagonalise(G, W, values, beside.data());
    const auto is_negligible = [&](Index i) {
        return std::abs(beside[i]) <= eps * (std::abs(values[i]) + std::abs(values[i + 1]));
    };
    for (Index last = G.rows - 1, steps = 0; last > 0;) {
        Index first = last;
        while (first > 0 && !is_negligible(first - 1)) --first;
        if (first == last) {
            --last;
            continue;
        }
        if (++steps > steps_a_value * G.rows) return false;
        const double half = (values[last - 1] - values[last]) / 2, square = abs2(beside[last - 1]);
        const double shift =
            values[last] - square / (half + std::copysign(std::sqrt(half * half + square), half));
        double x = values[first] - shift, bulge = beside[first];
        for (Index i = first; i < last; ++i) {
            const double radius = std::sqrt(x * x + bulge * bulge);
            const double c = radius > 0 ? x / radius : 1, s = radius > 0 ? bulge / radius : 0;
            if (i > first) beside[i - 1] = radius;
            const double mixed = s * (values[i + 1] - values[i]) + 2 * c * beside[i];
            values[i] += s * mixed;
            values[i + 1] -= s * mixed;
            x = beside[i] = c * mixed - beside[i];
            if (i + 1 < last) {
                bulge = s * beside[i + 1];
                beside[i + 1] *= c;
            }
            for (Index j = 0; j < W.columns; j += lanes<double>) {
                const Vector<double> upper = load(W[i] + j), lower = load(W[i + 1] + j);
                store(W[i] + j, c * upper + s * lower);
                store(W[i + 1] + j, c * lower - s * upper);
            }
        }
    }
    return true;
}

}  // namespace hpscd::HPSCD_ISA
