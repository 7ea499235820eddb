"""A sweep on shared draws, as the accuracy tables take it."""

from typing import Any

from unfolded_vmbp.evaluation.results import Row
from unfolded_vmbp.runs import configs, sweeping

BEAM = "general/beam_vmbp"


def sweep(experiment: str, detectors: list[Any], vectors: int, **keys: Any) -> list[Row]:
    """The rows of a sweep in which every detector sees the same ``vectors`` vectors.

    ``experiment`` may be followed by more overrides, with spaces between.
    """
    config = configs.plain(configs.compose("evaluate", f"experiment={experiment}".split()))
    config |= {"max_vectors": vectors, "min_errors": 2**62, "iteration_snr_db": None, **keys}
    return sweeping.run(config | {"detectors": detectors, "output_dir": None}).rows()


def cell(row: Row) -> str:
    """The SER with its error count."""
    errors = row["symbol_errors"]
    return f"{row['ser']:.2e} ({errors})" if errors else f"0 of {row['symbols']:,}"
