"""The uplink of 3GPP TR 38.901, from Sionna: single-antenna users and one base-station panel."""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfolded_vmbp import checks, extras, global_state
from unfolded_vmbp.channels.base import Complex, warn_ignored
from unfolded_vmbp.channels.models.drops import Drops
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.extras import ON_CPU


class Standard(Drops):
    """What the models share. ``configs/channel/tr38901/common.yaml`` explains the arguments."""

    kind: ClassVar[str]
    uses_sionna = True

    def __init__(
        self,
        antennas: int,
        users: int,
        carrier_frequency: float = 3.5e9,
        bandwidth: float = 20e6,
        subcarriers: int = 12,
        rows: int | None = None,
        polarization: str = "dual",
        pattern: str = "38.901",
        spacing: float | Sequence[float] = 0.5,
        normalize: str = "unit",
        drops: int | Sequence[int] = (400, 96, 400),
        seed: int = 0,
        cache: str | bool = True,
    ) -> None:
        super().__init__(antennas, users, drops, subcarriers, normalize, seed, cache)
        self.carrier = checks.number("channel.carrier_frequency", carrier_frequency, 0.5e9, 100e9)
        self.bandwidth = checks.number("channel.bandwidth", bandwidth, 0, 0.1 * self.carrier)
        self.panel = panel_of(self.antennas, rows, polarization, pattern, spacing)
        self.options: dict[str, Any] = {}
        extras.require_sionna(f"channel={self.kind}")

    @classmethod
    def _checked(cls, common: dict[str, Any]) -> dict[str, Any]:
        known = {**inspect.signature(Standard).parameters, **inspect.signature(cls).parameters}
        for key in common:
            checks.choice("channel argument", key, [name for name in known if name != "common"])
        return common

    @property
    def recipe(self) -> dict[str, Any]:
        import sionna

        link = [self.kind, self.carrier, self.bandwidth, sionna.__version__, torch.__version__]
        return {"link": link, **self.panel, **self.options}

    def paths(self, count: int, arrays: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """Gains ``[count, 1, N, K, 1, paths, 1]`` and delays ``[count, 1, K, paths]``."""
        raise NotImplementedError

    def make(self, count: int, seed: int) -> Complex:
        from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
        from sionna.phy.channel.tr38901 import Antenna, AntennaArray

        with seeded(seed), torch.no_grad():
            arrays = {
                "ut_array": Antenna("single", "V", "omni", self.carrier, **ON_CPU),
                "bs_array": AntennaArray(**self.panel, carrier_frequency=self.carrier, **ON_CPU),
            }
            step = self.bandwidth / self.subcarriers
            frequencies = subcarrier_frequencies(self.subcarriers, step, **ON_CPU)
            h = cir_to_ofdm_channel(frequencies, *self.paths(count, arrays))
        return h[:, 0, :, :, 0, 0].permute(0, 3, 1, 2).contiguous().numpy()


class UMa(Standard):
    """Urban macro-cell: users dropped at random in one sector."""

    kind = "uma"

    def __init__(
        self,
        los: bool | None = None,
        indoor_share: float = 0.8,
        wall_loss: str = "low",
        path_loss: bool = False,
        **common: Any,
    ) -> None:
        super().__init__(**self._checked(common))
        self.options = urban_options(
            los, indoor_share, wall_loss, path_loss, self.carrier, self.normalize
        )

    def paths(self, count: int, arrays: dict[str, Any]) -> tuple[Tensor, Tensor]:
        from sionna.phy.channel import gen_single_sector_topology, tr38901

        options = self.options
        model = {"uma": tr38901.UMa, "umi": tr38901.UMi}[self.kind](
            self.carrier,
            options["wall_loss"],
            direction="uplink",
            enable_pathloss=options["path_loss"],
            enable_shadow_fading=options["path_loss"],
            **arrays,
            **ON_CPU,
        )
        places = gen_single_sector_topology(
            count, self.users, self.kind, indoor_probability=options["indoor_share"], **ON_CPU
        )
        model.set_topology(*places, los=options["los"])
        return model(1, 1.0)


class UMi(UMa):
    """Urban micro-cell, street canyon."""

    kind = "umi"


class CDL(Standard):
    """A clustered delay line for each user, seen from an azimuth of its own within ``angles``.

    The standard's models are single links with fixed angles. Without the rotation, all users would
    share them.
    """

    kind = "cdl"

    def __init__(
        self,
        model: str = "C",
        delay_spread: float = 300e-9,
        angles: Sequence[float] = (-60, 60),
        **common: Any,
    ) -> None:
        super().__init__(**self._checked(common))
        self.options = {
            "model": checks.choice("channel.model", model, "ABCDE"),
            "delay_spread": checks.number("channel.delay_spread", delay_spread, 0, 1e-4),
            "angles": checks.span("channel.angles", angles),
        }
        if self.carrier != 3.5e9:
            warn_ignored("carrier_frequency", "on cdl users at rest: spacing is in wavelengths")

    def paths(self, count: int, arrays: dict[str, Any]) -> tuple[Tensor, Tensor]:
        from sionna.phy.channel import tr38901

        links, options = count * self.users, self.options
        bearing = torch.zeros(links, 3, dtype=torch.float32)
        bearing[:, 0].uniform_(*(math.radians(-angle) for angle in options["angles"][::-1]))
        gains, delays = tr38901.CDL(
            options["model"],
            options["delay_spread"],
            self.carrier,
            direction="uplink",
            bs_orientation=bearing,
            **arrays,
            **ON_CPU,
        )(links, 1, 1.0)
        by_user = gains[:, :, :, 0].unflatten(0, (count, self.users)).movedim(1, 3)
        return by_user, delays.reshape(count, 1, self.users, -1)


def urban_options(
    los: bool | None,
    indoor_share: float,
    wall_loss: str,
    path_loss: bool,
    carrier: float,
    normalize: str,
) -> dict[str, Any]:
    """The checked keys of UMa and UMi, with a warning for any that the others make void."""
    options = {
        "los": None if los is None else checks.flag("channel.los", los),
        "indoor_share": checks.number("channel.indoor_share", indoor_share, 0, 1),
        "wall_loss": checks.choice("channel.wall_loss", wall_loss, ("low", "high")),
        "path_loss": checks.flag("channel.path_loss", path_loss),
    }
    levelled = normalize in ("unit", "user")
    if path_loss and levelled:
        warn_ignored("path_loss", f"with channel.normalize={normalize}, which evens the powers")
    if wall_loss == "high":
        if carrier < 6e9:
            warn_ignored("wall_loss", "below 6 GHz, where a wall takes 20 dB (TR 38.901, 7.4.3.1)")
        elif indoor_share == 0:
            warn_ignored("wall_loss", "with channel.indoor_share=0")
        elif levelled or not path_loss:
            warn_ignored("wall_loss", "unless channel.path_loss=true and normalize keeps powers")
    return options


def panel_of(
    antennas: int,
    rows: int | None,
    polarization: str,
    pattern: str,
    spacing: float | Sequence[float],
) -> dict[str, Any]:
    """The arguments of Sionna's ``AntennaArray`` for the base station, from the checked keys."""
    dual = checks.choice("channel.polarization", polarization, ("single", "dual")) == "dual"
    spacings = [checks.number("channel.spacing", d, 1e-3) for d in checks.as_list(spacing)]
    if len(spacings) not in (1, 2):
        raise InputError(f"channel.spacing must be a number or [down, across], got {spacing}")
    rows, columns = _panel(antennas, rows, 1 + dual)
    return {
        "num_rows": rows,
        "num_cols": columns,
        "polarization": polarization,
        "polarization_type": "cross" if dual else "V",
        "antenna_pattern": checks.choice("channel.pattern", str(pattern), ("38.901", "omni")),
        "vertical_spacing": spacings[0],
        "horizontal_spacing": spacings[-1],
    }


def _panel(antennas: int, rows: int | None, polarizations: int) -> tuple[int, int]:
    """Rows and columns. By default, the panel is as square as can be, and wider than high."""
    places, odd = divmod(antennas, polarizations)
    if odd:
        raise InputError(
            f"A dual-polarised panel has an even number of antennas, got {antennas}. Set "
            "channel.polarization=single"
        )
    if rows is None:
        rows = max(n for n in range(1, math.isqrt(places) + 1) if places % n == 0)
    if places % checks.integer("channel.rows", rows):
        raise InputError(
            f"channel.rows={rows} does not divide the panel's {places} places ({antennas} "
            f"antennas, {polarizations} a place)"
        )
    return int(rows), places // int(rows)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the two generators that Sionna's channels use, and leave them as they were."""
    from sionna.phy import config

    with global_state.own_generator():
        own = config.torch_rng("cpu")
        before = own.get_state()
        try:
            own.manual_seed(seed)
            torch.default_generator.manual_seed(seed + 2**29 + 2**28)
            yield
        finally:
            own.set_state(before)
