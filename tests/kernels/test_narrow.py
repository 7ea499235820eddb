"""The beam's kernel with vectors in the lanes, against torch and the general kernel."""

import pytest
import torch

import unfolded_vmbp as uv
from tests.kernels.test_twins import assert_agreement, both_paths, close
from unfolded_vmbp.detectors.search import beam_compiled

MIX = ["qpsk", "256qam", "16qam", "64qam", "16qam"]
CIRCLES = ["8psk", "bpsk", "16apsk", "8psk", "32psk"]


@pytest.fixture
def searched(monkeypatch):
    """How many vectors each kernel has been given."""
    counts = {"narrow": 0, "kernel": 0}

    def count(name, size):
        search = getattr(beam_compiled, name).search

        def counted(*given):
            counts[name] += size(given)
            return search(*given)

        monkeypatch.setattr(getattr(beam_compiled, name), "search", counted)

    count("narrow", lambda given: given[0].count)
    count("kernel", lambda given: len(given[4]))
    return counts


def beam(points, **arguments):
    return uv.load("general/beam_vmbp", constellation=points, **arguments)


def drawn(points, antennas, users, snr_db, seed=0, count=53, dtype=torch.complex128):
    generator, noise_var = torch.Generator().manual_seed(seed), 10 ** (-snr_db / 10)
    h = torch.randn(count, antennas, users, dtype=dtype, generator=generator) / antennas**0.5
    each = [
        uv.constellation(name)
        for name in (points if isinstance(points, list) else [points] * users)
    ]
    x = [c.points[torch.randint(c.order, (count,), generator=generator)] for c in each]
    noise = torch.randn(count, antennas, dtype=dtype, generator=generator)
    return (h @ torch.stack(x, -1).to(h)[..., None])[..., 0] + noise_var**0.5 * noise, h, noise_var


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-7), (torch.complex64, 3e-3)]
)
@pytest.mark.parametrize(
    ("points", "antennas", "users", "snr_db"),
    [
        ("qpsk", 12, 3, 0),
        ("16qam", 16, 4, 10),
        ("16qam", 64, 16, 10),
        ("16qam", 40, 9, 60),
        ("64qam", 24, 7, 16),
        ("1024qam", 16, 5, 27),
        (MIX, 16, 5, 14),
        ("bpsk", 12, 3, -3),
        ("8psk", 64, 16, 8),
        ("8psk", 40, 9, 40),
        ("32apsk", 24, 7, 16),
        (CIRCLES, 16, 5, 10),
    ],
)
def test_its_llrs_match_torch(points, antennas, users, snr_db, dtype, tolerance, searched):
    def agreeing(seed):
        given = drawn(points, antennas, users, snr_db, seed, dtype=dtype)
        got, expected = both_paths(beam(points), *given)
        return close(got.llr, expected.llr, tolerance) & (got.symbols == expected.symbols).all(-1)

    assert_agreement(agreeing, 0, dtype)
    assert searched["narrow"] >= 53 and searched["kernel"] == 0


@pytest.mark.parametrize("points", ["bpsk", "8psk", "32apsk", "16qam"])
@pytest.mark.parametrize("paths", [1, 3, 16])
def test_its_decisions_match_torch(points, paths, searched):
    got, expected = both_paths(beam(points, paths=paths), *drawn(points, 30, 11, 5))
    assert torch.equal(got.symbols, expected.symbols)
    assert searched["narrow"] >= 53 and searched["kernel"] == 0


@pytest.mark.parametrize(
    ("antennas", "snr_db", "arguments"),
    [(10, 14, {}), (32, 17, {"paths": 40}), (32, 17, {"look_ahead": True})],
)
def test_it_leaves_the_vectors_that_need_more_to_the_general_kernel(
    antennas, snr_db, arguments, searched
):
    arguments = {"paths": 16, "cautious": False} | arguments
    got, expected = both_paths(beam("16qam", **arguments), *drawn("16qam", antennas, 8, snr_db))
    assert close(got.llr, expected.llr, 1e-7).all()
    assert 0 < searched["kernel"] < 53 <= searched["narrow"] + searched["kernel"]


def test_a_margin_too_wide_for_its_keys_goes_to_the_general_kernel(searched):
    given = drawn("16qam", 16, 4, 5, dtype=torch.complex64)
    got, expected = both_paths(beam("16qam", margin=1e9), *given)
    assert close(got.llr, expected.llr, 3e-3).all() and searched["narrow"] == 0


def test_a_vector_does_not_depend_on_its_neighbours():
    y, h, _ = drawn("64qam", 16, 6, 15, dtype=torch.complex64)
    noise_var = torch.logspace(-4, 1, len(y))
    detector, order = beam("64qam"), torch.arange(len(y)) * 7 % len(y)
    together = detector(y, h, noise_var).llr
    assert torch.equal(detector(y[order], h[order], noise_var[order]).llr, together[order])
    assert torch.equal(detector(y[20], h[20], noise_var[20]).llr, together[20])


@pytest.mark.parametrize(("antennas", "snr_db", "paths"), [(32, 5, 12), (6, 18, 16)])
def test_only_crowded_channels_take_all_paths(antennas, snr_db, paths):
    given = drawn("16qam", antennas, 8, snr_db)
    found, fixed = beam("16qam", max_paths=16)(*given), beam("16qam", paths=paths)(*given)
    assert torch.equal(found.llr, fixed.llr)
    assert not torch.equal(found.llr, beam("16qam", paths=28 - paths)(*given).llr)


@pytest.mark.parametrize("spread", [0.0, 3.0])
@pytest.mark.parametrize(("antennas", "users"), [(8, 4), (10, 8), (60, 19)])
def test_a_mix_of_easy_and_crowded_channels_matches_torch_with_priors(antennas, users, spread):
    y, h, noise_var = drawn("16qam", antennas, users, 16)
    h[::2, :, 0] = h[::2, :, 1] + 0.02 * h[::2, :, 0]
    generator = torch.Generator().manual_seed(0)
    prior = spread * torch.randn(len(y), users, 4, dtype=torch.float64, generator=generator)
    got, expected = both_paths(beam("16qam"), y, h, noise_var, prior=prior)
    assert close(got.extrinsic, expected.extrinsic, 1e-7).all()
    if not spread:
        assert close(got.llr, beam("16qam")(y, h, noise_var).llr, 1e-7).all()


def partly_crowded(points, antennas, users, every, dtype=torch.complex128):
    """Two users of each ``every``-th channel are nearly alike."""
    y, h, _ = drawn(points, antennas, users, 25, count=100, dtype=dtype)
    sent = torch.linalg.lstsq(h, y[..., None]).solution
    h[::every, :, 0] = h[::every, :, 1] + 0.02 * h[::every, :, 0]
    return (h @ sent)[..., 0], h, 0.003


@pytest.mark.parametrize("points", ["16qam", "8psk"])
@pytest.mark.parametrize(("every", "postponed"), [(1, 0), (2, 48), (9, 0)])
def test_the_easy_channels_among_crowded_ones_stay_with_it(points, every, postponed, searched):
    detector = beam(points, max_paths=16, cautious=False)
    got, expected = both_paths(detector, *partly_crowded(points, 40, 10, every))
    assert close(got.llr, expected.llr, 1e-7).all() and torch.equal(got.symbols, expected.symbols)
    assert searched == {"narrow": 100 + postponed, "kernel": len(range(0, 100, every))}


@pytest.mark.parametrize("name", ["general/beam_vmbp", "lmmse", "kbest"])
@pytest.mark.parametrize(("users", "every"), [(3, 2), (8, 5), (13, 3), (16, 20)])
def test_a_vector_does_not_depend_on_ill_conditioned_neighbours(name, users, every):
    y, h, _ = partly_crowded("16qam", 4 * users, users, every, torch.complex64)
    h[::every, :, 0] = h[::every, :, 1]
    detector = beam("16qam") if "/" in name else uv.detector(name, constellation="16qam")
    noise_var = torch.logspace(-8, 0, len(y))
    together = detector(y, h, noise_var).llr
    assert together.isfinite().all()
    for some in (torch.arange(len(y)) % every > 0, slice(0, None, every), slice(41, 42)):
        assert torch.equal(detector(y[some], h[some], noise_var[some]).llr, together[some])
