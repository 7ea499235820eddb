"""A sweep's stored counts (``results.json``), the rows made of them, and the merging of shards."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from unfolded_vmbp import checks, storage
from unfolded_vmbp.channels import scenario, snr
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Constellation, PerUser
from unfolded_vmbp.detectors.baselines.sionna import SIONNA_BASELINES
from unfolded_vmbp.evaluation import versions
from unfolded_vmbp.evaluation.sweep import Counts, Sweep
from unfolded_vmbp.evaluation.versions import Versions
from unfolded_vmbp.lazy import cached_property
from unfolded_vmbp.links import kinds
from unfolded_vmbp.links.base import Link, Point, Row
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.links.uncoded import UncodedLink
from unfolded_vmbp.storage import known_fields

FORMAT_VERSION = 2
"""Fields may be added within a version if their default is zero, false or null."""
FILE = "results.json"
COLUMNS = (
    *("detector", "snr_db", "symbols", "symbol_errors", "ser", "ser_low", "ser_high", "ber"),
    *("seconds", "bit_errors", "vectors", "block_length", "csi_error_var", "channel_nmse"),
    *("forwarded_share", "diverged_vectors", "iteration", "antennas", "users", "constellation"),
    *("ebno_db", "gmi", "gmi_low", "gmi_high", "certified_share", "codewords", "codeword_errors"),
    *("bler", "bler_low", "bler_high", "code_length", "code_rate", "turbo_passes"),
    *("ber_low", "ber_high", "distortion_var"),
)
"""Every row has these, in this order, and then any others that its link names."""


class UserGroup(NamedTuple):
    """The users of one constellation, in a sweep where they differ.

    Attributes:
        name: the constellation's, with a number if another group's has the same.
        users: their number. On a PUSCH link each may have several streams.
        link: as they have it.
    """

    name: str
    constellation: Constellation
    users: int
    link: Link

    @property
    def title(self) -> str:
        """Its name in tables and plots."""
        return self.constellation.title if self.name == self.constellation.name else self.name


@dataclass(frozen=True)
class Results:
    """Counts, with all that must be equal for more counts to be added to them.

    Attributes:
        column_power: the channel's E‖h_k‖², for Eb/N0. None if a version-1 file does not tell it.
        gmi: whether every tally holds the loss of its LLRs, and its time includes reading them.
        axis: "snr_db" or "ebno_db", in which the points are shown.
        link: what was sent, and what counted as an error.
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
    link: Link = field(default_factory=UncodedLink)
    versions: list[Versions] = field(default_factory=list)
    tuned: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, sweep: Sweep, earlier: "Results | None" = None) -> "Results":
        """The present state of ``sweep``. Detectors that only ``earlier`` has are kept."""
        identities = {
            entry.label: {
                key: value
                for key, value in entry.identity.items()
                if sweep.plan.soft or key != "soft"
            }
            for entry in sweep.entries
        }
        with_sionna = sweep.plan.link.uses_sionna or sweep.scenario.channel.uses_sionna
        now = versions.current(with_sionna or any(e.detector.uses_sionna for e in sweep.entries))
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
            sweep.plan.link,
            versions.joined(earlier.versions if earlier else [], [now] * advanced),
            sorted(
                {
                    *(earlier.tuned if earlier else []),
                    *(entry.label for entry in sweep.entries if entry.tuned),
                }
            ),
        )

    @property
    def title(self) -> str:
        """A short name for tables and plots."""
        return ", ".join(filter(None, [scenario.title(self.scenario), self.link.title]))

    @cached_property
    def constellation(self) -> Constellation:
        """What was sent."""
        return scenario.constellation_of(self.scenario)

    @cached_property
    def groups(self) -> list[UserGroup]:
        """The users by constellation, as in ``Tally.by_constellation``; none if all share one."""
        sent = self.constellation
        if not isinstance(sent, PerUser) or len(distinct := sent.kinds(len(sent.each))) == 1:
            return []
        layers = len(sent.each) // (self.scenario["users"] or len(sent.each))
        names, found = [own.name for own in distinct], []
        for i, (own, streams) in enumerate(distinct.items()):
            number = f" {names[: i + 1].count(own.name)}" * (names.count(own.name) > 1)
            link = self.link.restricted(sent, streams)
            found.append(UserGroup(own.name + number, own, len(streams) // layers, link))
        return found

    @property
    def bound(self) -> Constellation | None:
        """The constellation if its single-user bound applies, which is on unit-norm columns."""
        return self.constellation if self.unit_norm else None

    def brought_forward(self, entries: Sequence[SweepEntry]) -> "Results":
        """The same counts, each under a later revision that would have counted them too.

        That is a model's ``csi_error_revision``, if it has met no channel error here.
        """
        imperfect = {label for label, point in self.counts if point.csi_error_var}
        detectors = dict(self.detectors)
        for entry in entries:
            stored, revision = detectors.get(entry.label), entry.detector.csi_error_revision
            exact = entry.perfect_csi or entry.label not in imperfect
            if stored and exact and stored.get("revision", 0) + 1 == revision:
                detectors[entry.label] = stored | {"revision": revision}
        return replace(self, detectors=detectors)

    def superseded(self, now: "Results") -> dict[str, str]:
        """New labels for the stored detectors that have another ``revision`` in ``now``."""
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
            | {"link": r.link.name}
            | (r.link.identity if self.link.name == other.link.name else {})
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
        empty = dict.fromkeys(name for name in COLUMNS if by_iteration or name != "iteration")
        return [
            empty | self._row(label, point, tally) | ({"iteration": i} if by_iteration else {})
            for label, point in self._cells(by_iteration)
            for i, tally in enumerate(self.counts[label, point])
        ]

    def tallies(self) -> list[Tally]:
        """The tally behind each of ``rows``."""
        return [tally for cell in self._cells(False) for tally in self.counts[cell]]

    def group_rows(self) -> list[Row]:
        """For each of ``full_rows``, a row for each of the ``groups``."""
        rows, unshared = [], {"seconds": None, "channel_nmse": None}
        for (label, point), whole in zip(self._cells(False), self.full_rows(), strict=True):
            parts = self.counts[label, point][0].by_constellation
            for (name, sent, users, link), part in zip(self.groups, parts, strict=True):
                rates = self._rates(label, part, link, link.information_bits(part, sent), sent.bits)
                rows.append(whole | rates | unshared | {"constellation": name, "users": users})
        return rows

    def _cells(self, by_iteration: bool) -> list[tuple[str, Point]]:
        rank = {label: i for i, label in enumerate(self.detectors)}
        cells = (cell for cell in self.counts if cell[1].by_iteration == by_iteration)
        return sorted(cells, key=lambda cell: (rank[cell[0]], cell[1][1:], cell[1].snr_db))

    def _takes_prior(self, label: str) -> bool:
        identity = self.detectors[label]
        if baseline := SIONNA_BASELINES.get(identity["detector"]):
            return baseline.takes_prior
        return identity.get("soft", {}).get("takes_prior", True)

    def _row(self, label: str, point: Point, tally: Tally) -> Row:
        each = scenario.listed(self.constellation)
        parts = zip(self.groups, tally.by_constellation, strict=True)
        bits = sum(group.link.information_bits(part, group.constellation) for group, part in parts)
        bits = bits or self.link.information_bits(tally, each[0])
        cascade = self.detectors[label]["detector"] == "cascade" or tally.forwarded
        return {
            "detector": label,
            "snr_db": point.snr_db,
            "seconds": round(tally.seconds, 6),
            "vectors": tally.vectors,
            "block_length": point.block_length,
            "csi_error_var": point.csi_error_var,
            "distortion_var": point.distortion_var,
            "channel_nmse": tally.channel_error / tally.channel_energy
            if tally.channel_energy
            else None,
            "forwarded_share": tally.forwarded / tally.vectors if cascade else None,
            "diverged_vectors": tally.diverged,
            "certified_share": self._certified_share(label, tally),
            **self._scenario_columns(point),
            **self._rates(label, tally, self.link, bits, fmean(own.bits for own in each)),
        }

    def _rates(self, label: str, tally: Tally, link: Link, bits: int, symbol_bits: float) -> Row:
        """The errors of some users, who sent ``bits`` information bits in all."""
        (low, high), (ber_low, ber_high) = tally.interval(), tally.bit_interval(bits)
        return {
            "symbols": tally.symbols,
            "symbol_errors": tally.symbol_errors,
            "ser": tally.ser,
            "ser_low": low,
            "ser_high": high,
            "bit_errors": tally.bit_errors,
            "ber": tally.bit_errors / bits,
            "ber_low": ber_low,
            "ber_high": ber_high,
            **self._gmi_columns(tally, symbol_bits),
            **link.columns(tally, self._takes_prior(label)),
        }

    def _scenario_columns(self, point: Point) -> Row:
        sent, power = self.constellation, self.column_power
        rate = self.link.rate
        return {
            "antennas": self.scenario["antennas"],
            "users": self.scenario["users"],
            "constellation": sent.name,
            "ebno_db": None if power is None else snr.ebno_of(point.snr_db, sent, power, rate),
        }

    def _certified_share(self, label: str, tally: Tally) -> float | None:
        certifies = self.detectors[label]["detector"] == "sphere" or tally.certified
        return tally.certified / tally.vectors if certifies else None

    def _gmi_columns(self, tally: Tally, bits: float) -> Row:
        names = ("gmi", "gmi_low", "gmi_high")
        if not self.gmi:
            return dict.fromkeys(names)
        return dict(zip(names, (tally.gmi(bits), *tally.gmi_interval(bits)), strict=True))

    def save(self, folder: Path) -> None:
        """Write ``results.json`` atomically."""
        cells = [
            {"detector": label, **point._asdict(), "tallies": [t.record for t in tallies]}
            for (label, point), tallies in self.counts.items()
        ]
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "link"}
        own |= kinds.fields_of(self.link)
        content = {"format_version": FORMAT_VERSION, **own, "counts": cells}
        storage.write_text(folder / FILE, json.dumps(content) + "\n")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "link" not in state:  # a pickle of 0.2.0 has the code of a coded link in its place
            code = state.pop("coding", None)
            state["link"] = kinds.take_link({"coding": code and vars(code)})
        vars(self).update(state)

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
                content["link"] = kinds.take_link(content)
                content["counts"] = dict(map(_cell, content["counts"]))
                return cls(**known_fields(content, cls.__dataclass_fields__))
        except storage.NewerFieldError as error:
            raise InputError(
                f"{path} holds {error}, which this release does not read. Upgrade unfolded-vmbp"
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is corrupt or not a sweep's results: {error!r}") from error
        raise InputError(
            f"{path} has results format version {version}, newer than the {FORMAT_VERSION} that "
            "this release reads. Upgrade unfolded-vmbp"
        )


def _cell(stored: dict[str, Any]) -> tuple[tuple[str, Point], tuple[Tally, ...]]:
    label, tallies = stored.pop("detector"), stored.pop("tallies")
    point = Point(**known_fields(stored, Point._fields))
    return (label, point), tuple(map(Tally.from_record, tallies))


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
