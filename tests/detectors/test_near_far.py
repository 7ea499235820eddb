"""One user far above the others, in single precision, against the same call in double."""

import math

import pytest
import torch
from torch.nn.functional import softplus

import unfolded_vmbp as uv


def scores(detector, y, h, noise_var, sent):
    out, signs = detector(y, h, noise_var), 1 - 2 * detector.constellation.bits_at(sent)
    return 1 - softplus(signs * out.llr.double()).mean() / math.log(2), (out.symbols != sent).sum()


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
    detector, noise_var = uv.load("general/beam_vmbp", constellation=points), 10 ** (-snr_db / 10)
    draw = {"dtype": torch.complex128, "generator": torch.Generator().manual_seed(0)}
    h = torch.randn(1000, antennas, users, **draw) / users**0.5
    h[..., 1] *= 10 ** (gap_db / 20)
    sent = torch.randint(detector.order, (1000, users), generator=draw["generator"])
    y = (h @ detector.constellation.points[sent][..., None])[..., 0]
    y += noise_var**0.5 * torch.randn(y.shape, **draw)
    gmi, errors = scores(detector, y.cfloat(), h.cfloat(), noise_var, sent)
    exact_gmi, exact_errors = scores(detector, y, h, noise_var, sent)
    assert exact_gmi > 0.99
    assert gmi > exact_gmi - 0.002 and errors <= exact_errors + 3
