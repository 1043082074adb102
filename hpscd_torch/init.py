"""Warm starts for linear and convolutional layers, in the manner of `torch.nn.init`."""

from ._warm_start.fit import Report
from ._warm_start.head.api import lstsq_, warm_start_
from ._warm_start.hidden.api import standardize_
from ._warm_start.refit.api import refit_

__all__ = ["Report", "lstsq_", "refit_", "standardize_", "warm_start_"]
