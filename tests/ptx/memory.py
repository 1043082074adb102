"""Memory that notices races and stray accesses.

Warps of a program are ordered only by its barriers, and programs not at all. So two accesses to a
byte, of which one writes, are a race unless they are by one warp or a barrier lies between them.
"""

from typing import NamedTuple

import numpy as np

NOBODY, SEVERAL = -1, -2


class Fault(AssertionError):
    pass


class Moment(NamedTuple):
    program: int
    phase: int  # barriers passed, counted over the whole launch


class Accesses:
    """Who read each byte, or who wrote it: of all programs, and of the latest phase's warps."""

    def __init__(self, size):
        self.program, self.phase, self.warp = np.full((3, size), NOBODY, np.int32)

    def by_another_program(self, places, moment):
        return ~np.isin(self.program[places], (NOBODY, moment.program))

    def by_another_warp(self, places, warps, moment):
        return (self.phase[places] == moment.phase) & (self.warp[places] != warps)

    def note(self, places, warps, moment):
        shared = self.by_another_warp(places, warps, moment)
        self.program[places] = np.where(
            self.by_another_program(places, moment), SEVERAL, moment.program
        )
        self.phase[places], self.warp[places] = moment.phase, warps
        shared |= self.warp[places] != warps  # several in this very access
        self.warp[places[shared]] = SEVERAL


class Memory:
    def __init__(self, name, size):
        self.name = name
        self.bytes = np.full(size, 0xFF, np.uint8)  # NaN, until it is written
        self.allowed = np.zeros(size, bool)
        self._reads, self._writes = Accesses(size), Accesses(size)

    def _places(self, addresses, width):
        if (addresses % width).any():
            raise Fault(f"misaligned access to {self.name} memory")
        places = addresses[:, None] + np.arange(width)
        if places.min() < 0 or places.max() >= len(self.bytes) or not self.allowed[places].all():
            raise Fault(f"stray access to {self.name} memory")
        return places

    def _require(self, is_race, kind):
        if is_race.any():
            raise Fault(f"race in {self.name} memory: {kind}")

    def load(self, addresses, width, warps, moment):
        places, warps = self._places(addresses, width), warps[:, None]
        self._require(self._writes.by_another_program(places, moment), "between programs")
        self._require(self._writes.by_another_warp(places, warps, moment), "read after write")
        self._reads.note(places, warps, moment)
        return self.bytes[places]

    def store(self, addresses, values, warps, moment):
        """Triton lets threads that hold copies of a value all store it, which is harmless."""
        places, warps = self._places(addresses, values.shape[1]), warps[:, None]
        changes = self.bytes[places] != values
        # Programs may all raise one flag.
        clashes = self._writes.by_another_program(places, moment) & (changes | (len(places) > 1))
        self._require(clashes | self._reads.by_another_program(places, moment), "between programs")
        self._require(self._reads.by_another_warp(places, warps, moment), "write after read")
        self._require(changes & self._writes.by_another_warp(places, warps, moment), "two writes")
        self.bytes[places] = values
        self._require(self.bytes[places] != values, "two writes at once")
        self._writes.note(places, warps, moment)
