"""A device that stands in for a GPU, and every public function run on it.

    python tests/stand_in.py mps|cuda

Its tensors report another device and hold CPU data. Mixing them with host tensors is an error,
and every wait of the host for the device is counted. It refuses what `device_limits.py` says that
the real device would refuse, or get wrong.
Registering a device cannot be undone, hence a process of its own.
"""

import contextlib
import copy
import sys
from unittest import mock

import pytest
import torch
from device_limits import HANDLES, check_cuda, check_mps, launches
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
    truncated,
)
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import hpscd_torch as hp
from hpscd_torch._lstsq import damped
from hpscd_torch._lstsq.operator import implementation
from hpscd_torch._lstsq.truncation import _basis
from hpscd_torch._lstsq.weighted import _checked_one
from hpscd_torch._matrix import streaming
from hpscd_torch._matrix.sparse import Sparse

_setup_privateuseone_for_python_backend("standin")
DEVICE, LIKE_MPS = torch.device("standin", 0), "mps" in sys.argv
WAITS = (
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "_linalg_check_errors",
    "_linalg_svd",
    "_linalg_eigh",
)
OPERATORS = {
    "lstsq_v2": implementation,
    "_right_singular_vectors": _basis,
    "_check_weights": _checked_one,
    "_damped_lstsq": damped._implementation,
}
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
ALLOCATIONS = ("empty", "new_empty", "empty_strided", "empty_like", "_unsafe_view")
# What has been asked of the device. Operations are noted with the launches that they take, and
# products with their dtype and multiplications.
waits, operations, products = [], [], []
# The libraries that have made their handles, and whether a graph is being captured.
handles, capturing = set(), []


class Remote(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        if LIKE_MPS and inner.dtype in (torch.float64, torch.complex128):
            raise TypeError("the device has no float64")
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            inner.stride(),
            inner.storage_offset(),
            dtype=inner.dtype,
            device=DEVICE,
        )
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()


def each(kind, change, value):
    """`tree_map_only` for an operator's arguments or results, at a fraction of its cost."""
    if isinstance(value, list | tuple):
        return [each(kind, change, item) for item in value]
    return change(value) if isinstance(value, kind) else value


def dispatch(func, args, kwargs):
    name, tensors = func.overloadpacket.__name__, []
    each(torch.Tensor, tensors.append, (args, *kwargs.values()))
    remote = any(isinstance(t, Remote) for t in tensors)
    goes_there = remote if kwargs.get("device") is None else kwargs["device"].type == DEVICE.type
    if not (remote or goes_there):
        return func(*args, **kwargs)
    if func.namespace == "hpscd_torch":  # look inside our own operators
        before = len(waits)
        with Device(), Literals():
            result = OPERATORS[name](*args)
        is_tagged = torch.Tag.cudagraph_unsafe in func.tags
        assert is_tagged or len(waits) == before, f"{name} waits, so a CUDA graph must leave it out"
        return result
    if func.has_kernel_for_dispatch_key(COMPOSITE):  # as inside an operator, where none is split up
        with Device():
            return func._op_dk(COMPOSITE, *args, **kwargs)
    indexing = name in ("index", "index_put_", "index_put", "_index_put_impl_")
    if remote and name != "copy_":
        strays = [t for t in tensors if not isinstance(t, Remote) and t.dim()]
        assert all(indexing and t is not args[0] and not t.is_floating_point() for t in strays), (
            f"{name} mixes devices"
        )
    (check_mps if LIKE_MPS else check_cuda)(func, args, kwargs)
    if library := HANDLES.get(name):
        assert library in handles or not capturing, f"a capture is the first to need {library}"
        handles.add(library)
    masked = indexing and any(t is not None and t.dtype == torch.bool for t in args[1])
    if (
        name in WAITS
        or masked
        or not goes_there
        or (name == "copy_" and not isinstance(args[0], Remote))
    ):
        waits.append(name)
    if not (func.is_view or name in ALLOCATIONS):
        operations.append((name, launches(name, args)))
    if name in ("mm", "bmm", "addmm", "baddbmm", "baddbmm_"):
        products.append((args[-1].dtype, args[-2].numel() * args[-1].shape[-1]))
    inner_args, values = each(Remote, lambda t: t.inner, (args, list(kwargs.values())))
    inner_kwargs = dict(zip(kwargs, values))
    if "device" in kwargs:
        inner_kwargs["device"] = torch.device("cpu")
    if name == "_conj":  # The wrapper cannot carry torch's lazy conjugation.
        return Remote(torch.conj_physical(*inner_args))
    result = func(*inner_args, **inner_kwargs)
    if name.endswith("_") and not name.endswith("__"):
        return args[0]
    if "out" in kwargs:
        return kwargs["out"]
    if not goes_there:
        return result
    result = each(torch.Tensor, Remote, result)
    result = tuple(result) if len(func._schema.returns) > 1 else result
    return return_and_correct_aliasing(func, args, kwargs, result) if func.is_view else result


class Device(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Literals(TorchFunctionMode):
    """torch builds tensors from Python values below the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.tensor and (device := kwargs.pop("device", None)):
            return func(*args, **kwargs).to(device)
        if func is torch.Tensor.new_tensor:
            return torch.tensor(args[1], dtype=args[0].dtype).to(args[0].device)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(
            args[0], Remote
        ):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(
                torch.tensor(i, dtype=torch.long) if isinstance(i, list) else i for i in index
            )
            values = [
                v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=args[0].dtype)
                for v in args[2:]
            ]
            args = (args[0], index, *values)
        return func(*args, **kwargs)


def abs2(t):
    return (t * t.conj()).real


def there(*tensors):
    return [t.to(DEVICE) for t in tensors]


def back(t):
    assert t.device == DEVICE
    return t.detach().cpu()


def check_every_route():
    for route in set(LARGE_ROUTES) - {
        "refined",
        "rough",
    }:  # which the other checks take, unless on MPS
        force_route(setattr, route)
        for shape in ((9001, 17), (17, 9001)):
            for condition in (2, 1e4):
                X = matrix(*shape, condition)
                Y = observe(X)
                assert_like_qr(X, Y, back(hp.solve(*there(X, Y), max_sweeps=500).coef))
            X = matrix(*shape)
            X[1], X[:, 1] = X[0], X[:, 0]
            X[1, 1] = X[0, 1] = X[1, 0] = X[0, 0]
            found = hp.solve(*there(X, Y), max_sweeps=500)
            assert found.rank == 16 and distance(back(found.coef), truncated(X, Y, 16)) < 1e-4
            options = {"ridge": 2, "max_sweeps": 500}
            weights = torch.rand(len(X))
            expected = hp.solve(X, Y, weights=weights, **options).coef
            assert (
                distance(
                    back(hp.solve(*there(X, Y), weights=weights.to(DEVICE), **options).coef),
                    expected,
                )
                < 1e-3
            )


def check_one_wait_a_sweep():
    force_route(setattr, "cg-columns")
    for shape in ((4000, 70), (70, 4000)):
        X, y = there(torch.randn(shape), torch.randn(shape[0]))
        for options in ({}, {"method": "hpscd", "order": "random"}, {"method": "hpscdp"}):
            counts = []
            for sweeps in (14, 24):  # fewer would end with one more pass, for the residual
                waits.clear()
                assert hp.solve(X, y, tol=0, max_sweeps=sweeps, **options).sweeps == sweeps
                counts.append(len(waits))
            assert counts[1] - counts[0] == 10 and counts[0] <= 14 + 8, (options, counts, waits)


def check_streaming():
    for shape in ((3000, 20), (20, 3000)):
        X = torch.randn(shape)
        y = observe(X)
        for method in ("auto", "hpscd", "hpscdp"):
            found = hp.solve(X, y.to(DEVICE), method=method, device=DEVICE)
            assert distance(X @ back(found.coef), X @ hp.solve(X, y).coef) < 1e-5


def check_streaming_stages_every_operand():
    streamed, stream = [], streaming.stream

    def noting(parts, device):
        for part in stream(parts, device):
            streamed.append(part.shape[1])
            yield part

    with mock.patch.object(streaming, "stream", noting):
        hp.solve(torch.randn(600, 8), torch.randn(600, 3), weights=torch.rand(600), device=DEVICE)
    assert {8, 3} <= set(streamed) and (1 in streamed or LIKE_MPS), streamed


def check_lstsq():
    for shape in ((9, 4), (4, 9), (3, 9, 4), (300, 300), (40_000, 30)):
        A, b = torch.randn(shape), torch.randn(shape[:-1])
        for options in ({"driver": "gels"}, {"driver": "gelsd"}, {"rcond": 0.5}):
            results = []
            for inputs in ((A.clone(), b.clone()), there(A, b)):
                inputs = [t.requires_grad_() for t in inputs]
                found = hp.lstsq(*inputs, **options)
                results.append((*found, *torch.autograd.grad(found.solution.sum(), inputs)))
            for expected, got in zip(*results):
                assert (back(got) - expected).float().norm() <= 1e-3 * expected.float().norm()


def check_the_intercept_and_positive():
    for shape in ((300, 6), (6, 40)):
        X, y = torch.randn(shape) + 100, torch.randn(shape[0])
        for options in ({}, {"max_sweeps": 50}, {"positive": True, "ridge": 1}):
            found, expected = (
                hp.solve(*t, fit_intercept=True, **options) for t in (there(X, y), (X, y))
            )
            assert distance(back(found.coef), expected.coef) < 1e-4
            assert abs(back(found.intercept) - expected.intercept) < 1e-2


def check_the_accumulator_and_penalties():
    for shape in ((3000, 6), (40, 6), (6, 40)):
        X, Y, weights = torch.randn(shape) + 100, torch.randn(shape[0], 12), torch.rand(shape[0])
        fit = hp.Accumulator(fit_intercept=True)
        for batch in zip(*(t.split(700) for t in (X, Y, weights))):
            fit.update(*there(*batch))
        for ridge in (1.0, torch.logspace(0, 2, 12), "auto"):
            options = {"fit_intercept": True, "ridge": ridge}
            found = hp.solve(*there(X, Y), weights=weights.to(DEVICE), **options)
            expected = hp.solve(X, Y, weights=weights, **options)
            assert distance(back(found.coef), expected.coef) < 1e-4
            assert distance(back(fit.solve(expected.ridge).coef), expected.coef) < 1e-4


def check_selection():
    X = torch.randn(200, 30) + 100
    y = X[:, 3] - X[:, 7] + 0.1 * torch.randn(200)
    for options in ({}, {"cv": 3}, {"n_features": 4, "swap": True, "keep": [0]}, {"refit": False}):
        found, expected = (
            hp.select_features(*there(X, y), **options),
            hp.select_features(X, y, **options),
        )
        assert torch.equal(back(found.indices), expected.indices)
        assert distance(back(found.predict(X.to(DEVICE))), expected.predict(X)) < 1e-4


def check_init():
    # On labels of pure noise the head rightly gets no weights, which leaves nothing to refit.
    X = torch.randn(300, 6)
    labels = (X[:, :3] + torch.randn(300, 3)).argmax(1)
    model = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3))
    moved = copy.deepcopy(model)
    for layer in moved[::2]:
        layer.weight, layer.bias = map(
            nn.Parameter, there(layer.weight.detach(), layer.bias.detach())
        )
    refitted = []
    for net in (model, moved):
        hp.init.lstsq_(net[0], X.to(net[0].weight.device), X.repeat(1, 2)[:, :8], ridge=1)
        hp.init.warm_start_(net, (X, labels), loss="cross_entropy")
        student = nn.Sequential(net[0], net[1], nn.Linear(8, net[2].out_features))
        # The first and last units are copies of others, so that a refit has something to gain.
        kept = (torch.arange(8) % 7 > 0).to(net[2].weight.device)
        student[2].weight = nn.Parameter(net[2].weight.detach() * kept)
        student[2].bias = nn.Parameter(net[2].bias.detach().clone())
        assert hp.init.refit_(student, net, X, keep_zeros=True)[0].kept
        refitted.append(student[2].weight.detach())
    torch.testing.assert_close(back(refitted[1]), refitted[0], rtol=1e-2, atol=1e-2)
    for got, expected in zip(moved.parameters(), model.parameters()):
        torch.testing.assert_close(back(got), expected.detach(), rtol=1e-3, atol=1e-3)


def check_a_solved_head():
    for rows, width in (200, 12), (8, 40):
        H, Y = matrix(rows, width), matrix(rows, 3)
        head = hp.nn.LeastSquaresHead(width, 3)
        remote, operands, before = copy.deepcopy(head).to(DEVICE), there(H, Y), len(waits)
        found = remote(*operands)
        assert LIKE_MPS or len(waits) == before
        assert distance(back(found), head(H, Y)) < 1e-4


def check_long_sums():
    """MPS multiplies wrongly beyond an inner size, so every long side must be cut up."""
    for shape, dtype in (
        ((40_000, 5), F32),
        ((5, 40_000), F32),
        ((3000, 5), C64),
        ((5, 3000), C64),
    ):
        X = torch.randn(shape, dtype=dtype)
        Y = observe(X)
        for options in (
            {"max_sweeps": 50},
            {"method": "hpscdp", "block_size": 2500, "max_sweeps": 3, "tol": 0},
            {"fit_intercept": True, "max_sweeps": 50},
        ):
            found, expected = (hp.solve(*t, **options).coef for t in (there(X, Y), (X, Y)))
            assert distance(back(found), expected) < 1e-3, (shape, options)
        results = []
        for A, B in ((X.clone(), Y), there(X, Y)):
            x = hp.lstsq(A.requires_grad_(), B).solution
            (first,) = torch.autograd.grad(abs2(x).sum(), A, create_graph=True)
            results.append(torch.autograd.grad(abs2(first).sum(), A)[0].cpu())
        assert (results[1] - results[0]).norm() < 1e-3 * results[0].norm(), shape


def check_a_factor_that_stays_on_the_device():
    """Thousands of columns keep the rank rule on a GPU. This gives a few columns that path."""
    with mock.patch("hpscd_torch._direct.tall_form._MOST_HOST_ELEMENTS", 0):
        for shape in ((300, 6), (6, 300), (3, 300, 6)):
            for dtype in (F32,) if LIKE_MPS else (F32, F64):
                X = torch.randn(shape, dtype=dtype)
                X[..., 0] = X[..., 1]
                X[..., 2, :] = 1e-3 * X[..., 3, :]
                Y = X @ torch.randn(shape[-1], 2, dtype=dtype)
                found, expected = hp.lstsq(*there(X, Y)), hp.lstsq(X, Y)
                assert torch.equal(back(found.rank), expected.rank)
                assert (back(found.solution) - expected.solution).norm() < 1e-4


def check_constraints_and_sparse_rows():
    for shape in ((300, 6), (8, 40)):
        X, Y = torch.randn(shape) * (torch.rand(shape) < 0.7), torch.randn(shape[0], 2)
        for options in (
            {"lasso": 1.0, "ridge": 0.5},
            {"bounds": (-0.05, 0.3), "total": 1.0, "ridge": 1.0},
            {"lasso": "auto", "fit_intercept": True},
        ):
            found, expected = (hp.solve(*t, **options) for t in (there(X, Y), (X, Y)))
            torch.testing.assert_close(back(found.coef), expected.coef, rtol=1e-3, atol=1e-4)
            fit = back(found.predict(X.to(DEVICE)))
            torch.testing.assert_close(fit, expected.predict(X), rtol=1e-3, atol=1e-3)
    if not LIKE_MPS:
        X, P = torch.randn(50, 9, dtype=F64).relu(), torch.randn(9, 2, dtype=F64)
        rows = Sparse.of(X.to_sparse_csr())
        moved = {key: t.to(DEVICE) for key, t in vars(rows).items() if torch.is_tensor(t)}
        vars(rows).update(moved)
        assert distance(back(rows.times(P.to(DEVICE))), X @ P) < 1e-14


def check_weights_and_a_kept_factor():
    A, b, weights = torch.randn(3, 40, 5), torch.randn(3, 40, 2), torch.rand(3, 40).round()
    results = []
    for inputs in ([t.clone() for t in (A, b, weights)], there(A, b, weights)):
        X, y, w = (t.requires_grad_() for t in inputs)
        x = hp.lstsq(X, y, weights=w).solution
        results.append([x, *torch.autograd.grad(x.sum(), inputs), hp.factor(X.detach()).solve(y)])
    for expected, got in zip(*results):
        assert (back(got) - expected).norm() < 1e-4 * expected.norm()


@contextlib.contextmanager
def capture():
    """Nothing may wait in here."""
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("hpscd_torch.") and hasattr(module, "is_capturing"):
                stack.enter_context(mock.patch.object(module, "is_capturing", return_value=True))
        waits.clear()
        capturing.append(True)
        stack.callback(capturing.clear)
        yield
    assert not waits, waits


def check_a_captured_graph():
    """A clear deficiency is solved, and a system that is in doubt gives NaN."""
    if LIKE_MPS:
        return
    for shape, rcond in (((4, 50, 6), None), ((4, 6, 50), None), ((4, 50, 6), 1e-4)):
        A, b = torch.randn(shape), torch.randn(*shape[:2], 2)
        T = A if shape[1] > shape[2] else A.mT
        T[1, :, 0], T[2, :, 0], T[3, 3, 3] = T[1, :, 1], T[2, :, 1] + 3e-6 * T[2, :, 0], torch.inf
        X, y, weights = there(A, b, torch.ones(shape[:2]))
        hp.lstsq(X[:2], y[:2])  # the warm-up, which goes to the host
        with capture():
            x = hp.lstsq(X.requires_grad_(), y, rcond, check_errors=False).solution
            (gradient,) = torch.autograd.grad(x[:2].sum(), X)
            weighted = hp.lstsq(X.detach(), y, rcond, weights=weights, check_errors=False).solution
            with pytest.raises(RuntimeError, match="check_errors=False"):
                hp.lstsq(X, y)
        clear = A[:2].clone().requires_grad_()
        expected = hp.lstsq(clear, b[:2], rcond).solution
        for found in map(back, (x, weighted)):
            assert distance(found[:2], expected) < 1e-5 and found[2:].isnan().all()
        assert distance(back(gradient)[:2], torch.autograd.grad(expected.sum(), clear)[0]) < 1e-4


def check_long_columns_in_float64():
    if LIKE_MPS:
        return
    X = torch.randn(70_000, 3, dtype=F64)
    X[:, 0], y = X[:, 1], observe(X, 1)
    for call in (
        lambda X, y: hp.lstsq(X, y, driver="gelsd").solution,
        lambda X, y: hp.lstsq(X.mT, y[:3], driver="gelsd").solution,
        lambda X, y: hp.factor(X).solve(y),
        lambda X, y: hp.solve(X, y, ridge="auto").coef,
        lambda X, y: hp.solve(X[:, 1:], y, statistics=True).statistics.coef_errors,
    ):
        assert distance(back(call(*there(X, y))), call(X, y)) < 1e-10


def check_host_data_with_a_named_device():
    X, y = torch.randn(300, 6).relu(), torch.randn(300)
    for given, options in ((X.to_sparse_csr(), {"lasso": "auto"}), (X.to_sparse_csr(), {})):
        found = hp.solve(given, y, device=DEVICE, **options)
        assert distance(found.predict(X), hp.solve(X, y, **options).predict(X)) < 1e-4
    assert distance(back(hp.solve(*there(X, y)).predict(given)), hp.solve(X, y).predict(X)) < 1e-4
    for shape in ((300, 6), (8, 300)):
        X, y, weights = torch.randn(shape), torch.randn(shape[0]), torch.rand(shape[0])
        X[3], weights[3] = torch.nan, 0
        for options in ({}, {"fit_intercept": True}, {"lasso": "auto"}, {"method": "hpscd"}):
            expected = hp.solve(X, y, weights=weights, **options).coef
            for target in (y, y.to(DEVICE)):
                found = hp.solve(X, target, weights=weights, device=DEVICE, **options).coef
                assert (found.cpu() - expected).norm() <= 1e-3 * expected.norm() + 1e-6


def check_the_stand_in_itself():
    x = torch.ones(3, device=DEVICE)
    long = torch.ones(1, 32_767, device=DEVICE)
    faults = [lambda: x + torch.ones(3)]
    if LIKE_MPS:
        faults += [
            x.double,
            lambda: x.to("cpu", F64),
            lambda: torch.ones(3, dtype=F64).copy_(x),
            lambda: torch.linalg.qr(x[None]),
            lambda: torch.vdot(x, x),
            lambda: long @ long.T,
        ]
        faults += [lambda: long[:, :2049].cfloat() @ long[:, :2049].cfloat().T]
    else:
        faults += [
            lambda: x.median(0),
            lambda: x.nanmedian(0),
            lambda: torch.linalg.householder_product(long.T.repeat(3, 1), x[:1]),
            lambda: torch.linalg.eigh(long.T[..., None]),
        ]
    for fault in faults:
        try:
            fault()
        except (AssertionError, TypeError):
            continue
        raise SystemExit("the stand-in let a fault through")


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.autograd.set_multithreading_enabled(False)
    with Device(), Literals():
        # Small systems are solved on the host. Every check then runs with that turned off.
        check_a_captured_graph()
        check_lstsq()
        check_the_intercept_and_positive()
        check_weights_and_a_kept_factor()
        mock.patch("hpscd_torch._support.devices._HOST_PRODUCTS", 0).start()
        for check in (
            check_the_stand_in_itself,
            check_lstsq,
            check_weights_and_a_kept_factor,
            check_long_columns_in_float64,
            check_host_data_with_a_named_device,
            check_the_intercept_and_positive,
            check_constraints_and_sparse_rows,
            check_the_accumulator_and_penalties,
            check_selection,
            check_init,
            check_long_sums,
            check_a_factor_that_stays_on_the_device,
            check_streaming,
            check_streaming_stages_every_operand,
            check_every_route,
            check_one_wait_a_sweep,
        ):
            check()
            print(check.__name__, "passed", flush=True)
