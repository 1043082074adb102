"""Whatever state the compiler and its cache are in, a script gets the right answer."""

import os
import pathlib
import shutil
import subprocess
import sys

import pytest

import hpscd_torch

pytestmark = pytest.mark.slow
SCRIPT = """
import hashlib, sys, warnings, torch, hpscd_torch as h
{}
torch.manual_seed(0)
X = torch.randn(1_500_000, 3, dtype=torch.{})
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    found, again = (h.solve(X, X[:, 0] + 2 * X[:, 1]) for _ in range(2))
assert (found.coef - torch.tensor([1, 2, 0])).abs().max() < 1e-2
assert torch.equal(found.coef, again.coef)
loaded = [name for name in ("numba", "llvmlite") if name in sys.modules]
print(found.backend, len(said), "+".join(loaded) or "none", found.coef.tolist())
"""


def start(folder, setup="", dtype="float32", **environment):
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder)} | environment
    command = [sys.executable, "-c", SCRIPT.format(setup, dtype)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=env, text=True, cwd=folder.parent, **pipes)


def finish(process):
    """The back end, the number of warnings, the compilers loaded, and the solution."""
    out, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    return out.strip().split(maxsplit=3)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first") / "cache"
    found = finish(start(folder))
    assert found[:3] == ["numba", "0", "numba+llvmlite"]
    return folder, found[3]


@pytest.fixture
def warm(first_run, tmp_path):
    return shutil.copytree(first_run[0], tmp_path / "cache")


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs a linker")
def test_a_warm_cache_needs_no_compiler_and_gives_the_same_bits(warm, first_run):
    assert finish(start(warm)) == ["numba", "0", "none", first_run[1]]


def test_without_a_linker_it_needs_only_llvmlite(warm, first_run):
    for library in warm.rglob("*.so"):
        library.unlink()
    assert finish(start(warm, PATH="")) == ["numba", "0", "llvmlite", first_run[1]]


# Leaves a single free page above 8 GB of taken addresses, as torch's CUDA libraries may.
SCATTERED_ADDRESSES = """
import ctypes, mmap
from llvmlite import binding
libc, create = ctypes.CDLL(None), binding.create_mcjit_compiler
libc.mmap.restype = ctypes.c_size_t

def reserve(size):
    return libc.mmap(None, ctypes.c_size_t(size), 0, mmap.MAP_PRIVATE | mmap.MAP_ANON, -1, 0)

def create_and_scatter(*args, **options):
    engine, start = create(*args, **options), reserve(8 << 30)
    while reserve(mmap.PAGESIZE) > start:
        pass
    libc.munmap(ctypes.c_size_t(start + (8 << 30) - mmap.PAGESIZE), mmap.PAGESIZE)
    return engine

binding.create_mcjit_compiler = create_and_scatter
"""


@pytest.mark.skipif(sys.platform != "linux", reason="relies on how Linux places mappings")
def test_code_stays_in_reach_of_its_constants(warm, first_run):
    for library in warm.rglob("*.so"):
        library.unlink()
    found = finish(start(warm, SCATTERED_ADDRESSES, PATH=""))
    assert found == ["numba", "0", "llvmlite", first_run[1]]


@pytest.mark.parametrize("damage", ["emptied", "cut short", "swapped"])
def test_a_damaged_file_is_compiled_again(damage, warm, first_run):
    files = sorted(path for path in warm.rglob("*") if path.is_file())
    contents = [path.read_bytes() for path in files]
    for path, own, other in zip(files, contents, contents[::-1]):
        path.write_bytes({"emptied": b"", "cut short": own[:999], "swapped": other}[damage])
    assert finish(start(warm)) == ["numba", "0", "numba+llvmlite", first_run[1]]


@pytest.mark.parametrize("fault", ["no folder", "full disk"])
def test_a_cache_that_cannot_be_written_does_no_harm(fault, tmp_path, first_run):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    if fault == "no folder":
        (tmp_path / "cache").touch()
    found = finish(start(tmp_path / "cache", limit if fault == "full disk" else ""))
    assert found == ["numba", "0", "numba+llvmlite", first_run[1]]


def test_an_edit_to_a_helper_retires_the_cached_kernels(warm, tmp_path):
    package = shutil.copytree(pathlib.Path(hpscd_torch.__file__).parent, tmp_path / "hpscd_torch")
    lines = package / "_kernels" / "numba_cpu" / "source" / "lines.py"
    lines.write_text(lines.read_text().replace("return total", "return 2 * total"))
    # Were the old kernel run, it would pass its check.
    assert finish(start(warm, PYTHONPATH=str(tmp_path)))[:2] == ["torch", "1"]


@pytest.mark.parametrize("fault", ["disabled", "broken"])
def test_a_compiler_that_cannot_run_gives_one_warning(fault, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('it needs another NumPy')")
    environment = (
        {"NUMBA_DISABLE_JIT": "1"} if fault == "disabled" else {"PYTHONPATH": str(tmp_path)}
    )
    assert finish(start(tmp_path / "cache", **environment))[:2] == ["torch", "1"]


def test_processes_that_compile_at_once_leave_a_sound_cache(tmp_path):
    def run_all():
        processes = [start(tmp_path / "cache", dtype=d) for d in ("float32", "float16")]
        return [finish(process) for process in processes]

    for first, second in zip(run_all(), run_all()):
        assert first[:2] == second[:2] == ["numba", "0"] and first[3] == second[3]
        assert "numba" not in second[2]


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names x86 features")
def test_the_kernels_without_avx512_or_a_linker(tmp_path):
    env = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx2,+fma",
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PATH": "",
    }
    tests = pathlib.Path(__file__).with_name("test_kernels.py")
    chosen = "(test_gram or test_fused_pass) and numba and float32"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests, "-k", chosen]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0 and "passed" in done.stdout, done.stdout
