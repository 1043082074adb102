"""The two factorisations, Cholesky's and Householder's, and the triangle that both give.

Everything takes leading batch dimensions.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._support.devices import abs2, column_norms, on_host
from .conditioning import (
    EXPLICIT_INVERSE,
    Conditioning,
    power_norms,
    probing_matrix,
    two_norm,
    two_norm_from,
)
from .error_model import Arithmetic
from .estimate import Findings
from .products import HAS_MKL, long_product, slices
from .rank import RankRule

# Up to this size the Frobenius norm is within a small factor of the 2-norm.
_FROBENIUS_IS_SHARP = 16
_BLOCKED_COLUMNS, _BLOCKED_ROWS, _PANEL_COLUMNS = (112, 320), 6000, 16


class Triangle:
    """An upper triangle R with `RᴴR = TᴴT`, solved by substitution, which no scaling disturbs.

    `squares` are the squared column norms of T. `failed` is non-zero where R does not exist.
    """

    def __init__(
        self, R: Tensor, squares: Tensor | None = None, failed: Tensor | None = None
    ) -> None:
        self.R, self._failed = R, failed
        self.squares = abs2(R).sum(-2) if squares is None else squares
        self._inverse = self.solve(probing_matrix(R))

    @property
    def norms(self) -> Tensor:
        return self.squares.sqrt()

    @property
    def exists(self) -> bool:
        return self._failed is None or not self._failed.any()

    def solve(self, C: Tensor) -> Tensor:
        """`R⁻¹ C`."""
        return torch.linalg.solve_triangular(self.R, C, upper=True)

    def solve_adjoint(self, C: Tensor) -> Tensor:
        """`R⁻ᴴ C`."""
        return torch.linalg.solve_triangular(self.R.mH, C, upper=False)

    def solve_normal(self, g: Tensor) -> Tensor:
        """`(RᴴR)⁻¹ g`. Its error is eps cond² in any case, so an inverse may stand in."""
        if self.R.shape[-1] <= EXPLICIT_INVERSE:
            return self._inverse @ (self._inverse.mH @ g)
        return self.solve(self.solve_adjoint(g))

    def inverse_trace(self) -> float:
        """Of one `RᴴR`; an estimate if it is large."""
        return float(abs2(self._inverse).sum())

    def amplification(self) -> float:
        """Of one triangle: the Frobenius norm of its inverse, with unit columns."""
        size = torch.linalg.matrix_norm(self.norms[:, None] * self._inverse)
        if self._failed is not None:
            size = torch.where(self._failed == 0, size, math.inf)
        return float(size)

    def condition(self, scales: Tensor) -> Tensor:
        """An upper estimate of the condition number of R, with its columns divided by `scales`."""
        R, scales = self.R, scales[..., None]
        if R.shape[-1] <= _FROBENIUS_IS_SHARP:
            inverse = torch.linalg.matrix_norm(scales * self._inverse)
            return inverse * column_norms(self.norms[..., None] / scales)[..., 0]
        largest = two_norm(lambda v: R @ (v / scales), lambda u: R.mH @ u / scales, R)
        inverse = two_norm(
            lambda v: scales * self.solve(v), lambda u: self.solve_adjoint(scales * u), R
        )
        return largest * inverse

    def findings(
        self, arithmetic: Arithmetic, found: Conditioning, rows: int, sharp: bool = True
    ) -> Findings:
        """For an error estimate. One that is shown deserves the `sharp` condition number."""
        norms, condition = self.norms, found.condition
        if sharp:
            condition = np.fmin(condition, on_host(self.condition(norms)))
        return Findings(arithmetic, rows, norms, condition)

    def assess(self, rule: RankRule, limit: float = math.inf) -> Conditioning:
        """`clear` also needs a condition number of at most `limit`.

        The cheapest bounds come first, and sharper ones only where those leave it open.
        """
        n = self.R.shape[-1]
        squares = on_host(self.squares)
        rows = on_host(torch.linalg.vector_norm(self._inverse, dim=-1))
        with np.errstate(all="ignore"):
            inverse = rows * rows  # the diagonal of the inverse of RᴴR
            amplification = np.sqrt((squares * inverse).sum(-1))
            condition = math.sqrt(n) * amplification
            exists = amplification < math.inf
            if self._failed is not None:
                exists &= on_host(self._failed) == 0
            clear = squares.max(-1) * inverse.sum(-1) < rule.clear_below
            if not (clear & (condition <= limit) | ~exists).all():
                norms = self.norms
                if (exists & (condition > limit) & (condition < n * limit)).any():
                    sharper = np.fmin(condition, on_host(self.condition(norms)))
                    condition = np.where(condition > limit, sharper, condition)
                if (exists & ~clear & (condition <= limit)).any():
                    clear |= on_host(self.condition(rule.scales(norms))) * rule.full_rank_level < 1
        if rule.decided is not None:
            clear &= on_host(rule.decided)[..., 0] == n
        return Conditioning(amplification, condition, clear & exists & (condition <= limit))

    def summary(self, G: Tensor, norms: Tensor) -> list[Tensor]:
        """What `judge` needs of a Cholesky factor, for a caller that can wait only once."""
        assert self._failed is not None
        unit, inverse = self.R / norms[..., None, :], norms[..., None] * self._inverse
        return [
            norms,
            self._failed,
            torch.linalg.vector_norm(inverse, dim=-1),
            torch.linalg.vector_norm(G / (norms[..., None] * norms[..., None, :]), dim=(-2, -1)),
            *power_norms(
                lambda v: torch.linalg.solve_triangular(unit, v, upper=True),
                lambda u: torch.linalg.solve_triangular(unit.mH, u, upper=False),
                inverse,
            ),
        ]

    @staticmethod
    def judge(
        summary: list[np.ndarray], rule: RankRule, limit: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The column norms, the condition number, and whether it is clear as in `assess`."""
        norms, failed, rows, frobenius, *powers = summary
        # The Gram matrix C of unit columns has a 2-norm of at most |C|_F, and of 1 + |C - I|_F.
        off_diagonal = np.sqrt(np.maximum(frobenius**2 - norms.shape[-1], 0))
        largest = np.sqrt(np.minimum(frobenius, 1 + off_diagonal))
        inverse = np.fmin(two_norm_from(*powers), np.linalg.norm(rows, axis=-1))
        ratios = rule.scales(torch.from_numpy(norms)).numpy() / norms
        as_ruled = np.fmin(inverse * ratios.max(-1), np.linalg.norm(rows * ratios, axis=-1))
        sure = largest / ratios.min(-1) * as_ruled * rule.full_rank_level < 1
        condition = np.asarray(largest * inverse)
        return norms, condition, np.asarray(sure & (failed == 0) & (condition <= limit))


def cholesky(G: Tensor, overwrite: bool = False, squares: Tensor | None = None) -> Triangle:
    """The triangle of a Gram matrix, of which only the lower half is read.

    `squares` are the squared column sizes that rounding goes by, if they are not G's diagonal.
    """
    squares = G.diagonal(0, -2, -1).real if squares is None else squares
    if not overwrite:
        L, failed = torch.linalg.cholesky_ex(G)
        return Triangle(L.mH, squares, failed)
    # LAPACK works in place on column-major data. G.mT is that, and its factor is R's conjugate.
    squares = squares.clone()
    failed = G.new_empty(G.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(G.mT, upper=True, out=(G.mT, failed))
    return Triangle(G.mH, squares, failed)


class Householder:
    """`T = Q R`, for T with at least as many rows as columns.

    Rows whose norm exceeds `cap` are taken first, largest first: only then do the light rows of
    a stiff matrix keep their digits (Cox and Higham, 1998). With `explicit`, Q is multiplied out,
    which repays itself on many targets.
    """

    def __init__(self, T: Tensor, cap: Tensor | None = None, explicit: bool = False) -> None:
        self._order = None
        if cap is not None:
            sizes = torch.linalg.vector_norm(T, dim=-1).maximum(cap[..., None])
            self._order = sizes.argsort(stable=True, dim=-1, descending=True)[..., None]
            T = T.take_along_dim(self._order, -2)
        self._packed, self._tau = _geqrf(T.resolve_conj())
        self.R = self._packed[..., : T.shape[-1], :].triu()
        self._Q = None
        if T.dim() > 2 and not T.is_cpu:  # CUDA would apply the reflectors matrix by matrix
            self._Q = _multiplied_out(self._packed, self._tau)
        elif explicit:
            self._Q = torch.linalg.householder_product(self._packed, self._tau)

    def _sorted(self, B: Tensor) -> Tensor:
        return B if self._order is None else B.take_along_dim(self._order, -2)

    def reduce(self, B: Tensor) -> Tensor:
        """`Qᴴ B`."""
        if self._Q is None:
            return self._rotate(B)[..., : self.R.shape[-1], :]
        return long_product(self._Q.mH, self._sorted(B))

    def split(self, B: Tensor) -> tuple[Tensor, Tensor]:
        """`Qᴴ B`, and for each of its columns the squared norm of what Q does not reach."""
        if self._Q is None:
            rotated, n = self._rotate(B), self.R.shape[-1]
            return rotated[..., :n, :].clone(), abs2(rotated[..., n:, :]).sum(-2)
        C = self.reduce(B)
        return C, abs2(self._sorted(B) - self._Q @ C).sum(-2)

    def _rotate(self, B: Tensor) -> Tensor:
        if not B.shape[-1]:
            return B
        return torch.ormqr(self._packed, self._tau, self._sorted(B), transpose=True)

    def expand(self, W: Tensor) -> Tensor:
        """`Q W`."""
        if self._Q is None:
            padding = (0, 0, 0, self._packed.shape[-2] - W.shape[-2])
            x = torch.ormqr(self._packed, self._tau, torch.nn.functional.pad(W, padding))
        else:
            x = self._Q @ W
        if self._order is None:
            return x
        return x.take_along_dim(self._order.argsort(-2), -2)


def _multiplied_out(packed: Tensor, tau: Tensor) -> Tensor:
    """The thin Q, as `I - V S⁻¹ Vᴴ` (Joffrain et al., 2006). A tau of zero reflects nothing."""
    identity = torch.eye(*packed.shape[-2:], dtype=packed.dtype, device=packed.device)
    idle = tau == 0
    V = (packed.tril(-1) + identity) * ~idle[..., None, :]
    S = (V.mH @ V).triu(1) + torch.diag_embed(1 / tau.masked_fill(idle, 1))
    top = V[..., : tau.shape[-1], :]
    return identity - V @ torch.linalg.solve_triangular(S, top.mH, upper=True)


def _geqrf(T: Tensor) -> tuple[Tensor, Tensor]:
    """As torch's. On mid-sized tall matrices MKL's own is up to three times slower than this."""
    m, n = T.shape[-2:]
    suits = _BLOCKED_COLUMNS[0] <= n <= _BLOCKED_COLUMNS[1] and 4 * n <= m <= _BLOCKED_ROWS
    if not (suits and T.dim() == 2 and T.is_cpu and not T.is_complex() and HAS_MKL):
        return torch.geqrf(T)
    packed = T.mT.clone(memory_format=torch.contiguous_format).mT
    taus = []
    for J in slices(n, _PANEL_COLUMNS):
        V, tau = torch.geqrf(packed[J.start :, J])
        packed[J.start :, J] = V
        taus.append(tau)
        # The panel's reflectors together are `I - V S⁻ᵀ Vᵀ` (Joffrain et al., 2006).
        V[: len(tau)].tril_(-1).diagonal().fill_(1)
        S, rest = V.mT @ V, packed[J.start :, J.stop :]
        S.diagonal().copy_(1 / tau)
        rest.addmm_(V, torch.linalg.solve_triangular(S, V.mT @ rest, upper=False), alpha=-1)
    return packed, torch.cat(taus)


def at_least_square(T: Tensor, n: int) -> Tensor:
    """T, with rows of zeros added if it has fewer than n."""
    missing = n - T.shape[-2]
    return torch.nn.functional.pad(T, (0, 0, 0, missing)) if missing > 0 else T


def with_ridge(A: Tensor, ridge: float | Tensor, is_tall: bool) -> Tensor:
    """The matrix whose plain least-squares problem is A's penalised one."""
    identity = torch.eye(A.shape[-1 if is_tall else -2], dtype=A.dtype, device=A.device)
    if isinstance(ridge, Tensor):
        penalty = ridge.sqrt().to(A.dtype)[..., None, None] * identity
    else:
        penalty = math.sqrt(ridge) * identity
    return torch.cat([A, penalty.expand(*A.shape[:-2], *identity.shape)], -2 if is_tall else -1)


def level_rows(T: Tensor, cap: Tensor) -> Tensor:
    """T, with every row whose norm exceeds `cap` scaled down to it."""
    return T * (cap[..., None] / torch.linalg.vector_norm(T, dim=-1)).clamp(max=1)[..., None]
