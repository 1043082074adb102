"""Plain threads. Numba's own pool fights torch's, and survives neither threads nor a fork."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

_MOST_THREADS = 256


def worker_count(tasks: int) -> int:
    return max(1, min(tasks, torch.get_num_threads(), _MOST_THREADS))


class _Pool:
    def __init__(self) -> None:
        self._start()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start)

    def _start(self) -> None:
        self._executor = ThreadPoolExecutor(_MOST_THREADS, "hpscd_torch")

    def run(self, work: Callable[[int], None], workers: int) -> None:
        """Call `work(0)` here, and `work(1)` and so on in other threads if they get to start.

        Whichever calls run must between them do all that there is to do.
        """
        flushes = sys.float_info.min / 2 == 0

        def help_out(worker: int) -> None:
            # The mode belongs to a thread, and results must not depend on which one ran a task.
            torch.set_flush_denormal(flushes)
            work(worker)

        helpers = []
        for worker in range(1, workers):
            try:
                helpers.append(self._executor.submit(help_out, worker))
            except RuntimeError:  # the interpreter is exiting; this thread does it all
                break
        try:
            work(0)
        finally:
            for future in helpers:
                if not future.cancel():
                    future.result()


run_on_threads = _Pool().run
