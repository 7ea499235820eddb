"""The beam against its equations as plain loops, and the searches against brute force."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import unfolded_vmbp as uv
from tests.detectors.test_learned import LargestTensor
from tests.detectors.test_widening import BEAM, gmi, single
from tests.support import (
    CONSTELLATIONS,
    assert_same_beliefs,
    decoder_prior,
    gaussian,
    known,
    link,
    perturbed,
)

pytestmark = pytest.mark.usefixtures("either_path")


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def either_path(request):
    with uv.use_compiled(request.param):
        yield


def frozen(name, points, **arguments):
    return uv.detector(name, constellation=points, **arguments).requires_grad_(False)


def plain_beam(y, h, noise_var, c, paths, trend):
    """The best leaf and each user's log-marginals, from explicit Gaussians over whole prefixes."""
    x, users = c.points.numpy(), h.shape[1]
    undecided, beam, levels = list(range(users)), [()], []

    def mass(prefix):
        """log p(y | prefix) with the other users Gaussian, their centres and their variances."""
        rest = [k for k in range(users) if k not in dict(prefix)]
        left = y - sum(h[:, k] * x[m] for k, m in prefix)
        covariance = h[:, rest] @ h[:, rest].conj().T + noise_var * np.eye(len(y))
        solved = np.linalg.solve(covariance, np.column_stack([left, h[:, rest]]))
        value = -(left.conj() @ solved[:, 0]).real - np.linalg.slogdet(covariance)[1]
        gain = h[:, rest].conj().T @ solved
        return value - len(prefix) * np.log(c.order), gain[:, 0], 1 - np.diag(gain[:, 1:]).real

    def penalty(prefix):
        place = (len(prefix) - 1) * 3 / users
        a, b, e, r, t = (np.interp(place, range(4), column) for column in trend.T)
        _, centres, v = mass(prefix)
        outside = (abs(centres) - 1 + r * v) ** 2
        if not c.constant_modulus:
            parts = abs(np.stack([centres.real, centres.imag]))
            outside = (np.maximum(parts - x.real.max() * (1 - r * v), 0) ** 2).sum(0)
        return (
            np.exp(a + b * np.log(v) + e * np.log(c.spacing**2)) * outside / v
            - t * abs(centres) ** 2
        ).sum()

    while undecided:
        user = undecided.pop(mass(beam[0])[2].argmin())
        children = [(*prefix, (user, m)) for prefix in beam for m in range(c.order)]
        best = sorted(children, key=lambda child: -mass(child)[0])[: 3 * paths]
        beam = sorted(best, key=lambda child: penalty(child) - mass(child)[0])[:paths]
        before, after = ([mass(child)[0] - on * penalty(child) for child in best] for on in (0, 1))
        reweighed = dict(zip(best, after - logsumexp(after) + logsumexp(before), strict=True))
        levels.append((user, {child: mass(child)[0] for child in children} | reweighed, beam))
    worth, logits = {}, np.zeros((users, c.order))
    for left, (user, children, kept) in enumerate(reversed(levels)):
        below = {p: logsumexp([v for k, v in worth.items() if k[:-1] == p]) for p in kept if left}
        worth = children | below
        logits[user] = [
            logsumexp([v for k, v in worth.items() if k[-1][1] == m]) for m in range(c.order)
        ]
    return [m for _, m in sorted(beam[0])], logits


@pytest.mark.parametrize("kind", ["8psk", "16qam"])
def test_the_beam_matches_its_equations(kind):
    c = CONSTELLATIONS[kind]
    detector = perturbed(frozen("beam_vmbp", c, paths=2, margin=1e6, weighing=False).double())
    trend = detector.layer.look_ahead.trend[int(kind == "16qam")].numpy()
    for seed in range(4):
        y, h, _ = link(1, 1, antennas=4, users=5, order=c, noise_var=0.03, seed=seed)
        symbols, logits = plain_beam(y[0, 0].numpy(), h[0, 0].numpy(), 0.03, c, 2, trend)
        out = detector(y[0, 0], h[0, 0], 0.03)
        assert out.symbols.tolist() == symbols
        assert_same_beliefs(out.logits, logits, 1e-7)


@pytest.mark.parametrize("kind", CONSTELLATIONS)
def test_an_untrained_beam_that_prunes_nothing_is_exact(kind):
    c = CONSTELLATIONS[kind]
    y, h, sent = link(6, 2, antennas=2, users=3, order=c, noise_var=0.1)
    for prior in (None, decoder_prior(c, sent)):
        beam, exact = (
            d(y, h, 0.1, prior=prior)
            for d in (frozen("beam_vmbp", c, paths=4096, margin=1e9), frozen("ml", c))
        )
        assert torch.equal(beam.symbols, exact.symbols)
        torch.testing.assert_close(beam.extrinsic, exact.extrinsic, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("switch", ["look_ahead", "way_back", "weighing"])
def test_each_switch_matters(switch):
    y, h, _ = link(40, 1, antennas=6, users=7, noise_var=0.03)
    whole, ablated = (
        perturbed(frozen("beam_vmbp", "8psk", paths=2, **{switch: on}))(y, h, 0.03)
        for on in (True, False)
    )
    assert torch.equal(whole.symbols, ablated.symbols) == (switch != "look_ahead")
    assert not torch.allclose(whole.llr, ablated.llr, atol=0.1)


def test_no_parameter_depends_on_the_constellation_or_the_width():
    shapes = [
        [p.shape for p in frozen("beam_vmbp", points, paths=paths).parameters()]
        for points, paths in (("bpsk", 1), ("1024qam", 200))
    ]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize("kind", ["8psk", "16qam"])
def test_the_beams_gradients_match_finite_differences(kind):
    c = CONSTELLATIONS[kind]
    y, h, sent = link(1, 2, antennas=4, users=3, order=c, noise_var=0.1)
    detector = perturbed(frozen("beam_vmbp", c, paths=3).double(), 0.05)
    given = [x.requires_grad_() for x in (y, h, decoder_prior(c, sent))]
    assert torch.autograd.gradcheck(
        lambda y, h, prior: detector(y, h, 0.1, prior=prior).llr, given, fast_mode=True
    )


@pytest.mark.parametrize("stated", [0.0, 1e-4])
def test_an_understated_noise_does_not_narrow_the_beam(stated):
    y, h, sent = link(1500, 1, antennas=12, users=8, noise_var=0.03)
    beam, wide = frozen("beam_vmbp", "8psk"), frozen("kbest", "8psk", paths=16)
    errors = [(d(y.cfloat(), h.cfloat(), stated).symbols != sent).sum() for d in (beam, wide)]
    assert errors[1] > 30 and errors[0] < 1.15 * errors[1]


@pytest.mark.parametrize("kind", CONSTELLATIONS)
@pytest.mark.parametrize(("antennas", "noise_var"), [(2, 0.1), (6, 0.6)])
def test_the_sphere_finds_the_most_probable_vector(kind, antennas, noise_var):
    c = CONSTELLATIONS[kind]
    y, h, sent = link(12, 3, antennas=antennas, users=4, order=c, noise_var=noise_var)
    detector, soft = frozen("sphere", c), decoder_prior(c, sent, 0.5)
    detector.start.paths = 1  # so that the search has something to find
    soft[:, 0, 0] = known(c, sent)[:, 0, 0]
    improved = 0
    for prior in (None, soft):
        out, exact, start = (
            d(y, h, noise_var, prior=prior) for d in (detector, frozen("ml", c), detector.start)
        )
        assert out.certified.all() and torch.equal(out.symbols, exact.symbols)
        improved += (out.symbols != start.symbols).any()
    assert improved
    assert exact.certified is None and detector(y[:0], h[:0], 0.1).certified.shape == (0, 3)


def test_a_sphere_out_of_nodes_says_so_and_is_no_worse_than_its_start():
    y, h, _ = link(60, 1, antennas=8, users=10, noise_var=0.1)
    short = frozen("sphere", "8psk", max_nodes=300)
    short.start.paths = 1
    out, start, whole = (
        d(y, h, 0.1) for d in (short, short.start, frozen("sphere", "8psk", max_nodes=1e7))
    )
    distances = [
        (y - (h @ uv.psk.points(8, y.dtype)[found.symbols].unsqueeze(-1)).squeeze(-1)).norm(dim=-1)
        for found in (whole, out, start)
    ]
    assert whole.certified.all() and 0 < out.certified.sum() < 60
    assert torch.equal(out.symbols[out.certified], whole.symbols[out.certified])
    assert (distances[0] <= distances[1]).all() and (distances[1] <= distances[2]).all()


@pytest.mark.parametrize("name", ["beam_vmbp", "lmmse"])
def test_single_precision_holds_on_an_ill_conditioned_channel(name):
    rng = np.random.default_rng(0)
    h = torch.from_numpy(
        np.exp(1j * np.pi * np.outer(range(64), np.sin(np.radians(range(16))))) / 8
    )
    sent = torch.from_numpy(rng.integers(8, size=(300, 16)))
    y = uv.psk.points(8, h.dtype)[sent] @ h.T + 1e-3 * torch.from_numpy(gaussian(rng, 300, 64))
    single, double = (
        (frozen(name, "8psk")(y.to(t), h.to(t), 1e-6).symbols != sent).sum()
        for t in (torch.cfloat, h.dtype)
    )
    assert single <= 1.15 * double


@pytest.mark.parametrize("name", ["kbest", "beam_vmbp"])
def test_a_compiled_search_keeps_no_list(name):
    y, h, _ = link(4, 25, antennas=8, users=4)
    with uv.use_compiled(True), LargestTensor() as largest:
        llr = frozen(name, "8psk", paths=1024)(y, h, 0.5).llr
    assert largest.elements <= llr.numel()


def test_an_overloaded_spheres_llrs_allow_for_the_rivals_of_its_answer():
    points = uv.constellation("16qam")
    y, h, noise_var, sent = single(3, 6, points, 25, 100)
    out = frozen("sphere", points)(y, h, noise_var)
    beam = uv.load(BEAM, constellation=points)(y, h, noise_var)
    assert out.certified.all() and (out.symbols != sent).any()
    assert gmi(out.llr, points, sent) > gmi(beam.llr, points, sent)


def test_the_spheres_evidence_is_bounded_but_overrules_a_prior():
    y, h, sent = link(order=CONSTELLATIONS["16qam"], noise_var=1e-5)
    detector = frozen("sphere", "16qam")
    signs = known(detector.constellation, sent).sign()
    assert detector(y, h, 1e-5).llr.abs().max() < 40
    assert torch.equal(detector(y, h, 1e-5, prior=-100 * signs).llr.sign(), signs)
