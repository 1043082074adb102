"""Compiled kernels on disk.

Numba's own cache misses edits to a kernel's helpers, shares one index between processes, and
needs Numba loaded to be read. Here a file's name is a digest of all that its code depends on, it
appears by one rename, and it ends with a digest of itself. So a file is right, or it is ignored.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import platform
import sys
import tempfile
from pathlib import Path

_DIGEST_BYTES = 32


def folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache"), "hpscd_torch")


def path_for(name: str, signature: tuple[str, ...]) -> Path:
    """Without a suffix."""
    digest = hashlib.sha256(repr((_environment(), name, signature)).encode()).hexdigest()
    return folder() / f"{name.replace('.', '-')}-{digest[:32]}"


@functools.cache
def _environment() -> str:
    here = Path(__file__).parent
    sources = [
        path.read_bytes() for path in sorted([*here.glob("source/*.py"), here / "native.py"])
    ]
    settings = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "OPT")]
    facts = (sources, _version("numba"), _version("llvmlite"), _processor(), sys.version, settings)
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _version(package: str) -> bytes:
    """What tells one installed release from another, read without importing it."""
    spec = importlib.util.find_spec(package)
    origin = Path(spec.origin if spec and spec.origin else package)
    with contextlib.suppress(OSError):
        return origin.with_name("_version.py").read_bytes()
    return bytes(origin)


def _processor() -> str:
    """A home folder may be shared by machines of different kinds."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine() + platform.node()


def read(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    return code if _digest(path, code) == digest else None


def write(path: Path, code: bytes) -> None:
    """If it cannot be written, the next process compiles again."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as private:
            draft = Path(private, path.name)
            draft.write_bytes(code + _digest(path, code))
            draft.replace(path)


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()
