import math

import numpy as np
import pytest
from scipy import special, stats

import unfolded_vmbp as uv
from unfolded_vmbp.links.tally import Tally
from unfolded_vmbp.reporting.bounds import single_user_ser

SIZE = 512


def tally(errors):
    return Tally.of_units(errors, np.full(len(errors), SIZE))


# Each source: the errors of so many units, and the true rate.
SOURCES = {
    "independent": (lambda rng: rng.binomial(SIZE, 1e-3, 400), 1e-3),
    "whole vectors fail": (lambda rng: 16 * rng.binomial(SIZE // 16, 1e-3, 400), 1e-3),
    "rare bad channels": (lambda rng: rng.binomial(SIZE, 0.5 * (rng.random(400) < 0.02)), 0.01),
    "mostly unseen": (lambda rng: SIZE * (rng.random(100) < 0.005), 0.005),
    "heavy tail": (lambda rng: rng.binomial(SIZE, rng.beta(0.05, 5, 400)), 0.05 / 5.05),
    "few units": (lambda rng: rng.binomial(SIZE, rng.beta(2, 8, 6)), 0.2),
}


@pytest.mark.parametrize("name", SOURCES)
def test_the_interval_covers_bursty_sources(name):
    (source, rate), rng = SOURCES[name], np.random.default_rng(0)
    tallies = [tally(source(rng)) for _ in range(600)]
    assert np.mean([low <= rate <= high for low, high in map(Tally.interval, tallies)]) >= 0.94
    if name != "independent":  # the source is one that a binomial interval fails on
        z = [abs(t.ser - rate) / math.sqrt(rate * (1 - rate) / t.symbols) for t in tallies]
        assert np.mean(np.less(z, 1.96)) < 0.6


def test_the_interval_covers_when_a_run_stops_on_its_errors():
    rng, covered = np.random.default_rng(1), []
    for _ in range(400):
        total = Tally()
        while total.symbol_errors < 200:
            total += tally(rng.binomial(SIZE, 0.05 * (rng.random(max(16, total.units)) < 0.02)))
        low, high = total.interval()
        covered.append(low <= 1e-3 <= high)
    assert np.mean(covered) >= 0.93


@pytest.mark.parametrize(("rate", "alike"), [(0.98, 0.001), (0.95, 0.2), (0.8, 0.3), (0.55, 0.3)])
def test_the_bler_interval_covers_where_most_codewords_are_wrong(rate, alike):
    rng, sizes, covered = np.random.default_rng(0), np.full(16, 16), []
    for _ in range(400):
        shares = rng.beta(rate * (1 / alike - 1), (1 - rate) * (1 / alike - 1), 16)
        frames = {"symbols": sizes, "codewords": sizes, "codeword_errors": rng.binomial(16, shares)}
        low, high = Tally.of(frames).codeword_interval()
        covered.append(low <= rate <= high)
    assert np.mean(covered) >= 0.94


def test_the_interval_is_tight_without_bursts():
    counted = tally(np.random.default_rng(0).binomial(SIZE, 1e-3, 4000))
    exact = stats.binomtest(counted.symbol_errors, counted.symbols).proportion_ci()
    assert counted.interval() == pytest.approx(exact, rel=0.005)


def test_no_errors_give_an_upper_bound():
    assert tally(np.zeros(1000, int)).interval() == (0, pytest.approx(3.68e-3, rel=0.01))


def test_tallies_add():
    errors = np.random.default_rng(0).poisson(3, 50)
    assert tally(errors[:20]) + tally(errors[20:]) == tally(errors)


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


@pytest.mark.parametrize("fading", [False, True])
def test_the_gmi_interval_covers_and_allows_for_shared_channels(fading):
    # BPSK's loss at the SNR s is that of a Gaussian LLR with the mean 4s and the variance 8s.
    def loss(snr, noise):
        return np.logaddexp(0, -4 * snr - np.sqrt(8 * snr) * noise) / math.log(2)

    snrs, rng = np.array([0.1, 4, 4, 4] if fading else [1.0]), np.random.default_rng(0)
    nodes, weights = special.roots_hermitenorm(100)
    exact = 1 - (loss(snrs[:, None], nodes) @ weights).mean() / weights.sum()
    tallies = []
    for _ in range(400):
        losses = loss(rng.choice(snrs, (60, 1)), rng.normal(size=(60, 64))).sum(axis=1)
        tallies.append(Tally.of_units(np.zeros(60, int), np.full(60, 64), losses))
    low, high = np.transpose([t.gmi_interval(1) for t in tallies])
    assert np.mean((low <= exact) & (exact <= high)) >= 0.94
    assert np.mean(high - low) < 1.25 * 2 * 1.96 * np.std([t.gmi(1) for t in tallies])


def test_losses_add_and_no_loss_still_has_an_interval():
    ones, losses = np.ones(50, int), np.random.default_rng(0).poisson(3, 50) / 4
    parts = [
        Tally.of_units(ones[s], ones[s], losses[s]) for s in (np.s_[:20], np.s_[20:], np.s_[:])
    ]
    assert parts[0] + parts[1] == parts[2]
    low, high = Tally.of_units(0 * ones, ones, 0 * losses).gmi_interval(1)
    assert 0.9 < low < 0.95 and high == 1
