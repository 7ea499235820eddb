import math

import numpy as np
import pytest
from scipy import special, stats

from unfolded_vmbp.links.tally import Tally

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


@pytest.mark.parametrize(("frames", "pool"), [(100, None), (1000, 20)])
def test_a_coded_links_intervals_cover_when_some_drops_are_dead(frames, pool):
    # 2% of the drops lose all 8 codewords, with half of their 100 bits and all that the LLRs tell.
    rng, sizes, covered = np.random.default_rng(0), np.full(frames, 800), []
    bler, ber, gmi = 0.02 + 0.98 * 0.003, 0.01 + 0.98 * 0.003 * 0.05, 0.98 * 0.9
    for _ in range(200):
        drops = pool and rng.integers(pool, size=frames)
        dead = (rng.random(pool) < 0.02)[drops] if pool else rng.random(frames) < 0.02
        wrong = rng.binomial(8, np.where(dead, 1, 0.003))
        scores = {"symbols": sizes, "codewords": sizes // 100, "codeword_errors": wrong}
        scores["bit_errors"] = wrong * np.where(dead, 50, 5)
        scores["loss"] = np.where(dead, 800, rng.normal(80, 8, frames))
        counted = Tally.of(scores, drops)
        ends = (
            counted.codeword_interval(),
            counted.bit_interval(counted.symbols),
            counted.gmi_interval(1),
        )
        low, high = np.transpose(ends)
        covered.append((low <= (bler, ber, gmi)) & (high >= (bler, ber, gmi)))
    assert np.mean(covered, axis=0).min() >= 0.95


@pytest.mark.parametrize(("usual", "outliers", "size"), [(0.001, 0.5, 30), (0.5, 3, 300)])
def test_the_gmi_interval_covers_when_a_few_llrs_are_overconfident(usual, outliers, size):
    rng, units, covered = np.random.default_rng(0), 2000, []
    exact = 1 - (usual + outliers / units * size) / 48
    for _ in range(400):
        losses = rng.exponential(usual, units)
        losses += (rng.random(units) < outliers / units) * rng.exponential(size, units)
        counted = Tally.of_units(np.zeros(units, int), np.full(units, 48), losses)
        low, high = counted.gmi_interval(1)
        covered.append(low <= exact <= high)
    assert np.mean(covered) >= 0.9


def test_the_bler_interval_stays_tight_with_many_errors():
    sizes, wrong = np.full(4000, 4), np.random.default_rng(0).binomial(4, 0.1, 4000)
    counted = Tally.of({"symbols": sizes, "codewords": sizes, "codeword_errors": wrong})
    exact = stats.binomtest(counted.codeword_errors, counted.codewords).proportion_ci()
    assert counted.codeword_interval() == pytest.approx(exact, rel=0.005)
