"""The versions of the package and its libraries that produced a sweep's counts."""

import sys
from collections.abc import Iterable

import numpy as np
import torch

from unfolded_vmbp import __version__

Versions = dict[str, str]
UNRECORDED: Versions = {"unfolded_vmbp": "0.1.0"}
"""Results of format 1 record none, and only that release wrote them."""


def current(with_sionna: bool) -> Versions:
    """The versions of this package, NumPy, PyTorch and, if it is used, Sionna."""
    found = {"unfolded_vmbp": __version__, "numpy": np.__version__, "torch": str(torch.__version__)}
    return found | ({"sionna": sys.modules["sionna"].__version__} if with_sionna else {})


def joined(*lists: Iterable[Versions]) -> list[Versions]:
    """The sets of versions in all the lists, without duplicates."""
    return list({tuple(each.items()): each for some in lists for each in some}.values())


def differences(versions: Iterable[Versions]) -> list[str]:
    """Each package of which several versions took part, as "numpy 2.3.0 and 2.4.6"."""
    seen: dict[str, dict[str, None]] = {}
    for each in versions:
        for name, version in each.items():
            seen.setdefault(name, {})[version] = None
    return [f"{name} {' and '.join(found)}" for name, found in seen.items() if len(found) > 1]
