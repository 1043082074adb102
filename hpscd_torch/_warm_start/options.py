"""The options that every fit takes."""

from dataclasses import dataclass
from typing import Any, Literal

from .._support import checks

Loss = Literal["mse", "cross_entropy", "binary_cross_entropy"]
Ridge = Literal["auto", "best"] | float


@dataclass(frozen=True)
class Options:
    loss: str
    ridge: Any
    ignore_index: int = -100
    single_columns: tuple[bool, ...] | None = None  # of a table; see `RankRule`

    def check(self) -> None:
        checks.one_of(self.loss, "loss", ("mse", "cross_entropy", "binary_cross_entropy"))
        if not isinstance(self.ridge, str):
            checks.non_negative(self.ridge, "ridge")
        elif self.ridge not in ("auto", "best"):
            raise ValueError(f'ridge must be "auto", "best" or a number, but got {self.ridge!r}')
        checks.whole_number(self.ignore_index, "ignore_index", -(2**63))
