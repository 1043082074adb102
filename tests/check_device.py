"""Check a GPU with what is installed: build, test and time, and print a short table last.

    python tests/check_device.py [--device cuda|mps|cpu] [--out FOLDER] [STEP ...]

A step that fails or runs out of time does not stop the others, and all end within eight minutes.
Each leaves its log in the folder. The CPU takes smaller systems, and only tries this script.
"""

import argparse
import importlib.util
import os
import pathlib
import signal
import subprocess
import sys
import time

import torch

ROOT = pathlib.Path(__file__).parent.parent
SECONDS = 460
# A step may take this share of the time that is left, so that it cannot starve the later ones.
SHARE = 0.6


def steps(device, out):
    workers = ["-n", str(min(12, os.cpu_count()))] if importlib.util.find_spec("xdist") else []
    scale = ["--scale=0.02"] * (device == "cpu")
    # Triton's interpreter takes too long over the slow ones.
    marks = "device" if device == "cuda" else "device and not slow"
    install = "install --quiet --no-build-isolation --no-deps --no-index --editable ."
    found = {
        "build": ["pip", *install.split()],
        "tests": ["pytest", "-q", "--tb=short", "-o", "addopts=-ra", "-m", marks, *workers],
    }
    for suite in ("answers", "steps", "peers", "real"):
        found[suite] = ["benchmarks", suite, f"--device={device}", f"--out={out}", *scale]
    return found


def run(command, log, seconds):
    with log.open("w") as file:
        options = {"stdout": file, "stderr": file, "cwd": ROOT, "start_new_session": True}
        process = subprocess.Popen([sys.executable, "-u", "-m", *command], **options)
        try:
            return "FAILED" if process.wait(seconds) else "passed"
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            return "TIMED OUT"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("steps", nargs="*", metavar="STEP", help=" ".join(steps("", "")))
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    parser.add_argument("--device", default=accelerator.type if accelerator else "cpu")
    parser.add_argument("--out", type=pathlib.Path, default=ROOT / "build" / "device")
    args = parser.parse_args()
    out, end, table = args.out.resolve(), time.monotonic() + SECONDS, []
    out.mkdir(parents=True, exist_ok=True)
    known = steps(args.device, out)
    if unknown := set(args.steps) - set(known):
        parser.error(f"no such step: {', '.join(unknown)}")
    for name in args.steps or known:
        print(f"running {name}", flush=True)
        start, log = time.monotonic(), out / f"{name}.log"
        result = run(known[name], log, SHARE * (end - start))
        last = ["", *log.read_text().splitlines()][-1]
        table.append((name, result, time.monotonic() - start, last))
    print(f"\n{args.device}, torch {torch.__version__}; the logs are in {out}")
    for name, result, seconds, last in table:
        print(f"{name:9}{result:10}{seconds:4.0f} s  {last[:90]}")
    return any(row[1] != "passed" for row in table)


if __name__ == "__main__":
    sys.exit(main())
