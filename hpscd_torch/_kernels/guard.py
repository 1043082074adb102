"""Kernels that are compiled on the user's machine, and cannot break a script.

Before its first use, each variant of a kernel is compared with plain torch on a small input that
has the real one's dtypes, widths, layout and options. If it cannot be loaded, compiled or launched,
or if it disagrees, there is one warning, and from then on torch does the work.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._numerics.clear import Limits
from .._numerics.rank import RankRule
from .._support.devices import epsilon, is_capturing, plain_arithmetic, send, working
from .._support.errors import warn
from .._support.randomness import Stream, private_rng
from . import plain
from .layout import laid_out, layout_of
from .protocol import Kernels

# Far above rounding, and far below any real fault, TF32 products included.
_TOLERANCE = 500
_ROWS, _COLUMNS, _ELEMENTS = 304, 21, 1 << 15
# Beyond this many vectors or Gram columns, only their alignment selects a variant.
_MOST_WIDTH, _ALIGNMENT = 104, 8
# Gives pairs of a kernel's result and what it should be.
Trial = Callable[[Kernels], Iterable[tuple[Tensor, Tensor]]]


class Guarded:
    """Has the methods of `Kernels`."""

    def __init__(self, name: str, load: Callable[[], Kernels], device: torch.device) -> None:
        self.name, self._load, self._device = name, load, device
        self._passed: set[Hashable] = set()

    def _run(self, method: str, variant: Hashable, trial: Trial, *arguments: Any) -> Any:
        if self.name != plain.name:
            try:
                kernels = self._load()
                variant = variant(kernels) if callable(variant) else variant
                # A trial waits, so a capture relies on its warm-up for that.
                if (method, variant) not in self._passed and not is_capturing(arguments[0]):
                    with plain_arithmetic(self._device):
                        _compare(trial(kernels), working(arguments[0].dtype))
                    self._passed.add((method, variant))
                return getattr(kernels, method)(*arguments)
            except (MemoryError, torch.OutOfMemoryError):
                raise
            except Exception as error:  # a compiler or driver may raise anything
                name, self.name = self.name, plain.name
                warn(
                    f"The {name} kernels failed their check on {self._device}, so plain torch is "
                    f"used there: slower, but as accurate. {type(error).__name__}: {error}",
                    RuntimeWarning,
                )
        return getattr(plain, method)(*arguments)

    def _draw(self, dtype: torch.dtype, *shape: int) -> Tensor:
        values = private_rng(Stream.KERNEL_TRIAL, *shape).normal(size=shape)
        return send(torch.from_numpy(values), self._device, dtype)

    def _like(self, X: Tensor, rows: int, columns: int | None = None) -> Tensor:
        values = self._draw(X.dtype, rows, X.shape[-1] if columns is None else columns)
        return laid_out(values, layout_of(X)) if values.numel() else values

    def _weights_like(self, weights: Tensor | None, rows: int) -> Tensor | None:
        return None if weights is None else self._draw(weights.dtype, rows).abs()

    def fused_pass(
        self, X: Tensor, P: Tensor, Y: Tensor, weights: Tensor | None, *flags: bool
    ) -> Tensor:
        n, K = X.shape[-1], _reduced(P.shape[-1])
        k = min(K, Y.shape[-1])

        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            rows = min(_ROWS, _ALIGNMENT * -(-_ELEMENTS // (_ALIGNMENT * n)))
            A = self._like(X, rows)
            point = self._draw(P.dtype, n, K)
            w = self._weights_like(weights, rows)
            ours, theirs = (self._draw(P.dtype, rows, k) for _ in range(2))
            yield (
                kernels.fused_pass(A, point, ours, w, *flags),
                plain.fused_pass(A, point, theirs, w, *flags),
            )
            if k:
                yield ours, theirs

        variant = (X.dtype, layout_of(X), n, K, k, weights is None, flags)
        return self._run("fused_pass", variant, trial, X, P, Y, weights, *flags)

    def gram(self, X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool) -> Tensor:
        n = _reduced(X.shape[-1])
        k = _reduced(Y.shape[-1])

        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            A = self._like(X, _ROWS, n)
            B = self._like(Y, _ROWS, k)
            w = self._weights_like(weights, _ROWS)
            yield kernels.gram(A, B, w, in_float64), plain.gram(A, B, w, in_float64)

        variant = (X.dtype, Y.dtype, layout_of(X), layout_of(Y), n, k, weights is None, in_float64)
        return self._run("gram", variant, trial, X, Y, weights, in_float64)

    def centred_gram(self, X: Tensor, origin: Tensor, Y: Tensor, weights: Tensor | None) -> Tensor:
        n, k = _reduced(X.shape[-1]), _reduced(Y.shape[-1])

        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            # Small whole numbers, which rounding to TF32 leaves as they are.
            A, B = self._like(X, _ROWS, n).mul_(4).round_(), self._like(Y, _ROWS, k)
            w = self._weights_like(weights, _ROWS)
            operands = A, A[0].to(origin.dtype), B, None if w is None else w.ceil_()
            yield kernels.centred_gram(*operands), plain.centred_gram(*operands)

        variant = (X.dtype, layout_of(X), layout_of(Y), n, k, weights is None)
        return self._run("centred_gram", variant, trial, X, origin, Y, weights)

    def sweep(
        self, X: Tensor, E: Tensor, inverse: Tensor, order: Tensor | None, block: int
    ) -> Tensor:
        # Long columns have a kernel of their own.
        is_long = len(X) > plain.SHORT_SWEEP_ROWS

        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            A = self._like(X, plain.SHORT_SWEEP_ROWS + 1 if is_long else _ROWS, _COLUMNS)
            e = self._draw(E.dtype, len(A), 1)
            scales = (1 / plain.column_squares(A, E.dtype)).to(E.dtype)
            ours, theirs = (
                k.sweep(A, e.clone(), scales, None, min(block, 4)) for k in (kernels, plain)
            )
            yield ours, theirs

        variant = (X.dtype, layout_of(X).unit, is_long, block == 1)
        return self._run("sweep", variant, trial, X, E, inverse, order, block)

    def threshold_sweeps(
        self, G: Tensor, dots: Tensor, a: Tensor, terms: Tensor, sweeps: int
    ) -> Tensor:
        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            # The width selects the variant. A few rows keep the trial's sums short.
            n, start = len(G), torch.zeros_like(a[:1])
            A, own = self._draw(G.dtype, 4, n), self._draw(G.dtype, 4, 1, n).abs()
            own[0] += 10
            own[2] *= -1
            operands = A.mT @ A, A[:1].contiguous(), start, own, 1
            yield kernels.threshold_sweeps(*operands), plain.threshold_sweeps(*operands)

        variant = (len(G) - 1).bit_length()
        return self._run("threshold_sweeps", variant, trial, G, dots, a, terms, sweeps)

    def small_solver(
        self, T: Tensor, Y: Tensor, weights: Tensor | None, ridges: Tensor | None, *rest: Any
    ) -> Any:
        is_wide, n, k = rest[0], T.shape[-1], min(Y.shape[-1], _MOST_WIDTH)

        def variant(kernels: Any) -> Hashable:
            dtypes = (t if t is None else t.dtype for t in (T, weights, ridges))
            return kernels.choose_variant(T, Y.shape[-1], is_wide), *dtypes

        def trial(kernels: Any) -> Iterable[tuple[Tensor, Tensor]]:
            A, B = self._like(T, _ROWS), self._draw(Y.dtype, n if is_wide else _ROWS, k)
            # Equal weights leave the solution as it is.
            w = None if weights is None else weights.new_ones(1, len(B))
            operands = A[None], B[None], w, None if ridges is None else ridges.new_zeros(1)
            limits = Limits.of(RankRule(working(T.dtype), _ROWS, n))
            chosen = kernels.choose_variant(T, Y.shape[-1], is_wide)
            x, rank = B.new_empty(_ROWS if is_wide else n, k), B.new_empty(1, dtype=torch.int64)
            solver = kernels.small_solver(*operands, is_wide, limits, False, chosen)
            for _ in range(2):  # The second launch takes a quicker way.
                solver(operands, (x.zero_(), None, rank, None, None))
            A, B = (t.cpu().double() for t in (A.mT if is_wide else A, B))
            yield x.cpu(), torch.linalg.pinv(A) @ B

        return self._run("small_solver", variant, trial, T, Y, weights, ridges, *rest)


def _reduced(width: int) -> int:
    return min(width, _MOST_WIDTH + width % _ALIGNMENT)


def _compare(pairs: Iterable[tuple[Tensor, Tensor]], dtype: torch.dtype) -> None:
    for ours, theirs in pairs:
        miss = float((ours - theirs).norm() / theirs.norm())
        if not miss <= max(_TOLERANCE * epsilon(dtype), torch.finfo(ours.dtype).eps):
            raise ArithmeticError(f"the result differs from torch's by {miss:.1e}")
