import pytest
import torch
from hypothesis import HealthCheck, settings

from unfolded_vmbp.kernels.runtime import job
from unfolded_vmbp.reporting import plots

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a small run's time, so tests of other things draw an empty figure."""
    monkeypatch.setattr(plots, "sweep_figure", lambda *_: plots.Figure(figsize=(1, 1)))


@pytest.fixture
def threads(monkeypatch):
    """Sets the number of threads. Tasks are small, so that a test's input is shared among them."""
    monkeypatch.setattr(job, "_MIN_WORK_PER_TASK", 1_000_000)
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
