"""Least squares with a lasso, bounds, a total or a penalty for each column.

A bound, the lasso's kink at zero and a total all fix some coefficients, and put a sign condition on
the gradient of each. So one active-set method serves them all. Sweeps and compiled code only
propose solutions, and the optimality conditions decide.
"""
