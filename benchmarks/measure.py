"""Time, memory, error, and the record of where they were measured."""

import ctypes
import importlib.metadata
import pathlib
import platform
import statistics
import sys
import time

import torch

import hpscd_torch

PACKAGES = (
    "hpscd-torch",
    "torch",
    "numpy",
    "triton",
    "scipy",
    "scikit-learn",
    "abess",
    "transformers",
)


def machine(device):
    name = platform.processor() or platform.machine()
    if sys.platform == "linux":
        lines = pathlib.Path("/proc/cpuinfo").read_text().splitlines()
        name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), name)
    installed = {found.name.replace("_", "-") for found in importlib.metadata.distributions()}
    return {
        "processor": name,
        "instruction set": hpscd_torch.info()["native_isa"],
        "threads": torch.get_num_threads(),
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in PACKAGES if name in installed},
    }


def wait(device):
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def timed(call, device=torch.device("cpu"), budget=1.0):  # noqa: B008
    """Median seconds of the calls that fit the budget, at least one, and the last result."""
    times = []
    while sum(times) < budget:
        wait(device)
        start = time.perf_counter()
        result = call()
        wait(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def status(field):
    """A figure of this process from Linux, in bytes."""
    return 1024 * int(pathlib.Path("/proc/self/status").read_text().split(field)[1].split()[0])


def with_peak_memory(call, device):
    """The result, and the peak bytes beyond those in use before; None where that is unknown."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return call(), torch.cuda.max_memory_allocated(device) - before
    if device.type != "cpu" or platform.libc_ver()[0] != "glibc":
        return call(), None
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS:")
    return call(), status("VmHWM:") - before


def error(x, exact):
    """Relative error of the worst right-hand side."""
    miss = torch.as_tensor(x).cpu().double().reshape(exact.shape) - exact
    return float((miss.norm(dim=-2) / exact.norm(dim=-2)).max().nan_to_num(torch.inf, torch.inf))


def judged(solver, error, dtype):
    """Say of our own rows whether they are right. QR keeps over half the digits of all of them."""
    is_ours = solver.startswith("hpscd")
    return {"right": error <= torch.finfo(dtype).eps ** 0.5} if is_ours else {}


def show(row):
    """Print a row of results, and return it with its figures rounded."""
    row = {
        key: float(f"{value:.3g}") if isinstance(value, float) else value
        for key, value in row.items()
    }
    print("  ".join(f"{key}={value}" for key, value in row.items()), flush=True)
    return row
