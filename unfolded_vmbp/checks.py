"""Argument checks whose errors name the argument, what came and what was expected."""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from unfolded_vmbp import limits

_NUMBER = re.compile(r"\d+")


class InputError(ValueError):
    """Input that the user can correct. The commands print it without a traceback."""


def integer(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an int of at least ``minimum``. Whole floats such as 1e6 count.

    A size that ``limits.BY_NAME`` lists must be within its limit.
    """
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum:
        if int(value) > (most := limits.BY_NAME.get(name.rpartition(".")[2], math.inf)):
            raise InputError(f"{name} must be at most {most:,}, got {int(value):,}")
        return int(value)
    raise InputError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def at_most(things: str, count: int, limit: int) -> int:
    """Return ``count`` if it is within one of the ``limits``."""
    if count > limit:
        raise InputError(f"Too many {things}: {count:,}, and the limit is {limit:,}")
    return count


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a finite float in ``[low, high]``."""
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if math.isfinite(real) and low <= real <= high:
        return real
    bounds = "" if (low, high) == (-math.inf, math.inf) else f" from {low:g} to {high:g}"
    raise InputError(f"{name} must be a finite number{bounds}, got {value!r}")


def fraction(name: str, value: object) -> float:
    """Return ``value`` as a float in ``(0, 1]``."""
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) <= 1:
        return float(value)
    raise InputError(f"{name} must be a number above 0 and at most 1, got {value!r}")


def flag(name: str, value: object) -> bool:
    """Return ``value`` if it is a bool: a mistyped "flase" must not count as true."""
    if isinstance(value, bool):
        return value
    raise InputError(f"{name} must be true or false, got {value!r}")


def as_list(value: object) -> list[object]:
    """Return a list's items, nothing for None, and anything else as the only item."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def span(name: str, value: object, low: float = -math.inf) -> tuple[float, float]:
    """Return the ends of a range given as ``[from, to]`` or as one number."""
    ends = [number(name, end, low) for end in as_list(value)]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise InputError(f"{name} must be a number or a rising pair [from, to], got {value!r}")
    return ends[0], ends[-1]


def choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return value
    raise unknown(name, value, valid)


def unknown(name: str, value: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among ``choices``, with the nearest one suggested.

    A name with another number in it is another thing, and no correction of a typing error.
    """
    valid, numbers = list(choices), _NUMBER.findall(str(value))
    alike = [each for each in valid if not numbers or _NUMBER.findall(each) in ([], numbers)]
    nearest = difflib.get_close_matches(str(value), alike, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(valid)}")


def arguments(
    owner: str, target: Callable[..., object], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keyword arguments ``given`` for ``target``, with its defaults filled in."""
    parameters = inspect.signature(target).parameters.values()
    named = {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in given:
            choice(f"{owner} argument", key, named)
    complete = named | dict(given)
    for key, value in complete.items():
        if value is inspect.Parameter.empty:
            raise InputError(f"{owner} needs the argument {key!r}")
    return complete


def differences(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> list[str]:
    """How two nested mappings differ, as "key: old vs new" for each leaf."""
    found = []
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if isinstance(before, Mapping) and isinstance(after, Mapping):
            found += differences(before, after, f"{prefix}{key}.")
        elif before != after:
            found.append(f"{prefix}{key}: {before!r} vs {after!r}")
    return found
