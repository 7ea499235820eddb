"""A model with a call of its own trains, saves and loads through its objective alone."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vmbp as uv
from unfolded_vmbp.models.base import Model
from unfolded_vmbp.training.objectives import Objective


class Distance(Objective):
    metric = "distance"

    def loss(self, step, device):
        return (self.model() - 1) ** 2

    def validate(self, device):
        return [{"detector": "trained", "distance": abs(self.model().item() - 1)}]

    def score(self, rows):
        return rows[0]["distance"]


class Scalar(Model):
    training_objective = Distance

    def __init__(self, order=None):
        super().__init__(order)
        self.value = torch.nn.Parameter(torch.zeros(()))

    def forward(self):
        return self.value

    def example_output(self, device):
        return self()


def test_training_needs_no_more_of_a_model_than_its_objective(tmp_path):
    trainer = {"max_steps": 60, "val_check_interval": 20, "enable_progress_bar": False}
    trained = uv.train(model=Scalar, learning_rate=0.1, trainer=trainer, output_dir=tmp_path / "a")
    assert trained().item() == pytest.approx(1, abs=0.05)
    assert uv.load(uv.save(trained, tmp_path / "b.ckpt"), cls=Scalar)() == trained()
    events = EventAccumulator(str(tmp_path / "a")).Reload()
    assert events.Scalars("validation/distance_trained")[0].value == 1


def test_an_unknown_objective_is_refused_by_name():
    class Lost(Scalar):
        training_objective = "cross_entropi"

    with pytest.raises(uv.InputError, match="Did you mean 'cross_entropy'"):
        uv.train(model=Lost)
