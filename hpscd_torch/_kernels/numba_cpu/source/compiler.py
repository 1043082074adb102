"""Turning a kernel into self-contained machine code, which later runs without Numba.

A kernel is `f(task, worker, *arguments)`. Its entry point takes a block of 64-bit words and the
worker's number. The block holds the next task, the number of tasks, and then the arguments: an
integer or tuple as its values, and an array as its address and shape. Every worker takes tasks
until none is left, so Python is not involved between them.

As in every function that Numba compiles, two pointers come first, for the result and for an
exception, and the value returned is a status.
"""

import importlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Array = np.ndarray[Any, Any]
_CPU = numba.config.CPU_NAME or binding.get_host_cpu_name()
_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
HAS_AVX512 = "+avx512f" in _FEATURES.split(",")

# Kernels allocate nothing, so they need no reference counting, and nothing calls them from Python.
_OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_WORD = ir.IntType(64)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(**_OPTIONS)(function)


def reordering_helper(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, which lets them be vectorised."""
    return numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)(function)


kernel = helper


def machine_code(name: str, signature: tuple[str, ...], entry: str) -> bytes:
    """An object file that defines `entry`, for the kernel `module.function`."""
    module, function = name.split(".")
    body = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    unpack = _unpacker([_type_of(code) for code in signature])

    def run(block: Any, worker: int) -> None:
        task = _next_task(block)
        while task < block[1]:
            body(task, worker, *unpack(block))
            task = _next_task(block)

    arguments, compiled = (types.CPointer(types.int64), types.int64), kernel(run)
    compiled.compile(arguments)
    symbol = compiled.overloads[arguments].fndesc.llvm_func_name
    return _self_contained(compiled.inspect_llvm(arguments), symbol, entry)


def _type_of(code: str) -> Any:
    """See `signature_of` in `native.py`."""
    kind, _, count = code.partition(":")
    if kind == "int":
        return types.UniTuple(types.int64, int(count)) if count else types.int64
    return types.Array(numba.from_dtype(np.dtype(kind)), int(count), "C")


@intrinsic
def _next_task(typing: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], _WORD(1), "monotonic")

    return types.int64(block), emit


def _unpacker(kinds: list[Any]) -> Any:
    arguments = types.Tuple(kinds)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = iter(range(2, 1 << 10))

        def words(count: int) -> list[Any]:
            return [builder.load(builder.gep(args[0], [_WORD(next(places))])) for _ in range(count)]

        def value(kind: Any) -> Any:
            if isinstance(kind, types.UniTuple):
                return cgutils.pack_array(builder, words(kind.count))
            if not isinstance(kind, types.Array):
                return words(1)[0]
            (address, *shape), size = words(1 + kind.ndim), _WORD(kind.dtype.bitwidth // 8)
            strides = [size]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(address, array.data.type)
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
            )
            return array._getvalue()

        return context.make_tuple(builder, arguments, [value(kind) for kind in kinds])

    return intrinsic(lambda typing, block: (arguments(block), emit))


def _self_contained(assembly: str, name: str, entry: str) -> bytes:
    """With every function but the entry point private, so that LLVM drops the unused ones."""
    module = binding.parse_assembly(assembly)
    for value in (*module.functions, *module.global_variables):
        if value.name == name:
            value.name = entry
        elif not value.is_declaration:
            value.linkage = "internal"
    target = binding.Target.from_triple(binding.get_process_triple())
    # On x86 llvmlite may load the constants gigabytes from the code, beyond a 32-bit offset. On ARM
    # it keeps them together.
    model = "large" if target.name == "x86-64" else "small"
    machine = target.create_target_machine(_CPU, _FEATURES, opt=3, reloc="pic", codemodel=model)
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(1))
    passes.getModulePassManager().run(module, passes)
    # An unresolved symbol would abort the process on loading.
    needed = [f.name for f in module.functions if f.is_declaration and f.name[:5] != "llvm."]
    if needed:
        raise RuntimeError(f"the kernel is not self-contained: it calls {needed}")
    return bytes(machine.emit_object(module))
