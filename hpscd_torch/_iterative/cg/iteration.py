"""Conjugate steps from fresh gradients, in the coordinates where the preconditioner is I."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics.conjugate import Conjugate, dots
from ..._support.devices import column_norms, on_host, send
from ..normal import Evaluation, System
from .preconditioners import Preconditioner

# Trial points stay within these multiples of the paper's step.
_SHORTEST_TRIAL, LONGEST_TRIAL = 0.5, 8


class ProbeReading(NamedTuple):
    """The probe's whitened error w and gradient `g = -H w`, at the trial point."""

    ww: float  # |w|²
    wg: float  # -<w, g>
    gg: float  # |g|²
    rayleigh: float  # the Rayleigh quotient of H at the last iterate
    iterate: float  # |w|² there
    stretch: float  # |H p|² / |p|² along the last direction


class Reading(NamedTuple):
    """What the host learns from a pass: one transfer. Arrays have an entry a right-hand side."""

    gradient: np.ndarray  # whitened, so also the length of the paper's step
    step: np.ndarray  # that step, in coefficients scaled by their column norms
    size: np.ndarray  # the answer, likewise
    fit: np.ndarray  # |T z|, roughly
    residual: np.ndarray
    total_residual: float
    amplification: float
    probe: ProbeReading | None


class Iteration:
    """Conjugate gradients, except that no residual is carried by recurrence.

    Each pass takes the true gradient at a trial point along the search direction. The change in
    gradient gives H times that direction, and so the exact step. Rounding therefore never builds
    up, and the answer, one paper's step from the trial point, rests on a fresh gradient alone.

    `found` holds the right-hand sides and then the probe, whose whitened error is `w`.
    """

    def __init__(
        self, system: System, preconditioner: Preconditioner, found: Evaluation, w: Tensor
    ) -> None:
        self.system, self.preconditioner, self._k = system, preconditioner, system.k
        self.found, self._a = found, found.point
        self._g_trial = preconditioner.whiten(found.gradient)
        self._search = Conjugate(self._g_trial)
        self._w: Tensor | None = w[:, 0]
        self._w_trial = w[:, 0]
        self._length = torch.ones_like(found.residual)
        self._amplification = preconditioner.amplification()
        self._stretch = torch.zeros_like(self._amplification)
        self._frozen: Tensor | None = None
        self._origin: Tensor | float = 0.0
        self._propose()

    def _propose(self) -> None:
        self._step = self.preconditioner.unwhiten(self._g_trial[:, : self._k])
        answer = self._origin + (self.found.point[:, : self._k] + self._step)
        self.answer: Tensor = (
            answer if self._frozen is None else torch.where(self._frozen, self.answer, answer)
        )

    def read(self) -> Reading:
        system, k, norms = self.system, self._k, self.system.norms[:, None]
        residual = self.found.residual[:k]
        rows = [
            column_norms(self._g_trial[:, :k]),
            column_norms(norms * self._step),
            column_norms(norms * self.answer),
            system.fit(self.found),
            residual.sqrt(),
        ]
        scalars = [system.total_residual(residual), self._amplification]
        if self._w is not None:
            w, g = self._w_trial, self._g_trial[:, k]
            iterate = dots(self._w, self._w)
            rayleigh = -dots(self._w, self._search.gradient[:, k]) / iterate
            scalars += [dots(w, w), -dots(w, g), dots(g, g), rayleigh, iterate, self._stretch]
        values = on_host(system.matrix.group.agree(torch.cat([*rows, torch.stack(scalars)])))
        gradient, step, size, fit, residuals = values[: 5 * k].reshape(5, k)
        total, amplification, *rest = values[5 * k :]
        probe = ProbeReading(*rest) if rest else None
        return Reading(gradient, step, size, fit, residuals, float(total), amplification, probe)

    def move_origin(self) -> None:
        """Move the system's origin to the trial point, and restart the right-hand sides there."""
        self.system.move_origin(self.found)
        k, g, search = self._k, self._g_trial, self._search
        self._origin = self.found.point[:, :k]
        self._a = torch.cat([torch.zeros_like(g[:, :k]), self._a[:, k:]], 1)
        self._search = Conjugate(torch.cat([g[:, :k], search.gradient[:, k:]], 1))
        self._search.direction = torch.cat([g[:, :k], search.direction[:, k:]], 1)

    def drop_probe(self) -> None:
        if self._w is not None:
            k, search, self._w = self._k, self._search, None
            self._a, self._length = self._a[:, :k], self._length[:k]
            search.gradient, search.direction = search.gradient[:, :k], search.direction[:, :k]
            search.squares = search.squares[:k]

    def freeze(self, done: np.ndarray) -> None:
        """Keep the present answer for these right-hand sides, once the probe is dropped."""
        self._frozen = send(torch.from_numpy(done.copy()), self._a.device, torch.bool)
        self._a = torch.where(self._frozen, self.answer - self._origin, self._a)

    def advance(self, longest: float) -> None:
        """One pass. A right-hand side's step length is at most `longest`."""
        k, g, length, p = self._k, self._search.gradient, self._length, self._search.direction
        p = p if self._frozen is None else p * ~self._frozen
        u = self.preconditioner.unwhiten(p)
        self.found = self.system.evaluate(self._a + length * u)
        self._g_trial = self.preconditioner.whiten(self.found.gradient)
        Hp = (g - self._g_trial) / length

        alpha = dots(g, p) / dots(p, Hp)
        # At rounding level the curvature is noise: then stay at the trial point, and restart.
        sound = (alpha > 0) & alpha.isfinite()
        sound[:k] &= alpha[:k] <= longest
        alpha = torch.where(sound, alpha, length)
        self._a = self._a + alpha * u
        self._search.turn(Hp, alpha, sound)
        self._length = alpha.clamp(_SHORTEST_TRIAL, LONGEST_TRIAL)
        if self._w is not None:
            self._w_trial = self._w + length[k] * p[:, k]
            self._w = self._w + alpha[k] * p[:, k]
            self._stretch = dots(Hp[:, k], Hp[:, k]) / dots(p[:, k], p[:, k])
        self._propose()
