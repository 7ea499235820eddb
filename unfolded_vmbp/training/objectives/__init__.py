"""Objectives: each owns a kind of model's batches, loss, validation score and calibration."""

from unfolded_vmbp import checks
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.training.objectives.base import Objective
from unfolded_vmbp.training.objectives.calibrated import CalibratedObjective, GramObjective
from unfolded_vmbp.training.objectives.cross_entropy import CrossEntropyObjective
from unfolded_vmbp.training.objectives.pruning import PruningObjective
from unfolded_vmbp.training.objectives.slot import SlotObjective

OBJECTIVES: dict[str, type[Objective]] = {
    "cross_entropy": CrossEntropyObjective,
    "calibrated": CalibratedObjective,
    "gram": GramObjective,
    "pruning": PruningObjective,
    "slot": SlotObjective,
}


def objective_of(model: Model) -> type[Objective] | None:
    """The model's ``training_objective``; None if its own class says that it has nothing to learn.

    A subclass of such a class may have added parameters, so it gets its nearest ancestor's
    objective.
    """
    declared = [vars(cls).get("training_objective", "") for cls in type(model).__mro__]
    # A user's class may have a method of that name.
    declared = [each if isinstance(each, str | type | None) else "" for each in declared]
    found = None if declared[0] is None else next(filter(None, declared), None)
    return (
        OBJECTIVES[checks.choice("objective", found, OBJECTIVES)]
        if isinstance(found, str)
        else found
    )
