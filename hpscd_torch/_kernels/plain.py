"""The passes in plain torch: complete, for any device and dtype, and the others' oracle.

X is read in panels, so that no temporary grows with it and, on a CPU, the second product with
a panel finds it in cache.
"""

import torch
from torch import Tensor

from .._numerics.products import (
    Total,
    hermitian,
    long_product,
    matmul,
    panel_rows,
    self_product,
    slices,
    thin_product,
    tiles,
)
from .._support.devices import (
    abs2,
    double,
    double_device,
    has_double,
    is_single,
    matmul_dtype,
    widest,
)
from . import batched

name = "torch"

# Rows of a Gram panel: enough for BLAS to run at full speed, few enough for a float32 sum.
_GRAM_ROWS = 2048
# Up to this many rows, sharing a sweep's step among threads or programs costs more than the step.
SHORT_SWEEP_ROWS = 1 << 14
# Algorithm 1 takes this many columns' steps in one triangular solve.
_SWEEP_BLOCK = 32


def solve_batch(A: Tensor, B: Tensor, refine: bool, residuals: bool) -> None:
    """The dense routes are plain torch already."""


def _counts_launches(X: Tensor) -> bool:
    return X.dim() > 2 or (not X.is_cpu and has_double(X.device))


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    if _counts_launches(X) and not statistics:
        return batched.fused_pass(X, P, Y, weights, write_back)
    (m, n), K, k = X.shape, P.shape[1], Y.shape[1]
    dtype, wide = matmul_dtype(P.dtype, X.device), widest(P.dtype, X.device)
    minus_P = -P.mT.to(dtype).contiguous()
    total = Total(torch.zeros(K + 2 * statistics, n + 1, dtype=wide, device=X.device))
    # Plain columns need no temporary of a panel's size, and longer runs of them repay the calls.
    by_columns = X.stride(0) == 1 and X.dtype == dtype and weights is None
    height = min(panel_rows(X) * (3 if by_columns else 1), panel_rows(P))
    fine = not is_single(dtype) and not by_columns  # double precision has nothing wider to sum in
    # Reused, since fresh pages cost more than the squaring.
    spare = minus_P.new_empty(min(m, height) * (statistics and not by_columns), n)
    for rows in slices(m, height):
        panel, y = X[rows].to(dtype), Y[rows].mT
        E = panel.new_empty(K + statistics, len(panel))
        # A residual a row: BLAS is several times faster this way round.
        if X.is_cpu:
            torch.mm(minus_P, panel.mT, out=E[:K])
        else:
            E[:K] = matmul(minus_P, panel.mT)
        E[:k] += y
        if write_back:
            E[:k] = y.copy_(E[:k])  # as Y's dtype rounds it
        E[K:] = 1
        W = E if weights is None else E * weights[rows]
        sums = torch.cat(
            [long_product(W.conj(), panel, fine).conj(), (W.conj() * E).sum(1, keepdim=True)], 1
        )
        if statistics:
            if by_columns:
                squares = torch.linalg.vector_norm(panel, dim=0).square()
            else:
                squares = matmul(W[-1:], torch.mul(panel, panel.conj(), out=spare[: len(panel)]))[0]
            sums = torch.cat([sums, torch.nn.functional.pad(squares, (0, 1))[None]])
        total.add(sums)
    return total.value.mT


def gram(X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool) -> Tensor:
    if _counts_launches(X):
        return batched.gram(X, Y, weights, in_float64)
    (m, n), k = X.shape, Y.shape[1]
    dtype = double(Y.dtype) if in_float64 else matmul_dtype(Y.dtype, X.device)
    device = double_device(X.device) if in_float64 else X.device
    total = torch.zeros(n + 1, n + k, dtype=widest(dtype, device), device=device)
    height = max(_GRAM_ROWS, panel_rows(total) // 4)
    for rows in slices(m, height):
        x, y = X[rows].to(device), Y[rows].to(device)
        root = None if weights is None else weights[rows].sqrt()[:, None]
        x = x.to(dtype) if root is None else root * x.to(dtype)
        total[:n, :n] += self_product(x)
        # Many targets are widened a block at a time.
        for block in slices(k, max(32, panel_rows(x.mT, 1) // 4)):
            b = y[:, block].to(dtype) if root is None else root * y[:, block].to(dtype)
            total[:n, n:][:, block] += (thin_product if in_float64 else long_product)(b.mH, x).mH
            total[n, n:][block] += _column_squares(b)
    total[:n, :n] = hermitian(total[:n, :n])
    return total


def centred_gram(X: Tensor, origin: Tensor, Y: Tensor, weights: Tensor | None) -> Tensor:
    return batched.gram(X, Y, weights, False, origin)


def _column_squares(Y: Tensor) -> Tensor:
    """torch reduces over a few long columns without SIMD, which BLAS does not."""
    if not Y.is_cpu:
        return abs2(Y).sum(0)
    if Y.shape[1] == 1:
        return torch.vdot(Y[:, 0], Y[:, 0]).real
    return thin_product(Y.mH, Y).diagonal().real if Y.shape[1] <= 8 else abs2(Y).sum(0)


def column_squares(X: Tensor, dtype: torch.dtype) -> Tensor:
    squares = torch.zeros(X.shape[1], dtype=widest(dtype, X.device).to_real(), device=X.device)
    for rows, columns in tiles(X):
        squares[columns] += abs2(X[rows, columns].to(dtype)).sum(0)
    return squares


def subtract_product(E: Tensor, X: Tensor, A: Tensor) -> None:
    """`E -= X A`, for X of any shape."""
    dtype = matmul_dtype(E.dtype, X.device)
    for rows, columns in tiles(X):
        E[rows] -= matmul(A[columns].mT.to(dtype), X[rows, columns].mT.to(dtype)).mT


def add_to_sketch(S: Tensor, X: Tensor, signs: Tensor, shift: int) -> None:
    """Add row i of X, times its sign, to row `(i + shift) % len(S)` of S."""
    head = min(len(X), len(S) - shift)
    S[shift : shift + head].addcmul_(X[:head], signs[:head, None])
    S[: len(X) - head].addcmul_(X[head:], signs[head:, None])


def safeguard(gain: Tensor, curvature: Tensor) -> Tensor:
    """Algorithm 2's step length, given `Re <X da, e>` and `|X da|²`.

    The paper's full step changes |e|² by `curvature - 2 gain`. If that is a rise, the exact
    line search is taken instead.
    """
    return torch.where(curvature > 2 * gain, gain / curvature, 1)


def sweep(
    X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
) -> Tensor:
    dtype = matmul_dtype(E.dtype, X.device)
    steps = E.new_zeros(X.shape[1], E.shape[1])
    for span in slices(X.shape[1], _SWEEP_BLOCK if block == 1 else block):
        J = span if order is None else order[span]
        width = span.stop - span.start
        panels = list(slices(len(X), panel_rows(X[:, :width])))
        inverse = inverse_squares[J, None].to(dtype)

        dots = E.new_zeros(width, E.shape[1], dtype=dtype)
        G = None
        for rows in panels:
            X_J = X[rows, J].to(dtype)
            dots += long_product(X_J.mH, E[rows].to(dtype))
            if block == 1:
                part = long_product(X_J.mH, X_J)
                G = part if G is None else G + part
        da = inverse * dots
        if G is not None:
            # Column j's step sees the earlier ones through <X_j, X_i>: a forward substitution.
            da = forward_substitution(inverse * G, da)

        change = torch.cat([matmul(X[rows, J].to(dtype), da) for rows in panels])
        if block > 1:
            length = safeguard((da.conj() * dots).real.sum(0), abs2(change).sum(0))
            da, change = length * da, length * change
        E -= change
        steps[J] = da.to(E.dtype)
    return steps


def forward_substitution(L: Tensor, B: Tensor) -> Tensor:
    """Solve with L's strict lower triangle and a unit diagonal."""
    if L.is_complex() and L.device.type not in ("cpu", "cuda"):  # MPS solves real triangles only
        L = L.tril(-1)
        upper = torch.stack([L.real, -L.imag], -1)
        lower = torch.stack([L.imag, L.real], -1)
        pairs = torch.stack([upper, lower], 1).reshape(2 * len(L), -1)
        x = forward_substitution(pairs, torch.stack([B.real, B.imag], 1).flatten(0, 1))
        return torch.complex(x[::2], x[1::2])
    return torch.linalg.solve_triangular(
        L.contiguous(), B.contiguous(), upper=False, unitriangular=True
    )


def threshold_sweeps(G: Tensor, dots: Tensor, a: Tensor, terms: Tensor, sweeps: int) -> Tensor:
    a, dots = a.clone(), dots.clone()
    for j in list(range(len(G))) * sweeps:
        ridge, kink, low, high = terms[:, :, j]
        value = dots[:, j] + G[j, j] * a[:, j]
        new = (
            ((value - value.clamp(-kink, kink)) / (G[j, j] + ridge)).nan_to_num(0).clamp(low, high)
        )
        dots.addr_(a[:, j] - new, G[j])
        a[:, j] = new
    return a
