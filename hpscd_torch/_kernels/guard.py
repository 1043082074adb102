"""Compiled kernels that cannot break a script.

Before its first use on a dtype, each kernel is compared with plain torch on a small input. If it
cannot be loaded, compiled or launched, or if it disagrees, there is one warning, and from then on
torch does the work.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.devices import epsilon, plain_arithmetic, send, working
from .._support.errors import warn
from .._support.randomness import private_rng
from . import plain
from .protocol import Kernels
from .speeds import gram_kernel

# Far above rounding, and far below any real fault, TF32 products included.
_TOLERANCE = 500
_ROWS, _COLUMNS, _MOST_VECTORS = 301, 21, 9
# A trial must reach the same kernel as the call, and no other, which would have to be compiled.
_GRAM_COLUMNS = {"narrow": 3, "dense": _COLUMNS, "sparse": 200}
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
                if (method, variant) not in self._passed:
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
        values = private_rng(2, *shape).normal(size=shape)
        return send(torch.from_numpy(values), self._device, dtype)

    def _like(self, X: Tensor, rows: int = _ROWS, columns: int = _COLUMNS) -> Tensor:
        if _is_column_major(X):
            return self._draw(X.dtype, columns, rows).mT
        return self._draw(X.dtype, rows, columns)

    def fused_pass(self, X: Tensor, P: Tensor, Y: Tensor, *rest: Any) -> Tensor:
        # Triton compiles a variant for each width, so the trial has the width of X.
        n, K, statistics = X.shape[1], min(P.shape[1], _MOST_VECTORS), rest[-1]

        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            A = self._like(X, max(8, min(_ROWS, _ROWS * 100 // n)), n)
            operands = (
                A,
                self._draw(P.dtype, n, K),
                self._draw(P.dtype, len(A), 1),
                None,
                False,
                statistics,
            )
            yield kernels.fused_pass(*operands), plain.fused_pass(*operands)

        variant = (X.dtype, _is_column_major(X), (n - 1).bit_length(), K, statistics)
        return self._run("fused_pass", variant, trial, X, P, Y, *rest)

    def gram(self, X: Tensor, Y: Tensor, weights: Tensor | None, precise: bool) -> Tensor:
        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            A, B = self._like(X, columns=_GRAM_COLUMNS[kind]), self._draw(Y.dtype, _ROWS, 2)
            A = A * (A > 2.5) if kind == "sparse" else A
            yield kernels.gram(A, B, None, precise), plain.gram(A, B, None, precise)

        kind = gram_kernel(X, Y, precise) if self.name == "numba" else "dense"
        variant = (X.dtype, Y.dtype, _is_column_major(X), precise, kind)
        return self._run("gram", variant, trial, X, Y, weights, precise)

    def sweep(
        self, X: Tensor, E: Tensor, inverse: Tensor, order: Tensor | None, block: int
    ) -> Tensor:
        # Long columns have a kernel of their own.
        is_long = len(X) > plain.SHORT_SWEEP_ROWS

        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            A = self._like(X, plain.SHORT_SWEEP_ROWS + 1 if is_long else _ROWS)
            e, scales = (
                self._draw(E.dtype, len(A), 1),
                (1 / plain.column_squares(A, E.dtype)).to(E.dtype),
            )
            ours, theirs = (
                k.sweep(A, e.clone(), scales, None, min(block, 4)) for k in (kernels, plain)
            )
            yield ours, theirs

        variant = (X.dtype, _is_column_major(X), is_long, block == 1)
        return self._run("sweep", variant, trial, X, E, inverse, order, block)

    def solve_batch(
        self, A: Tensor, B: Tensor, *rest: bool
    ) -> tuple[Tensor, Tensor, np.ndarray] | None:
        def trial(kernels: Kernels) -> Iterable[tuple[Tensor, Tensor]]:
            X, Y = self._draw(A.dtype, 5, 30, 3), self._draw(A.dtype, 5, 30, 2)
            if found := kernels.solve_batch(X, Y, *rest):
                X, Y = X.double(), Y.double()
                yield found[0], torch.linalg.solve(X.mT @ X, X.mT @ Y)

        return self._run("solve_batch", A.dtype, trial, A, B, *rest)


def _is_column_major(X: Tensor) -> bool:
    return X.stride(0) < X.stride(1)


def _compare(pairs: Iterable[tuple[Tensor, Tensor]], dtype: torch.dtype) -> None:
    for ours, theirs in pairs:
        miss = float((ours - theirs).norm() / theirs.norm())
        if not miss <= _TOLERANCE * epsilon(dtype):
            raise ArithmeticError(f"the result differs from torch's by {miss:.1e}")
