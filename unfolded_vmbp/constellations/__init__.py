"""Constellations: their points and labels, and what a Gaussian belief says about them."""

from unfolded_vmbp.constellations.base import Belief, Constellation, Moments
from unfolded_vmbp.constellations.names import ConstellationLike, chosen, constellation
from unfolded_vmbp.constellations.per_user import PerUser

__all__ = [
    "Belief",
    "Constellation",
    "ConstellationLike",
    "Moments",
    "PerUser",
    "chosen",
    "constellation",
]
