"""The two ways to state the noise level: SNR = 1/σ², and Eb/N0."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from unfolded_vmbp import checks
from unfolded_vmbp.channels.scenario import Scenario, listed
from unfolded_vmbp.constellations import Constellation

LOWEST_DB, HIGHEST_DB = -120, 200


def bit_energy_db(constellation: Constellation, column_power: float, rate: float = 1) -> float:
    """Eb = E|x|²·E‖h_k‖²/(bits·code rate), what all antennas receive of an information bit.

    N0 is σ², so this is ``ebno_db - snr_db``. For a list, it is all users' energy over their bits.
    """
    each = listed(constellation)
    energy, bits = fmean(own.energy for own in each), fmean(own.bits for own in each)
    return 10 * math.log10(energy * column_power / (bits * rate))


def axis_of(config: Mapping[str, Any]) -> str:
    """The key in which a config states its noise levels. ``ebno_db`` stands in for ``snr_db``."""
    return "snr_db" if config.get("ebno_db") is None else "ebno_db"


def snrs_of(
    config: Mapping[str, Any], scenario: Scenario | None = None, rate: float = 1
) -> list[object]:
    """A config's noise levels as values of ``snr_db``. ``scenario`` saves building it again."""
    if axis_of(config) == "snr_db":
        return checks.as_list(config["snr_db"])
    scenario = scenario or Scenario.from_config(config)
    offset = bit_energy_db(scenario.constellation, scenario.channel.column_power, rate)
    levels = [
        checks.number("ebno_db", level, LOWEST_DB + offset, HIGHEST_DB + offset)
        for level in checks.as_list(config["ebno_db"])
    ]
    if not levels:
        raise checks.InputError("ebno_db needs at least one value")
    # Stored counts are found by their SNR, which must not depend on rounding in a logarithm.
    return [round(level - offset, 10) for level in levels]


def ebno_of(
    snr_db: float, constellation: Constellation, column_power: float, rate: float = 1
) -> float:
    """Eb/N0 in dB, rounded so that a value given as ``ebno_db`` comes back as it was typed."""
    return round(snr_db + bit_energy_db(constellation, column_power, rate), 8) + 0.0  # never -0.0
