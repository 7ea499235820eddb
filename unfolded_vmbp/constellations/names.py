"""Constellations by name, by PSK order, from points, or from what a config or a file keeps."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from numbers import Number, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded_vmbp import checks, psk
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations.apsk import apsk
from unfolded_vmbp.constellations.base import Constellation
from unfolded_vmbp.constellations.custom import custom, is_number
from unfolded_vmbp.constellations.per_user import PerUser
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.constellations.qam import SquareQAM

ConstellationLike = (
    Constellation | str | int | Mapping[str, Any] | Sequence[Any] | Tensor | ArrayLike
)
"""Whatever ``constellation`` takes."""

DEFAULT_ORDER = 8
_PSK = {"bpsk": 2} | {f"{2**bits}psk": 2**bits for bits in range(1, psk.MAX_ORDER.bit_length())}
_QAM = {"qpsk": 4} | {f"{4**bits}qam": 4**bits for bits in range(1, 6)}
_APSK = {"16apsk": 16, "32apsk": 32}
_NAMES = [*_QAM, *_PSK, *_APSK]
_psk, _qam = cache(PSK), cache(SquareQAM)


def constellation(
    points: ConstellationLike, labels: Tensor | ArrayLike | None = None, *, ratios: object = None
) -> Constellation:
    """A constellation by name, of your own points, or one for each user.

    Args:
        points: a name such as "16qam", "qpsk", "8psk" or "32apsk"; or M complex points, which are
            used as given. A whole number is a PSK order, and a mapping holds these arguments, with
            ``name`` for a name. A list of names, constellations or such mappings gives each user
            its own.
        labels: for your own points, ``[M, bits]`` of 0 and 1 or M numbers. By default a point's
            index is its label.
        ratios: for APSK, each outer ring's radius over the inner one's.

    >>> constellation("16qam").labels[6].tolist()
    [0, 1, 1, 0]
    >>> constellation([-1, 1]).points.tolist()
    [(-1+0j), (1+0j)]
    >>> constellation(["qpsk", "64qam", "qpsk"]).title
    '2 × QPSK + 64-QAM'
    """
    if isinstance(points, Mapping) and labels is None and ratios is None:
        return _from_mapping(points)
    name = _spelled(points) if isinstance(points, str) else None
    if name is not None and name not in _NAMES:
        raise _unknown(points, name)
    if entries := _users_entries(points):
        if labels is not None or ratios is not None:
            raise InputError(
                "labels and ratios go with a single constellation. In a list, give that user "
                "uv.constellation(...) or a mapping with them"
            )
        return PerUser([_of_user(entry) for entry in entries])
    if ratios is not None and name not in _APSK:
        raise InputError("ratios are the ring ratios of 16apsk and 32apsk, and of nothing else")
    if not isinstance(points, Constellation | str | Real):
        return custom(points, labels)
    if labels is not None:
        raise InputError(f"labels go with your own points; {points!r} has its labels")
    if isinstance(points, Constellation):
        return points
    if name in _APSK:
        return apsk(_APSK[name], ratios)
    if name in _QAM:
        return _qam(_QAM[name])
    return _psk(psk.check_order(points) if name is None else _PSK[name])


def chosen(order: object, described: ConstellationLike | None) -> Constellation:
    """The constellation that the arguments ``order`` and ``constellation`` mean together."""
    if described is None:
        return _psk(psk.check_order(DEFAULT_ORDER if order is None else order))
    found = constellation(described)
    if order is not None and order != found.order:
        raise InputError(
            f"order={order!r} and constellation={found.name}, which has {found.order} points, "
            "disagree. Give only one of them"
        )
    return found


def _spelled(name: str) -> str:
    return name.lower().replace("-", "")


def _unknown(given: object, name: str) -> InputError:
    """A family that we have is answered with its sizes, and anything else with the nearest name."""
    match = re.fullmatch(r"(\d+)(qam|psk|apsk)", name)
    if match is None:
        return checks.unknown("constellation", given, _NAMES)
    sizes = sorted({*{"qam": _QAM, "psk": _PSK, "apsk": _APSK}[match[2]].values()})
    return InputError(
        f"Unknown constellation {given!r}. {match[2].upper()} comes with "
        f"{', '.join(map(str, sizes[:-1]))} or {sizes[-1]} points"
    )


def _users_entries(given: object) -> list[Any]:
    """The entries of a list that has a constellation for each user; none for a list of points."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "UO":
        given = given.tolist()
    if isinstance(given, str) or not isinstance(given, Sequence):
        return []
    entries = list(given)
    words = [entry for entry in entries if isinstance(entry, str) and not is_number(entry)]
    named = len(words) == len(entries) or any(_spelled(word) in _NAMES for word in words)
    return entries if named or any(isinstance(e, Constellation | Mapping) for e in entries) else []


def _of_user(entry: Any) -> Constellation:
    if isinstance(entry, Number):
        raise InputError(
            f"A list of constellations holds names, such as 8psk, or constellations; got {entry!r}"
        )
    return constellation(entry)


def _from_mapping(mapping: Mapping[str, Any]) -> Constellation:
    keys = ("name", "points", "labels", "ratios")
    given = {checks.choice("constellation key", key, keys): value for key, value in mapping.items()}
    sources = [given[key] for key in keys[:2] if given.get(key) is not None]
    if len(sources) != 1:
        raise InputError(f"constellation needs either a name or points, got {dict(mapping)!r}")
    return constellation(sources[0], given.get("labels"), ratios=given.get("ratios"))
