import math

import numpy as np
import pytest
from scipy import stats

import unfolded_vmbp as uv
from unfolded_vmbp.reporting.bounds import single_user_ser


@pytest.mark.parametrize("snr_db", [-5, 4, 14])
def test_the_bound_matches_the_closed_forms(snr_db):
    snr = 10 ** (snr_db / 10)
    quadrature = stats.norm.sf(math.sqrt(snr))
    assert single_user_ser(2, snr_db) == pytest.approx(stats.norm.sf(math.sqrt(2 * snr)), rel=1e-6)
    assert single_user_ser(4, snr_db) == pytest.approx(2 * quadrature - quadrature**2, rel=1e-6)


SCATTERED = np.random.default_rng(0).normal(size=(64, 2)) @ [2, 1j] + 0.5


@pytest.mark.parametrize(
    ("described", "snr_db"),
    [
        ("qpsk", 5),
        ("64qam", 18),
        ("16apsk", 13),
        ("32apsk", -5),
        (SCATTERED, 15),
        (SCATTERED[:8], 3),
    ],
)
def test_the_bound_matches_a_simulation(described, snr_db):
    points, rng = uv.constellation(described).points.numpy(), np.random.default_rng(0)
    sent = rng.integers(len(points), size=100_000)
    y = points[sent] + rng.normal(size=(len(sent), 2)) @ [1, 1j] / math.sqrt(
        2 * 10 ** (snr_db / 10)
    )
    errors = (np.abs(y[:, None] - points).argmin(axis=1) != sent).sum()
    assert stats.binomtest(errors, len(sent), single_user_ser(described, snr_db)).pvalue > 0.002


@pytest.mark.parametrize("name", ["bpsk", "8psk", "128psk", "qpsk", "16qam", "1024qam"])
def test_the_bound_of_own_points_matches_the_closed_forms_far_down(name):
    named = uv.constellation(name)
    moved = uv.constellation(named.points * 10 * np.exp(0.3j) + 1)
    for above in (-30, 0, 20):
        snr_db = above - 20 * math.log10(named.spacing)
        expected = single_user_ser(named, snr_db)
        assert single_user_ser(moved, snr_db - 20) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("order", [4, 64])
@pytest.mark.parametrize("turn", [1, np.exp(1j)])
def test_the_bound_of_points_on_a_line(order, turn):
    expected = 2 * (1 - 1 / order) * stats.norm.sf(math.sqrt(5))
    assert single_user_ser(np.arange(order) * turn, 10) == pytest.approx(expected, rel=1e-6)
