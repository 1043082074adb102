"""Run the benchmarks. Each writes its results, with hardware and versions, and its plot."""

import argparse
import json
import pathlib

import torch

from . import (
    answers,
    calls,
    claims,
    encoder,
    out_of_core,
    peers,
    penalised,
    penalties,
    plots,
    pretrained,
    probe,
    random_calls,
    real,
    selection,
    sparse,
    warm_start,
)
from .measure import machine

SUITES = {
    "answers": answers.run,
    "real": real.run,
    "peers": peers.run,
    "random_calls": random_calls.run,
    "backward": calls.backward,
    "reuse": calls.reuse,
    "first_call": calls.first_call,
    "grid": claims.grid,
    "linearity": claims.linearity,
    "tradeoff": claims.tradeoff,
    "warm_start": warm_start.run,
    "probe": probe.run,
    "encoder": encoder.run,
    "pretrained": pretrained.run,
    "sparse": sparse.run,
    "penalised": penalised.run,
    "penalties": penalties.run,
    "selection": selection.run,
    "out_of_core": out_of_core.run,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"of {', '.join(SUITES)}; by default all, or on a GPU answers, real and peers",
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
    for name in args.suites or (
        SUITES if args.device.type == "cpu" else ["answers", "real", "peers"]
    ):
        path = folder / f"{name}.jsonl"
        if not args.replot:
            print(f"# {name}", flush=True)
            lines = [machine(args.device), *SUITES[name](args.device, args.scale)]
            path.write_text("".join(json.dumps(line) + "\n" for line in lines))
            wrong += [f"{name}: {line['case']}" for line in lines if line.get("right") is False]
        if hasattr(plots, name):
            rows = [json.loads(line) for line in path.read_text().splitlines()[1:]]
            getattr(plots, name)(rows).savefig(path.with_suffix(".png"), dpi=100)
    if wrong:
        raise SystemExit("\n".join(["These answers are wrong:", *wrong]))


if __name__ == "__main__":
    main()
