"""Deep-unfolded von Mises belief propagation for massive MIMO detection with PSK."""

from unfolded_vmbp import psk
from unfolded_vmbp.channels.readers import read_channels
from unfolded_vmbp.checkpoint import CheckpointError, MismatchWarning, load, shipped
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.base import Detector, IterativeDetector, use_compiled
from unfolded_vmbp.detectors.detection import Detection, Estimate
from unfolded_vmbp.detectors.joint_vmbp import DivergenceWarning
from unfolded_vmbp.detectors.problem import Problem
from unfolded_vmbp.detectors.registry import detector

__version__ = "0.1.0"

__all__ = [
    "CheckpointError",
    "Detection",
    "Detector",
    "DivergenceWarning",
    "Estimate",
    "InputError",
    "IterativeDetector",
    "MismatchWarning",
    "Problem",
    "detector",
    "load",
    "psk",
    "read_channels",
    "shipped",
    "use_compiled",
]
