"""Triton kernels for CUDA and ROCm. Importing this imports Triton.

All of them read X in place through its strides, widen half types on load, address in 64 bits,
and reduce in a fixed order without atomics.
"""

from .fused import fused_pass
from .launch import interpreted
from .products import centred_gram, gram
from .stages import choose_variant, small_solver
from .sweep import sweep
from .threshold import threshold_sweeps

__all__ = [
    "centred_gram",
    "choose_variant",
    "fused_pass",
    "gram",
    "interpreted",
    "name",
    "small_solver",
    "sweep",
    "threshold_sweeps",
]
name = "triton"
