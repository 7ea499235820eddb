"""What a format's reader reports about a file before any values are loaded."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from unfolded_vmbp.checks import InputError

MAX_BYTES = 2**31
"""The default limit on what is read, counted as complex128."""


class ChannelFileError(InputError):
    """A channel file that cannot be read, or not in one way only."""


@dataclass(frozen=True)
class Stored:
    """A numeric array in a file.

    Attributes:
        name: its name; a field of a struct or group is written ``outer.inner``.
        shape: as the program that wrote it shows it.
        load: reads the values in that shape.
    """

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    load: Callable[[], NDArray[Any]]

    def __str__(self) -> str:
        kind = "complex" if self.is_complex else "real"
        return f"{self.name} ({'×'.join(map(str, self.shape)) or 'scalar'}, {kind})"


def require_size(what: str, size: int, limit: int) -> None:
    """Refuse ``size`` bytes if that is over ``limit``."""
    if size > limit:
        raise ChannelFileError(
            f"{what} is too large: it needs {size:,} bytes, over the size limit of {limit:,}. "
            "Store a part of it, or raise max_bytes (channel.max_bytes)"
        )


def complex_bytes(shape: tuple[int, ...]) -> int:
    """The size of a complex128 array."""
    return 16 * math.prod(shape)
