"""Resuming runs of 0.1.0 on a channel file that now needs more keys to be read.

Version 0.1.0 took a file's only complex array, whatever its cells and real arrays held, and read
across a text file's blank lines. A resumed run reads its file as it first did; the stored hash
confirms that the values are the same.
"""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from unfolded_vmbp.channels.readers import choice, formats, reading, text
from unfolded_vmbp.channels.readers.stored import MAX_BYTES

_log = logging.getLogger(__name__)
_SAVED = ("config.yaml", "last.ckpt", "results.json", "shard-*/config.yaml")


def as_begun(channel: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, Any]:
    """A file's ``channel`` keys, completed so that a stored run reads the file as it did."""
    folder = Path(str(config.get("output_dir"))).expanduser()
    resumed = config.get("resume") is True and any(any(folder.glob(name)) for name in _SAVED)
    inherited = config.get("checkpoint") and "select" not in channel  # no later run lacks the key
    if (resumed or inherited) and all(channel.get(k) is None for k in ("dtype", "shape", "select")):
        for file in reading.expand(channel["path"]):
            if unsaid := _unsaid(file, channel):
                ((key, value),) = unsaid.items()
                _log.warning("Reading %s with %s=%s, as the stored run did", file, key, value)
                return {**channel, **unsaid}
    return dict(channel)


def _unsaid(file: Path, channel: Mapping[str, Any]) -> dict[str, Any]:
    limit = channel.get("max_bytes", MAX_BYTES)
    request = reading.request_of(None, None, channel.get("axes"), limit, None, None, None)
    with reading.explained(file), ExitStack() as stack:
        lister = formats.lister(file)
        if lister is not text.list_text and channel.get("variable") is not None:
            return {}
        try:
            name = choice.plain_choice(lister(file, stack, request))
        except text.GapError as gap:
            return {"shape": gap.shape}
    return {"variable": name} if name else {}
