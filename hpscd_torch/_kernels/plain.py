"""The passes in plain torch: complete, for any device and dtype, and the others' oracle.

X is read in panels, so that no temporary grows with it and, on a CPU, the second product with
a panel finds it in cache. `fused_pass` without statistics and `gram` also take a batch of systems.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._numerics.products import (
    hermitian,
    long_product,
    matmul,
    panel_rows,
    self_product,
    slices,
    thin_product,
    tiles,
    total,
)
from .._support.devices import abs2, double, double_device, is_single, matmul_dtype, widest

name = "torch"

# Rows of a Gram panel: enough for BLAS to run at full speed, few enough for a float32 sum.
_GRAM_ROWS = 2048
# At these widths a few targets are multiplied as further columns, which saves two products.
# Shorter rows take longer to join than that.
_JOINT_COLUMNS, _FEW_TARGETS = range(16, 128), 8
# Elements of a panel on a GPU, which bound the temporaries.
_GPU_ELEMENTS = 1 << 25
# Up to this many rows, sharing a sweep's step among threads or programs costs more than the step.
SHORT_SWEEP_ROWS = 1 << 14
# Algorithm 1 takes this many columns' steps in one triangular solve.
_SWEEP_BLOCK = 32


def small_solver(*_: object) -> None:
    """Plain torch's version is `_lstsq/normal.py`, which needs no preparing."""


def _panels(X: Tensor, vectors: int, on_host: int) -> list[slice]:
    """Return the ranges of rows. A batch is one panel, and on a GPU few mean few launches."""
    m, n = X.shape[-2:]
    height = m if X.dim() > 2 else on_host if X.is_cpu else _GPU_ELEMENTS // max(n, vectors // 2)
    return list(slices(m, max(1, height))) or [slice(0, 0)]


def fused_pass(
    X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, write_back: bool, statistics: bool
) -> Tensor:
    K, k, dtype = P.shape[-1], Y.shape[-1], matmul_dtype(P.dtype, X.device)
    # A residual a row: BLAS is several times faster this way round.
    points = pad(P.mT.to(dtype), (0, 0, 0, 1)) if statistics else P.mT.to(dtype)
    # Double precision has nothing wider to sum in, unless its columns meet the vectors whole.
    fine = not is_single(P.dtype) and not (X.is_cpu and X.stride(-2) == 1)

    def part(rows: slice) -> Tensor:
        x, y = X[..., rows, :].to(dtype), Y[..., rows, :].mT
        E = matmul(points, x.mT)
        torch.sub(y, E[..., :k, :], out=E[..., :k, :])
        if k < K:
            E[..., k:, :].neg_()
        if write_back and y.copy_(E[..., :k, :]).dtype != dtype:
            E[..., :k, :].copy_(y)  # as Y's dtype rounds it
        if statistics:
            E[K] = 1
        W = (E if weights is None else E * weights[rows]).conj()
        sums = torch.cat([long_product(W, x, fine).conj(), (W * E).sum(-1, keepdim=True)], -1)
        if statistics:
            sums = torch.cat([sums, pad(matmul(W[K:], x * x.conj()), (0, 1))])
        return sums

    panels = _panels(X, K, min(panel_rows(X), panel_rows(P)))
    return total(map(part, panels), widest(P.dtype, X.device)).mT


def gram(
    X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool, origin: Tensor | None = None
) -> Tensor:
    n, k = X.shape[-1], Y.shape[-1]
    dtype = double(Y.dtype) if in_float64 else matmul_dtype(Y.dtype, X.device)
    device = double_device(X.device) if in_float64 else X.device
    sums = torch.zeros(*X.shape[:-2], n + 1, n + k, dtype=widest(dtype, device), device=device)
    # On the host it pays to skip one triangle, and to widen many targets a block at a time.
    on_host = device.type == "cpu" and X.dim() == 2
    # Widened data has digits to spare, so its sums need no blocks.
    multiply = thin_product if dtype != Y.dtype and (on_host or X.dim() > 2) else long_product
    is_joint = (
        on_host and n + k in _JOINT_COLUMNS and k <= max(n, _FEW_TARGETS) and dtype != Y.dtype
    )
    for rows in _panels(X, k, max(_GRAM_ROWS, panel_rows(sums) // 4)):
        x, y = X[..., rows, :].to(device), Y[..., rows, :].to(device)
        root = None if weights is None else weights[rows, None].sqrt()
        x = (torch.cat([x, y], 1) if is_joint else x).to(dtype)
        x = x if origin is None else x - origin
        x = x if root is None else root * x
        if is_joint:
            products = thin_product(x.mH, x)
            sums[:n].add_(products[:n])
            sums[n, n:].add_(products.diagonal()[n:])
            continue
        sums[..., :n, :n].add_(self_product(x) if on_host else multiply(x.mH, x))
        for block in slices(k, max(32, panel_rows(x.mT, 1) // 4 if on_host else k)):
            b = y[..., block].to(dtype) if root is None else root * y[..., block].to(dtype)
            sums[..., :n, n:][..., block].add_(multiply(b.mH, x).mH)
            sums[..., n, n:][..., block].add_(_column_squares(b))
    if on_host and not is_joint:
        sums[:n, :n] = hermitian(sums[:n, :n])
    return sums


def centred_gram(X: Tensor, origin: Tensor, Y: Tensor, weights: Tensor | None) -> Tensor:
    return gram(X, Y, weights, False, origin)


def _column_squares(Y: Tensor) -> Tensor:
    """torch reduces over a few long columns without SIMD, which BLAS does not."""
    is_thin = Y.is_cpu and Y.shape[-1] <= min(_FEW_TARGETS, Y.shape[-2] // 8)
    return thin_product(Y.mH, Y).diagonal(0, -2, -1).real if is_thin else abs2(Y).sum(-2)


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
