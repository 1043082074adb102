"""The two factorisations, Cholesky's and Householder's, and the triangle that both give.

Everything takes leading batch dimensions.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.devices import abs2, fetch, on_host
from .conditioning import EXPLICIT_INVERSE, Conditioning, power_norms, probing_matrix, two_norm
from .products import long_product
from .rank import RankRule

# Up to this size the Frobenius norm is within a small factor of the 2-norm.
_FROBENIUS_IS_SHARP = 16
# CUDA factorises a batch of longer matrices one by one. So they are cut into a tree of panels.
_BATCHED_ROWS = 256
# cuSOLVER's `ormqr` takes one matrix at a time, and about 2 KB of workspace for each row. It fails
# from 8.3 million rows. So Q is multiplied out for a batch, and beyond this many rows.
_MOST_REFLECTED_ROWS = 1 << 14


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

    @functools.cached_property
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

    def condition(self, scales: Tensor) -> np.ndarray:
        """Return an upper estimate of R's condition number, with its columns over `scales`."""
        M, inverse = self.R / scales[..., None, :], scales[..., None] * self._inverse
        if M.shape[-1] <= _FROBENIUS_IS_SHARP:
            return on_host(torch.linalg.matrix_norm(M) * torch.linalg.matrix_norm(inverse))
        powers = power_norms(M.matmul, M.mH.matmul, M @ probing_matrix(M))
        found = fetch(*powers, *_inverse_powers(M, inverse))
        return two_norm(*found[:2]) * two_norm(*found[2:])

    def readings(self, rule: RankRule, sharp: bool, G: Tensor | None = None) -> list[Tensor]:
        """Return what `assess_readings` needs, without waiting for the device.

        `sharp` adds the numbers for tighter bounds. `G` is `RᴴR`, if the caller has it.
        """
        norms = self.norms
        inverse = norms[..., None] * self._inverse
        failed = norms[..., :0] if self._failed is None else self._failed[..., None]
        decided = norms[..., :0] if rule.decided is None else rule.decided[..., :1]
        found = [norms, torch.linalg.vector_norm(inverse, dim=-1), failed, decided]
        if not sharp:
            return found
        unit = self.R / norms[..., None, :]
        C = unit.mH @ unit if G is None else G / (norms[..., None] * norms[..., None, :])
        return [*found, torch.linalg.vector_norm(C, dim=(-2, -1)), *_inverse_powers(unit, inverse)]

    def assess(self, rule: RankRule, limit: float = math.inf) -> Conditioning:
        """Tell whether the rank is clearly full, with a condition number of at most `limit`.

        The cheapest bounds come first, and sharper ones only where those leave it open.
        """
        found = assess_readings(fetch(*self.readings(rule, sharp=False)), rule, limit)
        # No bound can take more than a factor of n off the first.
        reach = self.R.shape[-1] * min(limit, 1 / max(rule.full_rank_level, 1e-300))
        if (~found.clear & (found.condition < reach)).any():
            found = assess_readings(fetch(*self.readings(rule, sharp=True)), rule, limit)
        return found


def _inverse_powers(R: Tensor, start: Tensor) -> list[Tensor]:
    """Return `power_norms` of the inverse of a triangle."""
    return power_norms(
        lambda v: torch.linalg.solve_triangular(R, v, upper=True),
        lambda u: torch.linalg.solve_triangular(R.mH, u, upper=False),
        start,
    )


@np.errstate(all="ignore")
def assess_readings(readings: list[np.ndarray], rule: RankRule, limit: float) -> Conditioning:
    """Do `Triangle.assess` from `Triangle.readings`, once they are on the host."""
    norms, rows, failed, decided, *sharper = readings
    n = norms.shape[-1]
    amplification = np.where(failed.any(-1), np.inf, np.linalg.norm(rows, axis=-1))
    largest, inverse = np.full_like(amplification, math.sqrt(n)), amplification
    widest = (norms if rule.offsets is None else norms * fetch(rule.offsets)[0]).max(-1)
    clear = widest**2 * ((rows / norms) ** 2).sum(-1) < rule.clear_below
    if sharper:
        # The Gram matrix C of unit columns has a 2-norm of at most |C|_F, and of 1 + |C - I|_F.
        frobenius, *powers = sharper
        largest = np.sqrt(np.minimum(frobenius, 1 + np.sqrt(np.maximum(frobenius**2 - n, 0))))
        inverse = np.fmin(two_norm(*powers), inverse)
    if not clear.all():
        # The rule scales the columns in its own way, which changes both norms by these ratios.
        ratios = rule.scales(torch.from_numpy(norms)).numpy() / norms
        as_ruled = np.fmin(inverse * ratios.max(-1), np.linalg.norm(rows * ratios, axis=-1))
        stretch = np.fmin(largest / ratios.min(-1), np.linalg.norm(1 / ratios, axis=-1))
        clear = clear | (stretch * as_ruled * rule.full_rank_level < 1)
    condition = np.asarray(largest * inverse)
    clear = clear & (amplification < np.inf) & (condition <= limit) & (decided == n).all(-1)
    return Conditioning(amplification, condition, np.asarray(clear))


def cholesky(G: Tensor, overwrite: bool = False) -> Triangle:
    """Return the triangle of a Gram matrix, of which only the lower half is read."""
    squares = G.diagonal(0, -2, -1).real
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
    which repays itself on many targets. The last `targets` columns do not count in a row's norm.
    """

    def __init__(
        self, T: Tensor, cap: Tensor | None = None, explicit: bool = False, targets: int = 0
    ) -> None:
        self._order = None
        if cap is not None:
            own = T[..., : T.shape[-1] - targets]
            sizes = torch.linalg.vector_norm(own, dim=-1).maximum(cap[..., None])
            self._order = sizes.argsort(stable=True, dim=-1, descending=True)[..., None]
            T = T.take_along_dim(self._order, -2)
        self._rows, n = T.shape[-2:]
        self._explicit, self._tree = explicit, None
        if T.dim() > 2 and not T.is_cpu and 2 * n <= _BATCHED_ROWS < self._rows:
            padding = (0, 0, 0, -self._rows % _BATCHED_ROWS)
            leaves = Householder(pad(T, padding).unflatten(-2, (-1, _BATCHED_ROWS)))
            # The heaviest rows are in the first leaf, so they lead the stack too.
            self._tree = leaves, Householder(leaves.R.flatten(-3, -2))
            self.R: Tensor = self._tree[1].R
        else:
            self._packed, self._tau = torch.geqrf(T.resolve_conj())
            self.R = self._packed[..., :n, :].triu()

    @functools.cached_property
    def _Q(self) -> Tensor | None:
        R, n = self.R, self.R.shape[-1]
        if self._tree is not None:
            leaves, top = self._tree
            stacked = top.expand(
                torch.eye(n, dtype=R.dtype, device=R.device)[(None,) * (R.dim() - 2)]
            )
            return leaves.expand(stacked.unflatten(-2, (-1, n))).flatten(-3, -2)[
                ..., : self._rows, :
            ]
        if not R.is_cpu and (R.dim() > 2 or self._rows > _MOST_REFLECTED_ROWS):
            return _multiplied_out(self._packed, self._tau)
        return torch.linalg.householder_product(self._packed, self._tau) if self._explicit else None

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
            x = torch.ormqr(self._packed, self._tau, pad(W, padding))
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


def svd(R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the thin U, S and Vᴴ."""
    # CUDA's default, Jacobi's method, stops short on ill-conditioned matrices.
    driver = "gesvd" if R.is_cuda and torch.version.hip is None and R.shape[-1] > 32 else None
    U, S, Vh = torch.linalg.svd(R, full_matrices=False, driver=driver)
    return U, S, Vh


def at_least_square(T: Tensor, n: int) -> Tensor:
    """T, with rows of zeros added if it has fewer than n."""
    missing = n - T.shape[-2]
    return pad(T, (0, 0, 0, missing)) if missing > 0 else T


def with_ridge(A: Tensor, ridge: float | Tensor, is_tall: bool) -> Tensor:
    """Return the matrix whose plain least-squares problem is A's penalised one."""
    root = ridge.sqrt()[..., None, None] if isinstance(ridge, Tensor) else math.sqrt(ridge)
    return with_penalty(A, root, is_tall)


def with_penalty(A: Tensor, root: float | Tensor, is_tall: bool) -> Tensor:
    """Return `with_ridge` for the ridge `root²`, which itself may be out of range."""
    identity = torch.eye(A.shape[-1 if is_tall else -2], dtype=A.dtype, device=A.device)
    penalty = (root.to(A.dtype) if isinstance(root, Tensor) else root) * identity
    return torch.cat([A, penalty.expand(*A.shape[:-2], *identity.shape)], -2 if is_tall else -1)


def cap_rows(T: Tensor, cap: Tensor) -> Tensor:
    """T, with every row whose norm exceeds `cap` scaled down to it."""
    return T * (cap[..., None] / torch.linalg.vector_norm(T, dim=-1)).clamp(max=1)[..., None]
