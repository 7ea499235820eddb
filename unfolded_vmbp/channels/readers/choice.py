"""Which array of a file is the channel. Without ``variable``, there must be only one candidate."""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from unfolded_vmbp.channels.readers import part_names, variables
from unfolded_vmbp.channels.readers.stored import (
    OBJECT,
    PICKLED,
    ChannelFileError,
    Element,
    Shape,
    Stored,
    listing,
)


def choose(
    path: Path, found: Sequence[Stored], variable: str | None, imag_variable: str | None
) -> list[Stored]:
    """The complex array, or the real and the imaginary one."""
    if variable is not None:
        first = variables.named(path, found, "variable", variable)
    else:
        candidates = _candidates(found)
        if len(candidates) != 1 or imag_variable is not None:
            raise _undecided(path, found)
        ((name, members),) = candidates.items()
        first = variables.joined(path, name, members, _in_cells(members[0]))
        first = replace(first, notes=first.notes + _doubts(first, found))
    if imag_variable is None:
        return [first]
    imag = variables.named(path, found, "imag_variable", imag_variable)
    if (first.target or first.name) == (imag.target or imag.name):
        raise ChannelFileError(
            f"variable and imag_variable must be two real arrays of one shape, but both are {imag} "
            f"in {path}"
        )
    return pair(path, first, imag, [first.name, imag.name])


def pair(path: Path, real: Stored, imag: Stored, names: list[str]) -> list[Stored]:
    """The two parts, if that is what they can be. ``names`` are what the user calls them."""
    if real.is_complex or imag.is_complex or real.shape != imag.shape:
        raise ChannelFileError(
            f"variable and imag_variable must be two real arrays of one shape, got {real} and "
            f"{imag} in {path}"
        )
    _require_same_samples(path, real, imag)
    shared = set(part_names.words(names[0])) & set(part_names.words(names[1]))
    own = [" ".join(w for w in part_names.words(name) if w not in shared) for name in names]
    part_names.refuse_polar(" and ".join(names), own)
    return [real, imag]


def _require_same_samples(path: Path, real: Stored, imag: Stored) -> None:
    """Refuse two stacks whose numbers fall out of step, as when each lacks another sample."""
    first, second = _numbering(real.stacked), _numbering(imag.stacked)
    # A stack that only starts from another number, such as 1 for 0, lacks nothing.
    shifts = {tuple(map(operator.sub, a, b)) for a, b in zip(first, second, strict=False)}
    if len(shifts) > 1:
        at = next(i for i, (a, b) in enumerate(zip(first, second, strict=True)) if a != b)
        raise ChannelFileError(
            f"The real and imaginary parts in {path} are not of the same samples: "
            f"{real.stacked[at]} would pair with {imag.stacked[at]}. Add the parts that are "
            "missing, or narrow the patterns to the samples that have both"
        )


def _numbering(names: Sequence[str]) -> list[tuple[int, ...]]:
    """For each name, those of its numbers that tell it from the others."""
    places = zip(*(map(int, re.findall(r"\d+", name)) for name in names), strict=False)
    return list(zip(*(place for place in places if len(set(place)) > 1), strict=True))


def plain_choice(found: Sequence[Stored]) -> str | None:
    """The array that 0.1.0 chose, if ``choose`` would now find other candidates."""
    plain = [s for s in _distinct(found) if not s.problem and not _in_cells(s) and s.size > 1]
    chosen = [stored for stored in plain if stored.is_complex] or plain
    names = [stored.name for stored in chosen]
    return names[0] if len(names) == 1 and list(_candidates(found)) != names else None


def _doubts(chosen: Stored, found: Sequence[Stored]) -> tuple[str, ...]:
    """A note on ignored arrays that are large enough to be the channel, or are unreadable."""
    distinct = _distinct(found)
    real = [s for s in distinct if chosen.is_complex and not s.is_complex and not s.problem]
    shapes = [stored.shape for stored in real]
    # Two of one shape could be its parts, unless their names say that they are gains and angles.
    paired = [s for s in real if shapes.count(s.shape) > 1 and s.size > 1]
    paired = [] if part_names.polar([stored.name for stored in paired]) else paired
    others = [
        stored
        for stored in distinct
        if stored.problem in (OBJECT, PICKLED)
        or (chosen.is_complex and not stored.is_complex and stored.size > 2 * chosen.size)
        or any(stored is each for each in paired)
    ]
    note = f"took {chosen} and passed over {listing(others)}. Name the variable to be sure"
    return (note,) if others else ()


def _in_cells(stored: Stored) -> bool:
    return any(isinstance(step, Element) for step in stored.steps)


def _distinct(found: Sequence[Stored]) -> list[Stored]:
    """The arrays without the second names that links give them."""
    first: dict[object, Stored] = {}
    for stored in found:
        if stored.listed:
            first.setdefault(
                stored.name if _in_cells(stored) else stored.target or stored.name, stored
            )
    return list(first.values())


def _candidates(found: Sequence[Stored]) -> dict[str, list[Stored]]:
    """Whatever could be the channel or a part of it, by name."""
    families = variables.families(_distinct(found))
    shapes: dict[str, Shape] = {}
    for name, members in families.items():
        if readable := [member for member in members if not member.problem]:
            largest = max(readable, key=lambda member: member.size)
            shapes[name] = tuple(n for n in (len(readable), *largest.shape) if n != 1)
    arrays = [name for name, shape in shapes.items() if shape and 0 not in shape]
    chosen = [
        name
        for name in {*arrays, *(families.keys() - shapes.keys())}
        if any(member.is_complex for member in families[name])
    ]
    real = {name: shapes[name] for name in arrays if name not in chosen}
    least = min((math.prod(shapes.get(name, ())) for name in chosen), default=0)
    chosen += _in_parts(real, least) if chosen else arrays or shapes
    return {name: families[name] for name in chosen}


def _in_parts(real: dict[str, Shape], least: int) -> list[str]:
    """The real arrays that could be a channel: two alike, or one with an axis for the two parts.

    Users' positions, or their gains and angles, have fewer than the ``least`` values of the
    complex array beside them.
    """
    alike: dict[Shape, list[str]] = {}
    for name, shape in real.items():
        alike.setdefault(shape, []).append(name)
    return [
        name
        for shape, names in alike.items()
        if (2 in shape and (len(shape) > 2 or math.prod(shape) > 2 * least))
        or (len(names) > 1 and (len(shape) > 1 or part_names.cartesian(names)))
        or (len(names) > 1 and shape[0] >= least and part_names.polar(names))
        for name in names
    ]


def _undecided(path: Path, found: Sequence[Stored]) -> ChannelFileError:
    if all(stored.problem and not stored.is_complex for stored in found):
        return ChannelFileError(f"{path} has no numeric array. {variables.contents(found)}")
    patterns = [re.sub(r"\d+", "*", name) for name in variables.families(found)]
    numbered = next((p for p in patterns[:50] if patterns.count(p) > 1), None)
    return ChannelFileError(
        f"Cannot tell which variable of {path} is the channel. {variables.contents(found)}. Add "
        "variable=NAME (channel.variable=NAME), and imag_variable=NAME "
        "(channel.imag_variable=NAME) if the imaginary part is stored apart"
        + (f". A pattern such as variable='{numbered}' stacks its matches" if numbered else "")
    )
