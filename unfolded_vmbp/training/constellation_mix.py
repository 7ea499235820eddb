"""Training one set of weights for several constellations, and with a decoder's priors."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from unfolded_vmbp import checks, constellations, registry
from unfolded_vmbp.channels.scenario import Scenario, listed
from unfolded_vmbp.constellations import Constellation
from unfolded_vmbp.registry import M
from unfolded_vmbp.training.recipe import Recipe


@dataclass(frozen=True)
class ConstellationMix:
    """The config keys of the same names; ``configs/train.yaml`` explains each."""

    constellations: tuple[Constellation, ...] = ()
    prior_share: float = 0.0

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "ConstellationMix":
        """Check the keys, which a config may lack."""
        entries: list[Any] = checks.as_list(config.get("constellations"))
        share = checks.number("prior_share", config.get("prior_share", 0), 0, 1)
        return cls(tuple(map(constellations.constellation, entries)), share)

    @property
    def record(self) -> dict[str, Any]:
        """The settings as a checkpoint stores them; None for those that are not in use."""
        described = [points.description for points in self.constellations]
        return {"constellations": described or None, "prior_share": self.prior_share or None}

    def scenarios(self, scenario: Scenario, recipe: Recipe) -> list[tuple[Scenario, Recipe]]:
        """The scenario with each constellation, at SNRs that keep the least spacing over noise."""
        found = []
        for points in self.constellations:
            shift = 20 * math.log10(_spacing(scenario.constellation) / _spacing(points))
            low, high = (snr_db + shift for snr_db in recipe.snr_db)
            found.append((scenario.sending(points), replace(recipe, snr_db=(low, high))))
        return found or [(scenario, recipe)]


def _spacing(points: Constellation) -> float:
    return min(own.spacing for own in listed(points))


def sibling(detector: M, points: Constellation, **changes: Any) -> M:
    """A detector for ``points`` with other attributes, which shares the weights of ``detector``."""
    if points != detector.sent_constellation:
        detector = _rebuilt(detector, points)
    if changes:  # a shallow copy keeps the layers, and so any hook or patch on them
        detector = copy.copy(detector)
        vars(detector).update(changes)
    return detector


def _rebuilt(detector: M, points: Constellation) -> M:
    kept = {key: value for key, value in detector.arguments.items() if key != "order"}
    built = registry.build(type(detector), kept | {"constellation": points})
    built.load_state_dict(detector.state_dict())  # it may bring a readout
    for name, weights in detector.state_dict(keep_vars=True).items():
        owner, _, attribute = name.rpartition(".")
        setattr(built.get_submodule(owner), attribute, weights)
    return built.train(detector.training)
