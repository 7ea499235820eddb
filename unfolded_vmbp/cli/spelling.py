"""From arguments as users type them to the grammar of Hydra's overrides."""

import os
import re
from collections.abc import Sequence
from itertools import islice

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import OverrideParseException

from unfolded_vmbp import checks, limits
from unfolded_vmbp.evaluation.plan import LISTS

_PATHS = ("output_dir", "checkpoint", "init_from", "detectors", "channel.path", "channel.cache")
_TEXTS = ("channel.variable", "channel.imag_variable", "channel.select")
_CLOSERS = {"[": "]", "{": "}", "(": ")", "'": "'", '"': '"'}
_WORD = re.compile(r"[\w.+-]+", re.ASCII)
_HYDRAS = re.compile(r"(choice|range|shuffle|sort|str|tag)\(.*\)|.*\\[][(){}:=, ].*")
"""A sweep function, or an escape."""


def as_meant(arguments: Sequence[str]) -> list[str]:
    """Quote paths, and in a single run make a list of a range.

    >>> as_meant(["output_dir=runs/lr=1 [a]", "snr_db=range(0,6,2)", "seed=1"])
    ["output_dir='runs/lr=1 [a]'", 'snr_db=[0,2,4]', 'seed=1']
    """
    jobs = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))

    def meant(argument: str) -> str:
        key, _, value = argument.partition("=")
        name = key.lstrip("+")
        if not value or value in ("null", "true", "false") or _is_quoted(value):
            return argument
        hydras = _HYDRAS.fullmatch(value) and not os.path.exists(value) and _parses(value)
        if hydras and name not in LISTS:
            return argument
        if name in _TEXTS and (name == "channel.select" or not jobs):
            return f"{key}={_quoted(value)}"
        if name in _PATHS + _TEXTS:
            lists = name in ("checkpoint", "detectors")
            several = (jobs or lists) and not os.path.exists(value)
            values = _items(value) if several else [value]
            return f"{key}={','.join(_entry(v) if lists else _quoted(v) for v in values)}"
        if name in LISTS and re.fullmatch(r"\[?range\(.*\)\]?", value):
            values = _range(key, value.strip("[]"))
            return argument if jobs else f"{key}=[{','.join(values)}]"
        return argument

    return [meant(argument) for argument in arguments]


def _range(key: str, value: str) -> list[str]:
    parsed = OverridesParser.create().parse_override(f"{key}={value}")
    values = [f"{number:.12g}" for number in islice(parsed.sweep_iterator(), limits.POINTS + 1)]
    if len(values) > limits.POINTS:
        raise checks.InputError(f"Too many values in {key}={value}: the limit is {limits.POINTS:,}")
    return values


def _entry(value: str) -> str:
    """A detector's name or path, a dict with one, or a list of those."""
    value = value if os.path.exists(value) else value.strip()
    if _is_quoted(value) or (_WORD.fullmatch(value) and not os.path.exists(value)):
        return value
    ends = value[:1] + value[-1:]
    if ends not in ("[]", "{}") or os.path.exists(value):
        return _quoted(value)
    items = _items(value[1:-1]) if value[1:-1].strip() else []
    return ends[0] + ",".join(map(_entry if ends == "[]" else _field, items)) + ends[1]


def _field(item: str) -> str:
    key, _, value = (part.strip() for part in item.partition(":"))
    text = key in ("name", "label", "search") and value != "null" and not _is_quoted(value)
    return f"{key}:{_quoted(value)}" if text else item


def _items(text: str) -> list[str]:
    """Cut at the commas that are within no brackets or quotes."""
    items, waiting = [""], list[str]()
    for character in text:
        if character == "," and not waiting:
            items.append("")
            continue
        if waiting and character == waiting[-1]:
            waiting.pop()
        elif character in _CLOSERS and not (waiting and waiting[-1] in "'\""):
            apostrophe = character in "'\"" and items[-1].rstrip()[-1:] not in "[{:,"
            waiting += [] if apostrophe else [_CLOSERS[character]]
        items[-1] += character
    return items


def _is_quoted(value: str) -> bool:
    return value[:1] in ("'", '"') and _parses(value)


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except OverrideParseException:
        return False
    return True


def _quoted(text: str) -> str:
    return text if _is_quoted(text) else QuotedString(text, Quote.single).with_quotes()
