"""A list of constellations answers for each user as that user's own constellation does."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import unfolded_vmbp as uv
from unfolded_vmbp.constellations import Belief, PerUser

OWN = {"points": [[2, 0], [0, 1], [-1, 0], [0.5, -3]], "labels": [2, 0, 3, 1]}
LISTED = ["16qam", "8psk", OWN, "16qam", "bpsk", "32apsk"]
MIX = uv.constellation(LISTED)


def drawn():
    generator = torch.Generator().manual_seed(0)
    eta = 4 * torch.randn(3, 2, 6, dtype=torch.complex128, generator=generator)
    precision = 3 * torch.rand(3, 1, 6, dtype=torch.float64, generator=generator)
    prior = 2 * torch.randn(3, 2, 6, 5, dtype=torch.float64, generator=generator)
    return Belief(eta, precision), prior


@pytest.mark.parametrize(
    "given",
    [
        LISTED,
        tuple(map(uv.constellation, LISTED)),
        OmegaConf.create(LISTED),
        MIX.description,
        pickle.loads(pickle.dumps(MIX)),
        copy.deepcopy(MIX),
    ],
)
def test_every_form_of_a_list_gives_the_same(given):
    found = uv.constellation(given)
    assert isinstance(found, PerUser)
    assert found == MIX != uv.constellation(LISTED[::-1])
    assert (found.order, found.bits) == (32, 5)
    assert found.of_users(6) == tuple(map(uv.constellation, LISTED))
    assert list(found.kinds(6).values()) == [[0, 3], [1], [2], [4], [5]]


@pytest.mark.parametrize(
    "given", [[4, 8], ["1-1j", "2"], [[1, 0], [0, 1]], OmegaConf.create([1, -1]), np.array([1, 2])]
)
def test_a_list_of_numbers_stays_a_users_own_points(given):
    assert uv.constellation(given).title == "2 custom points"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["qpsk", "16qan"], "16qam"),
        (["qpsk", 8], "such as 8psk"),
        (["qpsk", ["qpsk", "16qam"]], "a single one for each user"),
    ],
)
def test_a_bad_entry_is_named(given, message):
    with pytest.raises(uv.InputError, match=message):
        uv.constellation(given)


@pytest.mark.parametrize("with_prior", [False, True])
def test_each_user_gets_its_own_constellations_answer(with_prior):
    belief, given = drawn()
    weight, sharpness = torch.tensor(0.4), torch.tensor(1.3)

    def answers(points, belief, given):
        prior, logits = given if with_prior else None, points.logits(belief)
        symbols = points.nearest(belief, prior)
        by_user = [
            symbols,
            points.points_at(symbols),
            points.symbols_with(points.bits_at(symbols)),
            *points.posterior(belief, prior),
            *points.prior_moments(belief.eta, prior),
            *points.estimate(belief, weight, sharpness),
            points.concentration(belief).expand(belief.eta.shape),
            points.alignment(belief),
            points.boxed(belief.eta),
            points.mean_over_bits(given),
            belief.eta * points.by_user("spacing", belief.eta) + points.by_user("mean", belief.eta),
        ]
        return [(x.unsqueeze(-1), 0) for x in by_user] + [
            (logits, -math.inf),
            (points.log_prior(given), -1e30),
            (points.llr(logits, prior), 0),
            (points.belief_llr(belief, prior), 0),
            (points.bits_at(symbols), 0),
            (points.without_padding(given), 0),
        ]

    together = answers(MIX, belief, given)
    for k, points in enumerate(MIX.each):
        own = Belief(belief.eta[..., k], belief.precision[..., k])
        alone = answers(points, own, given[..., k, : points.bits])
        for (found, padding), (expected, _) in zip(together, alone, strict=True):
            size = expected.shape[-1]
            torch.testing.assert_close(found[..., k, :size], expected)
            assert (found[..., k, size:] == padding).all()


def test_padding_leaves_gradients_finite():
    belief, prior = drawn()
    leaves = [x.requires_grad_() for x in (belief.eta, belief.precision, prior)]
    logits = MIX.logits(belief) + MIX.log_prior(prior)
    loss = logits.log_softmax(dim=-1)[..., 1].sum() + MIX.llr(logits, prior).sum()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(loss, leaves))


def test_a_number_is_given_only_if_all_users_share_it():
    assert uv.constellation(["qpsk", "64qam"]).energy == 1
    assert MIX.total_energy(6) == pytest.approx(5 + (4 + 1 + 1 + 9.25) / 4)
    for name in ("energy", "variance", "mean", "spacing", "box", "points", "labels", "factors"):
        with pytest.raises(uv.InputError, match=f"has its own {name}"):
            getattr(MIX, name)


def test_another_number_of_users_is_refused():
    with pytest.raises(uv.InputError, match=r"lists 6 users .* K = 4"):
        MIX.points_at(torch.zeros(3, 4, dtype=torch.long))
