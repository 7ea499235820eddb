"""A sweep's stored counts (``results.json``), the rows made of them, and the merging of shards."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from unfolded_vmbp import checks, storage
from unfolded_vmbp.channels import scenario, snr
from unfolded_vmbp.channels.drops import Drops
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.evaluation import versions
from unfolded_vmbp.evaluation.coding import Coding
from unfolded_vmbp.evaluation.plan import Point
from unfolded_vmbp.evaluation.rivals import RIVALS, Rival
from unfolded_vmbp.evaluation.sweep import Counts, Sweep
from unfolded_vmbp.evaluation.tally import Tally
from unfolded_vmbp.evaluation.versions import Versions

FORMAT_VERSION = 2
"""Fields may be added within a version if their default is zero, false or null: see ``_known``."""
FILE = "results.json"
Row = dict[str, Any]


@dataclass(frozen=True)
class Results:
    """Counts, with all that must be equal for more counts to be added to them.

    Attributes:
        column_power: the channel's E‖h_k‖², for Eb/N0. None if a version-1 file does not tell it.
        gmi: whether every tally holds the loss of its LLRs, and its time includes reading them.
        axis: "snr_db" or "ebno_db", in which the points are shown.
        coding: the code of a coded link.
        versions: those of the package and its libraries, for each run that has added counts.
        tuned: the labels whose settings tuning chose. They keep them when the sweep is resumed.
    """

    scenario: dict[str, Any]
    unit_norm: bool
    seed: int
    max_reuse: int
    shards: list[int]
    detectors: dict[str, dict[str, Any]]
    complete: bool
    counts: Counts
    column_power: float | None = None
    gmi: bool = False
    axis: str = "snr_db"
    coding: Coding | None = None
    versions: list[Versions] = field(default_factory=list)
    tuned: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, sweep: Sweep, earlier: "Results | None" = None) -> "Results":
        """The present state of ``sweep``. Detectors that only ``earlier`` has are kept."""
        identities = {
            contender.label: {
                key: value
                for key, value in contender.identity.items()
                if sweep.plan.soft or key != "soft"
            }
            for contender in sweep.contenders
        }
        parts = [sweep.plan.coding, sweep.scenario.channel, *(c.detector for c in sweep.contenders)]
        now = versions.current(any(isinstance(part, Coding | Drops | Rival) for part in parts))
        advanced = earlier is None or earlier.counts != sweep.counts
        return cls(
            sweep.scenario.description,
            sweep.scenario.channel.unit_norm,
            sweep.plan.seed,
            sweep.plan.max_reuse,
            [sweep.plan.shard],
            (earlier.detectors if earlier else {}) | identities,
            all(sweep.progress(*cell) == 1 for cell in sweep.cells()),
            dict(sweep.counts),
            sweep.scenario.channel.column_power,
            sweep.plan.gmi,
            sweep.plan.axis,
            sweep.plan.coding,
            versions.joined(earlier.versions if earlier else [], [now] * advanced),
            sorted(
                {
                    *(earlier.tuned if earlier else []),
                    *(c.label for c in sweep.contenders if c.tuned),
                }
            ),
        )

    @property
    def title(self) -> str:
        """A short name for tables and plots."""
        link = scenario.title(self.scenario)
        return f"{link}, {self.coding.title}" if self.coding else link

    @cached_property
    def constellation(self) -> Constellation:
        """What was sent."""
        return scenario.constellation_of(self.scenario)

    @property
    def bound(self) -> Constellation | None:
        """The constellation if its single-user bound applies, which is on unit-norm columns."""
        return self.constellation if self.unit_norm else None

    def superseded(self, now: "Results") -> dict[str, str]:
        """New labels for those detectors of which ``now`` has another revision."""
        return {
            label: f"{label} (revision {old.get('revision', 0)})"
            for label, old in self.detectors.items()
            if old.get("revision") != now.detectors.get(label, old).get("revision")
        }

    def relabelled(self, labels: Mapping[str, str]) -> "Results":
        """The same counts, with some detectors under other labels."""
        return replace(
            self,
            detectors={labels.get(label, label): each for label, each in self.detectors.items()},
            counts={(labels.get(label, label), p): n for (label, p), n in self.counts.items()},
        )

    def conflicts(self, other: "Results") -> list[str]:
        """Why the counts of ``other`` do not measure the same thing as these."""
        shared = self.detectors.keys() & other.detectors.keys()
        # Format 1 has no digest of a user's code.
        dated = {n for n in shared for r in (self, other) if "code" not in r.detectors[n]}
        mine, theirs = (
            scenario.identity(r.scenario)
            | {"seed": r.seed, "max_reuse": r.max_reuse, "gmi": r.gmi}
            | {"link": "coded" if r.coding else "uncoded"}
            | ({"code": vars(r.coding)} if r.coding and self.coding and other.coding else {})
            | {
                f"detector {n}": r.detectors[n] | ({"code": ""} if n in dated else {})
                for n in shared
            }
            for r in (self, other)
        )
        return checks.differences(mine, theirs)

    def rows(self, by_iteration: bool = False) -> list[Row]:
        """``full_rows`` without the BER's interval, which counts of format 1 can only bound."""
        return [
            {key: value for key, value in row.items() if key not in ("ber_low", "ber_high")}
            for row in self.full_rows(by_iteration)
        ]

    def full_rows(self, by_iteration: bool = False) -> list[Row]:
        """A row for each simulated detector and point, or for each of their iterations."""
        rank = {label: i for i, label in enumerate(self.detectors)}
        cells = sorted(self.counts, key=lambda cell: (rank[cell[0]], cell[1][1:], cell[1].snr_db))
        return [
            self._row(label, point, tally)
            | ({"iteration": i} if by_iteration else {})
            | self._link_columns(point)
            | self._gmi_columns(tally)
            | {"certified_share": self._certified_share(label, tally)}
            | self._code_columns(label, tally)
            | dict(zip(("ber_low", "ber_high"), tally.bit_interval(self._bits(tally)), strict=True))
            for label, point in cells
            if point.by_iteration == by_iteration
            for i, tally in enumerate(self.counts[label, point])
        ]

    def _bits(self, tally: Tally) -> int:
        if self.coding:
            return tally.codewords * self.coding.information
        return tally.symbols * self.constellation.bits

    def _row(self, label: str, point: Point, tally: Tally) -> Row:
        low, high = tally.interval()
        cascade = self.detectors[label]["detector"] == "cascade" or tally.forwarded
        return {
            "detector": label,
            "snr_db": point.snr_db,
            "symbols": tally.symbols,
            "symbol_errors": tally.symbol_errors,
            "ser": tally.ser,
            "ser_low": low,
            "ser_high": high,
            "ber": tally.bit_errors / self._bits(tally),
            "seconds": round(tally.seconds, 6),
            "bit_errors": tally.bit_errors,
            "vectors": tally.vectors,
            "block_length": point.block_length,
            "csi_error_var": point.csi_error_var,
            "channel_nmse": tally.channel_error / tally.channel_energy
            if tally.channel_energy
            else None,
            "forwarded_share": tally.forwarded / tally.vectors if cascade else None,
            "diverged_vectors": tally.diverged,
        }

    def _link_columns(self, point: Point) -> Row:
        sent, power = self.constellation, self.column_power
        rate = self.coding.rate if self.coding else 1
        return {
            "antennas": self.scenario["antennas"],
            "users": self.scenario["users"],
            "constellation": sent.name,
            "ebno_db": None if power is None else snr.ebno_of(point.snr_db, sent, power, rate),
        }

    def _code_columns(self, label: str, tally: Tally) -> Row:
        names = ["codewords", "codeword_errors", "bler", "bler_low", "bler_high"]
        names += ["code_length", "code_rate", "turbo_passes"]
        if (code := self.coding) is None:
            return dict.fromkeys(names)
        sent, wrong = tally.codewords, tally.codeword_errors
        values = (sent, wrong, wrong / sent, *tally.codeword_interval())
        rival = RIVALS.get(self.detectors[label]["detector"])
        passes = code.turbo_passes if rival is None or rival.takes_prior else 0
        return dict(zip(names, (*values, code.length, code.rate, passes), strict=True))

    def _certified_share(self, label: str, tally: Tally) -> float | None:
        certifies = self.detectors[label]["detector"] == "sphere" or tally.certified
        return tally.certified / tally.vectors if certifies else None

    def _gmi_columns(self, tally: Tally) -> Row:
        names, bits = ("gmi", "gmi_low", "gmi_high"), self.constellation.bits
        if not self.gmi:
            return dict.fromkeys(names)
        return dict(zip(names, (tally.gmi(bits), *tally.gmi_interval(bits)), strict=True))

    def save(self, folder: Path) -> None:
        """Write ``results.json`` atomically."""
        cells = [
            {"detector": label, **point._asdict(), "tallies": list(map(vars, tallies))}
            for (label, point), tallies in self.counts.items()
        ]
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        own["coding"] = self.coding and vars(self.coding)
        content = {"format_version": FORMAT_VERSION, **own, "counts": cells}
        storage.write_text(folder / FILE, json.dumps(content) + "\n")

    @classmethod
    def read(cls, folder: Path | str) -> "Results":
        """Open the results in a sweep's output folder."""
        path = Path(folder) / FILE
        if not path.is_file():
            raise InputError(f"{folder} is not the output folder of a sweep: it has no {FILE}")
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            version = content.pop("format_version")
            if version <= FORMAT_VERSION:
                if version == 1:
                    content["column_power"] = _version_1_column_power(content["scenario"])
                    content["versions"] = [versions.UNRECORDED]
                if content.get("coding"):
                    content["coding"] = Coding(
                        **_known(content["coding"], Coding.__dataclass_fields__)
                    )
                content["counts"] = dict(map(_cell, content["counts"]))
                return cls(**_known(content, cls.__dataclass_fields__))
        except _NewerFieldError as error:
            raise InputError(
                f"{path} holds {error}, which this release does not read. Upgrade unfolded-vmbp"
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is corrupt or not a sweep's results: {error!r}") from error
        raise InputError(
            f"{path} has results format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade unfolded-vmbp"
        )


class _NewerFieldError(Exception):
    """A stored field that a later release added and made use of."""


def _known(stored: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The ``stored`` fields among ``names``. Any other must be unused, or counts would be lost."""
    known = {name: stored[name] for name in names if name in stored}
    if used := [name for name, value in stored.items() if value and name not in known]:
        raise _NewerFieldError(", ".join(used))
    return known


def _cell(stored: dict[str, Any]) -> tuple[tuple[str, Point], tuple[Tally, ...]]:
    label, tallies = stored.pop("detector"), stored.pop("tallies")
    point = Point(**_known(stored, Point._fields))
    return (label, point), tuple(Tally(**_known(t, Tally.__dataclass_fields__)) for t in tallies)


def _version_1_column_power(description: Mapping[str, Any]) -> float | None:
    """Its only channels of another power than one are raw Rayleigh and raw files."""
    channel = description["channel"]
    if channel.get("normalize") != "none":
        return 1.0
    return float(description["antennas"]) if channel["kind"] == "rayleigh" else None


def merge(folders: Sequence[Path]) -> Results:
    """Add up finished shards of one sweep. Mismatched and repeated shards are refused."""
    parts = [Results.read(folder) for folder in folders]
    first, owner = parts[0], dict[int, Path]()
    for folder, part in zip(folders, parts, strict=True):
        conflicts = first.conflicts(part)
        if part.counts.keys() != first.counts.keys():
            conflicts.append("they have different detectors or points")
        if not part.complete:
            raise InputError(
                f"{folder} is unfinished. Run it again with resume=true, or leave it out"
            )
        if conflicts:
            raise InputError(f"{folders[0]} and {folder} do not match: {'; '.join(conflicts)}")
        for shard in part.shards:
            if shard in owner:
                raise InputError(
                    f"Shard {shard} is repeated: {owner[shard]} and {folder} hold the same draws"
                )
            owner[shard] = folder
    counts = {
        cell: tuple(
            sum(same, Tally()) for same in zip(*(p.counts[cell] for p in parts), strict=True)
        )
        for cell in first.counts
    }
    power = next((part.column_power for part in parts if part.column_power), None)
    used = versions.joined(*(part.versions for part in parts))
    return replace(first, shards=sorted(owner), counts=counts, column_power=power, versions=used)
