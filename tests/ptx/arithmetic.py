"""What the instructions that touch only registers compute, for all threads at once."""

import operator

import numpy as np
import torch

TYPES = {f"{kind}{8 * size}": np.dtype(f"u{size}") for kind in "bu" for size in (1, 2, 4, 8)}
TYPES |= {f"s{8 * size}": np.dtype(f"i{size}") for size in (1, 2, 4, 8)}
TYPES |= {f"f{8 * size}": np.dtype(f"f{size}") for size in (2, 4, 8)}
TYPES |= {"bf16": np.dtype("u2"), "f32x2": np.dtype("u8"), "pred": np.dtype(bool)}


def _divide(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b  # toward zero


ELEMENTWISE = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: (a.astype("f8") * b + c).astype(a.dtype),
    "div": _divide,
    "rem": np.fmod,
    "min": np.fmin,
    "max": np.fmax,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "rcp": np.reciprocal,
    "popc": lambda a: np.unpackbits(a[:, None].view("u1"), 1).sum(1).astype("u4"),
    "cvta": lambda a: a,
}
COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}


def compute(name, modifiers, sources, read):
    """The result, where `read(source, type)` gives an operand's value in every thread."""
    kind = modifiers[-1]
    if name in SPECIAL:
        return SPECIAL[name](modifiers, sources, lambda source, kind=kind: read(source, kind))
    assert not {"hi", "sat", "cc"} & set(modifiers), f"{name}.{modifiers} is not simulated"
    if "wide" in modifiers:
        wide = f"{kind[0]}{2 * int(kind[1:])}"
        values = [read(source, kind).astype(TYPES[wide]) for source in sources[:2]]
        return ELEMENTWISE[name](*values, *(read(source, wide) for source in sources[2:]))
    values = [read(source, kind) for source in sources]
    if kind == "f32x2":
        return ELEMENTWISE[name](*(pair.view("f4") for pair in values)).view("u8")
    return ELEMENTWISE[name](*values)


def _compare(modifiers, sources, read):
    how, kind = modifiers
    a, b = (_as_number(read(source), kind) for source in sources)
    unordered = (a != a) | (b != b)
    if how in ("nan", "num"):
        return unordered == (how == "nan")
    return np.where(unordered, how.endswith("u"), COMPARISONS[how[:2]](a, b))


def _convert(modifiers, sources, read):
    *rounding, target, source = modifiers
    assert not set(rounding) - {"rn", "rzi"}, f"cvt.{modifiers} is not simulated"
    value = _as_number(read(sources[0]), source)
    if target == "bf16":
        return torch.from_numpy(value).bfloat16().view(torch.uint16).numpy()
    return value.astype(TYPES[target])


def _as_number(value, kind):
    return (value.astype("u4") << 16).view("f4") if kind == "bf16" else value


def _across_warp(modifiers, sources, read):
    how = {"add": np.sum, "max": np.max, "min": np.min}[modifiers[1]]
    value = read(sources[0])
    assert (read(sources[1], "s32") == -1).all(), "only whole warps are simulated"
    return how(value.reshape(-1, 32), 1).repeat(32).astype(value.dtype)


def _shift(direction):
    def shift(modifiers, sources, read):
        value = read(sources[0])
        return direction(value, read(sources[1], "u32").astype(value.dtype))

    return shift


def _bit_field(modifiers, sources, read):
    value, (start, length) = read(sources[0]), (read(t, "u32") for t in sources[1:])
    bits = 8 * value.itemsize
    return (
        value << (bits - start - length).astype(value.dtype) >> (bits - length).astype(value.dtype)
    )


def _permute_bytes(modifiers, sources, read):
    pool = np.stack([read(source) for source in sources[:2]], 1).view("u1")
    picks = read(sources[2])[:, None] >> np.arange(0, 16, 4, dtype="u4") & 15
    assert (picks < 8).all(), "sign extension is not simulated"
    return np.take_along_axis(pool, picks, 1).view("u4")[:, 0]


def _shuffle(modifiers, sources, read):
    value, other = read(sources[0]), read(sources[1], "s32") % 32
    thread = np.arange(len(value))
    assert modifiers[1] in ("bfly", "idx") and int(sources[2], 0) == 31
    return value[thread ^ other if modifiers[1] == "bfly" else thread // 32 * 32 + other]


SPECIAL = {
    "setp": _compare,
    "selp": lambda _, s, read: np.where(read(s[2], "pred"), read(s[0]), read(s[1])),
    "cvt": _convert,
    "shl": _shift(np.left_shift),
    "shr": _shift(np.right_shift),
    "bfe": _bit_field,
    "prmt": _permute_bytes,
    "shfl": _shuffle,
    "redux": _across_warp,
}
