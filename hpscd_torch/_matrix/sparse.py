"""A sparse matrix, stored by rows, whatever format it came in."""

import functools
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import tables
from .._support.checks import as_tensor
from .._support.errors import non_finite_error

_LAYOUTS = (
    torch.sparse_coo,
    torch.sparse_csr,
    torch.sparse_csc,
    torch.sparse_bsr,
    torch.sparse_bsc,
)


def is_sparse(X: Any) -> bool:
    if isinstance(X, (Tensor, np.ndarray)):
        return isinstance(X, Tensor) and X.layout in _LAYOUTS
    return hasattr(type(X), "tocsr") or tables.is_sparse_frame(X)


def _as_values(values: Any) -> Tensor:
    """torch cannot index the wider unsigned types."""
    values = as_tensor(values, "X")
    if values.dtype not in (torch.uint16, torch.uint32, torch.uint64):
        return values
    signed = values.to(torch.int64)
    return values.to(torch.float64) if (signed < 0).any() else signed


class Sparse:
    """Row i has the entries from `starts[i]` to `starts[i + 1]`. No place has two."""

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, width: int) -> None:
        self.shape = (len(starts) - 1, width)
        index = torch.int32 if max(*self.shape, len(values)) < 2**31 else torch.int64
        self.starts = starts.to(index)
        self.columns = columns.to(index)
        self.values = values

    @staticmethod
    def of(X: Any) -> "Sparse":
        """Read one of SciPy's or torch's formats, or a frame of sparse columns, unchanged."""
        if len(X.shape) != 2 or (isinstance(X, Tensor) and X.dense_dim()):
            raise ValueError(
                f"A sparse X must be one matrix, sparse both ways, but is {tuple(X.shape)}"
            )
        if tables.labels_of(X) is not None:
            rows, columns, values = (as_tensor(t, "X") for t in tables.stored_entries(X, "X"))
            return Sparse.from_entries(rows, columns, _as_values(values), X.shape)
        if not isinstance(X, Tensor):
            X = X.tocsr()
            if not X.has_canonical_format:
                X = X.copy()
                X.sum_duplicates()
            parts = (X.indptr, X.indices[: X.nnz], X.data[: X.nnz])
            starts, columns, values = (as_tensor(np.asarray(part), "X") for part in parts)
            return Sparse(starts, columns, _as_values(values), X.shape[1])
        X = X.detach()
        if X.layout == torch.sparse_csr:
            found = Sparse(X.crow_indices(), X.col_indices(), _as_values(X.values()), X.shape[1])
            rows, columns, values = found.rows, found.columns, found.values
            if ((rows.diff() > 0) | (columns.diff() > 0)).all():
                return found
        else:
            # Not by `coalesce`, since a conversion marks its result as coalesced without looking.
            X = X.to_sparse_coo()
            (rows, columns), values = X._indices(), _as_values(X._values())
        if not (values.is_floating_point() or values.is_complex() or values.dtype == torch.bool):
            values = values.long()  # so that the sums do not overflow
        places = torch.stack([rows, columns]).long()
        X = torch.sparse_coo_tensor(
            places, values, X.shape, device=values.device, check_invariants=False
        ).coalesce()
        return Sparse.from_entries(X.indices()[0], X.indices()[1], X.values(), X.shape)

    @staticmethod
    def from_entries(
        rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]
    ) -> "Sparse":
        order = rows.argsort(stable=True)
        starts = torch.nn.functional.pad(rows.bincount(minlength=shape[0]).cumsum(0), (1, 0))
        return Sparse(
            starts, columns.index_select(0, order), values.index_select(0, order), shape[1]
        )

    def with_values(self, values: Tensor) -> "Sparse":
        device = values.device
        return Sparse(self.starts.to(device), self.columns.to(device), values, self.shape[1])

    def arrays(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.starts.contiguous(), self.columns.contiguous(), self.values.contiguous()

    def outline(self) -> Tensor:
        """A dense tensor of its shape, dtype and device, with no memory and no meaning."""
        return self.values.new_zeros(()).expand(self.shape)

    @functools.cached_property
    def rows(self) -> Tensor:
        """Of the entries."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    @functools.cached_property
    def transposed(self) -> "Sparse":
        return Sparse.from_entries(self.columns, self.rows, self.values, self.shape[::-1])

    def take(self, rows: slice | Tensor) -> "Sparse":
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(self.shape[0]), device=self.starts.device)
        rows = rows.to(self.starts.device)
        first, counts = self.starts[rows], self.starts[rows + 1] - self.starts[rows]
        starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
        places = torch.repeat_interleave(first - starts[:-1], counts)
        places += torch.arange(len(places), device=places.device)
        return Sparse(starts, self.columns[places], self.values[places], self.shape[1])

    def panel(self, rows: slice | Tensor) -> Tensor:
        """These rows, written out."""
        is_all = isinstance(rows, slice) and rows.indices(self.shape[0]) == (0, self.shape[0], 1)
        part = self if is_all else self.take(rows)
        dense = self.values.new_zeros(part.shape)
        return dense.index_put_((part.rows.long(), part.columns.long()), part.values)

    def column_sums(self, entries: Tensor) -> Tensor:
        """Of a value for each entry."""
        if entries.is_cpu:
            return entries.new_zeros(self.shape[1]).index_add_(0, self.columns, entries)
        # On a GPU that would add atomically, and so in no fixed order.
        return self.with_values(entries).transposed.times(entries.new_ones(self.shape[0], 1))[:, 0]

    @functools.cached_property
    def tensor(self) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse_csr_tensor(
                self.starts,
                self.columns,
                self.values.resolve_conj(),
                self.shape,
                device=self.values.device,
                check_invariants=False,
            )

    def times(self, V: Tensor) -> Tensor:
        """The result is column-major. One vector at a time is quicker than a few together."""
        if V.shape[1] == 1:
            return self._times(V[:, 0].contiguous())[:, None]
        return torch.stack([self._times(v.contiguous()) for v in V.mT]).mT

    def _times(self, v: Tensor) -> Tensor:
        if v.is_cpu:
            return self.tensor @ v
        # cuSPARSE's default product sums in no fixed order, so its last bits would vary.
        terms = self.values * v.index_select(0, self.columns)
        parts = torch.view_as_real(terms) if terms.is_complex() else terms
        sums = torch.segment_reduce(parts, "sum", offsets=self.starts, unsafe=True, initial=0)
        return torch.view_as_complex(sums) if terms.is_complex() else sums

    def non_finite(self, counted: Tensor | None) -> Exception | None:
        """An error that names the first NaN or Inf in a row that counts."""
        bad = ~self.values.isfinite()
        if counted is not None:
            bad &= counted.to(bad.device)[self.rows]
        if not bad.any():
            return None
        at = int(bad.nonzero()[0])
        return non_finite_error(
            "X", [int(self.rows[at]), int(self.columns[at])], self.values[at].item()
        )
