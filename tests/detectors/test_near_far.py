"""One user far above the others, in single precision, against the same call in double."""

import math

import pytest
import torch
from torch.nn.functional import softplus

import unfolded_vmbp as uv
from tests.support import decoder_prior


def in_both_precisions(antennas, users, points, gap_db, snr_db, strength=None):
    """The extrinsic GMI and the symbol errors, with priors of this ``strength``."""
    detector, noise_var = uv.load("general/beam_vmbp", constellation=points), 10 ** (-snr_db / 10)
    draw = {"dtype": torch.complex128, "generator": torch.Generator().manual_seed(0)}
    h = torch.randn(1000, antennas, users, **draw) / users**0.5
    h[..., 1] *= 10 ** (gap_db / 20)
    sent = torch.randint(detector.order, (1000, users), generator=draw["generator"])
    y = (h @ detector.constellation.points[sent][..., None])[..., 0]
    y += noise_var**0.5 * torch.randn(y.shape, **draw)
    signs = 2 * detector.constellation.bits_at(sent) - 1
    prior = decoder_prior(detector.constellation, sent, strength) if strength else None
    for dtype in (torch.complex64, torch.complex128):
        out = detector(y.to(dtype), h.to(dtype), noise_var, prior=prior)
        loss = softplus(-signs * out.extrinsic.double()).mean() / math.log(2)
        yield 1 - loss, (out.symbols != sent).sum()


@pytest.mark.parametrize(
    ("antennas", "users", "points", "gap_db", "snr_db"),
    [
        (4, 2, "64qam", 60, 40),
        (4, 3, "16qam", 60, 60),
        (4, 4, "1024qam", 60, 45),
        (8, 8, "64qam", 50, 28),
        (8, 8, "256qam", 40, 35),
        (16, 8, "256qam", 50, 75),
        (12, 12, "64qam", 50, 28),
        (24, 20, "256qam", 60, 38),
    ],
)
def test_rounding_passes_neither_for_noise_nor_for_a_weak_user(
    antennas, users, points, gap_db, snr_db
):
    single, double = in_both_precisions(antennas, users, points, gap_db, snr_db)
    assert double[0] > 0.99
    assert single[0] > double[0] - 0.002 and single[1] <= double[1] + 3


@pytest.mark.parametrize(("points", "gap_db", "snr_db"), [("256qam", 80, 22), ("1024qam", 70, 28)])
def test_a_far_stronger_user_leaves_the_others_children_in_order(points, gap_db, snr_db):
    single, double = in_both_precisions(16, 8, points, gap_db, snr_db)
    assert double[1] > 50 and single[1] < 1.1 * double[1]


@pytest.mark.parametrize(
    ("antennas", "users", "points", "gap_db", "snr_db"),
    [(8, 8, "256qam", 60, 33), (16, 4, "16qam", 80, 10)],
)
def test_a_strong_users_prior_does_not_pass_for_noise(antennas, users, points, gap_db, snr_db):
    single, double = in_both_precisions(antennas, users, points, gap_db, snr_db, 4.5)
    assert double[0] > 0.98 and single[0] > double[0] - 0.002
