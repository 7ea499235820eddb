"""A constellation for each user in Sionna's detectors and in the adapter."""

import numpy as np
import torch
from sionna.phy.mimo import KBestDetector, LinearDetector

import unfolded_vmbp as uv
from tests.support import gaussian
from unfolded_vmbp.detectors.baselines.sionna import KBest, Linear
from unfolded_vmbp.detectors.baselines.sionna_per_user import KBestPerUser
from unfolded_vmbp.sionna import SionnaDetector, constellation

MIX = uv.constellation(["qpsk", "8psk", {"points": [-3, 3]}, "qpsk"])


def received(dtype=torch.complex64):
    rng = np.random.default_rng(0)
    symbols = torch.from_numpy(rng.integers([4, 8, 2, 4], size=(20, 2, 4)))
    h, noise = (torch.from_numpy(gaussian(rng, 20, *shape)) for shape in [(2, 5, 4), (2, 5)])
    y = (h * MIX.points_at(symbols)[..., None, :]).sum(dim=-1) + noise
    return y.to(dtype), h.to(dtype), torch.eye(5, dtype=dtype).expand(20, 2, 5, 5)


def test_each_user_gets_what_sionnas_linear_detector_gives_for_its_constellation():
    y, h, s = received()
    out, hard = (Linear(MIX, soft)(y, h, 1.0) for soft in (True, False))
    for k, own in enumerate(MIX.each):
        points = constellation(uv.constellation(own.points / own.energy**0.5, own.labels))
        given = (y, h * torch.tensor([1, 1, 3, 1]), s)
        llr = LinearDetector("lmmse", "bit", "app", constellation=points)(*given)[..., k, :]
        torch.testing.assert_close(out.llr[..., k, : own.bits], llr, atol=1e-2, rtol=1e-3)
        assert not out.llr[..., k, own.bits :].any()
        assert (out.logits[..., k, own.order :] == -torch.inf).all()
        best = LinearDetector("lmmse", "symbol", "app", constellation=points, hard_out=True)(*given)
        assert torch.equal(hard.symbols[..., k], own.symbols_of(best[..., k].long()))


def test_the_tree_for_lists_is_sionnas_where_all_points_are_the_same():
    given, points = received(), constellation("16qam")
    ours = KBestPerUser([(points, [1, 2]), (points, [0, 3])], False, 6, precision="single")
    with torch.compiler.set_stance("force_eager"):
        expected, found = KBestDetector("bit", 4, 6, constellation=points)(*given), ours(*given)
    torch.testing.assert_close(found.clamp(-20, 20), expected, atol=1e-3, rtol=1e-3)


def test_with_all_paths_that_tree_is_maximum_likelihood():
    y, h, _ = received()
    exact = uv.detector("ml", constellation=MIX)(y, h, 1.0)
    assert torch.equal(KBest(MIX, soft=False, paths=300)(y, h, 1.0).symbols, exact.symbols)
    every = torch.cartesian_prod(*(torch.arange(own.order) for own in MIX.each))
    distances = (y[..., None] - h @ MIX.points_at(every, h).T).abs().square().sum(dim=-2)
    ones, distances = MIX.bits_at(every) == 1, distances[..., None, None]
    zero, one = (distances.masked_fill(mask, torch.inf).amin(dim=2) for mask in (ones, ~ones))
    found = KBest(MIX, paths=300)(y, h, 1.0).llr
    torch.testing.assert_close(found, MIX.without_padding(zero - one), atol=1e-2, rtol=1e-3)


def test_the_adapter_gives_each_users_points_in_the_order_of_its_own_mapper():
    (y, h, s), detector = received(torch.complex128), uv.detector("ml", constellation=MIX)
    soft, hard = (
        SionnaDetector(detector, "symbol", hard, extrinsic=False) for hard in (False, True)
    )
    mappers = [own.points.to(y) for own in soft.constellation]
    every = torch.cartesian_prod(*(torch.arange(len(own)) for own in mappers))
    x = torch.stack([own[every[:, k]] for k, own in enumerate(mappers)])
    joint = -(y[..., None] - h @ x).abs().square().sum(dim=-2)
    assert torch.equal(hard(y, h, s).long(), every[joint.argmax(dim=-1)])
    bits = SionnaDetector(detector, hard_out=True)(y, h, s)
    assert torch.equal(
        bits[..., 0, :] @ bits.new_tensor([2, 1, 99]), hard(y, h, s)[..., 0].double()
    )
    # Only user 1 has a prior on its points, with independent bits. The rest is padding.
    prior = torch.zeros(4, 8, dtype=torch.float64)
    prior[1], prior[0, 4:], prior[2, 2:] = 0.4 * torch.arange(8), 50, -torch.inf
    for given, scores in ((None, joint), (prior, joint + prior[1, every[:, 1]])):
        sent = torch.nn.functional.one_hot(every, 8).double()
        expected = torch.einsum("blv,vkm->blkm", scores.softmax(dim=-1), sent)
        torch.testing.assert_close(soft(y, h, s, given).exp(), expected, atol=1e-4, rtol=0)
