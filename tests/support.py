"""Inputs and commands that many tests share."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import unfolded_vmbp as uv
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.cli.train import train
from unfolded_vmbp.registry import DETECTORS

ROOT = Path(__file__).parent.parent
FIXTURES = Path(__file__).parent / "fixtures"
TRAINABLE = [name for name in DETECTORS if (launch.CONFIGS / "model" / f"{name}.yaml").exists()]


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def points(order):
    return np.exp(2j * np.pi * np.arange(order) / order)


# One of each kind. The user's own have odd labels, a mean, and an energy far from one.
CONSTELLATIONS = {
    "8psk": uv.constellation("8psk"),
    "qpsk": uv.constellation("qpsk"),
    "16qam": uv.constellation("16qam"),
    "16apsk": uv.constellation("16apsk"),
    "own": uv.constellation([0, 3, 2.5j, -3 - 2j], [2, 0, 3, 1]),
    "own circle": uv.constellation(3 * np.exp(1j * np.array([0.1, 1.4, 2.9, 4.4])), [3, 1, 0, 2]),
}


def takes(name, constellation):
    return constellation.constant_modulus or name not in ("vmbp", "joint_vmbp")


def decoder_prior(constellation, sent, strength=2.0, seed=0):
    """Consistent Gaussian LLRs of the bits sent, with the mean ±strength."""
    signs = 2.0 * constellation.labels[sent].double() - 1
    noise = torch.from_numpy(np.random.default_rng(seed).standard_normal(signs.shape))
    return strength * signs + (2 * strength) ** 0.5 * noise


def known(constellation, sent):
    return (2.0 * constellation.labels[sent].double() - 1) * torch.inf


def link(blocks=3, length=2, antennas=8, users=3, order=8, noise_var=0.05, seed=0):
    """y [B, L, N], h [B, 1, N, K] and the symbols, made without the package's channels.

    ``order`` is that of PSK, or a constellation, whose energy h then makes up for.
    """
    values = points(order) if isinstance(order, int) else order.points.numpy()
    energy = 1 if isinstance(order, int) else order.energy
    rng = np.random.default_rng(seed)
    h = gaussian(rng, blocks, 1, antennas, users) / np.sqrt(antennas * energy)
    sent = rng.integers(len(values), size=(blocks, length, users))
    y = (h @ values[sent][..., None])[..., 0]
    y += np.sqrt(noise_var) * gaussian(rng, blocks, length, antennas)
    return torch.from_numpy(y), torch.from_numpy(h), torch.from_numpy(sent)


def point_logits(eta, order):
    return (np.conj(eta)[..., None] * points(order)).real


def assert_same_beliefs(logits, expected, tolerance=1e-9):
    """Equal up to a constant a symbol, relative to the largest logit."""
    got, expected = (
        np.asarray(torch.as_tensor(x).detach().log_softmax(-1)) for x in (logits, expected)
    )
    np.testing.assert_allclose(
        got, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max())
    )


def perturbed(detector, size=0.2):
    """The detector with all its parameters moved, as training would move them."""
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in detector.parameters():
            parameter += size * torch.randn(parameter.shape, generator=generator)
    return detector


SMALL_TRAINING = [
    "antennas=16",
    "users=4",
    "batch_size=32",
    "validation_vectors=64",
    "calibration_steps=5",
    "trainer.max_steps=6",
    "trainer.val_check_interval=3",
    "trainer.log_every_n_steps=1",
    "trainer.enable_progress_bar=false",
]
SMALL_SWEEP = [
    "antennas=16",
    "users=4",
    "detectors=[lmmse,vmbp]",
    "snr_db=[8,12]",
    "max_vectors=1000",
    "iteration_snr_db=null",
]


def run_training(folder, *overrides):
    return train(launch.compose("train", [*SMALL_TRAINING, f"output_dir='{folder}'", *overrides]))


def run_sweep(folder, *overrides):
    return evaluate(
        launch.compose("evaluate", [*SMALL_SWEEP, f"output_dir='{folder}'", *overrides])
    )


def command(*arguments, cwd=ROOT, check=True, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        **options,
    )
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


def read_csv(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def counts(results):
    """Rows without their timings."""
    return [
        {key: value for key, value in row.items() if key != "seconds"} for row in results.rows()
    ]
