"""What the names of columns, fields and variables say about the two parts of a complex number."""

import re
from collections.abc import Sequence

from unfolded_vmbp.channels.readers.stored import ChannelFileError

_CARTESIAN = (
    (r"h?re(al)?(part)?", r"h?im(ag|aginary)?(part)?"),
    (r"h?i|inphase", r"h?q|quad(rature)?"),
    (r"h?r", r"h?i"),
)
_MAGNITUDE = r"h?(mag(n|nitude)?|abs|amp(l|litude?)?)s?|mod(ulus)?"
_LEVEL = rf"{_MAGNITUDE}|gain|power|pwr|level|rssi|norm|env(elope)?|db|rho|r|a"
_PHASE = r"h?(ph(a|i|s|ase)?|ang(le)?|arg(ument)?)s?|fase|deg(ree)?s?|rad(ian)?s?|theta"


def words(name: str) -> list[str]:
    """The words of a name, in lower case.

    >>> words("H12_realPart [dB]"), words("|h|")
    (['h', 'real', 'part', 'db'], ['abs'])
    """
    name = re.sub(r"\|[^|]+\|", " abs ", name).replace("∠", " arg ").replace("dB", " db ")
    name = re.sub(r"^\s*<(?=\w+\s*$)", " arg ", name).replace("°", " deg ")
    name = re.sub(r"(?i)(?<![a-z])in[- _]?phase", "inphase", name)
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _says(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def cartesian(names: Sequence[str]) -> list[int | None] | None:
    """0 for each real part's name and 1 for each imaginary one's, if there are as many of both.

    >>> cartesian(["time", "Q", "I"]), cartesian(["u1", "u2"])
    ([None, 1, 0], None)
    """
    for real, imag in _CARTESIAN:
        parts = [0 if _says(name, real) else 1 if _says(name, imag) else None for name in names]
        named = [name for name, part in zip(names, parts, strict=True) if part is not None]
        if parts.count(0) == parts.count(1) > 0 and not _plainly_polar(named):
            return parts
    return None


def _plainly_polar(names: Sequence[str]) -> bool:
    return all(any(_says(name, kind) for name in names) for kind in (_MAGNITUDE, "phases?"))


def polar(names: Sequence[str]) -> bool:
    """Whether the names speak of a magnitude and a phase."""
    return all(any(_says(name, kind) for name in names) for kind in (_LEVEL, _PHASE))


def telling(lines: Sequence[str]) -> list[str]:
    """The words of titles and comments that may name what the numbers are.

    A line that is mostly such words gives them all; a sentence gives only the unambiguous ones.
    After a line that names real and imaginary parts, only later lines of the first kind count.

    >>> telling(["Gain (dB) Angle", "the phase of a path with unit gain"])
    ['gain', 'db', 'angle', 'phase']
    """
    last = max((i for i, line in enumerate(lines) if _says(line, "real|imag(inary)?")), default=-1)
    found = []
    for line in map(words, lines[last + 1 :]):
        named = [word for word in line if re.fullmatch(f"{_LEVEL}|{_PHASE}", word)]
        terse = 2 * len(named) > len(line)
        plain = [word for word in named if re.fullmatch(f"{_MAGNITUDE}|phases?", word)]
        found += named if terse else plain if last < 0 else []
    return found


def refuse_polar(what: str, names: Sequence[str], columns: bool = False) -> None:
    """Refuse a magnitude and a phase, whose units no file states in a way to rely on.

    Among ``columns``, a phase after the first is enough: a magnitude goes by too many names.
    """
    phase = columns and any(_says(name, r"h?phases?(angle|deg|rad)?") for name in names[1:])
    if (phase or polar(names)) and not cartesian(names):
        raise ChannelFileError(
            f"{what} name a magnitude and a phase, which are not a real and an imaginary part. "
            "Save magnitude·exp(j·phase), from a linear magnitude and a phase in radians"
        )
