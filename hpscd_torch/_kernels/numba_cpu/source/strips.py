"""The inner steps of the blocked kernels, as LLVM code.

A *strip* is one cache line's worth of neighbouring columns. Rows of X are *packed* strip by strip,
widened and weighted on the way, so that the products read memory in order whatever X's layout.
"""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import HAS_AVX512
from .simd import BYTES, FUSE, I32, I64, address_of, call, read_vector, splat

STRIP_BYTES = 64
# A block of the result is this many rows by up to this many strips.
BLOCK_ROWS, BLOCK_STRIPS = 8, 3
# What the registers hold at once: all of a block with AVX-512, else a part.
_HELD_ROWS, _HELD_STRIPS = (BLOCK_ROWS, BLOCK_STRIPS) if HAS_AVX512 else (4, 1)
_INDEX = types.int64


def _strip_type(array: Any) -> Any:
    element = ir.DoubleType() if array.dtype == types.float64 else ir.FloatType()
    return ir.VectorType(element, STRIP_BYTES * 8 // array.dtype.bitwidth)


def _converted(builder: Any, value: Any, wanted: Any) -> Any:
    return value if value.type == wanted else builder.fpext(value, wanted)


def _load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def _store(builder: Any, value: Any, address: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


def _at_most(builder: Any, value: Any, limit: Any) -> Any:
    return builder.select(builder.icmp_signed("<", value, limit), value, limit)


@intrinsic
def strip_width(typing: Any, array: Any) -> Any:
    return _INDEX(array), lambda *_: I64(_strip_type(array).count)


@intrinsic
def address(typing: Any, array: Any, index: Any) -> Any:
    """Of an element, as an integer. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(address_of(context, builder, array, *args), I64)

    return _INDEX(array, _INDEX), emit


@intrinsic
def copy_strip(typing: Any, X: Any, at: Any, count: Any, factor: Any, P: Any, to: Any) -> Any:
    """`P[to:] = factor * X[at : at + count]`, and zeros to the end of the strip."""
    strip = _strip_type(P)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source = address_of(context, builder, X, *args[:2])
        count = _at_most(builder, args[2], I64(64))
        values = _converted(
            builder, read_vector(builder, source, X.dtype, strip.count, count), strip
        )
        scaled = builder.fmul(values, splat(builder, args[3], strip.count))
        _store(builder, scaled, address_of(context, builder, P, *args[4:]))

    return types.void(X, _INDEX, _INDEX, P.dtype, P, _INDEX), emit


@intrinsic
def transpose_strip(typing: Any, X: Any, source: Any, factors: Any, P: Any, target: Any) -> Any:
    """Pack a square of contiguous columns, and multiply its rows by `factors`.

    `source` is the first element, the step between columns, and how many columns and rows are
    left. `target` is the first element, the step between rows, and the first factor.
    """
    strip = _strip_type(P)
    width = strip.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first, step, columns, rows = cgutils.unpack_tuple(builder, args[1])
        to, to_step, factor = cgutils.unpack_tuple(builder, args[4])
        scale = _load(builder, address_of(context, builder, factors, args[2], factor), strip)
        rows, lines = _at_most(builder, rows, I64(width)), []
        for j in range(width):
            at = address_of(
                context, builder, X, args[0], builder.add(first, builder.mul(step, I64(j)))
            )
            count = builder.select(builder.icmp_signed(">", columns, I64(j)), rows, I64(0))
            values = _converted(builder, read_vector(builder, at, X.dtype, width, count), strip)
            lines.append(builder.fmul(values, scale))
        # Interleaving line j with line j + width / 2, log2(width) times over, transposes them.
        zips = [
            ir.VectorType(I32, width)([half + i // 2 + i % 2 * width for i in range(width)])
            for half in (0, width // 2)
        ]
        for _ in range(width.bit_length() - 1):
            pairs = zip(lines[: width // 2], lines[width // 2 :])
            lines = [builder.shuffle_vector(a, b, picks) for a, b in pairs for picks in zips]
        for i, line in enumerate(lines):
            at = builder.add(to, builder.mul(to_step, I64(i)))
            _store(builder, line, address_of(context, builder, P, args[3], at))

    return types.void(X, types.UniTuple(_INDEX, 4), factors, P, types.UniTuple(_INDEX, 3)), emit


@intrinsic
def multiply_block(
    typing: Any, A: Any, left: Any, B: Any, right: Any, terms: Any,
    out: Any, target: Any, ahead: Any,
) -> Any:  # fmt: skip
    """`out[i, j] += sum(A[t, i] * B[t, j] for t in range(terms))`, with `out` in float64.

    i runs over `BLOCK_ROWS`, and j over up to `BLOCK_STRIPS` strips.

    - `left`: A's first element, and its steps between terms and between values of i.
    - `right`: B's first element, its steps between terms and between strips, and their number.
    - `target`: the first element of `out`, and the step between its rows.
    - `ahead`: what to prefetch meanwhile. An address, a step in bytes, the last multiple of
      that, and the logarithm of the terms to add for each.
    """
    strip = _strip_type(B)
    doubles = ir.VectorType(ir.DoubleType(), strip.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        a, a_step, a_next = cgutils.unpack_tuple(builder, args[1])
        b, b_step, b_next, strips = cgutils.unpack_tuple(builder, args[3])
        o, o_next = cgutils.unpack_tuple(builder, args[6])
        fetch, fetch_step, last_fetch, pace = cgutils.unpack_tuple(builder, args[7])

        def place(position: int, first: Any, *steps: tuple[Any, Any]) -> Any:
            for step, count in steps:
                first = builder.add(
                    first, builder.mul(step, I64(count) if isinstance(count, int) else count)
                )
            return address_of(context, builder, signature.args[position], args[position], first)

        def part(rows: range, held: range) -> None:
            zero = strip(None)
            sums = {(i, s): cgutils.alloca_once_value(builder, zero) for i in rows for s in held}
            with cgutils.for_range(builder, args[4]) as loop:
                t = loop.index
                due = _at_most(builder, builder.lshr(t, pace), last_fetch)
                coming = builder.inttoptr(builder.add(fetch, builder.mul(fetch_step, due)), BYTES)
                call(builder, "llvm.prefetch.p0", ir.VoidType(), coming, I32(0), I32(2), I32(1))
                others = {
                    s: _load(builder, place(2, b, (b_step, t), (b_next, s)), strip) for s in held
                }
                for i in rows:
                    own = splat(
                        builder, builder.load(place(0, a, (a_step, t), (a_next, i))), strip.count
                    )
                    for s in held:
                        term = builder.fmul(own, others[s], flags=FUSE)
                        total = builder.fadd(builder.load(sums[i, s]), term, flags=FUSE)
                        builder.store(total, sums[i, s])
            for (i, s), total in sums.items():
                at = place(5, o, (o_next, i), (I64(strip.count), s))
                widened = _converted(builder, builder.load(total), doubles)
                _store(builder, builder.fadd(_load(builder, at, doubles), widened), at)

        for count in range(1, BLOCK_STRIPS + 1):
            with builder.if_then(builder.icmp_signed("==", strips, I64(count))):
                for i in range(0, BLOCK_ROWS, _HELD_ROWS):
                    for s in range(0, count, _HELD_STRIPS):
                        part(range(i, i + _HELD_ROWS), range(s, min(s + _HELD_STRIPS, count)))

    three, four, two = (types.UniTuple(_INDEX, count) for count in (3, 4, 2))
    return types.void(A, three, B, four, _INDEX, out, two, four), emit


@intrinsic
def add_squares(typing: Any, P: Any, at: Any, rows: Any, out: Any, to: Any) -> Any:
    """Add the sums of squares of a packed strip's columns to float64 `out`."""
    strip = _strip_type(P)
    doubles = ir.VectorType(ir.DoubleType(), strip.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # Taking turns keeps each addition from waiting for the one before.
        totals = [cgutils.alloca_once_value(builder, strip(None)) for _ in range(4)]
        with cgutils.for_range(builder, args[2]) as loop:
            row = builder.add(args[1], builder.mul(loop.index, I64(strip.count)))
            values = _load(builder, address_of(context, builder, P, args[0], row), strip)
            oldest, *others = map(builder.load, totals)
            newest = builder.fadd(oldest, builder.fmul(values, values, flags=FUSE), flags=FUSE)
            for value, total in zip((*others, newest), totals):
                builder.store(value, total)
        total = functools.reduce(builder.fadd, map(builder.load, totals))
        at = address_of(context, builder, out, *args[3:])
        widened = _converted(builder, total, doubles)
        _store(builder, builder.fadd(_load(builder, at, doubles), widened), at)

    return types.void(P, _INDEX, _INDEX, out, _INDEX), emit


@intrinsic
def list_nonzeros(typing: Any, P: Any, at: Any, first: Any, columns: Any, count: Any) -> Any:
    """Append `first + j` to int32 `columns[:count]` wherever `P[at + j]`, in one strip, is not
    zero. Returns the new count. It may write up to a strip beyond that.
    """
    strip = _strip_type(P)
    width = strip.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _load(builder, address_of(context, builder, P, *args[:2]), strip)
        present = builder.fcmp_unordered("!=", values, strip(None))  # true of NaN
        first = splat(builder, builder.trunc(args[2], I32), width)
        indices = builder.add(first, first.type(list(range(width))))
        end = address_of(context, builder, columns, *args[3:])
        name = f"llvm.masked.compressstore.v{width}i32"
        call(builder, name, ir.VoidType(), indices, end, present)
        bits = builder.ctpop(builder.bitcast(present, ir.IntType(width)))
        return builder.add(args[4], builder.zext(bits, I64))

    return _INDEX(P, _INDEX, _INDEX, columns, _INDEX), emit
