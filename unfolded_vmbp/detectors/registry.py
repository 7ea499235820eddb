"""Detectors by name."""

from collections.abc import Mapping
from typing import Any

from unfolded_vmbp import checks
from unfolded_vmbp.detectors.base import Detector
from unfolded_vmbp.detectors.baselines.ep import EP
from unfolded_vmbp.detectors.baselines.gamp import GAMP
from unfolded_vmbp.detectors.baselines.kbest import KBest
from unfolded_vmbp.detectors.baselines.linear import LMMSE, ZF, RobustLMMSE
from unfolded_vmbp.detectors.baselines.ml import ML
from unfolded_vmbp.detectors.baselines.mmnet import MMNet
from unfolded_vmbp.detectors.baselines.oampnet import OAMPNet
from unfolded_vmbp.detectors.baselines.vep import VEP
from unfolded_vmbp.detectors.cascade import Cascade
from unfolded_vmbp.detectors.gram_vmbp import GramVMBP
from unfolded_vmbp.detectors.joint_gram_vmbp import JointGramVMBP
from unfolded_vmbp.detectors.joint_vmbp import JointVMBP
from unfolded_vmbp.detectors.vmbp import VMBP

DETECTORS: dict[str, type[Detector]] = {
    "vmbp": VMBP,
    "gram_vmbp": GramVMBP,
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
    "ml": ML,
    "oampnet": OAMPNet,
    "mmnet": MMNet,
}


def detector(name: str, **arguments: Any) -> Detector:
    """An untrained detector by name.

    >>> detector("vmbp", order=8, iterations=5).iterations
    5
    """
    return build(DETECTORS[checks.choice("detector", name, DETECTORS)], arguments)


def build(cls: type[Detector], arguments: Mapping[str, Any]) -> Detector:
    """Construct ``cls`` and record its arguments, defaults included, for checkpoints."""
    complete = checks.arguments(name_of(cls), cls, arguments)
    built = cls(**complete)
    built.arguments = complete
    return built


def name_of(cls: type[Detector]) -> str:
    """The registered name of a detector class, or its import path if it is a user's own."""
    names = (name for name, known in DETECTORS.items() if known is cls)
    return next(names, f"{cls.__module__}.{cls.__qualname__}")
