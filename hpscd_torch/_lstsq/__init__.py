"""A drop-in for `torch.linalg.lstsq`."""

from .api import lstsq

__all__ = ["lstsq"]
