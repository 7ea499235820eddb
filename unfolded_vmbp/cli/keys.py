"""Config keys that a saved or hand-made config may lack."""

from collections.abc import Mapping
from typing import Any

from unfolded_vmbp.channels.scenario import constellation_of

OPTIONAL: dict[str, Any] = {"constellation": None}
"""Each with the value under which a config means what it does without the key."""


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """``config`` with every key, and with the ``order`` that will run."""
    absent = {key: value for key, value in OPTIONAL.items() if key not in config}
    return {**config, **absent, "order": constellation_of(config).order}
