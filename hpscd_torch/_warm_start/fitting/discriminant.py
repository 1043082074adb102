"""A classifier in closed form, up to two numbers that `calibration` finds.

Least squares on one-hot targets hides a class that lies between others (Hastie, Tibshirani and
Friedman, section 4.2). Linear discriminant analysis does not, and needs the same sums. So a
softmax head starts from it, and independent labels from least squares, which is its two-class form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.products import slices
from ..._numerics.triangles import Triangle, cholesky
from ..._support.devices import epsilon
from .scatter import Scatter

# Added to the diagonal, in eps of its size, so that rounding leaves the matrix positive.
_JITTER = 4
_BLOCK_CLASSES = 1024


class Form(NamedTuple):
    """Of the head."""

    is_softmax: bool
    has_bias: bool
    mask: Tensor | None  # (inputs, outputs): the weights that a grouped convolution has


class Terms(NamedTuple):
    """The weight and bias of two parts of the logits: the inputs' evidence, and the prior."""

    evidence: tuple[Tensor, Tensor]
    prior: tuple[Tensor | None, Tensor]
    determined: float  # how many of the inputs' directions the ridge leaves to the data


class Discriminant:
    """Works in the data's own precision, and by blocks of classes, so as to hold few matrices."""

    def __init__(self, scatter: Scatter, form: Form) -> None:
        self.scatter, self.form, self._dtype = scatter, form, scatter.dtype
        self._same_group = None if form.mask is None else form.mask @ form.mask.T > 0
        self._blocks = list(slices(len(scatter.class_weights), _BLOCK_CLASSES))
        within = scatter.products.clone()
        self._total = within.to(self._dtype, copy=True)
        for classes in self._blocks if form.is_softmax else ():
            means = self._targets(classes)
            within.addmm_(means * scatter.class_weights[classes], means.T, alpha=-1)
        self._within = within.to(self._dtype)

    def _targets(self, classes: slice) -> Tensor:
        """The centred means of the classes, or for independent labels the centred sums."""
        sums = self.scatter.centred_class_sums(classes)
        weights = self.scatter.class_weights[classes]
        if not self.form.is_softmax:
            return sums
        return torch.where(weights > 1e-12 * self.scatter.weight, sums / weights, 0)

    def _factor(self, G: Tensor, ridge: float) -> Triangle:
        G = G.clone() if self._same_group is None else G * self._same_group
        squares = self.scatter.products.diagonal().maximum(G.diagonal())
        G.diagonal().add_(
            _JITTER * epsilon(G.dtype) * len(G) ** 0.5 * squares + ridge + (squares <= 0)
        )
        return cholesky(G, overwrite=True)

    def _masked(self, weight: Tensor, classes: slice = slice(None)) -> Tensor:
        return weight if self.form.mask is None else weight * self.form.mask[:, classes]

    def metric(self, ridge: float) -> Triangle:
        """The factor of the inputs' Gram matrix; of the centred ones if there is a bias."""
        if self.form.has_bias:
            return self._factor(self._total, ridge)
        root = (self.scatter.weight.sqrt() * self.scatter.mean).to(self._dtype)
        return self._factor(torch.addr(self._total, root, root), ridge)

    def terms(self, ridge: float) -> Terms | None:
        scatter = self.scatter
        form = self.form
        prior = self.scatter.prior()
        triangle = self._factor(self._within, ridge)
        if not triangle.exists:
            return None
        weight = self._total.new_empty(len(self._total), len(prior))
        bias = torch.zeros_like(prior)
        for classes in self._blocks:
            means = self._targets(classes)
            scaled = self._masked(means * (scatter.weight if form.is_softmax else 1), classes)
            weight[:, classes] = part = triangle.solve_normal(scaled.to(self._dtype))
            centres = scatter.mean[:, None] + means / 2 * form.is_softmax
            bias[classes] = -(centres * part).sum(0)
        base = prior.log() - prior.log().mean() if form.is_softmax else prior.logit()
        bias, base = (t.to(self._dtype) for t in (bias - bias.mean() * form.is_softmax, base))
        determined = max(1.0, len(weight) - ridge * triangle.inverse_trace())
        if form.has_bias:
            return Terms((weight, bias), (None, base), determined)
        # The combination of the inputs that is nearest to a constant has to stand in for one.
        sums = (scatter.weight * scatter.mean[:, None]).to(self._dtype)
        zero = torch.zeros_like(bias)
        constant = self.metric(ridge).solve_normal(sums)
        weight += self._masked(constant * bias)
        return Terms((weight, zero), (self._masked(constant * base), zero), determined)
