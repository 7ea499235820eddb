"""Deep-unfolded von Mises belief propagation for massive MIMO detection."""

from unfolded_vmbp import psk
from unfolded_vmbp.channels.readers import read_channels
from unfolded_vmbp.checkpoint import CheckpointError, MismatchWarning, load, shipped
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import Belief, Constellation, constellation
from unfolded_vmbp.detectors.base import Detector, IterativeDetector, use_compiled
from unfolded_vmbp.detectors.detection import Detection, Estimate
from unfolded_vmbp.detectors.joint_vmbp import DivergenceWarning
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.detectors.registry import detector

__version__ = "0.1.0"

__all__ = [
    "Belief",
    "CheckpointError",
    "Constellation",
    "Detection",
    "Detector",
    "DivergenceWarning",
    "Estimate",
    "InputError",
    "IterativeDetector",
    "MismatchWarning",
    "Problem",
    "constellation",
    "detector",
    "load",
    "psk",
    "read_channels",
    "shipped",
    "use_compiled",
]
