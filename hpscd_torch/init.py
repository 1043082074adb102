"""Warm starts for linear layers, in the manner of `torch.nn.init`."""

from ._warm_start.api import lstsq_, warm_start_
from ._warm_start.fit import Report

__all__ = ["Report", "lstsq_", "warm_start_"]
