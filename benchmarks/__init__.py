"""Benchmarks: `python -m benchmarks --help`."""

import os

# Or NumPy's idle threads would spin for a tenth of a second, through the next solver's turn.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
