"""Constellations against their definitions, and their methods against sums over the points."""

import pickle

import numpy as np
import pytest
import torch
from scipy.special import log_expit, logsumexp, softmax

import unfolded_vmbp as uv
from tests.support import CONSTELLATIONS, gaussian

NAMES = ["bpsk", "4psk", "64psk", "qpsk", "16qam", "64qam", "256qam", "1024qam", "16apsk", "32apsk"]
EVERY = [*CONSTELLATIONS.values(), uv.constellation("256qam"), uv.constellation("bpsk")]


@pytest.mark.parametrize("name", NAMES)
def test_named_ones_have_unit_energy_and_every_label(name):
    c = uv.constellation(name)
    assert c.points.abs().square().mean() == pytest.approx(1) == c.energy == c.variance
    assert c.labels.shape == (c.order, c.bits) and len(c.labels.unique(dim=0)) == c.order
    distance = (c.points[:, None] - c.points).abs().fill_diagonal_(9)
    assert c.spacing == pytest.approx(float(distance.min()))
    if "apsk" not in name:  # Gray: neighbours differ in one bit
        first, second = (distance < 1.001 * c.spacing).nonzero().T
        assert ((c.labels[first] != c.labels[second]).sum(-1) == 1).all()
    assert uv.constellation(c.description) == c == pickle.loads(pickle.dumps(c))


def test_psk_is_as_released_and_qpsk_is_not_it():
    c = uv.constellation("8psk")
    assert torch.equal(c.points, uv.psk.points(8, torch.complex128))
    assert torch.equal(c.labels, uv.psk.bits(torch.arange(8), 8))
    assert (
        uv.constellation("bpsk")
        == uv.constellation("2psk")
        == uv.detector("zf", order=2).constellation
    )
    assert uv.constellation("qpsk") != uv.constellation("4psk")


def test_1024qam_follows_the_standards_formula():
    c = uv.constellation("1024qam")
    s = 1 - 2 * c.labels.numpy().T
    re, im = (
        s[i] * (16 - s[i + 2] * (8 - s[i + 4] * (4 - s[i + 6] * (2 - s[i + 8])))) for i in (0, 1)
    )
    np.testing.assert_allclose(c.points, (re + 1j * im) / 682**0.5)


@pytest.mark.parametrize(
    ("name", "ratios", "rings", "degrees"),
    [
        ("16apsk", [3.15], [4, 12], {0: 45, 4: 15, 7: -165, 9: -75, 12: 45, 15: -135}),
        ("32apsk", [2.72, 4.87], [4, 12, 16], {1: 75, 8: 22.5, 11: -90, 17: 45, 24: 0, 31: -135}),
    ],
)
def test_apsk_has_the_standards_rings(name, ratios, rings, degrees):
    c = uv.constellation(name, ratios=np.array(ratios))
    radii, counts = np.unique(c.points.abs().numpy().round(9), return_counts=True)
    assert counts.tolist() == rings and radii[1:] / radii[0] == pytest.approx(ratios)
    assert c.points.angle().rad2deg()[list(degrees)].tolist() == pytest.approx([*degrees.values()])
    assert uv.constellation(c.description) == c != uv.constellation(name)


def test_own_points_are_used_as_given_in_any_spelling():
    c = uv.constellation(np.array([3, -1j, 2 + 2j, 0]), [[1, 0], [0, 0], [1, 1], [0, 1]])
    assert c.points.tolist() == [3, -1j, 2 + 2j, 0] and c.label_numbers.tolist() == [2, 0, 3, 1]
    for points, labels in [
        (c.points.cfloat(), c.labels.bool()),
        ([[3, 0], [0, -1], [2, 2], [0, 0]], [2, 0, 3, 1]),
        (["3", "-1j", "2 + 2i", 0], ["10", "00", "11", "01"]),
    ]:
        assert uv.constellation(points, labels) == c == uv.constellation(c.description)
    assert uv.constellation([1, -1]).labels.tolist() == [[0], [1]]
    c.points.zero_()
    assert c.points[0] == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (("16qma",), "Did you mean '16qam'"),
        (("32qam",), "Unknown constellation '32qam'"),
        (([1, 2, 1, 3],), "points must be distinct.*repeated, as points 0 and 2"),
        (([1, np.nan],), "points must be finite, but point 1"),
        (([1, 2, 3],), "points must number a power of two"),
        (([[1, 2, 3]],), "points must be a list"),
        ((["1", "one"],), "points must be numbers.*'one'"),
        (([1e-9, 0],), "Move their scale into h"),
        (([1, -1], [[0, 1], [1, 0]]), r"labels must be \[2, 1\] of 0 and 1"),
        (([1, -1], [[0], [2]]), "labels must be.*the value 2"),
        (([1, -1, 2, -2], [0, 1, 1, 2]), "labels must be distinct.*01 is repeated"),
        (("qpsk", [0, 1, 2, 3]), "labels go with your own points"),
        (({"name": "16apsk", "ratios": [2, 3]},), "ratios of 16apsk must be 1"),
        (({"name": "32apsk", "ratios": [3, 2]},), "rising"),
        (({"name": "16qam", "ratios": 2},), "ring ratios"),
        (({"point": [1, -1]},), "Did you mean 'points'"),
    ],
)
def test_bad_constellations_are_refused_by_name(given, message):
    with pytest.raises(uv.InputError, match=message):
        uv.constellation(*given)


@pytest.mark.parametrize("c", EVERY, ids=repr)
@pytest.mark.parametrize("with_prior", [False, True])
def test_methods_match_sums_over_the_points(c, with_prior):
    rng, x, labels = np.random.default_rng(0), c.points.numpy(), c.labels.numpy()
    centre, variance = 1.3 * c.energy**0.5 * gaussian(rng, 40), 10 ** rng.uniform(-3, 1, 40)
    prior = 4 * rng.standard_normal((40, c.bits)) * with_prior
    belief = uv.Belief(*map(torch.from_numpy, (2 * centre / variance, 1 / variance)))
    given = torch.from_numpy(prior) if with_prior else None
    bitwise = log_expit(prior[:, None] * (2 * labels - 1))
    scores = -(np.abs(x - centre[:, None]) ** 2) / variance[:, None] + bitwise.sum(-1)
    probabilities = softmax(scores, axis=-1)
    mean, spread = c.posterior(belief, given)
    np.testing.assert_allclose(mean, probabilities @ x, atol=1e-9)
    np.testing.assert_allclose(
        spread, probabilities @ abs(x) ** 2 - abs(probabilities @ x) ** 2, atol=1e-9
    )
    assert c.nearest(belief, given).tolist() == scores.argmax(-1).tolist()
    ones, zeros = ([logsumexp(scores[:, bit == v], axis=1) for bit in labels.T] for v in (1, 0))
    expected = np.transpose(ones) - np.transpose(zeros) - prior
    np.testing.assert_allclose(c.belief_llr(belief, given), expected, atol=1e-8)
    np.testing.assert_allclose(c.llr(c.logits(belief), given), expected, atol=1e-8)


@pytest.mark.parametrize("c", EVERY, ids=repr)
def test_a_sure_estimate_is_the_posterior_and_a_vague_one_the_mean(c):
    centre = c.points.repeat(3) + 0.3 * c.spacing * torch.from_numpy(
        np.exp(6j * np.random.default_rng(0).random(3 * c.order))
    )
    half, one = torch.tensor(0.999999).double(), torch.tensor(1.0).double()
    precision = torch.full_like(centre.real, 3000 / c.spacing**2)
    mean, variance = c.estimate(uv.Belief(2 * precision * centre, precision), half, one)
    torch.testing.assert_close(mean, c.points.repeat(3), atol=1e-3, rtol=0)
    assert variance.max() < 1e-3
    mean, variance = c.estimate(uv.Belief(0 * centre, 0 * precision), half, one)
    assert mean[0].item() == pytest.approx(c.mean) and variance[0] == pytest.approx(c.variance)
