"""Training and sweeping from Python. Hydra, Lightning and Matplotlib load when they are needed."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_vmbp import checks, global_state
from unfolded_vmbp.evaluation.results import Results, Row
from unfolded_vmbp.lazy import cached_property

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SweepResults:
    """The results of a sweep: its rows, its plots and its files."""

    def __init__(self, counts: Results) -> None:
        self._counts = counts

    @cached_property
    def rows(self) -> list[Row]:
        """A dict for each detector and point, with the columns of ``results.csv``."""
        return self._counts.full_rows()

    @cached_property
    def iterations(self) -> list[Row]:
        """A dict for each row of ``iterations.csv``."""
        return self._counts.full_rows(by_iteration=True)

    @cached_property
    def by_constellation(self) -> list[Row]:
        """A dict for each row of ``constellations.csv``; none if all users share one."""
        return self._counts.group_rows()

    @property
    def complete(self) -> bool:
        """False for a sweep that was stopped before its end."""
        return self._counts.complete

    @property
    def detectors(self) -> dict[str, dict[str, Any]]:
        """Each label's detector, with its arguments as they ran, tuned ones too."""
        return self._counts.detectors

    def plot(self, name: str | None = None) -> "Figure":
        """A figure: of the SER, or of a coded link's BLER, unless another is named.

        Args:
            name: "ser", "ber", "bler", "gmi", "ser_by_iteration" or "channel_nmse". Where users'
                constellations differ, also "ser_by_constellation" and so on for the first four.
        """
        from unfolded_vmbp.reporting import report

        available = report.plotted(self._counts)
        if not available:
            raise checks.InputError("This sweep has counted nothing yet")
        name = checks.choice("plot", name or next(iter(available)), available)
        return report.figure(self._counts, name, available[name])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables and plots to a new folder, which ``read_results`` opens."""
        from unfolded_vmbp.runs.sweeping import save_anew

        save_anew(self._counts, Path(folder).expanduser(), "Choose another folder")

    def __repr__(self) -> str:
        from unfolded_vmbp.reporting import tables

        return tables.as_text(self._counts)


def train(**keys: Any) -> Any:
    """Train a detector, and return the one with the best validation score, in eval mode.

    The keys are those of ``vmbp-train``, and nothing is written without an ``output_dir``.
    ``model`` may also be your class, or a module, which is then trained in place. ``channel`` may
    also be a file or an array ``[R, N, K]``. To give either its arguments, pass a dict: ``{"name":
    "vmbp", "iterations": 5}``. The result's weights are frozen, as those of ``load`` are.
    """
    with global_state.held():  # two threads that import a library at once may get half of it
        from unfolded_vmbp.runs import keywords, training

    return training.run(keywords.config("train", keys)).detector


def sweep(**keys: Any) -> SweepResults:
    """Count the errors of ``detectors`` on the same draws.

    The keys are those of ``vmbp-evaluate``, and nothing is written without an ``output_dir``.
    ``detectors`` may hold modules, and may be a dict by label. ``channel`` is as in ``train``.
    """
    with global_state.held():
        from unfolded_vmbp.runs import keywords, sweeping

    return SweepResults(sweeping.run(keywords.config("evaluate", keys)))


def read_results(folder: str | os.PathLike[str]) -> SweepResults:
    """The results in a sweep's output folder."""
    return SweepResults(Results.read(Path(folder).expanduser()))
