"""What a real GPU or Mac would refuse, or get wrong, among the operations that torch offers.

    python tests/device_limits.py native_functions.yaml > tests/stored/mps-lacks.txt

That command lists the operators with no MPS kernel. Run it on the file that the oldest torch that
we allow ships in `torchgen/packaged/ATen/native`.
"""

import pathlib
import sys

_STORED = pathlib.Path(__file__).parent / "stored" / "mps-lacks.txt"
# MPS has some of these, but not for every dtype or without faults. We leave all to the host.
_FACTORISATIONS = ("cholesky", "_qr", "svd", "eigh", "lu_", "solve_ex", "lstsq", "inv", "geqrf")
_PRODUCTS = ("mm", "bmm", "addmm", "addmm_", "baddbmm", "mv", "addmv", "dot")
# The least inner size with wrong results on M1 and M2, for real and for complex data.
_WRONG_FROM = {False: 32_767, True: 2049}
# cuSOLVER's batched eigensolver is reported to fail from about this many matrices.
_EIGH_BATCH = 32_000
# These raise on CUDA under `torch.use_deterministic_algorithms(True)`, in some torch from 2.7 on.
_NONDETERMINISTIC = {"median.dim", "nanmedian.dim", "kthvalue", "histc", "put_", "nll_loss_forward"}
_lacking = set()


def _name(func):
    overload = func._overloadname
    return func.overloadpacket.__name__ + ("" if overload == "default" else f".{overload}")


def check_mps(func, args, kwargs):
    name = func.overloadpacket.__name__
    if not _lacking:
        _lacking.update(_STORED.read_text().split())
    assert _name(func) not in _lacking, f"MPS has no {_name(func)} in torch 2.7"
    assert not any(word in name for word in _FACTORISATIONS), f"MPS has no {name}"
    if name == "linalg_solve_triangular":
        assert all(t.is_contiguous() and not t.is_complex() for t in args[:2])
    if name in _PRODUCTS:
        left = args[-2]
        assert left.shape[-1] < _WRONG_FROM[left.is_complex()], (
            f"{name} sums {left.shape[-1]} terms"
        )


def check_cuda(func, args, kwargs):
    name = func.overloadpacket.__name__
    is_nondeterministic = (
        _name(func) in _NONDETERMINISTIC
        or (name == "cumsum" and (args[0].is_floating_point() or args[0].is_complex()))
        or (name == "bincount" and len(args) > 1 and args[1] is not None)
        or (name.startswith("scatter_reduce") and "prod" in args[4:])
    )
    assert not is_nondeterministic, f"{name} raises in deterministic mode"
    assert name != "_linalg_eigh" or args[0].shape[:-2].numel() < _EIGH_BATCH, "too many for eigh"


def without_mps_kernel(functions):
    """Yield the operators that have a kernel for the CPU, and none that MPS can use."""
    kernels = {f["func"].split("(")[0]: f for f in functions}
    for name, function in kernels.items():
        owners = function, kernels.get(function.get("structured_delegate"), {})
        keys = {key for f in owners for keys in f.get("dispatch", {}) for key in keys.split(", ")}
        if "CPU" in keys and not any(key == "MPS" or key.startswith("Composite") for key in keys):
            yield name


if __name__ == "__main__":
    import yaml

    table = yaml.safe_load(pathlib.Path(sys.argv[1]).read_text())
    print(*sorted(without_mps_kernel(table)), sep="\n")
