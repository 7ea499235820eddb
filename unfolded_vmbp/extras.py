"""Optional dependencies."""

import sys

from unfolded_vmbp import global_state
from unfolded_vmbp.checks import InputError

ON_CPU = {"precision": "single", "device": "cpu"}
"""Arguments of a Sionna block that is not to follow Sionna's global settings."""


class MissingExtraError(InputError, ModuleNotFoundError):
    """A feature whose optional dependency is not installed."""


def require_sionna(feature: str) -> None:
    """Import Sionna, or say how to install it."""
    with global_state.held():  # another thread may be in the middle of the import
        if sys.modules.get("sionna.phy") and sys.modules.get("sionna"):
            return
    try:
        # Importing it reseeds torch's global generator.
        with global_state.own_generator():
            import sionna.phy  # noqa: F401
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs Sionna ({error}). Install the extra, with "
            'pip install ".[sionna]" in a clone, or pip install sionna-no-rt'
        ) from error
