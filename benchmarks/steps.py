"""What a training script asks of a device at every step, and the paper's sweeps on it."""

from functools import partial

import torch

import hpscd_torch as hp

from .measure import error, judged, show, timed
from .peers import normal_equations

# The matrices' shape, and the number of targets.
SYSTEMS = [
    ((256, 16), 1),
    ((50_000, 16, 3), 1),
    ((2048, 100, 12), 2),
    ((128, 1024, 48), 1),
    ((8, 30, 2048), 10),
    ((2_000_000, 12), 1),
    ((500_000, 60), 4),
    ((500_000, 120), 1),
    ((64, 300_000), 1),
    ((200_000, 256), 10),
    ((100_000, 1024), 1),
    ((60_000, 2048), 1000),
]
SOLVERS = {
    "hpscd_torch": lambda A, B: hp.lstsq(A, B).solution,
    "torch": lambda A, B: torch.linalg.lstsq(A, B, driver="gels").solution,
    "normal equations": normal_equations,
}
SWEPT, SWEEPS = [(10_000, 200), (1_000_000, 200)], 10


def with_backward(solver, A, B):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(solver(A, B).square().sum(), A)


def replay(A, B):
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        hp.lstsq(A, B, check_errors=False)
    return graph.replay


def run(device, scale):
    def seconds(call):
        call()
        return timed(call, device, 0.15 * min(1, scale))[0]

    torch.manual_seed(0)
    for shape, k in SYSTEMS:
        shape = [max(2, round(size * scale)) if size > 500 else size for size in shape]
        A = torch.randn(shape, device=device) + 0.5
        B = torch.randn(*shape[:-1], k, device=device) + A[..., :1]
        wide = [(t.cpu() if device.type == "mps" else t).double() for t in (A, B)]
        exact = normal_equations(*wide).cpu()
        for name, solver in SOLVERS.items():
            row = {"case": " x ".join(map(str, shape)), "targets": k, "solver": name}
            row |= {"seconds": seconds(partial(solver, A, B)), "error": error(solver(A, B), exact)}
            if name != "torch":  # whose backward pass builds an m x m matrix
                row["with backward"] = seconds(partial(with_backward, solver, A, B))
            if name == "hpscd_torch" and device.type == "cuda":
                row["graph"] = seconds(replay(A, B))
            yield show(row | judged(name, row["error"], A.dtype))
    for m, n in SWEPT:
        X = torch.randn(n, max(2 * n, round(m * scale)), device=device).T
        y = X.sum(1)
        for method in ("hpscd", "hpscdp"):
            row = {"case": f"{len(X)} x {n}", "solver": f"{SWEEPS} sweeps of {method}"}
            for backend in ("torch", "triton")[: 1 + (device.type == "cuda")]:
                options = {"method": method, "backend": backend, "tol": 0, "max_sweeps": SWEEPS}
                row[backend] = seconds(partial(hp.solve, X, y, **options))
            yield show(row | {"gels": seconds(partial(SOLVERS["torch"], X, y))})
