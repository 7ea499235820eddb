"""Choosing the baselines' damping on validation draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unfolded_vmbp.detectors import registry
from unfolded_vmbp.evaluation.contenders import Contender
from unfolded_vmbp.evaluation.sweep import Sweep

DAMPINGS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02)
_MARGIN = 0.02
"""The configured damping stays unless another lowers the SER by this share."""


def tuned(sweep: Sweep, vectors: int) -> Sequence[Contender]:
    """The sweep's contenders, each untrained one with the damping that serves it best.

    The best has the least mean log SER over the sweep's points, on ``vectors`` vectors a point.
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

    def best(contender: Contender) -> Contender:
        detector = contender.detector
        if "damping" not in detector.arguments or detector.trained_on is not None:
            return contender
        dampings = dict.fromkeys([detector.arguments["damping"], *DAMPINGS])
        built = (
            registry.build(type(detector), detector.arguments | {"damping": d}) for d in dampings
        )
        options = [replace(contender, label=str(i), detector=each) for i, each in enumerate(built)]
        counts = Sweep(sweep.scenario, options, plan, sweep.device).run()
        # Ten errors are added, so that a point with next to none does not decide by chance.
        errors = [
            [counts[o.label, point][0].symbol_errors + 10 for point in points] for o in options
        ]
        scores = np.log(errors).mean(axis=1)
        scores[0] -= _MARGIN
        return replace(contender, detector=options[int(scores.argmin())].detector)

    return [best(contender) for contender in sweep.contenders]
