"""Every detector on every kind of constellation, with and without priors."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.special import log_expit, logsumexp

import unfolded_vmbp as uv
from tests.detectors.test_per_user import mixed_link
from tests.detectors.test_widening import BEAM, gmi
from tests.support import (
    CONSTELLATIONS,
    assert_same_beliefs,
    decoder_prior,
    known,
    link,
    perturbed,
    takes,
)
from unfolded_vmbp import checkpoint, registry
from unfolded_vmbp.detectors.core import base
from unfolded_vmbp.registry import DETECTORS

pytestmark = pytest.mark.filterwarnings(
    "ignore::unfolded_vmbp.DivergenceWarning", "ignore:.*ignores csi_error_var"
)
PAIRS = [(n, k) for n in DETECTORS for k, points in CONSTELLATIONS.items() if takes(n, points)]
QAM = CONSTELLATIONS["16qam"]


@pytest.fixture(params=PAIRS, ids=" ".join)
def detector(request):
    name, kind = request.param
    return uv.detector(name, constellation=CONSTELLATIONS[kind]).requires_grad_(False)


@pytest.fixture(params=[True, False], ids=["compiled", "torch"])
def either_path(request):
    with uv.use_compiled(request.param):
        yield


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_clean_link_is_decided_right(detector, dtype, either_path):
    points = detector.constellation
    y, h, sent = link(antennas=64, order=points, noise_var=1e-4)
    for prior in (None, decoder_prior(points, sent, 0.5)):
        out = detector(y.to(dtype), h.to(dtype), 1e-4, prior=prior)
        assert torch.equal(out.symbols, sent) and torch.equal(out.logits.argmax(-1), sent)
        assert torch.equal(out.llr > 0, points.labels[sent] == 1)
        assert out.logits.dtype == out.llr.dtype == out.extrinsic.dtype == dtype.to_real()


def test_outputs_agree_with_each_other_and_a_zero_prior_is_none(detector, either_path):
    points = detector.constellation
    y, h, sent = link(order=points, noise_var=0.2)
    prior, detector = decoder_prior(points, sent), perturbed(detector, 0.05)
    plain, zero, out = (detector(y, h, 0.2, 0.001, p) for p in (None, 0 * prior, prior))
    assert torch.equal(plain.extrinsic, plain.llr) and torch.equal(zero.symbols, plain.symbols)
    torch.testing.assert_close(zero.llr, plain.llr)
    assert_same_beliefs(zero.logits, plain.logits)
    ones = points.labels.T.bool()
    marginals = [
        out.logits[..., one].logsumexp(-1) - out.logits[..., ~one].logsumexp(-1) for one in ones
    ]
    torch.testing.assert_close(out.llr, torch.stack(marginals, -1))
    torch.testing.assert_close(out.llr, out.extrinsic + prior)


def test_known_bits_are_obeyed_and_extrinsic_values_stay_finite(detector, either_path):
    points = detector.constellation
    y, h, sent = link(order=points, noise_var=0.05)
    h[1, ..., 1] *= registry.name_of(type(detector)) == "zf"  # a silent user, which zf refuses
    claimed = torch.where(torch.arange(3) == 0, (sent + 1) % points.order, sent)
    prior = known(points, claimed)
    prior[:, 1, 1:], prior[:, 1, 2, 0] = 0, known(points, sent)[:, 1, 2, 0]
    for noise_var in (0.0, 1e-6, 0.05, 1e4):
        out = detector(y.cfloat(), h.cfloat(), noise_var, 0.001, prior)
        certain = prior.isinf()
        assert torch.equal(points.labels[out.symbols][certain] == 1, prior[certain] > 0)
        assert out.extrinsic.abs().max() < 1e20 and not out.logits.isnan().any()
        assert torch.equal(out.llr[certain], prior[certain].float())


def test_the_other_users_priors_help(detector):
    points = detector.constellation
    noise_var = 0.3 * points.spacing**2 / points.energy
    y, h, sent = link(300, 1, antennas=4, users=3, order=points, noise_var=noise_var)
    prior = known(points, sent)
    prior[..., 0, :] = 0
    without, helped = (detector(y, h, noise_var, prior=p).symbols for p in (None, prior))
    # With the others known, the first user is alone.
    rest = y - (h[..., 1:] @ points.points[sent[..., 1:]].unsqueeze(-1)).squeeze(-1)
    alone = uv.detector("ml", constellation=points)(rest, h[..., :1], noise_var).symbols
    errors = [int((found[..., 0] != sent[..., 0]).sum()) for found in (alone, helped, without)]
    assert errors[1] < errors[2]
    if registry.name_of(type(detector)) not in (
        "oampnet",
        "mmnet",
    ):  # their filters stay as they are
        assert errors[1] <= 1.15 * errors[0] + 2


def test_the_scale_of_own_points_changes_nothing(detector, either_path):
    given = detector.constellation
    y, h, sent = link(order=given, noise_var=0.1)
    found = []
    for scale in (1.0, 300.0):
        points = uv.constellation(scale * given.points, given.labels)
        built = perturbed(registry.build(type(detector), {"constellation": points}), 0.05)
        found.append(
            built.requires_grad_(False)(
                y, h / scale, 0.1, 0.001 / scale**2, decoder_prior(given, sent)
            )
        )
    torch.testing.assert_close(found[0].llr, found[1].llr, atol=1e-5, rtol=1e-5)


def test_priors_broadcast_pass_through_chunks_and_are_copied(detector, either_path, monkeypatch):
    points = detector.constellation
    y, h, sent = link(blocks=2, length=3, order=points, noise_var=0.2)
    y, h, prior = y.transpose(0, 1), h[:, 0], decoder_prior(points, sent)[0, :, None]
    with monkeypatch.context() as patch:
        patch.setattr(base, "_CHUNK_ELEMENTS", 1)
        together, kept = detector(y, h, 0.2, prior=prior), prior.clone()
    prior.zero_()
    together = pickle.loads(pickle.dumps(together))
    for i, j in np.ndindex(3, 2):
        alone = detector(y[i, j], h[j], 0.2, prior=kept[i, 0].numpy())
        torch.testing.assert_close(alone.llr, together.llr[i, j])
    assert detector(y[:0], h, 0.2, prior=kept[0]).extrinsic.shape == (0, 2, 3, points.bits)


def test_gradients_reach_the_prior_and_it_follows_the_device(detector):
    points = detector.constellation
    y, h, sent = link(1, 2, order=points, noise_var=0.3)
    prior = decoder_prior(points, sent)
    prior[0, 0, 0] = known(points, sent)[0, 0, 0]
    out = detector(y, h, 0.3, 0.001, prior.requires_grad_())
    (gradient,) = torch.autograd.grad(out.extrinsic[..., 1, :].square().sum(), prior)
    assert gradient.isfinite().all() and gradient.any()
    assert detector(y.to("meta"), h.to("meta"), 0.3, prior=prior.detach()).llr.is_meta


@pytest.mark.parametrize("kind", CONSTELLATIONS)
@pytest.mark.parametrize(("name", "arguments"), [("ml", {}), ("kbest", {"paths": 4096})])
def test_full_searches_match_brute_force(name, arguments, kind, either_path):
    c = CONSTELLATIONS[kind]
    y, h, sent = link(4, 1, antennas=2, users=3, order=c, noise_var=0.1)
    prior, x, labels = decoder_prior(c, sent, 1.0), c.points.numpy(), c.labels.numpy()
    prior[0, 0, 1, 0], prior[1, 0, 0] = torch.inf, -torch.inf
    out = uv.detector(name, constellation=c, **arguments)(y, h, 0.1, prior=prior)
    vectors = np.array(list(itertools.product(range(c.order), repeat=3)))
    for b in range(4):
        likelihood = -(np.abs(y[b].numpy() - x[vectors] @ h[b, 0].numpy().T) ** 2).sum(-1) / 0.1
        bits = labels[vectors].reshape(len(vectors), -1)
        each = log_expit(prior[b].flatten().numpy() * (2 * bits - 1))
        assert out.symbols[b, 0].tolist() == vectors[(likelihood + each.sum(-1)).argmax()].tolist()
        for i, got in enumerate(out.extrinsic[b].flatten().tolist()):
            scores = likelihood + np.delete(each, i, axis=1).sum(-1)
            expected = logsumexp(scores[bits[:, i] == 1]) - logsumexp(scores[bits[:, i] == 0])
            assert got == pytest.approx(expected, abs=1e-7)


def test_vep_on_qam_is_real_valued_ep():
    y, h, _ = link(1, 1, antennas=5, users=4, order=QAM, noise_var=0.05)
    out = uv.detector("vep", constellation=QAM, iterations=4)(y[0, 0], h[0, 0], 0.05)
    y, h, levels = y[0, 0].numpy(), h[0, 0].numpy(), np.array([-3, -1, 1, 3]) / 10**0.5
    y, h = np.concatenate([y.real, y.imag]), np.block([[h.real, -h.imag], [h.imag, h.real]])
    shift, precision = np.zeros(8), np.full(8, 2.0)
    for _ in range(5):
        covariance = np.linalg.inv(h.T @ h / 0.025 + np.diag(precision))
        centre, own = covariance @ (h.T @ y / 0.025 + shift), np.diag(covariance)
        width = 1 / (1 / own - precision)
        middle = width * (centre / own - shift)
        for k in range(8):
            weights = np.exp(-((levels - middle[k]) ** 2) / (2 * width[k]))
            mean = weights @ levels / weights.sum()
            variance = max(weights @ (levels - mean) ** 2 / weights.sum(), 5e-8)
            if variance < width[k]:
                precision[k] += 0.3 * (1 / variance - 1 / width[k] - precision[k])
                shift[k] += 0.3 * (mean / variance - middle[k] / width[k] - shift[k])
    x = QAM.points.numpy()
    parts = np.concatenate([np.tile(x.real, (4, 1)), np.tile(x.imag, (4, 1))])
    scores = -((parts - middle[:, None]) ** 2) / (2 * width[:, None])
    assert_same_beliefs(out.logits, scores[:4] + scores[4:], 1e-7)


def test_vep_reaches_the_published_ep():
    y, h, sent = link(6000, 1, antennas=8, users=8, order=QAM, noise_var=0.01)
    out = uv.detector("vep", constellation=QAM, damping=0.1)(y, h, 0.01)
    assert (out.symbols != sent).double().mean() == pytest.approx(2.07e-2, rel=0.15)


def test_pilots_in_a_block_improve_the_channel():
    y, h, sent = link(20, 12, antennas=16, users=4, order=QAM, noise_var=0.02)
    estimate = h + 0.2 * torch.randn(
        h.shape, dtype=h.dtype, generator=torch.Generator().manual_seed(0)
    )
    prior = known(QAM, sent)
    prior[:, 6:] = 0
    detector = uv.detector("joint_gram_vmbp", constellation=QAM).requires_grad_(False)
    blind, helped = (detector(y, estimate, 0.02, 0.04, p) for p in (None, prior))
    assert (helped.channel - h).norm() < 0.7 * (blind.channel - h).norm()
    assert (helped.symbols != sent)[:, 6:].sum() < 0.6 * (blind.symbols != sent)[:, 6:].sum()


@pytest.mark.parametrize("name", DETECTORS)
def test_real_input_is_taken_as_complex(name):
    h = torch.randn(5, 8, 2, generator=torch.Generator().manual_seed(0))
    y, detector = h[..., 0] - h[..., 1], uv.detector(name, constellation="bpsk")
    out = detector(y, h.numpy(), 0.1)
    assert out.symbols.tolist() == [[0, 1]] * 5
    assert torch.equal(out.llr, detector(y.cfloat(), h.cfloat(), 0.1).llr)


class Matched(uv.Detector):
    """A detector as it was written before there were priors."""

    def __init__(self, order=8):
        super().__init__(order)

    def detect(self, problem):
        return uv.Estimate.from_belief(2 * problem.matched / problem.noise_var, self.order)


@pytest.mark.parametrize("how", ["attribute", "buffer", "method"])
def test_a_users_own_detector_may_use_the_name_constellation(how):
    class Own(Matched):
        def __init__(self, order=8):
            super().__init__(order)
            if how == "attribute":
                self.constellation = uv.psk.points(order)
            elif how == "buffer":
                self.register_buffer("constellation", uv.psk.points(order))

    if how == "method":
        Own.constellation = property(lambda self: uv.psk.points(self.order))
    y, h, _ = link()
    own = registry.build(Own, {"constellation": "8psk"})
    assert torch.equal(own.constellation, uv.psk.points(8))
    assert torch.equal(own(y, h, 0.1).llr, Matched()(y, h, 0.1).llr)


@pytest.mark.parametrize("name", ["zf", "lmmse", "robust_lmmse", "ml"])
def test_exact_extrinsic_values_do_not_move_with_their_own_prior(name):
    y, h, sent = link(order=QAM, noise_var=0.2)
    detector, prior, found = uv.detector(name, constellation=QAM), decoder_prior(QAM, sent), []
    for value in (-torch.inf, -5, 0, 5, torch.inf):
        prior[..., 1, 2] = value
        found.append(detector(y, h, 0.2, 0.001, prior).extrinsic[..., 1, 2])
        torch.testing.assert_close(found[-1], found[0], atol=1e-6, rtol=1e-6)


def test_a_users_own_detector_has_the_prior_added():
    points = CONSTELLATIONS["8psk"]
    y, h, sent = link(20, noise_var=1.0)
    prior = decoder_prior(points, sent, 4.0)
    plain, out = Matched()(y, h, 1.0), Matched()(y, h, 1.0, prior=prior)
    signs = 2 * points.labels - 1
    expected = plain.logits + torch.nn.functional.logsigmoid(prior.unsqueeze(-2) * signs).sum(-1)
    assert_same_beliefs(out.logits, expected)
    assert torch.equal(out.symbols, expected.argmax(-1)) and not torch.equal(
        out.symbols, plain.symbols
    )
    assert registry.build(Matched, {"constellation": "16psk"}).arguments == {"order": 16}
    with pytest.raises(uv.InputError, match="takes only PSK, not 16qam"):
        registry.build(Matched, {"constellation": "16qam"})


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("vmbp", {"constellation": "16qam"}, "constant-modulus.*Use gram_vmbp"),
        ("joint_vmbp", {"constellation": "16apsk"}, "constant-modulus.*Use joint_gram_vmbp"),
        ("kbest", {"constellation": "16qam", "order": 8}, "order=8 and constellation=16qam"),
    ],
)
def test_a_constellation_that_does_not_fit_is_explained(name, arguments, message):
    with pytest.raises(uv.InputError, match=message):
        uv.detector(name, **arguments)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (torch.zeros(3, 2, 3, 4), r"prior must have shape \[..., K, bits\] = \[..., 3, 3\]"),
        (torch.zeros(5, 3, 3), "prior must have shape.*broadcast"),
        (torch.full((3, 3), torch.nan), "prior must not be NaN, got 9"),
        (torch.zeros(3, 3, dtype=torch.bool), "prior must hold real LLRs"),
    ],
)
def test_a_bad_prior_is_explained(prior, message):
    with pytest.raises(uv.InputError, match=message):
        uv.detector("lmmse")(*link()[:2], 0.1, prior=prior)


@pytest.mark.parametrize("kind", CONSTELLATIONS)
def test_a_checkpoint_keeps_its_constellation(kind, tmp_path):
    points, path = CONSTELLATIONS[kind], tmp_path / "a.ckpt"
    detector = uv.detector("gram_vmbp", constellation=points)
    checkpoint.write(checkpoint.describe(detector, {}, {}), path)
    assert (
        uv.load(path).constellation == points == uv.load(path, constellation=points).constellation
    )
    for change, name in (({"order": 32}, "32psk"), ({"constellation": "64qam"}, "64qam")):
        with pytest.warns(uv.MismatchWarning, match="was trained on"):
            assert uv.load(path, **change).constellation.name == name


def partly_wrong(points, sent, size, share):
    """LLRs of ±size on this share of the bits, of which 5% have the wrong sign; and the signs."""
    signs, rng = 2.0 * points.bits_at(sent).double() - 1, np.random.default_rng(0)
    flipped, given = (torch.from_numpy(rng.random(signs.shape) < p) for p in (0.05, share))
    return size * torch.where(flipped, -signs, signs) * given, signs


@pytest.mark.parametrize(
    ("antennas", "users", "name"), [(8, 4, "16qam"), (4, 2, "64qam"), (64, 16, "16qam")]
)
@pytest.mark.parametrize(("size", "share"), [(50, 1.0), (200, 0.5)])
def test_a_clear_channel_overrules_a_wrong_prior(antennas, users, name, size, share, either_path):
    points = uv.constellation(name)
    y, h, sent = link(60, 1, antennas, users, points, noise_var=1e-5)
    prior, signs = partly_wrong(points, sent, size, share)
    out = uv.load(BEAM, constellation=points)(y.cfloat(), h.cfloat(), 1e-5, prior=prior)
    assert torch.equal(out.symbols, sent) and (out.llr * signs > 0).all()


@pytest.mark.parametrize(
    ("antennas", "names"),
    [
        (8, ["16qam"] * 4),
        (4, ["256qam"] * 4),
        (3, ["256qam", "qpsk"]),
        (6, ["qpsk", "8psk", "64qam", "16apsk", "16qam"]),
    ],
)
@pytest.mark.parametrize("size", [0, 50, 200, torch.inf])
def test_the_beams_kernel_and_gradients_hold_under_wrong_priors(antennas, names, size):
    detector = uv.load(BEAM, constellation=names)
    y, h, sent, _ = mixed_link(uv.constellation(names), 40, 1, antennas, 0.005)
    prior = partly_wrong(detector.constellation, sent, size, 0.7)[0].nan_to_num(0, np.inf, -np.inf)
    quick = detector(y, h, 0.005, prior=prior if size else None).extrinsic
    expected = detector(y, h, 0.005, prior=prior.requires_grad_()).extrinsic
    torch.testing.assert_close(quick, expected, rtol=1e-5, atol=1e-6)
    assert torch.autograd.grad(expected.sum(), prior)[0].isfinite().all()


def test_with_the_others_known_the_beam_is_as_good_as_cancelling_them(either_path):
    points = uv.constellation("256qam")
    y, h, sent = link(300, 1, antennas=4, users=4, order=points, noise_var=0.003)
    prior = decoder_prior(points, sent, 50.0)
    beam, linear = (
        gmi(detector(y, h, 0.003, prior=prior).extrinsic, points, sent)
        for detector in (
            uv.load(BEAM, constellation=points),
            uv.detector("lmmse", constellation=points),
        )
    )
    assert beam == pytest.approx(linear, abs=1e-3)
