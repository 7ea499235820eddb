import math

import numpy as np
import pytest
from scipy import stats

from unfolded_vmbp.evaluation.bounds import single_user_ser
from unfolded_vmbp.evaluation.tally import Tally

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
