"""Constellations: their points and labels, and what a Gaussian belief says about them."""

from unfolded_vmbp.constellations.base import Belief, Constellation, Moments
from unfolded_vmbp.constellations.names import ConstellationLike, chosen, constellation

__all__ = ["Belief", "Constellation", "ConstellationLike", "Moments", "chosen", "constellation"]
