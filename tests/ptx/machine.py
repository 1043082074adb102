"""Running a kernel's PTX: a program at a time, with all its threads in step."""

import collections

import numpy as np
import torch

from . import arithmetic, listing
from .arithmetic import TYPES
from .memory import Fault, Memory, Moment

_ALIGNMENT = 256
_UNSET = 0x7FF4DEAD7FC0DEAD  # NaN in either width, and no valid address


def launch(ptx, warps, shared_bytes, programs, arguments):
    """Updates the tensors among the arguments, and returns how often each instruction ran."""
    code, counts = listing.read(ptx), collections.Counter()
    memory, values, regions = _map_tensors(arguments)
    parameters, phase = dict(zip(code.parameters, [*values, 0, 0])), 0
    for index in range(programs):
        shared = Memory("shared", shared_bytes)
        shared.allowed[:] = True
        program = Program(32 * warps, Moment(index, phase), parameters, memory, shared)
        with np.errstate(all="ignore"):
            program.run(code, counts)
        phase = program.moment.phase + 1
    for start, data in regions:
        data[:] = memory.bytes[start : start + len(data)]
    return counts


def _map_tensors(arguments):
    """Global memory, in which only the tensors' own elements may be touched."""
    regions, size = {}, _ALIGNMENT
    for t in filter(torch.is_tensor, arguments):
        storage = t.untyped_storage()
        if storage.data_ptr() not in regions:
            regions[storage.data_ptr()] = (
                size,
                torch.empty(0, dtype=torch.uint8).set_(storage).numpy(),
            )
            size += (storage.nbytes() // _ALIGNMENT + 2) * _ALIGNMENT
    memory, values = Memory("global", size), []
    for start, data in regions.values():
        memory.bytes[start : start + len(data)] = data
    for value in arguments:
        if torch.is_tensor(value):
            t = value
            value = regions[t.untyped_storage().data_ptr()][0] + t.storage_offset() * t.itemsize
            steps = [*(step * t.itemsize for step in t.stride()), 1]
            torch.from_numpy(memory.allowed).as_strided((*t.shape, t.itemsize), steps, value).fill_(
                1
            )
        values.append(np.float64(value).view("u8").item() if isinstance(value, float) else value)
    return memory, values, regions.values()


class Program:
    def __init__(self, threads, moment, parameters, memory, shared):
        self.moment, self.parameters, self.spaces = moment, parameters, (memory, shared)
        self.thread = np.arange(threads)
        self.active = np.ones(threads, bool)
        self.copies = [[]]  # that are under way, by their groups
        self.registers = {
            "%tid.x": self.thread.astype("u4"),
            "%laneid": (self.thread % 32).astype("u4"),
            "%ctaid.x": np.full(threads, moment.program, "u4"),
        }

    def run(self, code, counts):
        """The threads that are furthest behind go first, so those that diverge meet again."""
        end = len(code.instructions)
        counters = np.zeros(len(self.thread), int)
        while (at := counters.min()) < end:
            instruction, present = code.instructions[at], counters == at
            counts[instruction.name] += 1
            counters += present
            self.active = present
            if instruction.guard:
                self.active = present & (
                    self.read(instruction.guard, "pred") != instruction.negated
                )
            if instruction.name in ("bra", "ret"):
                is_jump = instruction.name == "bra"
                counters[self.active] = code.labels[instruction.operands[0]] if is_jump else end
            elif self.active.any():
                try:
                    self.execute(*instruction[:3])
                except Fault as fault:
                    raise Fault(f"{fault}, at {instruction.line}") from None

    def execute(self, name, modifiers, operands):
        if handler := getattr(self, f"_{name}", None):
            handler(modifiers, *operands)
        else:
            self.write(operands[0], arithmetic.compute(name, modifiers, operands[1:], self.read))

    def read(self, operand, kind):
        dtype, value = TYPES[kind], self.registers.get(operand)
        if value is None:
            bits = _literal(operand) if kind != "pred" or operand[0] != "%" else 0
            value = np.full(len(self.thread), bits % 2**64, "u8")
        if kind == "pred":
            return value != 0
        return value.astype(f"u{dtype.itemsize}", copy=False).view(dtype)

    def write(self, register, value):
        """Registers hold bits. A narrow signed value is extended, as loads and `cvt` do."""
        if value.dtype.kind == "i":
            value = value.astype("i8")
        if value.dtype != bool:
            value = np.ascontiguousarray(value).view(f"u{value.itemsize}")
        if not self.active.all():
            old = self.read(register, "pred" if value.dtype == bool else "b64")
            value = np.where(self.active, value, old)
        self.registers[register] = value

    def _address(self, operand, modifiers):
        base, _, offset = operand.strip("[ ]").replace(" ", "").partition("+")
        is_shared = "shared" in modifiers
        start = self.read(base, "s32" if is_shared else "s64").astype(int)
        return self.spaces[is_shared], start + int(offset or "0", 0)

    def _load(self, space, addresses, kind, count):
        values, who = np.zeros((len(self.thread), count), TYPES[kind]), self.thread[self.active]
        found = space.load(addresses[who], values[0].nbytes, who // 32, self.moment)
        values[who] = found.view(values.dtype)
        return values.T

    def _store(self, space, addresses, values):
        who, values = self.thread[self.active], np.stack(values, 1)
        space.store(addresses[who], values[who].view("u1"), who // 32, self.moment)

    def _ld(self, modifiers, targets, where):
        targets = _each(targets)
        if "param" in modifiers:
            values = [self.read(str(self.parameters[where.strip("[ ]")]), modifiers[-1])]
        else:
            values = self._load(*self._address(where, modifiers), modifiers[-1], len(targets))
        for target, value in zip(targets, values):
            self.write(target, value)

    def _st(self, modifiers, where, sources):
        values = [self.read(source, modifiers[-1]) for source in _each(sources)]
        self._store(*self._address(where, modifiers), values)

    def _cp(self, modifiers, *operands):
        """An asynchronous copy spoils its target at once, and fills it when it is waited for."""
        if "commit_group" in modifiers:
            self.copies.append([])
        elif "wait_group" in modifiers:
            while len(self.copies) > int(operands[0]) + 1:
                for copy in self.copies.pop(0):
                    self.spaces[1].store(*copy, self.moment)
        else:
            size, who = int(operands[2], 0), self.thread[self.active]
            reads = self.read(operands[-1], "s32")[who] > 0
            (shared, to), (memory, start) = map(self._address, operands[:2], (["shared"], []))
            data = np.zeros((len(who), size), "u1")
            if reads.any():
                data[reads] = memory.load(start[who][reads], size, who[reads] // 32, self.moment)
            shared.store(to[who], np.full_like(data, 0xFF), who // 32, self.moment)
            self.copies[-1].append((to[who], data, who // 32))

    def _fragment(self, modifiers, where, index):
        """Eight lanes name the rows of each 8 x 8 matrix, and four lanes share a row."""
        (space, rows), lane = self._address(where, modifiers), self.thread % 32
        return space, rows[self.thread - lane + 8 * index + lane // 4] + lane % 4 * 4

    def _ldmatrix(self, modifiers, targets, where):
        places = [self._fragment(modifiers, where, i) for i in range(len(_each(targets)))]
        for target, place in zip(_each(targets), places):
            value = self._load(*place, "b32", 1)[0]
            if "trans" in modifiers:
                value = value.copy().view("u2").reshape(-1, 8, 8).swapaxes(1, 2).ravel().view("u4")
            self.write(target, value)

    def _stmatrix(self, modifiers, where, sources):
        assert "trans" not in modifiers
        for index, source in enumerate(_each(sources)):
            self._store(*self._fragment(modifiers, where, index), [self.read(source, "b32")])

    def _mma(self, modifiers, targets, a, b, c):
        """A thread has every fourth term of one row in eight of A, and of one column of B."""
        assert "f64" in modifiers, "only float64 may use the tensor cores"
        halves = len(targets) // 2  # of eight rows each
        totals = np.stack([self.read(t, "f64") for t in c]).reshape(halves, 2, -1)
        for place, source in enumerate(a):
            operands = source, b[place // halves]
            left, right = (self.read(t, "f64").reshape(-1, 8, 4) for t in operands)
            totals[place % halves] += np.einsum("wik,wjk->wij", left, right).reshape(-1, 2).T
        for target, total in zip(targets, totals.reshape(len(targets), -1)):
            self.write(target, total)

    def _mov(self, modifiers, target, source):
        (kind,) = modifiers
        if isinstance(source, tuple):
            parts = [self.read(part, f"b{int(kind[1:]) // len(source)}") for part in source]
            self.write(target, np.stack(parts, 1).view(TYPES[kind])[:, 0])
        elif isinstance(target, tuple):
            parts = self.read(source, kind).view(f"u{int(kind[1:]) // 8 // len(target)}")
            for register, part in zip(target, parts.reshape(-1, len(target)).T):
                self.write(register, part)
        else:
            self.write(target, self.read(source, kind))

    def _bar(self, modifiers, *operands):
        if "warp" in modifiers:
            return
        if not self.active.all():
            raise Fault("only some threads reach a barrier")
        self.moment = self.moment._replace(phase=self.moment.phase + 1)


def _each(operand):
    return operand if isinstance(operand, tuple) else (operand,)


def _literal(text):
    if text == "global_smem":
        return 0
    if text.startswith("%"):
        return _UNSET
    return int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0)
