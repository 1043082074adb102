"""Explicit SIMD for Numba, whose auto-vectoriser neither blocks registers nor prefetches.

A *pack* is one vector register, or several that act together. `+` and `*` broadcast a
single register on the right. Arrays are flat. Numba has no half types, so float16 arrives as
int16 and bfloat16 as uint16; both are widened on load.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compiler import HAS_AVX512

VECTOR_BYTES = 64 if HAS_AVX512 else 32
# Lets LLVM fuse multiply-adds. Nothing is reordered, and NaN and Inf still propagate.
FUSE = ("contract",)
I32, I64, BYTES = ir.IntType(32), ir.IntType(64), cgutils.voidptr_t


class Pack(types.Type):
    def __init__(self, dtype: Any, registers: int) -> None:
        self.dtype, self.registers = dtype, registers
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        self.vector = ir.VectorType(
            ir.DoubleType() if dtype == types.float64 else ir.FloatType(), self.lanes
        )
        super().__init__(f"Pack({dtype}, {registers})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.ArrayType(pack.vector, pack.registers))


def _pack_of(array: Any, registers: int = 1) -> Pack:
    return Pack(types.float64 if array.dtype == types.float64 else types.float32, registers)


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(I32, lanes)([0] * lanes))


def address_of(context: Any, builder: Any, array: Any, value: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array)(context, builder, value).data, [index])


def call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def read_vector(builder: Any, address: Any, dtype: Any, lanes: int, count: Any = None) -> Any:
    stored = ir.VectorType(address.type.pointee, lanes)
    pointer = builder.bitcast(address, stored.as_pointer())
    if count is None:
        raw = builder.load(pointer, align=1)
    else:
        limit = splat(builder, builder.trunc(count, I32), lanes)
        mask = builder.icmp_signed("<", limit.type(list(range(lanes))), limit)
        element = f"{'f' if dtype in types.real_domain else 'i'}{dtype.bitwidth}"
        name = f"llvm.masked.load.v{lanes}{element}.p0"
        raw = call(builder, name, stored, pointer, I32(1), mask, stored(None))
    if dtype in types.real_domain:
        return raw
    words = ir.VectorType(I32, lanes)
    floats = ir.VectorType(ir.FloatType(), lanes)

    def word(value: int) -> Any:
        return words([value] * lanes)

    high = builder.shl(builder.zext(raw, words), word(16))
    if dtype == types.uint16:
        return builder.bitcast(high, floats)
    # float16 by integer steps, since `fpext` needs a runtime library on some processors. No step
    # may pass through a subnormal float32, which `torch.set_flush_denormal` would turn to zero.
    size = builder.and_(builder.zext(raw, words), word(0x7FFF))
    rebiased = builder.add(builder.shl(size, word(13)), word((127 - 15) << 23))
    subnormal = builder.fmul(builder.sitofp(size, floats), floats([2.0**-24] * lanes))
    is_subnormal = builder.icmp_unsigned("<", size, word(0x0400))
    bits = builder.select(is_subnormal, builder.bitcast(subnormal, words), rebiased)
    finite = builder.bitcast(builder.or_(bits, builder.and_(high, word(-(2**31)))), floats)
    is_special = builder.icmp_unsigned(">=", size, word(0x7C00))
    return builder.select(is_special, floats([float("nan")] * lanes), finite)


@intrinsic
def least(typing: Any, a: Any, b: Any) -> Any:
    """`min` of two integers. The built-in one is compiled separately, which is slow."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *args), *args)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The processor's own. NumPy's would call the C library."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call(builder, "llvm.sqrt.f64", args[0].type, args[0])

    return types.float64(types.float64), emit


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's elements one register holds."""
    return types.int64(array), lambda *_: I64(_pack_of(array).lanes)


@intrinsic
def zeros(typing: Any, array: Any, starts: Any) -> Any:
    """Zeros, shaped like `load_lines(array, starts, ...)`."""
    pack = _pack_of(array, starts.count)
    return pack(array, starts), lambda *_: ir.ArrayType(pack.vector, pack.registers)(None)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """One whole register from a padded buffer."""
    pack = _pack_of(array)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, *args)
        return cgutils.pack_array(builder, [read_vector(builder, address, array.dtype, pack.lanes)])

    return pack(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    """One whole register into a padded buffer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = address_of(context, builder, array, args[0], args[1])
        pointer = builder.bitcast(address, pack.vector.as_pointer())
        builder.store(builder.extract_value(args[2], 0), pointer, align=1)

    return types.void(array, types.int64, pack), emit


@intrinsic
def load_lines(typing: Any, array: Any, starts: Any, at: Any, length: Any) -> Any:
    """A register from position `at` of each line. Beyond `length` it is zero, and not read."""
    pack = _pack_of(array, starts.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = [
            address_of(context, builder, array, args[0], builder.add(start, args[2]))
            for start in cgutils.unpack_tuple(builder, args[1])
        ]
        left = builder.sub(args[3], args[2])
        result = cgutils.alloca_once(builder, ir.ArrayType(pack.vector, pack.registers))
        with builder.if_else(builder.icmp_signed(">=", left, I64(pack.lanes)), True) as branches:
            for branch, count in zip(branches, (None, left)):
                with branch:
                    read = [
                        read_vector(builder, a, array.dtype, pack.lanes, count) for a in addresses
                    ]
                    builder.store(cgutils.pack_array(builder, read), result)
        return builder.load(result)

    return pack(array, starts, types.int64, types.int64), emit


@intrinsic
def element(typing: Any, array: Any, index: Any) -> Any:
    """One element, widened."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, array, *args)
        if array.dtype in types.real_domain:
            return builder.load(address)
        return builder.extract_element(read_vector(builder, address, array.dtype, 1), I32(0))

    return _pack_of(array).dtype(array, types.int64), emit


@intrinsic
def prefetch_lines(typing: Any, array: Any, index: Any, step: Any, count: Any) -> Any:
    """Start 2 or 4 cache lines on their way to the second-level cache. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def fetch(line: int) -> None:
            at = builder.add(args[1], builder.mul(args[2], I64(line)))
            address = builder.bitcast(address_of(context, builder, array, args[0], at), BYTES)
            call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(2), I32(1))

        fetch(0)
        fetch(1)
        with builder.if_then(builder.icmp_signed(">", args[3], I64(2))):
            fetch(2)
            fetch(3)

    return types.void(array, types.int64, types.int64, types.int64), emit


@intrinsic
def add_line_sums(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    """`array[index + r] += sum(pack[r])`. The registers share one tree of shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def pairwise(a: Any, b: Any, count: int) -> Any:
            picks = (ir.VectorType(I32, count)(list(range(i, 2 * count, 2))) for i in (0, 1))
            return builder.fadd(*(builder.shuffle_vector(a, b, pick) for pick in picks))

        parts = cgutils.unpack_tuple(builder, args[2], pack.registers)
        while len(parts) > 1:
            parts = [pairwise(a, b, pack.lanes) for a, b in zip(parts[::2], parts[1::2])]
        total = parts[0]
        while total.type.count > pack.registers:
            total = pairwise(total, total, total.type.count // 2)
        address = address_of(context, builder, array, args[0], args[1])
        pointer = builder.bitcast(address, total.type.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=1), total), pointer, align=1)

    return types.void(array, types.int64, pack), emit


@intrinsic
def factors(typing: Any, array: Any, index: Any) -> Any:
    """Four consecutive elements, each spread over a register."""
    pack = _pack_of(array, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = address_of(context, builder, array, *args)
        values = (builder.load(builder.gep(first, [I64(r)])) for r in range(pack.registers))
        return cgutils.pack_array(builder, [splat(builder, v, pack.lanes) for v in values])

    return pack(array, types.int64), emit


@intrinsic
def add_registers(typing: Any, total: Any, pack: Any) -> Any:
    """`total` plus every register of `pack`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The running total comes last, so that it is rounded once and not once a register.
        result, *rest = cgutils.unpack_tuple(builder, args[1], pack.registers)
        for register in (*rest, builder.extract_value(args[0], 0)):
            result = builder.fadd(result, register, flags=FUSE)
        return cgutils.pack_array(builder, [result])

    return total(total, pack), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    # Lowered directly: an `overload` would cost a compilation for each pair of types.
    @type_callable(symbol)
    def typer(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Pack) and isinstance(b, Pack) else None

    @lower_builtin(symbol, Pack, Pack)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (
            cgutils.unpack_tuple(builder, arg, pack.registers)
            for arg, pack in zip(args, signature.args)
        )
        step = getattr(builder, instruction)
        results = [step(a, b, flags=FUSE) for a, b in zip(left, itertools.cycle(right))]
        return cgutils.pack_array(builder, results)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
