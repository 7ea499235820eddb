"""Refusing a sweep whose draws or detectors would exceed the ``limits``."""

from collections.abc import Sequence

from unfolded_vmbp import checks, limits
from unfolded_vmbp.channels.scenario import Scenario
from unfolded_vmbp.detectors.cascade import Cascade
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.links.entry import SweepEntry


def require_room(scenario: Scenario, plan: Plan, entries: Sequence[SweepEntry]) -> None:
    """Check what cannot be cut into pieces: a transmission, and a vector or a joint block."""
    antennas, users = scenario.largest_size
    for length, reuse in set(map(plan.stream_of, plan.points)):
        vectors = next(plan.link.batches(scenario, length, reuse)).length
        name = plan.link.sizing_keys + " × max_reuse" * (reuse > 1 and vectors > 1)
        checks.at_most(f"vectors at once ({name})", vectors, limits.VECTORS)
        checks.at_most(
            f"numbers in one {plan.link.unit}'s draws ({name}, {antennas} antennas, {users} users)",
            vectors * (antennas + users * scenario.constellation.bits)
            + plan.link.matrices(scenario, length) * antennas * users,
            limits.ARRAY,
        )
        for entry in entries:
            first = entry.detector
            for stage in (first, first.search) if isinstance(first, Cascade) else (first,):
                if isinstance(stage, Detector):
                    together = min(length, vectors) if stage.joint else 1
                    size = f"block_length={together}, " * stage.joint + f"{antennas}×{users}"
                    checks.at_most(
                        f"numbers in the workspace of {entry.label} ({size})",
                        together * stage.workspace(antennas, users),
                        limits.ARRAY,
                    )
