"""The base of every module that can be trained, saved and swept."""

import inspect
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.constellations import ConstellationLike, PerUser, chosen
from unfolded_vmbp.models.arguments import recording

_counting = threading.Lock()
_evaluated: dict[int, tuple[int, bool]] = {}
"""By a module's id: how many are evaluating it, and the mode that it had before."""


class Model(nn.Module):
    """All that the registry, checkpoints, training and sweep entries need. It fixes no call.

    Args:
        order: M of M-PSK; 8 if neither argument is given.
        constellation: any constellation, by name or from ``uv.constellation``. With
            ``takes_constellation_list``, also a list that has one for each user.

    Attributes:
        constellation: whose points the decisions index.
        sent_constellation: the same. The package reads this one, so that a subclass may use the
            shorter name for something of its own.
        order: its number of points.
        arguments: the constructor's arguments.
        trained_on: the scenario that it was trained on, if that is known.
        trained_with: likewise, the settings of that training.
    """

    revision: ClassVar[int] = 0
    """Raised when the same arguments and weights come to give other answers."""
    csi_error_revision: ClassVar[int | None] = None
    """A revision that changed only its answers with a channel error."""
    training_objective: ClassVar[str | type | None] = None
    """A name in ``training.objectives.OBJECTIVES``, or an ``Objective`` class of your own."""
    tuning_choices: ClassVar[Mapping[str, Sequence[Any]]] = {}
    """Arguments that ``tune=true`` chooses besides an untrained damping, with the values to try."""
    takes_prior: ClassVar[bool] = True
    """Whether a decoder's feedback can change its answer, so that a turbo pass is worth making."""
    takes_constellation_list: ClassVar[bool] = False
    """Whether each user may have a constellation of its own."""
    alternative_for_lists: ClassVar[str] = "beam_vmbp"
    """The model to name to someone who gives this one such a list."""
    uses_sionna: ClassVar[bool] = False
    """Whether its results depend on Sionna's version."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]

    @recording
    def __init__(
        self, order: int | None = None, constellation: ConstellationLike | None = None
    ) -> None:
        super().__init__()
        self.sent_constellation = chosen(order, constellation)
        if isinstance(self.sent_constellation, PerUser) and not self.takes_constellation_list:
            raise InputError(
                f"{type(self).__name__} takes one constellation for all users, and got a list "
                f"({self.sent_constellation.title}). {self.alternative_for_lists} takes one for "
                "each user"
            )
        self.order = self.sent_constellation.order
        if not hasattr(type(self), "constellation"):
            self.constellation = self.sent_constellation
        self.arguments: dict[str, Any] = {}
        self.trained_on: dict[str, Any] | None = None
        self.trained_with: dict[str, Any] | None = None

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name == "constellation":
            vars(self).pop(name, None)
        super().register_buffer(name, tensor, persistent)

    def learned_values(self) -> dict[str, Tensor]:
        """Named learned scalars, one a layer, for TensorBoard."""
        return {}

    def example_output(self, device: torch.device) -> Tensor:
        """Its soft output on a small input, drawn from torch's global generator.

        Saving compares it with that of the model that the checkpoint would give back.
        """
        raise NotImplementedError

    def extra_repr(self) -> str:
        shown = {k: v for k, v in self.arguments.items() if not isinstance(v, nn.Module)}
        return ", ".join(f"{key}={value}" for key, value in shown.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "sent_constellation" not in state:
            self._upgrade_first_release()

    def _upgrade_first_release(self) -> None:
        """Add what a pickle of 0.1.0 lacks. It knew PSK alone, and recorded fewer arguments."""
        self.sent_constellation, self.trained_with = chosen(self.order, None), None
        if not hasattr(self, "constellation"):
            self.constellation = self.sent_constellation
        if not self.arguments:  # it was built from its class, and not by name
            names = inspect.signature(type(self)).parameters.keys() - {"constellation"}
            self.arguments = {key: value for key, value in vars(self).items() if key in names}


@contextmanager
def evaluating(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Put ``modules`` in eval mode, and then each of their parts back as it was.

    Of threads that share a module, the last to finish puts it back.
    """
    parts = [part for module in modules for part in module.modules()]
    with _counting:
        for part in parts:
            users, mode = _evaluated.get(id(part), (0, part.training))
            _evaluated[id(part)], part.training = (users + 1, mode), False
    try:
        yield
    finally:
        with _counting:
            for part in parts:
                users, mode = _evaluated.pop(id(part))
                if users > 1:
                    _evaluated[id(part)] = users - 1, mode
                else:
                    part.training = mode
