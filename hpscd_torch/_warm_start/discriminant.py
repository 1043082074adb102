"""A classifier in closed form, up to two numbers that `calibration` finds.

Least squares on one-hot targets hides a class that lies between others (Hastie, Tibshirani and
Friedman, section 4.2). Linear discriminant analysis does not, and needs the same sums. So a
softmax head starts from it, and independent labels from least squares, which is its two-class form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics.triangles import Triangle, cholesky
from .._support.devices import epsilon
from .scatter import Scatter

# Added to the diagonal, in eps of its size, so that rounding leaves the matrix positive.
_JITTER = 16


class Form(NamedTuple):
    """Of the head."""

    is_softmax: bool
    has_bias: bool
    mask: Tensor | None  # (inputs, outputs): the weights that a grouped convolution has


class Terms(NamedTuple):
    """The weight and bias of two parts of the logits: the inputs' evidence, and the prior."""

    evidence: tuple[Tensor, Tensor]
    prior: tuple[Tensor | None, Tensor]


class Discriminant:
    def __init__(self, scatter: Scatter, form: Form) -> None:
        self.scatter, self._form = scatter, form
        self._total, self._cross = scatter.total(), scatter.centred_class_sums()
        self._same_group = None if form.mask is None else form.mask @ form.mask.T > 0
        self._within = self._total
        if form.is_softmax:
            self._cross = self._cross / scatter.class_weights.clamp(min=1e-300)  # the class means
            self._cross *= scatter.class_weights > 1e-12 * scatter.weight
            between = self._cross * scatter.class_weights
            self._within = torch.addmm(self._total, between, self._cross.T, alpha=-1)

    def _factor(self, G: Tensor, ridge: float) -> Triangle:
        G = G.clone() if self._same_group is None else G * self._same_group
        squares = self.scatter.products.diagonal()
        jitter = _JITTER * epsilon(self.scatter.origin.dtype) * len(G) ** 0.5 * squares
        G.diagonal().add_(jitter + ridge + (squares <= 0))
        return cholesky(G, overwrite=True)

    def _masked(self, weight: Tensor) -> Tensor:
        return weight if self._form.mask is None else weight * self._form.mask

    def metric(self, ridge: float) -> Triangle:
        """The factor of the inputs' Gram matrix; of the centred ones if there is a bias."""
        if self._form.has_bias:
            return self._factor(self._total, ridge)
        mean = self.scatter.mean
        return self._factor(torch.addr(self._total, self.scatter.weight * mean, mean), ridge)

    def terms(self, ridge: float) -> Terms | None:
        scatter, form, prior = self.scatter, self._form, self.scatter.prior()
        triangle = self._factor(self._within, ridge)
        if not triangle.exists:
            return None
        weight = triangle.solve_normal(self._masked(self._cross))
        if form.is_softmax:
            weight *= scatter.weight
            bias, base = -(self._cross * weight).sum(0) / 2, prior.log() - prior.log().mean()
        else:
            bias, base = torch.zeros_like(prior), prior.logit()
        bias = bias - scatter.mean @ weight
        bias = bias - bias.mean() * form.is_softmax
        if form.has_bias:
            return Terms((weight, bias), (None, base))
        # The combination of the inputs that is nearest to a constant has to stand in for one.
        constant = self.metric(ridge).solve_normal(scatter.weight * scatter.mean[:, None])
        zero = torch.zeros_like(bias)
        return Terms(
            (weight + self._masked(constant * bias), zero), (self._masked(constant * base), zero)
        )
