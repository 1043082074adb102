"""Run the benchmarks. Each writes its results, with hardware and versions, and its plot."""

import argparse
import importlib
import json
import pathlib
import traceback

import torch

from . import plots
from .measure import machine

# Each suite's module and function. A module is imported only to run, as it may need a data set.
SUITES = {name: (name, "run") for name in ("answers", "steps", "real", "peers", "random_calls")}
SUITES |= {name: ("calls", name) for name in ("backward", "reuse", "first_call")}
SUITES |= {name: ("claims", name) for name in ("grid", "linearity", "tradeoff")}
SUITES |= {name: (name, "run") for name in ("warm_start", "probe", "encoder", "pretrained")}
SUITES |= {name: (name, "run") for name in ("sparse", "penalised", "penalties", "selection")}
SUITES |= {name: (name, "run") for name in ("doors", "out_of_core")}
ON_A_GPU = ("answers", "steps", "real", "peers")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"of {', '.join(SUITES)}; by default all, or on a GPU the first four",
    )
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="multiplies the sizes; at least 0.02"
    )
    parser.add_argument("--out", type=pathlib.Path, help="by default benchmarks/results/DEVICE")
    parser.add_argument("--replot", action="store_true", help="only draw, from the stored results")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    folder = args.out or pathlib.Path(__file__).parent / "results" / args.device.type
    folder.mkdir(parents=True, exist_ok=True)
    wrong = []
    for name in args.suites or (SUITES if args.device.type == "cpu" else ON_A_GPU):
        path, (module, function) = folder / f"{name}.jsonl", SUITES[name]
        if not args.replot:
            print(f"# {name}", flush=True)
            try:
                run = getattr(importlib.import_module(f".{module}", __package__), function)
                lines = [machine(args.device), *run(args.device, args.scale)]
            except Exception:  # The other suites still run.
                traceback.print_exc()
                wrong.append(f"{name} did not finish")
                continue
            path.write_text("".join(json.dumps(line) + "\n" for line in lines))
            wrong += [f"{name}: {line['case']}" for line in lines if line.get("right") is False]
            print(f"{len(lines) - 1} rows")
        if hasattr(plots, name):
            rows = [json.loads(line) for line in path.read_text().splitlines()[1:]]
            getattr(plots, name)(rows).savefig(path.with_suffix(".png"), dpi=100)
    if wrong:
        raise SystemExit("These are wrong: " + "; ".join(wrong))


if __name__ == "__main__":
    main()
