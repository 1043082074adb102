"""What a real GPU or Mac would refuse, or get wrong, among the operations that torch offers.

    python tests/device_limits.py native_functions.yaml > tests/stored/mps-lacks.txt

That command lists the operators with no MPS kernel. Run it on the file that the oldest torch that
we allow ships in `torchgen/packaged/ATen/native`.
"""

import pathlib
import sys

import torch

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
# Kernels and copies that one call starts on CUDA, by a reading of torch's source, if more than one.
# LAPACK's operands are copied into its layout first, and its status is cleared.
_LAUNCHES = {"linalg_cholesky_ex": 4, "linalg_lu_factor_ex": 3, "linalg_lu_solve": 5, "sort": 3}
_LAUNCHES |= dict.fromkeys(("eye", "constant_pad_nd", "addmm", "topk"), 2)
# cuSOLVER's `ormqr` asks for about this much workspace for each row, and counts it in 32 bits.
_ORMQR_ROW_BYTES, _MOST_WORKSPACE = 2048, 1 << 27
# cuBLAS factorises a batch only up to so many rows, and with a matrix for every 16 of them.
_BATCHED_QR_ROWS = 256
# What needs a handle of cuBLAS or cuSOLVER, which cannot be made during a capture.
HANDLES = dict.fromkeys((*_PRODUCTS, "baddbmm_", "linalg_solve_triangular"), "cuBLAS")
HANDLES |= dict.fromkeys(("linalg_cholesky_ex", "geqrf", "linalg_lu_factor_ex"), "cuSOLVER")
_lacking = set()


def _name(func):
    overload = func._overloadname
    return func.overloadpacket.__name__ + ("" if overload == "default" else f".{overload}")


def launches(name, args):
    """Return how many kernels and copies a call would start on CUDA."""
    if name == "cat":  # Only contiguous tensors of one dtype are joined by a single kernel.
        parts = [t for t in args[0] if t.numel()]
        is_plain = len({t.dtype for t in parts}) == 1 and all(t.is_contiguous() for t in parts)
        return 1 if is_plain else len(parts)
    if name in ("geqrf", "linalg_qr", "ormqr"):
        count, rows = args[0].shape[:-2].numel(), args[0].shape[-2]
        is_batched = name != "ormqr" and rows <= _BATCHED_QR_ROWS and count >= max(2, rows // 16)
        return 2 if is_batched else 2 * count
    if name == "linalg_solve_triangular":
        return 2 + (not (args[0].is_contiguous() or args[0].mT.is_contiguous()))
    return _LAUNCHES.get(name, 1)


def check_mps(func, args, kwargs):
    name = func.overloadpacket.__name__
    # torch gives wrong values for these: https://github.com/pytorch/pytorch/issues/197715
    if name in ("_to_copy", "copy_") and not args[name == "copy_"].is_cpu:
        dtype = args[0].dtype if name == "copy_" else kwargs.get("dtype")
        assert dtype not in (torch.float64, torch.complex128), "a copy to the host casts to double"
    if not _lacking:
        _lacking.update(_STORED.read_text().split())
    assert _name(func) not in _lacking, f"MPS has no {_name(func)} in torch 2.7"
    assert name != "segment_reduce", "MPS has no segment_reduce"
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
    assert "sparse" not in name, "cuSPARSE sums in no fixed order, and may lack resources"
    if name in ("ormqr", "linalg_householder_product"):
        assert args[0].shape[-2] * _ORMQR_ROW_BYTES <= _MOST_WORKSPACE, f"{name} has too many rows"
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
