"""Reading a PTX listing into instructions."""

import functools
import re
from typing import NamedTuple


class Instruction(NamedTuple):
    name: str  # "ld"
    modifiers: tuple  # ("global", "v4", "b32")
    operands: tuple  # strings, or tuples of them for a `{vector}`
    guard: str | None  # the predicate that it runs under
    negated: bool
    line: str  # of the Python source


class Listing(NamedTuple):
    parameters: list
    instructions: list
    labels: dict


def _operands(text):
    found = re.findall(r"\{([^}]*)\}|([^,{]+)", text)
    parts = (tuple(v.replace(" ", "").split(",")) if v else s.strip() for v, s in found)
    return tuple(part for part in parts if part)


@functools.cache
def read(ptx):
    files = dict(re.findall(r'\.file\s+(\d+)\s+"(?:[^"]*/)?([^"]+)"', ptx))
    signature, body = ptx.split(".entry", 1)[1].split("{", 1)
    listing, line = Listing(re.findall(r"\w+_param_\d+", signature), [], {}), ""
    body = re.sub(r"//.*", "", body.split("$L__func_end")[0])
    # Labels and locations end with their line, and all else with a semicolon.
    for statement in re.sub(r"(?m)^(\s*\.loc.*|\S+:)\s*$", r"\1;", body).split(";"):
        statement = " ".join(statement.split()).lstrip("{} ")
        if place := re.match(r"\.loc (\d+) (\d+)", statement):
            line = f"{files[place[1]]}:{place[2]}"
        elif statement.endswith(":"):
            listing.labels[statement[:-1]] = len(listing.instructions)
        elif statement and not statement.startswith("."):
            parts = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", statement)
            name, *modifiers = parts[3].replace("::cta", "").split(".")
            listing.instructions.append(
                Instruction(
                    name, tuple(modifiers), _operands(parts[4]), parts[2], parts[1] == "!", line
                )
            )
    return listing
