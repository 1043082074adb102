"""What a plan may know of a problem."""

from typing import NamedTuple

from .._matrix.sample import SampleFacts


class Facts(NamedTuple):
    """All that a plan depends on."""

    rows: int  # of X, over all ranks
    columns: int
    targets: int
    batch: int = 0  # 0 for one system
    single: bool = True  # precision
    real: bool = True
    on_host: bool = True
    on_gpu: bool = False  # all of a dense X is in the memory of one GPU, which has float64
    kernels: str = "torch"  # the back end that passes would run on
    named_kernels: bool = False  # the caller asked for that back end, so it must run
    reduced_matmul: bool = False  # TF32 or the like is on
    penalised: bool = False
    has_tol: bool = False
    want_error: bool = False
    want_spectrum: bool = False
    weighted: bool = False
    centred: bool = False
    in_place: bool = True  # whether the extension can weight and centre X as it is stored
    limited: bool = False  # by `max_sweeps`
    streamed: bool = False
    cached: bool = False  # if it is streamed from a file, only the first pass reads the disk
    ranks: int = 0  # 0 without a process group
    threads: int = 2  # of the extension, if it runs a problem that is not shared
    papers_method: bool = False
    nonzeros: int | None = None  # of a sparse X
    has_cutoff: bool = False
    row_major: bool = True
    sample: SampleFacts | None = None  # see `needs_sample`

    @property
    def long(self) -> int:
        return max(self.rows, self.columns)

    @property
    def short(self) -> int:
        return min(self.rows, self.columns)
