"""How kernels are specialised and launched, and how they address a matrix."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..layout import layout_of

# Enough programs to fill a large GPU. It is fixed, so the order of the sums is too.
MOST_PROGRAMS = 512
# Left to itself, NVIDIA's assembler spills a few registers in order to fit more warps.
_MOST_REGISTERS = 255
# Products fused into a sum across threads would leave each with its own rounding of that sum.
_OPTIONS = {"num_warps": 8, "num_stages": 1, "enable_fp_fusion": False}


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, specialised on dtypes and constants alone.

    Triton would also specialise on sizes and addresses. Then a trial on a small input could not
    be sure to run the variant that the real call gets.
    """
    parameters = inspect.signature(function).parameters
    free = [name for name, p in parameters.items() if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=free)


def strided(X: Tensor, name: str) -> dict[str, Any]:
    """A matrix, or a batch of them, as the arguments that address it."""
    values = (X, *(0, *X.stride())[-3:])
    return {f"{name}_{part}": v for part, v in zip(("ptr", "item", "row", "column"), values)}


def operand(X: Tensor, name: str) -> dict[str, Any]:
    """The same, with the constants that let `tile` read it fast."""
    unit, vector = layout_of(X)
    return strided(X, name) | {f"{name}_UNIT": unit, f"{name}_VECTOR": vector}


@triton.jit
def tile(
    X_ptr: tl.tensor, row_stride: tl.tensor, column_stride: tl.tensor,
    UNIT: tl.constexpr, VECTOR: tl.constexpr,
    rows: tl.tensor, m: tl.tensor, columns: tl.tensor, n: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Pointers to these rows and columns, and which of them lie within the m x n matrix.

    Rounding a size to a multiple of VECTOR leaves it as it is, but lets the compiler widen loads.
    """
    BYTES: tl.constexpr = VECTOR * X_ptr.dtype.element_ty.primitive_bitwidth // 8
    down = rows.to(tl.int64)[:, None]
    across = columns.to(tl.int64)[None, :]
    if UNIT == 1:
        n = n // VECTOR * VECTOR
        pointers = tl.multiple_of(X_ptr + down * row_stride + across, [1, BYTES])
    elif UNIT == 0:
        m = m // VECTOR * VECTOR
        pointers = tl.multiple_of(X_ptr + down + across * column_stride, [BYTES, 1])
    else:
        pointers = X_ptr + down * row_stride + across * column_stride
    return pointers, (rows < m)[:, None] & (columns < n)[None, :]


@triton.jit
def add_scaled(total: tl.tensor, x: tl.tensor, factors: tl.tensor) -> tl.tensor:
    """`total + x`, with each row of x times its factor."""
    return tl.fma(x, tl.broadcast_to(factors[:, None], x.shape), total)


@functools.cache
def has_matrix_units(device: torch.device) -> bool:
    """Tell whether `tl.dot` can take TF32 products: from NVIDIA's Ampere on, and on AMD's MI300."""
    if device.type != "cuda":
        return False
    if torch.version.hip is not None:
        return str(torch.cuda.get_device_properties(device).gcnArchName).startswith("gfx942")
    return torch.cuda.get_device_capability(device) >= (8, 0)


def interpreted() -> bool:
    return not isinstance(tile, triton.runtime.JITFunction)


def require(condition: bool, precondition: str) -> None:
    """Refuse a launch that would be wrong. Under `backend="auto"`, torch then does the work."""
    if not condition:
        raise RuntimeError(f"A Triton launch broke its precondition: {precondition}")


def require_cover(X: Tensor, parts: int, height: int) -> None:
    """State that `parts` programs of `height` rows each read every row of X once."""
    m, layout = X.shape[-2], layout_of(X)
    require((parts - 1) * height < m <= parts * height, "the programs cover the rows")
    # `tile` rounds a program's height down to whole vectors, and takes its first row as aligned.
    is_whole = layout.unit != 0 or height % layout.vector == 0
    require(is_whole, "a program's rows are whole vectors")


@functools.cache
def _short_integers(kernel: Any) -> list[str]:
    parameters = inspect.signature(kernel.fn).parameters
    return [name for name, p in parameters.items() if p.annotation is tl.int32]


def launch(kernel: Any, programs: int, registers: int = _MOST_REGISTERS, **arguments: Any) -> Any:
    """Run on the device of the tensors, in its current stream. Returns the compiled kernel."""
    require(0 < programs < 2**31, "the grid has a size that the device allows")
    for name in _short_integers(kernel):
        require(abs(arguments[name]) < 2**31, f"{name} fits in 32 bits")
    device = next(value.device for value in arguments.values() if isinstance(value, Tensor))
    if device.type == "meta":  # There is nothing to compute.
        return None
    options = _OPTIONS | ({"maxnreg": registers} if torch.version.hip is None else {})
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        return kernel[(programs,)](**options | arguments)


class Launch:
    """A launch that is repeated with the same last arguments, and the same types of the others.

    Triton takes longer to look up the compiled kernel than a small one takes to run. So from the
    second time on its launcher is called directly, as Inductor does, on the current device.
    """

    def __init__(self, kernel: Any, programs: int, last: tuple[Any, ...], **options: Any) -> None:
        self.kernel, self._programs, self._last, self._options = kernel, programs, last, options
        self._compiled: Any = None

    def __call__(self, tensors: tuple[Tensor | None, ...], numbers: tuple[Any, ...]) -> None:
        compiled = self._compiled
        if compiled is None:  # as it stays in the interpreter
            named = dict(zip(self.kernel.arg_names, (*tensors, *numbers, *self._last), strict=True))
            self._compiled = launch(self.kernel, self._programs, **self._options, **named)
            return
        stream = torch._C._cuda_getCurrentRawStream(tensors[0].get_device())  # type: ignore[union-attr]
        compiled.run(
            self._programs, 1, 1, stream, compiled.function, compiled.packed_metadata, None, None,
            None, *[t if t is None else t.data_ptr() for t in tensors], *numbers, *self._last,
        )  # fmt: skip
