"""What a back end provides."""

from typing import Any, Protocol

from torch import Tensor

from .._numerics.clear import Limits


class Kernels(Protocol):
    """X has any strides and is never copied. The other operands are in its working dtype.

    Off the host, `fused_pass` without statistics and `gram` also take a batch of systems.
    """

    @property
    def name(self) -> str: ...

    def fused_pass(
        self,
        X: Tensor,
        P: Tensor,
        Y: Tensor,
        weights: Tensor | None,
        write_back: bool,
        statistics: bool,
    ) -> Tensor:
        """With `E = Y - X P`, return `Xᴴ W E` above one more row, the sums of `W |E|²`.

        Y may have fewer columns than P; the rest count as zero. `write_back` replaces Y by E.
        `statistics` adds two columns: the weighted column sums above the total weight, and the
        weighted sums of squares.
        """

    def gram(self, X: Tensor, Y: Tensor, weights: Tensor | None, in_float64: bool) -> Tensor:
        """`Xᴴ W [X Y]`, above one more row that ends with the sums of `W |Y|²`.

        With `in_float64` the products are taken in double precision, and so are the weights given.
        """

    def centred_gram(self, X: Tensor, origin: Tensor, Y: Tensor, weights: Tensor | None) -> Tensor:
        """Return `gram` of `X - origin`, for real data in single precision or less.

        The columns' products with each other only precondition, so their operands may be rounded
        to 11 bits. Those with Y have full precision.
        """

    def small_solver(
        self,
        T: Tensor,
        Y: Tensor,
        weights: Tensor | None,
        ridges: Tensor | None,
        is_wide: bool,
        limits: Limits,
        has_residuals: bool,
        /,
    ) -> Any:
        """Return a `SmallSolver` for operands like these, or None if there is no such kernel."""

    def sweep(
        self, X: Tensor, E: Tensor, inverse_squares: Tensor, order: Tensor | None, block: int
    ) -> Tensor:
        """One sweep of Algorithm 2, or with `block == 1` of Algorithm 1.

        Updates the column-major residual E in place and returns each coefficient's step.
        """

    def threshold_sweeps(
        self, G: Tensor, dots: Tensor, a: Tensor, terms: Tensor, sweeps: int
    ) -> Tensor:
        """Return `(k, n)` coefficients after sweeps of Algorithm 1, each update shrunk and clipped.

        G is the Gram matrix, `dots` has the columns' products with the residual of `a`, and `terms`
        stacks each coefficient's ridge, kink and two bounds. All are contiguous and in float64.
        """
