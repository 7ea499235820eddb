"""The import paths of earlier releases, which programs and pickles still name.

``MOVED`` is the only record of them. An old path gives the module at its new one, and any module
still answers to the names that have left it.
"""

import copy
import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_PACKAGE = f"{__package__}."

MOVED = {
    # "module": "its new path", or "module:name": "its new module:name", below the package.
    "bitwise:CERTAIN": "bitwise:INFINITE_COST",
    "channels.aoa": "channels.models.aoa",
    "channels.array": "channels.files.array",
    "channels.drops": "channels.models.drops",
    "channels.file": "channels.files.file",
    "channels.iid": "channels.models.iid",
    "channels.kronecker": "channels.models.kronecker",
    "channels.link": "links.draws",
    "channels.mixed": "channels.models.mixed",
    "channels.rayleigh": "channels.models.rayleigh",
    "channels.rician": "channels.models.rician",
    "channels.split": "channels.files.split",
    "channels.stored_runs": "channels.files.stored_runs",
    "channels.tr38901": "channels.models.tr38901",
    "cli.folder": "runs.folder",
    "cli.inherit": "runs.inherit",
    "cli.objects": "runs.objects",
    "cli.precedence": "runs.precedence",
    "constellations:Described": "constellations:ConstellationLike",
    "constellations.names:Described": "constellations.names:ConstellationLike",
    "detectors.arguments": "models.arguments",
    "detectors.base": "detectors.core.base",
    "detectors.base:damp": "algebra:damp",
    "detectors.base:evaluating": "models.base:evaluating",
    "detectors.base:use_compiled": "models.kernel_eligibility:use_compiled",
    "detectors.beam_layer": "detectors.search.beam_layer",
    "detectors.beam_readout": "detectors.search.beam_readout",
    "detectors.beam_vmbp": "detectors.search.beam_vmbp",
    "detectors.calibratable": "detectors.core.calibratable",
    "detectors.calibration": "detectors.core.calibration",
    "detectors.channel_prior": "detectors.core.channel_prior",
    "detectors.compiled": "detectors.core.compiled",
    "detectors.compiled:Habit": "moved:Retired",
    "detectors.detection": "detectors.core.detection",
    "detectors.gaussian": "detectors.core.gaussian",
    "detectors.gaussian:through": "detectors.core.gaussian:cavity_from_inverse",
    "detectors.gram_layer": "detectors.message_passing.gram_layer",
    "detectors.gram_vmbp": "detectors.message_passing.gram_vmbp",
    "detectors.inputs": "detectors.core.inputs",
    "detectors.joint_gram_vmbp": "detectors.message_passing.joint_gram_vmbp",
    "detectors.joint_vmbp": "detectors.message_passing.joint_vmbp",
    "detectors.precision": "models.precision",
    "detectors.problem": "detectors.core.problem",
    "detectors.registry": "registry",
    "detectors.search:TreeSearch": "detectors.search.base:TreeSearch",
    "detectors.stock": "models.kernel_eligibility",
    "detectors.stock:is_stock": "models.kernel_eligibility:may_use_kernel",
    "detectors.stock:own_code": "models.user_code:user_code_digest",
    "detectors.tree": "detectors.search.tree",
    "detectors.vmbp": "detectors.message_passing.vmbp",
    "detectors.weights": "models.weights",
    "detectors.weights:Derived": "models.weights:WeightCache",
    "evaluation.bounds": "reporting.bounds",
    "evaluation.coding": "links.ldpc",
    "evaluation.coding:CERTAIN": "links.ldpc:LLR_CLIP",
    "evaluation.contenders": "evaluation.entries",
    "evaluation.contenders:Contender": "links.entry:SweepEntry",
    "evaluation.contenders:name_of": "links.entry:name_of",
    "evaluation.contenders:untrained_twin": "registry:untrained_twin",
    "evaluation.counting": "links.uncoded",
    "evaluation.counting:Trial": "links.uncoded:UncodedTrial",
    "evaluation.figures": "reporting.figures",
    "evaluation.flops": "reporting.flops",
    "evaluation.frames": "links.frames",
    "evaluation.frames:CodedTrial": "links.coded:CodedTrial",
    "evaluation.handling": "links.llr_scaling",
    "evaluation.handling:Handling": "links.llr_scaling:LlrScaling",
    "evaluation.plan:Batch": "links.batches:Batch",
    "evaluation.plan:Point": "links.base:Point",
    "evaluation.plan:batches": "links.batches:batches",
    "evaluation.plots": "reporting.plots",
    "evaluation.report": "reporting.report",
    "evaluation.report:as_text": "reporting.tables:as_text",
    "evaluation.report:caveats": "reporting.tables:caveats",
    "evaluation.report:crossing": "reporting.crossings:crossing",
    "evaluation.report:crossings": "reporting.crossings:crossings",
    "evaluation.report:table": "reporting.tables:table",
    "evaluation.rivals": "detectors.baselines.sionna",
    "evaluation.rivals:RIVALS": "detectors.baselines.sionna:SIONNA_BASELINES",
    "evaluation.rivals:Rival": "detectors.baselines.sionna:SionnaBaseline",
    "evaluation.tally": "links.tally",
    "training.board": "training.callbacks.tensorboard",
    "training.board:Board": "training.callbacks.tensorboard:TensorBoardReport",
    "training.calibrate": "training.objectives.calibration",
    "training.data": "training.objectives.batches",
    "training.keeper": "training.callbacks.best_checkpoint",
    "training.keeper:Keeper": "training.callbacks.best_checkpoint:BestCheckpoint",
    "training.lessons": "training.objectives.cases",
    "training.lessons:Lesson": "training.objectives.cases:TrainingCase",
    "training.lessons:lessons": "training.objectives.cases:training_cases",
    "training.loss": "training.objectives.losses",
    "training.module:DetectorTraining": "training.module:ModelTraining",
    "training.stopper": "training.callbacks.stopper",
    "training.survival": "training.objectives.pruning",
    "training.survival:survival_loss": "training.objectives.pruning:pruning_loss",
    "training.validation": "training.objectives.validation",
    "training.variety": "training.constellation_mix",
    "training.variety:Variety": "training.constellation_mix:ConstellationMix",
}

_OLD_MODULES = {key.partition(":")[0] for key in MOVED}
_PARENTS = {module.rpartition(".")[0] for module in _OLD_MODULES} - {""}


class Retired:
    """Stands in for a class that is gone, whose objects stored pickles hold and nothing reads."""


def _look_up(found: ModuleType, module: str, name: str) -> Any:
    """``module.name`` as an earlier release had it. It is asked only for names that are missing."""
    if name == "__all__" and (left := [key for key in MOVED if key.startswith(f"{module}:")]):
        # What ``from module import *`` takes.
        present = [each for each in vars(found) if each[0] != "_"]
        return present + [key.partition(":")[2] for key in left]
    if f"{module}.{name}" in MOVED:
        return importlib.import_module(f"{_PACKAGE}{module}.{name}")
    if f"{module}:{name}" not in MOVED:
        raise AttributeError(f"module '{_PACKAGE}{module}' has no attribute {name!r}")
    home, _, new_name = MOVED[f"{module}:{name}"].partition(":")
    return getattr(importlib.import_module(_PACKAGE + home), new_name)


def _with_old_names(module: ModuleType, path: str) -> ModuleType:
    vars(module)["__getattr__"] = partial(_look_up, module, path)
    return module


class _Importer(MetaPathFinder, Loader):
    """Python asks it first for every import. It takes only the modules that ``MOVED`` touches."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        module = name.removeprefix(_PACKAGE)
        if module == name or module not in _OLD_MODULES | _PARENTS:
            return None
        if module in MOVED:
            return ModuleSpec(name, self)
        # It is still in its place, and loads as usual into a module that has the old names.
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.loader is not None:
            empty = _with_old_names(ModuleType(name), module)
            spec.loader = copy.copy(spec.loader)  # a zip file's modules share one loader
            vars(spec.loader)["create_module"] = lambda _: empty
        return spec

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PACKAGE)
        new = importlib.import_module(_PACKAGE + MOVED[old])
        sys.modules[module.__name__] = _with_old_names(new, old)


def install() -> None:
    """Make the old paths importable. The package does this as it is imported."""
    sys.meta_path.insert(0, _Importer())
