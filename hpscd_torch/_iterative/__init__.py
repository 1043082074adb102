"""The routes that iterate: conjugate steps, dense or sparse, and the paper's sweeps."""
