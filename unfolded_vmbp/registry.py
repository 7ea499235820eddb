"""Models by name, and building one from its arguments."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from unfolded_vmbp import checks
from unfolded_vmbp.constellations import chosen
from unfolded_vmbp.constellations.psk import PSK
from unfolded_vmbp.detectors.baselines.ep import EP
from unfolded_vmbp.detectors.baselines.gamp import GAMP
from unfolded_vmbp.detectors.baselines.kbest import KBest
from unfolded_vmbp.detectors.baselines.linear import LMMSE, ZF, RobustLMMSE
from unfolded_vmbp.detectors.baselines.ml import ML
from unfolded_vmbp.detectors.baselines.mmnet import MMNet
from unfolded_vmbp.detectors.baselines.oampnet import OAMPNet
from unfolded_vmbp.detectors.baselines.sphere import Sphere
from unfolded_vmbp.detectors.baselines.vep import VEP
from unfolded_vmbp.detectors.cascade import Cascade
from unfolded_vmbp.detectors.core.base import Detector
from unfolded_vmbp.detectors.message_passing.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.message_passing.joint_gram_vmbp import JointGramVMBP
from unfolded_vmbp.detectors.message_passing.joint_vmbp import JointVMBP
from unfolded_vmbp.detectors.message_passing.vmbp import VMBP
from unfolded_vmbp.detectors.search.beam_vmbp import BeamVMBP
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.receivers.base import Receiver
from unfolded_vmbp.receivers.slot_vmbp.network import SlotVMBP

DETECTORS: dict[str, type[Detector]] = {
    "vmbp": VMBP,
    "gram_vmbp": GramVMBP,
    "beam_vmbp": BeamVMBP,
    "joint_vmbp": JointVMBP,
    "joint_gram_vmbp": JointGramVMBP,
    "cascade": Cascade,
    "zf": ZF,
    "lmmse": LMMSE,
    "robust_lmmse": RobustLMMSE,
    "ep": EP,
    "gamp": GAMP,
    "vep": VEP,
    "kbest": KBest,
    "sphere": Sphere,
    "ml": ML,
    "oampnet": OAMPNet,
    "mmnet": MMNet,
}
RECEIVERS: dict[str, type[Receiver]] = {"slot_vmbp": SlotVMBP}
MODELS: Mapping[str, type[Model]] = ChainMap[str, Any](DETECTORS, RECEIVERS)
"""Every model that a checkpoint or a config can name."""
TRAINING_AIDS = ("noise_floor", "error_share")
"""Arguments that only give training somewhere to start; the analytical algorithm has none."""
M = TypeVar("M", bound=Model)


def detector(name: str, **arguments: Any) -> Detector:
    """An untrained detector by name.

    >>> detector("vmbp", order=8, iterations=5).iterations
    5
    """
    if isinstance(name, str) and name in RECEIVERS:
        raise checks.InputError(f"{name} is a receiver, which is given pilots: use uv.receiver")
    return build(DETECTORS[checks.choice("detector", name, DETECTORS)], arguments)


def receiver(name: str, **arguments: Any) -> Receiver:
    """An untrained receiver by name."""
    if isinstance(name, str) and name in DETECTORS:
        raise checks.InputError(f"{name} is a detector, which needs the channel: use uv.detector")
    return build(RECEIVERS[checks.choice("receiver", name, RECEIVERS)], arguments)


def build(cls: type[M], arguments: Mapping[str, Any]) -> M:
    """Construct ``cls`` and record its arguments, defaults included, for checkpoints."""
    parameters = inspect.signature(cls).parameters
    given = _with_constellation(cls, parameters, dict(arguments))
    complete = checks.arguments(name_of(cls), cls, given)
    built = cls(**complete)
    points = built.sent_constellation
    if given.get("constellation") is not None and points != given["constellation"]:
        raise checks.InputError(
            f"{name_of(cls)} was given the constellation {given['constellation'].name} and did "
            "not take it: its constructor must pass `constellation` on to super().__init__"
        )
    return built


def _with_constellation(
    cls: type[Model], parameters: Mapping[str, inspect.Parameter], arguments: dict[str, Any]
) -> dict[str, Any]:
    """``arguments`` with their constellation in the form that ``cls`` takes."""
    described = arguments.pop("constellation", None)
    own = parameters.get("constellation")
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    if described is None and (own is None or own.default is None or "order" not in arguments):
        return arguments
    points = chosen(arguments.pop("order", None), described)
    if "order" in parameters or (open_ended and own is None):
        arguments["order"] = points.order
    if isinstance(points, PSK) and (own is None or (own.default is None and "order" in arguments)):
        return arguments | {"order": points.order}
    if own is None and not open_ended:
        raise checks.InputError(
            f"{name_of(cls)} takes only PSK, not {points.name}. To take any constellation, give "
            "its constructor the argument `constellation` and pass that on to super().__init__"
        )
    return arguments | {"constellation": points}


def plain_arguments(model: Model) -> dict[str, Any]:
    """Its arguments, with each model among them as its name and its own arguments."""
    return {
        key: {"detector": name_of(type(value)), "arguments": plain_arguments(value)}
        if isinstance(value, Model)
        else value.item()
        if isinstance(value, np.generic)
        else value
        for key, value in model.arguments.items()
    }


def name_of(cls: type[Model]) -> str:
    """The registered name of a model's class, or its import path if it is a user's own."""
    names = (name for name, known in MODELS.items() if known is cls)
    return next(names, f"{cls.__module__}.{cls.__qualname__}")


def untrained_twin(trained: M, **changes: Any) -> M:
    """The same model at the same depth, as it is without training."""
    own = name_of(type(trained)) in MODELS
    kept = {
        key: untrained_twin(value) if isinstance(value, Model) else value
        for key, value in (trained.arguments | changes).items()
        if not (own and key in TRAINING_AIDS)
    }
    return build(type(trained), kept)
