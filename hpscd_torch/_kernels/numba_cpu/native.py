"""Loading compiled kernels and running them. See `source/compiler.py` for how they are called.

A new process takes the first of these that works:

1. a cached shared library, which loads in about a millisecond;
2. a cached object file, through llvmlite, where no linker was at hand to make a library;
3. compiling with Numba, which takes seconds.

The machine code is the same in all three, and so are the results.
"""

import contextlib
import ctypes
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import cache
from .threads import run_on_threads

_ENTRY = "hpscd_torch_kernel"
# A call through this releases the GIL.
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_RETURNED, _RETURNED_NONE = 0, -2
_LINK_SECONDS = 30
Entry = Callable[[int, int, int, int], int]

_loaded: dict[tuple[str, tuple[str, ...]], Entry] = {}
_owners: list[Any] = []  # of the memory that the loaded code is in
_lock = threading.Lock()


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):  # another thread may hold it at that moment
    os.register_at_fork(after_in_child=_new_lock)


def launch(name: str, tasks: int, workers: int, *arguments: Any) -> None:
    """Run the kernel `source/module.function` for each task, on at most so many threads."""
    words = [0, tasks]
    for value in arguments:
        if isinstance(value, np.ndarray):
            words += (value.ctypes.data, *value.shape)
        else:
            words += value if isinstance(value, tuple) else (int(value),)
    entry = _entry(name, tuple(map(signature_of, arguments)))
    block = np.array(words, np.int64)
    unused = np.zeros(2, np.int64)
    pointers = (unused.ctypes.data, unused.ctypes.data + 8, block.ctypes.data)

    def work(worker: int) -> None:
        if entry(*pointers, worker) not in (_RETURNED, _RETURNED_NONE):
            raise RuntimeError(f"the kernel {name} raised an exception")

    run_on_threads(work, min(workers, tasks))


def signature_of(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return f"int:{len(value)}" if isinstance(value, tuple) else "int"
    if not value.flags.c_contiguous:
        raise ValueError("kernels take contiguous arrays")
    return f"{value.dtype.str}:{value.ndim}"


def _entry(name: str, signature: tuple[str, ...]) -> Entry:
    if (name, signature) not in _loaded:
        with _lock:
            if (name, signature) not in _loaded:
                _loaded[name, signature] = _load(name, signature)
    return _loaded[name, signature]


def _load(name: str, signature: tuple[str, ...]) -> Entry:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        raise RuntimeError("NUMBA_DISABLE_JIT is set, so Numba's kernels cannot run")
    path = cache.path_for(name, signature)
    library, unlinked = path.with_suffix(".so"), path.with_suffix(".o")
    if entry := _from_library(library):
        return entry
    code = cache.read(unlinked)
    if not code:
        from .source.compiler import machine_code

        code = machine_code(name, signature, _ENTRY)
        cache.write(unlinked, code)
    if linked := _link(code):
        cache.write(library, linked)
    return _from_library(library) or _from_object_file(code)


def _from_library(path: Path) -> Entry | None:
    if cache.read(path):
        with contextlib.suppress(OSError):  # as on a file system that forbids execution
            return _PROTOTYPE((_ENTRY, ctypes.CDLL(str(path))))
    return None


def _link(code: bytes) -> bytes | None:
    linker = shutil.which("cc")
    # On a Mac, `cc` may only offer to install a linker.
    if linker is None or not os.path.exists("/proc"):
        return None
    with (
        contextlib.suppress(OSError, subprocess.SubprocessError),
        tempfile.TemporaryDirectory() as at,
    ):
        Path(at, "kernel.o").write_bytes(code)
        command = [linker, "-shared", "-nostdlib", "-o", "kernel.so", "kernel.o"]
        subprocess.run(command, cwd=at, check=True, capture_output=True, timeout=_LINK_SECONDS)
        return Path(at, "kernel.so").read_bytes()
    return None


def _from_object_file(code: bytes) -> Entry:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    address = engine.get_function_address(_ENTRY)
    if not address:
        raise RuntimeError("llvmlite could not load a kernel")
    return _PROTOTYPE(address)
