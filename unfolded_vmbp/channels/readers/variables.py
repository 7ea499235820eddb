"""The arrays that a ``variable`` names: one, or several that are stacked on a new first axis."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_vmbp.channels.readers.stored import (
    ChannelFileError,
    Element,
    Index,
    Steps,
    Stored,
    listing,
)

Token = str | tuple[int, ...]
"""A name, which may have wildcards, or subscripts from 1. No subscripts stand for all."""
_TOKEN = re.compile(r"[{(]\s*(\d+(?:\s*,\s*\d+)*|:)\s*[})]|([^./{(]+|[{(])")


class UnknownVariableError(ChannelFileError):
    """A name that matches nothing in the file."""


def natural(name: str) -> list[int | str]:
    """A key that sorts 2 before 10."""
    return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", name)]


def families(found: Sequence[Stored]) -> dict[str, list[Stored]]:
    """The arrays by the name that stacks them: ``user.h`` for each ``user(i).h``."""
    grouped: dict[str, list[Stored]] = {}
    for stored in found:
        if stored.listed:
            name = ".".join(step for step in stored.steps if isinstance(step, str))
            grouped.setdefault(name, []).append(stored)
    return grouped


def contents(found: Sequence[Stored]) -> str:
    """What a file holds, for a message. The complex arrays come first, in case it is cut short."""
    shown = []
    for name, members in families(found).items():
        alike = len({(m.shape, m.is_complex, m.problem) for m in members}) == 1
        shown += [stack(name, members)] if alike and len(members) > 3 else members
    shown.sort(key=lambda stored: (not stored.is_complex, stored.problem is not None))
    return f"It holds: {listing(shown) or 'no numeric array'}"


def named(path: Path, found: Sequence[Stored], argument: str, name: str) -> Stored:
    """The array that the user's ``name`` stands for."""
    plain = name.strip("/").replace("/", ".")
    members = [stored for stored in found if stored.name == plain][:1]
    if members:
        return joined(path, name, members, False)
    tokens: list[Token] = [
        word or tuple(map(int, re.findall(r"\d+", numbers)))
        for numbers, word in _TOKEN.findall(name)
    ]
    matches = [(stored, _match(stored.steps, tokens)) for stored in found if stored.listed]
    members = sorted((s for s, m in matches if m is not None), key=_place)
    if not members:
        raise UnknownVariableError(
            f"{argument}={name!r} is not a numeric array in {path}. {contents(found)}"
        )
    return joined(path, name, members, any(several for _, several in matches))


def joined(path: Path, name: str, members: list[Stored], several: bool) -> Stored:
    """The one member, or the stack of ``several``, if they can be read and have one shape."""
    first = members[0]
    for member in members:
        if member.problem or member.shape != first.shape:
            odd = f"{member.name} in {path} is {member.problem}"
            if not member.problem:
                odd = f"The arrays of {name} in {path} differ in shape: {listing([first, member])}"
            usable = next((m.name for m in members if not m.problem), None)
            remedy = f". They cannot be stacked; name one, such as variable='{usable}'"
            raise ChannelFileError(odd + (remedy if usable else ""))
    return stack(name, members) if several else first


def stack(name: str, members: list[Stored]) -> Stored:
    """Arrays of one shape, on a new first axis."""

    def load(index: Index) -> NDArray[Any]:
        return np.stack([members[position].load(index[1:]) for position in index[0]])

    return replace(
        members[0],
        steps=(name,),
        shape=(len(members), *members[0].shape),
        is_complex=any(member.is_complex for member in members),
        load=load,
        stacked=tuple(member.name for member in members),
        target=tuple(member.target or member.name for member in members),
    )


def _place(stored: Stored) -> list[list[Decimal | str]]:
    """A key that sorts 2 before 2.25, 2.5 and 10."""
    pieces = (re.split(r"(\d+(?:\.\d+)?)", str(step)) for step in stored.steps)
    return [[Decimal(p) if i % 2 else p for i, p in enumerate(step)] for step in pieces]


def _match(steps: Steps, tokens: Sequence[Token]) -> bool | None:
    """None if ``tokens`` do not name ``steps``, and else whether they could name others too."""
    if not steps:
        return None if tokens else False
    step = steps[0]
    subscripts = tokens[0] if tokens and isinstance(tokens[0], tuple) else None
    rest = tokens if subscripts is None else tokens[1:]
    if isinstance(step, Element):
        if subscripts and _position(subscripts, step.shape) != step.position:
            return None
        several = _match(steps[1:], rest)
        return None if several is None else several or not subscripts
    if subscripts and set(subscripts) != {1}:  # only a 1×1 struct has no element in its steps
        return None
    # The dots of a name such as snr_2.5 may be spelled out, or lie within a wildcard.
    for count in range(1, step.count(".") + 2):
        words = [token for token in rest[:count] if isinstance(token, str)]
        pattern = ".".join(words)
        if len(words) == count and (pattern == step or fnmatchcase(step, pattern)):
            several = _match(steps[1:], rest[count:])
            if several is not None:
                return several or pattern != step
    return None


def _position(subscripts: tuple[int, ...], shape: tuple[int, ...]) -> int | None:
    if len(subscripts) == 1:
        return subscripts[0] - 1
    try:
        return int(np.ravel_multi_index([n - 1 for n in subscripts], shape, order="F"))
    except ValueError:
        return None
