"""One rank of the distributed tests: `python ranks.py RANK SIZE STORE [die]`."""

import copy
import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist
from oracles import (
    C64,
    F32,
    F64,
    LARGE_ROUTES,
    assert_like_qr,
    distance,
    force_route,
    matrix,
    observe,
    paper_sweeps,
    truncated,
)
from torch import nn

from hpscd_torch import Accumulator, init, solve
from hpscd_torch.nn import LeastSquaresHead

RANK, SIZE = int(sys.argv[1]), int(sys.argv[2])
LAST = SIZE - 1


def shard(t):
    """Uneven: rank 0 has fewer rows than columns, and a middle rank has none."""
    bounds = [0, 5, len(t)] if SIZE == 2 else [0, 5, 5, len(t)]
    return t[bounds[RANK] : bounds[RANK + 1]]


def halves(t):
    return t.tensor_split(SIZE)[RANK]


def assert_identical(t):
    copies = [None] * SIZE
    dist.all_gather_object(copies, t.detach())
    assert all(torch.equal(other, t) for other in copies)


def together(X, Y, split=shard, **options):
    found = solve(split(X), split(Y), process_group=dist.group.WORLD, **options)
    assert_identical(found.coef)
    return found


def check_every_route():
    for route in LARGE_ROUTES:
        with pytest.MonkeyPatch.context() as patch:
            force_route(patch.setattr, route)
            for dtype, condition, split in (
                (F32, 2, halves),
                (F32, 1e4, shard),
                (F64, 1e10, halves),
                (C64, 10, shard),
            ):
                X = matrix(3000, 14, condition, dtype)
                # One weak direction carries the error, so a single target's is a wide random draw.
                Y = observe(X, k=8, noise=1e-3)
                found = together(X, Y, split)
                assert_like_qr(X, Y, found.coef)
                assert condition > 2 or not route.startswith("cg") or found.method == route
            for dtype in (F32, F64):
                X = torch.randn(3000, 14, dtype=dtype)
                X[:, 1], X[:, 2] = 2 * X[:, 0], 0
                Y, weights = observe(X), torch.rand(3000)
                found = together(X, Y)
                assert found.rank == 12 and distance(found.coef, truncated(X, Y, 12)) < 1e-5
                expected = solve(X, Y, ridge=30, weights=weights)
                found = together(X, Y, ridge=30, weights=shard(weights))
                assert distance(found.coef, expected.coef) < 1e-4
                torch.testing.assert_close(
                    found.residual_norm, expected.residual_norm, rtol=1e-4, atol=0
                )
    X = 1e30 * torch.randn(500, 6)
    Y = observe(X)
    assert_like_qr(X, Y, together(X, Y, device="cpu" if RANK else None).coef)
    assert together(X, Y, rcond=0.999).rank == 1


def check_the_papers_methods():
    X = torch.rand(400, 12, dtype=F64)
    y = observe(X)[:, 0]
    for options in ({"method": "hpscd"}, {"method": "hpscdp", "block_size": 5}):
        expected = paper_sweeps(X, y, 3, options.get("block_size", 1))[0]
        assert distance(together(X, y, tol=0, max_sweeps=3, **options).coef, expected) < 1e-11
        own = torch.Generator().manual_seed(RANK)
        found = together(X - 0.5, y, order="random", generator=own, **options)
        assert distance(found.coef, solve(X - 0.5, y).coef) < 1e-12


def check_traffic():
    for route in ("cg-columns", "cg-sketch", "gram"):
        largest = []
        for rows in (2000, 40_000):
            sizes = []
            with pytest.MonkeyPatch.context() as patch:
                force_route(patch.setattr, route)
                for name, place in (("all_reduce", 0), ("broadcast", 0), ("all_gather", 1)):
                    real = getattr(dist, name)
                    patch.setattr(
                        dist,
                        name,
                        lambda *a, f=real, i=place, s=sizes, **k: (
                            s.append(a[i].nbytes) or f(*a, **k)
                        ),
                    )
                solve(torch.randn(rows, 30), torch.randn(rows), process_group=dist.group.WORLD)
            largest.append(max(sizes))
        assert largest[0] == largest[1]


def check_faults():
    X, y, odd = torch.randn(40, 4), torch.randn(40), RANK == LAST
    spoilt = X.clone()
    spoilt[7, 1] = torch.nan
    cases = [
        ({"X": spoilt}, torch.linalg.LinAlgError, r"X\[7, 1\] is nan"),
        ({"y": spoilt[:, 1]}, torch.linalg.LinAlgError, r"y\[7\] is nan"),
        ({"X": X[:, :3]}, ValueError, "number of columns"),
        ({"X": X.double(), "y": y.double()}, ValueError, "dtype"),
        ({"ridge": 1}, ValueError, "ridge"),
        ({"y": y[:3]}, ValueError, "y must have shape"),
        ({"tol": "small"}, TypeError, "tol must be a number"),
    ]
    for method in ("auto", "hpscd"):
        for change, error, phrase in cases:
            with pytest.raises(error, match=phrase) as caught:
                solve(
                    **{"X": X, "y": y} | (change if odd else {}),
                    method=method,
                    process_group=dist.group.WORLD,
                )
            assert f"rank {LAST}" in str(caught.value)
    with pytest.raises(ValueError, match="wide as a whole"):
        solve(X.T[:1], y[:1], process_group=dist.group.WORLD)


def check_the_intercept_sparse_and_positive():
    X = (torch.randn(900, 7) + 3) * (torch.rand(900, 7) < 0.4)
    X[:, 0] += 1e4
    Y, weights = X[:, 1:] @ torch.randn(6, 2) + torch.randn(900, 2), torch.rand(900)
    for form in (torch.clone, torch.Tensor.to_sparse):
        for options in ({}, {"positive": True}, {"method": "hpscd"}):
            options = options | {"fit_intercept": True, "ridge": 2.0}
            expected = solve(X, Y, weights=weights, **options)
            mine = {"weights": shard(weights), "process_group": dist.group.WORLD}
            found = solve(form(shard(X)), shard(Y), **mine, **options)
            assert distance(found.coef, expected.coef) < 1e-5
            assert distance(found.intercept, expected.intercept) < 1e-3
            assert_identical(found.coef)


def check_warm_start():
    for dtype, rows, loss in ((F32, 700, "cross_entropy"), (F64, 700, "mse"), (F32, 9, "mse")):
        X = torch.randn(rows, 5, dtype=dtype)
        targets = X[:, :3].argmax(1) if loss == "cross_entropy" else X[:, :3].sin()
        alone = nn.Sequential(nn.Linear(5, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 3)).to(
            dtype
        )
        alone.eval()  # or the features would depend on which rows share a batch
        model = nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
        batches = [
            batch for batch in zip(shard(X).split(64), shard(targets).split(64)) if len(batch[0])
        ]
        report = init.warm_start_(model, batches, loss=loss)
        expected = init.warm_start_(alone, (X, targets), loss=loss)
        assert report.samples == rows and report.ridge == pytest.approx(expected.ridge, rel=1e-4)
        assert distance(model.module[3].weight.T, alone[3].weight.T) < 1e-4
        assert_identical(model.module[3].weight)
        model(X).sum().backward()

    before = copy.deepcopy(alone.state_dict())
    X[0, 0] = torch.nan if RANK == LAST else 0
    with pytest.raises(torch.linalg.LinAlgError, match=f"rank {LAST}"):
        init.warm_start_(alone, (X, targets), process_group=dist.group.WORLD)
    with pytest.raises(ValueError, match=f"ridge, but rank {LAST}"):
        init.warm_start_(alone, (X, targets), ridge=RANK // LAST, process_group=dist.group.WORLD)
    torch.testing.assert_close(alone.state_dict(), before, rtol=0, atol=0)


def check_the_accumulator_and_penalties():
    for dtype, rows in ((F32, 4000), (F64, 4000), (F64, 9)):
        X = matrix(rows, 12, 100, dtype) + 50
        Y, fit = observe(X), Accumulator(fit_intercept=True)
        for A, B in zip(shard(X).split(700), shard(Y).split(700)):
            if len(A):
                fit.update(A, B)
        for options in (
            {},
            {"ridge": [1.0, 30.0]},
            {"ridge": "auto"},
            {"positive": True, "ridge": 1},
        ):
            expected = solve(X, Y, fit_intercept=True, **options)
            found = fit.solve(process_group=dist.group.WORLD, **options)
            assert_identical(found.coef)
            assert distance(found.coef, expected.coef) < 1e-5 and fit.samples == len(shard(X))
            if rows > 12:
                found = together(X, Y, fit_intercept=True, **options)
                assert distance(found.coef, expected.coef) < 1e-5
    with pytest.raises(ValueError, match="agree on ridge"):
        fit.solve(ridge=RANK, process_group=dist.group.WORLD)


def check_fsdp():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    X, mesh = torch.randn(SIZE * 200, 5), init_device_mesh("cpu", (SIZE,))
    alone, y = nn.Sequential(nn.Linear(5, 16), nn.ReLU(), nn.Linear(16, 4)), X[:, :4].sin()
    model = copy.deepcopy(alone)
    fully_shard(model[0], mesh=mesh)
    fully_shard(model, mesh=mesh)
    assert init.warm_start_(model, (X[RANK::SIZE], y[RANK::SIZE])).samples == len(X)
    init.warm_start_(alone, (X, y))
    model(X).sum().backward()  # which drops any gathered copy of the parameters
    assert distance(model(X), alone(X)) < 1e-4


def check_a_distributed_checkpoint():
    import torch.distributed.checkpoint as checkpoint

    folder, X = f"{sys.argv[3]}-checkpoint", torch.randn(40 + 30 * RANK, 3, dtype=torch.float64)
    saved, loaded = Accumulator(), Accumulator()
    saved.update(X, (1 + RANK) * X.sum(1))
    checkpoint.save({"fit": saved}, checkpoint_id=folder)
    checkpoint.load({"fit": loaded}, checkpoint_id=folder)
    assert loaded.samples == len(X) and torch.equal(loaded.solve().coef, saved.solve().coef)
    shared_keys = {key: v for key, v in saved.state_dict().items() if not key.startswith("rank")}
    with pytest.raises(ValueError, match="Several ranks"):
        loaded.load_state_dict(shared_keys)

    # Release 0.4 wrote only the keys that all ranks have, which served replicas.
    (replica := Accumulator()).update(torch.eye(7, 3), torch.ones(7))
    state = {key: v for key, v in replica.state_dict().items() if key in shared_keys}
    checkpoint.save({"fit": state | {"format": 2}}, checkpoint_id=f"{folder}-old")
    planner = checkpoint.DefaultLoadPlanner(allow_partial_load=True)
    checkpoint.load({"fit": (old := Accumulator())}, checkpoint_id=f"{folder}-old", planner=planner)
    assert old.samples == 7


def check_copies_on_other_ranks():
    torch.manual_seed(5)
    X = torch.randn(60, 30, dtype=torch.float64)
    y = X[:, :3].sum(1) + 2 * torch.randn(60, dtype=torch.float64)
    for options in ({"ridge": "auto"}, {"lasso": "auto"}):
        found = solve(X, y, process_group=dist.group.WORLD, **options).coef
        assert distance(found, solve(X, y, **options).coef) < 0.35


def check_hidden_layers_and_a_solved_head():
    torch.manual_seed(0)
    X = torch.randn(240, 6) * torch.linspace(1, 5, 240)[:, None]
    body = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 16))
    head, alone = LeastSquaresHead(16, 1), copy.deepcopy(body)
    model = nn.parallel.DistributedDataParallel(body)
    assert init.standardize_(model, [shard(X)]) == init.standardize_(alone, [X]) == ["0"]
    torch.testing.assert_close(body[0].weight, alone[0].weight)
    before = head.weight.clone()
    head(model(halves(X)), halves(X[:, 0].sin())).sum().backward()
    assert not torch.equal(head.weight, before)
    assert_identical(head.weight)


def check_a_rank_that_dies():
    def batches():
        yield torch.randn(30, 4), torch.randn(30, 2)
        if RANK == LAST:
            os._exit(0)

    layer = nn.Linear(4, 2)
    before = layer.weight.clone()
    with pytest.raises(RuntimeError):
        init.warm_start_(layer, batches(), process_group=dist.group.WORLD)
    assert torch.equal(layer.weight, before)
    with pytest.raises(RuntimeError):
        solve(torch.randn(30, 4), torch.randn(30), process_group=dist.group.WORLD)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dies = "die" in sys.argv
    timeout = datetime.timedelta(seconds=20 if dies else 120)
    dist.init_process_group("gloo", f"file://{sys.argv[3]}", timeout, SIZE, RANK)
    checks = [
        check_every_route,
        check_the_papers_methods,
        check_traffic,
        check_faults,
        check_the_intercept_sparse_and_positive,
        check_the_accumulator_and_penalties,
        check_warm_start,
        check_fsdp,
        check_a_distributed_checkpoint,
        check_copies_on_other_ranks,
        check_hidden_layers_and_a_solved_head,
    ]
    for check in [check_a_rank_that_dies] if dies else checks:
        check()
    print("passed", flush=True)
    os._exit(0)  # gloo's teardown can abort when a peer has gone first
