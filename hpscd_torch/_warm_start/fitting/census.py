"""Counting the classes that a classifier was shown, and saying when they are too few."""

from torch import Tensor

from ..._matrix import Group


class Census:
    """A class is seen if its target is ever high, or varies. Label smoothing does neither."""

    def __init__(self, like: Tensor, outputs: int) -> None:
        self._least, self._most = like.new_ones(outputs), like.new_zeros(outputs)

    def add(self, targets: Tensor) -> None:
        """Take `(rows,)` class indices, or `(rows, outputs)` probabilities."""
        if targets.dim() == 1:
            self._most.index_fill_(0, targets, 1)
            self._least.zero_()
        else:
            self._least = self._least.minimum(targets.amin(0))
            self._most = self._most.maximum(targets.amax(0))

    def close(self, group: Group, is_dense: bool) -> int:
        """Return the number of classes that any rank saw. Collective."""
        least = group.concatenate(self._least[None]).amin(0)
        most = group.concatenate(self._most[None]).amax(0)
        seen = int(((most > least) | (most >= 0.5)).sum())
        # A single label that is both on and off tells two classes apart.
        is_binary = is_dense and bool((most > least).any())
        return max(seen, 1 + is_binary)


def shortage(seen: int | None, outputs: int, is_cut_short: bool) -> str | None:
    """Say that classes are missing, if that matters. Whole data may well lack a few rare ones."""
    total = max(2, outputs)
    if seen is None or seen == total or not (is_cut_short or seen <= total // 2):
        return None
    advice = (
        "Shuffle the data, or raise max_batches" if is_cut_short else "Use data with all of them"
    )
    return f"saw only {seen} of {total} classes, so its losses say nothing of the others. {advice}."
