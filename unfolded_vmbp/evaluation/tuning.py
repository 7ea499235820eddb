"""Choosing the baselines' settings on validation draws."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from unfolded_vmbp import registry
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.evaluation.versions import UNRECORDED
from unfolded_vmbp.links.entry import SweepEntry
from unfolded_vmbp.links.llr_scaling import FEEDBACKS
from unfolded_vmbp.links.tally import Tally

DAMPINGS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02)
_MARGIN = 0.02
"""A configured value stays unless another lowers the error rate by this share."""


def choices(entry: SweepEntry, plan: Plan) -> dict[str, Sequence[Any]]:
    """The settings that are tuned, in their order, and the values that are tried."""
    detector, found = entry.detector, dict[str, Sequence[Any]]()
    # Tuning builds the model anew, which would lose trained weights.
    untrained = detector.trained_on is None and not entry.built
    if untrained and "damping" in detector.arguments:
        found["damping"] = DAMPINGS
    found |= detector.tuning_choices
    found = plan.link.tuning_choices(entry) | found
    if plan.link.turbo_passes and entry.takes_prior:
        found = {"feedback": FEEDBACKS} | found
    if plan.link.decodes and untrained:
        found |= {"llr_clip": (None, 10, 6, 4, 3), "llr_scale": (1, 0.8, 0.6, 0.45)}
    return {key: values for key, values in found.items() if key not in entry.fixed}


def settings_of(entry: SweepEntry) -> dict[str, Any]:
    """The entry's constructor arguments and its LLR scaling."""
    return entry.detector.arguments | asdict(entry.llr_scaling) | dict(entry.options)


def tuned(sweep: Sweep, vectors: int, earlier: Results | None = None) -> Sequence[SweepEntry]:
    """The sweep's entries, each with its best ``choices``, tuned one setting at a time.

    The best has the least mean log error rate over the sweep's points, on ``vectors`` vectors a
    point: the SER, or in a coded link the BLER. What ``earlier`` has tuned keeps its settings, so
    that points can be added.
    """
    points = tuple(point for point in sweep.plan.points if not point.by_iteration)
    plan = replace(
        sweep.plan,
        points=points,
        max_vectors=vectors,
        min_errors=2**62,
        split="validation",
        shard=0,
        gmi=False,
    )

    def scored(options: list[SweepEntry]) -> list[float]:
        labelled = [replace(option, label=str(i)) for i, option in enumerate(options)]
        counts = Sweep(sweep.scenario, labelled, plan, sweep.device).run()
        return [_score([counts[o.label, point][0] for point in points]) for o in labelled]

    def best(entry: SweepEntry) -> SweepEntry:
        score = None
        for key, values in choices(entry, plan).items():
            others = [value for value in values if value != settings_of(entry)[key]]
            options = [entry, *(_with(entry, key, value) for value in others)]
            scores = scored(options) if score is None else [score, *scored(options[1:])]
            chosen = int(np.argmin([scores[0] - _MARGIN, *scores[1:]]))
            entry, score = options[chosen], scores[chosen]
        return entry

    def settled(entry: SweepEntry) -> SweepEntry:
        if earlier is None or (stored := earlier.detectors.get(entry.label)) is None:
            return best(entry)
        if UNRECORDED in earlier.versions:  # that release tuned what an entry states, too
            entry = replace(entry, fixed=frozenset())
        if entry.label not in earlier.tuned:
            return best(entry)
        values = stored["arguments"] | stored.get("soft", {}) | stored.get("options", {})
        for key in choices(entry, plan).keys() & values.keys():
            entry = _with(entry, key, values[key])
        return entry

    return [replace(settled(entry), tuned=True) for entry in sweep.entries]


def _score(tallies: Sequence[Tally]) -> float:
    # Some errors are added, so that a point with next to none does not decide by chance.
    errors = [t.codeword_errors + 3 if t.codewords else t.symbol_errors + 10 for t in tallies]
    return float(np.log(errors).mean())


def _with(entry: SweepEntry, key: str, value: Any) -> SweepEntry:
    detector = entry.detector
    if key in asdict(entry.llr_scaling):
        return replace(entry, llr_scaling=replace(entry.llr_scaling, **{key: value}))
    if key in entry.options:
        return replace(entry, options={**entry.options, key: value})
    built = registry.build(type(detector), detector.arguments | {key: value})
    return replace(entry, detector=built.eval())
