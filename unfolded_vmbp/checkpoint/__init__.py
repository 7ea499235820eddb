"""Checkpoints: their format and files, and saving and loading detectors."""

from unfolded_vmbp.checkpoint.files import (
    FORMAT_VERSION,
    KEY,
    CheckpointError,
    describe,
    locate,
    read,
    shipped,
    write,
)
from unfolded_vmbp.checkpoint.loading import cascade_of, classes_in, load
from unfolded_vmbp.checkpoint.saving import save
from unfolded_vmbp.models.mismatch import MismatchWarning

__all__ = [
    "FORMAT_VERSION",
    "KEY",
    "CheckpointError",
    "MismatchWarning",
    "cascade_of",
    "classes_in",
    "describe",
    "load",
    "locate",
    "read",
    "save",
    "shipped",
    "write",
]
