"""Training a receiver."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_vmbp as uv
from unfolded_vmbp.channels.models.mixed_slots import MixedSlots
from unfolded_vmbp.training.objectives import slot, slots

SHORT = {"max_steps": 3, "val_check_interval": 3, "enable_progress_bar": False}
SMALL = {"batch_size": 1, "validation_vectors": 1, "channel": {"antenna_range": [2, 4]}}


def test_it_trains_with_its_values_in_tensorboard_and_keeps_the_shipped_beam(tmp_path):
    uv.train(model="slot_vmbp", experiment="general", trainer=SHORT, output_dir=tmp_path, **SMALL)
    last, untrained = uv.load(tmp_path / "last.ckpt"), uv.receiver("slot_vmbp").state_dict()
    beam = uv.load(slot.BEAM).state_dict()
    for name, value in last.state_dict().items():
        if name.startswith("beam."):
            assert torch.equal(value, beam[name.removeprefix("beam.")])
        else:
            assert not torch.equal(value, untrained[name]), name
    tags = set(EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"])
    scores = {f"validation/bit_loss_{name}" for name in ("trained", "untrained", "perfect_csi")}
    assert {*scores, "delay_step/layer_05", "llr_scale/layer_02", "start_delay/layer_00"} < tags


def test_a_channel_of_single_matrices_is_refused_with_the_remedy():
    with pytest.raises(uv.InputError, match="Use experiment=general"):
        uv.train(model="slot_vmbp", trainer=SHORT)
    with pytest.raises(uv.InputError, match="pusch_uma is a link for sweeps"):
        uv.train(model="slot_vmbp", experiment="pusch_uma")


def test_a_training_slot_has_the_sinr_that_was_asked_for(monkeypatch):
    monkeypatch.setattr(slots, "_STRONG_SHARE", 0)
    rng, channel = np.random.default_rng(0), MixedSlots([2, 32], [0.1, 0.6], 12)
    for _ in range(12):
        drawn = slots.draw_slot(channel, uv.constellation("16qam"), rng, (8, 8), 0)
        h = drawn.h.flatten(2).permute(2, 0, 1)
        error = torch.linalg.inv(h.mH @ h / drawn.noise_var + torch.eye(h.shape[-1]))
        gains = -10 * error.diagonal(dim1=1, dim2=2).real.log10().mean(dim=0)
        assert np.median(gains) == pytest.approx(10 * np.log10(1 + 10**0.8), abs=1)


@pytest.mark.parametrize("streams", [2, 4, 6, 8, 12])
def test_the_training_pilots_are_orthogonal_over_a_resource_block(streams):
    for seed in range(6):
        pilots = slots._dmrs_grid(np.random.default_rng(seed), streams)[0][..., :12].reshape(
            streams, -1
        )
        gram = np.abs(pilots.conj() @ pilots.T)
        np.testing.assert_allclose(gram / gram[0, 0], np.eye(streams), atol=1e-6)


def test_the_sampled_gradient_is_the_whole_one_on_average():
    torch.manual_seed(0)
    beam = uv.load("general/beam_vmbp", constellation="qpsk")
    y, h = (
        torch.randn(1, 1, 200, 3, dtype=torch.complex64),
        torch.randn(1, 1, 200, 3, 2, dtype=torch.complex64),
    )
    noise = torch.ones(1, 1, 200, requires_grad=True)

    def slope(detector):
        size = detector(y, h, noise, prior=None).extrinsic.abs().sum()
        return torch.autograd.grad(size, noise)[0].sum().item()

    sampled = np.array([slope(slot._SampledGradient(beam)) for _ in range(30)])
    assert sampled.std() > 0 and sampled.mean() == pytest.approx(slope(beam), rel=0.05)


def test_a_receivers_checkpoint_alone_is_swept_on_pusch_beside_its_untrained_twin():
    entry = {"name": "general/slot_vmbp", "label": "mine"}
    results = uv.sweep(checkpoint=entry, users=1, antennas=4, snr_db=20, max_vectors=1)
    assert {"mine", "slot_vmbp", "sionna:lmmse"} < results.detectors.keys()
    assert {row["prbs"] for row in results.rows} == {4}
