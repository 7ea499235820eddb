"""The channels of a slot, against Sionna's own response and against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.special import j0
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies

from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.slots.kinds import slot_channel
from unfolded_vmbp.channels.slots.paths import Paths, SlotShape
from unfolded_vmbp.checks import InputError

SHAPE = SlotShape(symbols=6, subcarriers=24, spacing=30e3, symbol_duration=36e-6)
KINDS = ("tdl", "cdl", "uma", "umi")


def drawn(kind, slots=2, antennas=4, users=2, layers=1, split="evaluation", batch=0, **keys):
    channel = slot_channel({"kind": kind, **keys}, antennas, users, layers)
    return channel.draw_users(stream(0, split, batch), slots, split, SHAPE)


def test_the_response_and_its_normalisation_are_sionnas():
    generator = torch.Generator().manual_seed(0)
    gains = torch.randn(2, 1, 4, 3, 2, 5, 6, dtype=torch.complex64, generator=generator)
    delays = torch.rand(2, 1, 3, 5, generator=generator) * 5e-6
    paths = Paths.from_sionna(gains, delays, SHAPE)
    h = cir_to_ofdm_channel(subcarrier_frequencies(24, 30e3), gains, delays)[:, 0].flatten(2, 3)
    torch.testing.assert_close(paths.response(), h, atol=1e-4, rtol=0)
    torch.testing.assert_close(paths.power(), h.abs().square().mean(dim=(1, 3, 4)))
    x = torch.randn(2, 6, 6, 24, dtype=torch.complex64, generator=generator)
    torch.testing.assert_close(paths.apply(x), (h * x[:, None]).sum(dim=2), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_draw_depends_on_its_stream_alone_and_leaves_the_generators(kind):
    before = torch.get_rng_state(), config.torch_rng("cpu").get_state()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda batch: drawn(kind, batch=batch), range(3)))
    assert torch.equal(before[0], torch.get_rng_state())
    assert torch.equal(before[1], config.torch_rng("cpu").get_state())
    torch.rand(3), torch.rand(3, generator=config.torch_rng("cpu"))
    for batch, paths in enumerate(together):
        assert torch.equal(paths.response(), drawn(kind, batch=batch).response())
    others = (together[0][1:], together[1][:1], drawn(kind, split="validation")[:1])
    assert not any(torch.allclose(together[0][:1].gains, other.gains) for other in others)


@pytest.mark.parametrize(("kind", "layers"), [("tdl", 2), ("cdl", 4), ("uma", 2), ("umi", 1)])
def test_each_user_has_its_own_power_and_speed(kind, layers):
    keys = {"normalize": "user", "power_db": [[0], [-10]], "speed": [[0], [30]]}
    h = drawn(kind, layers=layers, **keys).response().unflatten(2, (2, layers))
    power = h.abs().square().mean(dim=(1, 3, 4, 5))
    torch.testing.assert_close(power, torch.tensor([[1, 0.1]] * 2))
    change = (h[..., -1, :] - h[..., 0, :]).abs().amax(dim=(1, 3, 4))
    assert (change[:, 0] < 1e-5).all() and (change[:, 1] > 0.02).all()


def test_tdl_has_each_users_delay_spread_and_jakes_correlation():
    keys = {"model": ["B100", "A"], "delay_spread": 250e-9, "doppler": [[2000], [500]]}
    paths = drawn("tdl", slots=200, **keys)
    powers, delays = paths.gains.abs().square().mean(dim=(0, 2, 3)), paths.delays[0]
    mean, square = ((powers * delays**n).sum(dim=1) / powers.sum(dim=1) for n in (1, 2))
    np.testing.assert_allclose((square - mean**2).sqrt(), [100e-9, 250e-9], rtol=0.04)
    np.testing.assert_allclose(powers.sum(dim=1), 1, atol=0.04)
    h = paths.response()
    found = (h[..., -1, :] * h[..., 0, :].conj()).real.mean(dim=(0, 1, 3))
    found /= h.abs().square().mean(dim=(0, 1, 3, 4))
    np.testing.assert_allclose(found, j0(2 * np.pi * np.array([2000, 500]) * 180e-6), atol=0.05)


def test_tdls_antennas_have_3gpps_correlation():
    gains = drawn("tdl", slots=300, antennas=8, users=1, layers=2, correlation="medium").gains
    first = gains[:, :, :, 0].flatten(1, 2)
    found = torch.einsum("bip,bjp->ij", first, first.conj()) / len(first)
    places = np.arange(8) / 7
    expected = np.kron([[1, 0.3], [0.3, 1]], 0.9 ** np.subtract.outer(places, places) ** 2)
    np.testing.assert_allclose(found, expected, atol=0.07)


def test_offsets_turn_the_same_channel():
    plain = drawn("umi").response()
    shifted = drawn("umi", frequency_offset=[[300], [-200]], timing_offset=1e-6).response()
    cycles = np.multiply.outer([300, -200], np.arange(6) * 36e-6)[..., None]
    cycles = cycles - 1e-6 * 30e3 * np.arange(-12, 12)
    np.testing.assert_allclose(shifted, plain.numpy() * np.exp(2j * np.pi * cycles), atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("rayleigh", {}, "tdl, cdl, uma, umi"),
        ("tdl", {"model": "B200"}, "channel.model"),
        ("tdl", {"speed": 3, "doppler": 10}, "both"),
        ("tdl", {"doppler": [400, 100]}, "list of lists"),
        ("tdl", {"correlation": 0.5}, "channel.correlation"),
        ("uma", {"sped": 3}, "Did you mean 'speed'"),
        ("uma", {"normalize": "unit"}, "channel.normalize"),
        ("uma", {"timing_offset": 1}, "channel.timing_offset"),
        ("cdl", {"layers": 2}, "pusch.layers"),
    ],
)
def test_wrong_keys_are_refused_by_name(kind, keys, message):
    with pytest.raises(InputError, match=message):
        slot_channel({"kind": kind, **keys}, 4, 2, 1)
