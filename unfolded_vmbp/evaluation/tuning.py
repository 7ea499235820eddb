"""Choosing the baselines' settings on validation draws."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from unfolded_vmbp.detectors import registry
from unfolded_vmbp.evaluation import rivals
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.handling import FEEDBACKS
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.evaluation.tally import Tally
from unfolded_vmbp.evaluation.versions import UNRECORDED

DAMPINGS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02)
_MARGIN = 0.02
"""A configured value stays unless another lowers the error rate by this share."""


def choices(contender: Contender, plan: Plan) -> dict[str, Sequence[Any]]:
    """The settings that are tuned, in their order, and the values that are tried."""
    detector, found = contender.detector, dict[str, Sequence[Any]]()
    # Building it again would lose what it has learned.
    untrained = detector.trained_on is None and not contender.built
    if untrained and "damping" in detector.arguments:
        found["damping"] = DAMPINGS
    if isinstance(detector, rivals.EP):
        found["beta"] = (0.95, 0.9, 0.8, 0.65, 0.5)
    if isinstance(detector, rivals.MMSEPIC):
        found["iterations"] = (1, 2, 3, 4)
    if plan.coding and plan.coding.turbo_passes and contender.takes_prior:
        found = {"feedback": FEEDBACKS} | found
    if plan.coding and untrained:
        found |= {"llr_clip": (None, 10, 6, 4, 3), "llr_scale": (1, 0.8, 0.6, 0.45)}
    return {key: values for key, values in found.items() if key not in contender.fixed}


def settings_of(contender: Contender) -> dict[str, Any]:
    """Its arguments, and how its LLRs are handled."""
    return contender.detector.arguments | asdict(contender.handling)


def tuned(sweep: Sweep, vectors: int, earlier: Results | None = None) -> Sequence[Contender]:
    """The sweep's contenders, each with the ``choices`` that serve it best, chosen in turn.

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

    def scored(options: list[Contender]) -> list[float]:
        labelled = [replace(option, label=str(i)) for i, option in enumerate(options)]
        counts = Sweep(sweep.scenario, labelled, plan, sweep.device).run()
        return [_score([counts[o.label, point][0] for point in points]) for o in labelled]

    def best(contender: Contender) -> Contender:
        score = None
        for key, values in choices(contender, plan).items():
            others = [value for value in values if value != settings_of(contender)[key]]
            options = [contender, *(_with(contender, key, value) for value in others)]
            scores = scored(options) if score is None else [score, *scored(options[1:])]
            chosen = int(np.argmin([scores[0] - _MARGIN, *scores[1:]]))
            contender, score = options[chosen], scores[chosen]
        return contender

    def settled(contender: Contender) -> Contender:
        if earlier is None or (stored := earlier.detectors.get(contender.label)) is None:
            return best(contender)
        if UNRECORDED in earlier.versions:  # that release tuned what an entry states, too
            contender = replace(contender, fixed=frozenset())
        if contender.label not in earlier.tuned:
            return best(contender)
        values = stored["arguments"] | stored.get("soft", {})
        for key in choices(contender, plan).keys() & values.keys():
            contender = _with(contender, key, values[key])
        return contender

    return [replace(settled(contender), tuned=True) for contender in sweep.contenders]


def _score(tallies: Sequence[Tally]) -> float:
    # Some errors are added, so that a point with next to none does not decide by chance.
    errors = [t.codeword_errors + 3 if t.codewords else t.symbol_errors + 10 for t in tallies]
    return float(np.log(errors).mean())


def _with(contender: Contender, key: str, value: Any) -> Contender:
    detector = contender.detector
    if key in asdict(contender.handling):
        return replace(contender, handling=replace(contender.handling, **{key: value}))
    built = registry.build(type(detector), detector.arguments | {key: value})
    return replace(contender, detector=built.eval())
