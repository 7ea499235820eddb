"""A key that is set either changes the draws, or is reported."""

import numpy as np
import pytest

from tests.channels.test_slots import drawn
from unfolded_vmbp.channels.scenario import CHANNELS

POWERS = {"path_loss": True, "normalize": "none"}
HIGH_BAND = {"carrier_frequency": 28e9}
URBAN = [
    ({}, {"wall_loss": "high"}, False),
    (POWERS, {"wall_loss": "high"}, False),
    (HIGH_BAND, {"wall_loss": "high"}, False),
    (POWERS | HIGH_BAND | {"indoor_share": 0}, {"wall_loss": "high"}, False),
    (POWERS | {"carrier_frequency": 6e9}, {"wall_loss": "high"}, True),
    ({}, {"path_loss": True}, False),
    ({"normalize": "none"}, {"path_loss": True}, True),
]


def drop(kind, **keys):
    return CHANNELS[kind](antennas=4, users=2, drops=8, cache=False, **keys).pool("train")


def slot(kind, **keys):
    return drawn(kind, **keys).response().numpy()


@pytest.mark.parametrize(
    ("draw", "kind", "others", "key", "matters"),
    [
        *((drop, "uma", *case) for case in URBAN),
        *((slot, "umi", *case) for case in URBAN),
        (drop, "cdl", {}, HIGH_BAND, False),
        (slot, "tdl", {}, {"inr_db": 10}, False),
        (slot, "tdl", {"model": "B100"}, {"delay_spread": 1e-6}, False),
        (slot, "tdl", {"model": ["B100", "A"]}, {"delay_spread": 1e-6}, True),
    ],
)
def test_a_key_without_effect_is_reported(draw, kind, others, key, matters, caplog):
    before = draw(kind, **others)
    assert not caplog.text
    change = np.linalg.norm(draw(kind, **others | key) - before) / np.linalg.norm(before)
    assert (change > 1e-5) == matters
    assert (f"channel.{next(iter(key))} has no effect" in caplog.text) != matters
