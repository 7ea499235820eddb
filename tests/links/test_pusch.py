"""The slots of link=pusch and what an entry is given, against Sionna and plain formulas."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from sionna.phy import nr
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.utils import ebnodb2no

from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.links import kinds
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.pusch import covariances, estimators
from unfolded_vmbp.links.pusch.whitening import whitened
from unfolded_vmbp.runs import configs

SMALL = ["link=pusch", "channel=tdl", "antennas=4", "users=2", "pusch.prbs=2"]
TYPE_2 = ["pusch.dmrs_type=2", "pusch.dmrs_length=2", "pusch.dmrs_cdm_groups=2"]


class Case:
    """Slots of a small link, and the sweep's parts that go with them."""

    def __init__(self, *overrides, slots=2):
        config = configs.plain(configs.compose("evaluate", [*SMALL, *overrides]))
        self.link = kinds.link_of(config)
        self.scenario = self.link.scenario(config)
        self.batch = Batch(0, slots, self.link.data_elements)
        rng = stream(0, "evaluation")
        self.slots = self.link.draw(self.scenario, rng, "evaluation", self.batch, 1, False)
        self.entry = Resolver(
            self.scenario.constellation, settings=config["settings"], link=self.link
        ).one

    def trial(self, snr_db):
        return self.link.trial(self.slots, Point(snr_db, 1, 0), self.scenario, gmi=True)

    def tally(self, entry, snr_db):
        return self.trial(snr_db).run(self.entry(entry), range(self.batch.stop))[0]


def sionnas_transmitter():
    """Two users of two layers, with ports that share CDM groups and data beside the DMRS."""
    users = []
    for user, ports in enumerate([[0, 1], [6, 7]]):
        pusch = nr.PUSCHConfig(n_rnti=1 + user, num_antenna_ports=2, num_layers=2)
        pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, 2
        pusch.dmrs.config_type, pusch.dmrs.length, pusch.dmrs.additional_position = 2, 2, 1
        pusch.dmrs.dmrs_port_set = ports
        users.append(pusch)
    return nr.PUSCHTransmitter(users, return_bits=False)


@pytest.mark.parametrize("name", ["sionna:lmmse", "perfect_csi:sionna:lmmse"])
def test_the_link_equals_a_chain_of_sionnas_blocks_alone(name):
    keys = ["pusch.layers=2", "pusch.dmrs_ports=[0,1,6,7]", "channel.doppler=200"]
    case, no, perfect = Case(*TYPE_2, *keys, slots=12), 0.4, "perfect" in name
    slots, sender, snr_db = case.slots, sionnas_transmitter(), -10 * np.log10(0.4)
    (bits,), h = slots.bits, slots.paths.response().unflatten(2, (2, 2))[:, None]
    y = ApplyOFDMChannel()(sender(bits.float()), h) + no**0.5 * slots.noise[:, None]
    receiver, heard = nr.PUSCHReceiver(sender, "perfect" if perfect else None), []
    receiver._layer_demapper.register_forward_hook(lambda *call: heard.append(call[-1]))
    wrong = (receiver(y, no, h) != bits).any(dim=-1)
    ours = case.trial(snr_db).first_pass(case.entry(name), slice(0, 12)).result.llr
    torch.testing.assert_close(
        slots.senders.formats[0].by_user(ours), heard[0], atol=2e-3, rtol=1e-3
    )
    tally = case.tally(name, snr_db)
    assert 0 < tally.codeword_errors == wrong.sum() < tally.codewords == 24 and tally.units == 12
    signs = 1 - 2 * sender._tb_encoder(bits.float())
    loss = torch.nn.functional.softplus(signs * heard[0]).mean() / np.log(2)
    assert tally.gmi(4) == pytest.approx(1 - float(loss), abs=1e-4)
    if not perfect:
        error = receiver._channel_estimator(y, torch.tensor(no))[0] - h
        nmse = float(error.abs().square().sum() / h.abs().square().sum())
        assert tally.channel_error / tally.channel_energy == pytest.approx(nmse, rel=1e-4)


def test_batches_drawn_in_threads_are_those_drawn_alone():
    case = Case("pusch.mcs=[10,14]", "channel.interferers=1")

    def received(number):
        rng = stream(0, "evaluation", number)
        return case.link.draw(case.scenario, rng, "evaluation", case.batch, 1, False).received(1, 1)

    with ThreadPoolExecutor(4) as pool:
        together = torch.stack(list(pool.map(received, range(4))))
    assert torch.equal(together, torch.stack([received(number) for number in range(4)]))
    assert not torch.allclose(together[0], together[1])


def test_ebno_is_sionnas():
    keys = [*SMALL, *TYPE_2, "pusch.layers=2", "ebno_db=2"]
    (point,) = Plan.from_config(configs.plain(configs.compose("evaluate", keys))).points
    expected = ebnodb2no(2.0, 4, 553 / 1024, sionnas_transmitter().resource_grid)
    assert point.noise_var == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("order", ["f-t", "t-f-s", "s-f-t", "t-s-f"])
def test_the_lmmse_estimate_is_sionnas(order):
    slots = Case("channel.doppler=500", "channel.correlation=medium", "users=3").slots
    y, senders = slots.received(0.2), slots.senders
    space, time, frequency = covariances.measure(slots.channel, senders.shape, 8)
    theirs = nr.PUSCHLMMSEChannelEstimator(
        senders.sionna[0].resource_grid, 1, 1, 2, time, frequency, space, order
    )(y[:, None], torch.tensor(0.2))
    h, error_var = estimators.lmmse(senders, slots.channel, y, 0.2, order, 8)
    torch.testing.assert_close(h, theirs[0][:, 0, :, :, 0], atol=2e-4, rtol=0)
    torch.testing.assert_close(error_var, theirs[1][0, 0].sum(dim=(1, 2)), atol=2e-4, rtol=0)


def test_the_covariances_are_those_of_other_slots_responses():
    keys = ["channel.frequency_offset=400", "channel.timing_offset=1e-6", "channel.model=C300"]
    slots = Case(*keys, "channel.correlation=medium", slots=300).slots
    h = slots.paths.response()
    measured = covariances.measure(slots.channel, slots.senders.shape, 40)
    for covariance, axis in zip(measured, (1, 3, 4), strict=True):
        rows = h.movedim(axis, 0).flatten(1)
        np.testing.assert_allclose(covariance, rows @ rows.mH / rows.shape[1], atol=0.12)


@pytest.mark.parametrize("by_slot", [False, True])
def test_whitening_gives_the_metric_of_the_interferers_covariance(by_slot):
    generator = torch.Generator().manual_seed(0)
    y, h, g = torch.randn(2, 5, 4, 6, dtype=torch.complex64, generator=generator).split(
        [1, 3, 2], 3
    )
    s = torch.eye(4) + ((g @ g.mH).mean(dim=1, keepdim=True) if by_slot else g @ g.mH)
    white_y, white_h = whitened(y[..., 0], h, g, by_slot)
    found, plain = torch.cat([white_y[..., None], white_h], -1), torch.cat([y, h], -1)
    torch.testing.assert_close(found.mH @ found, plain.mH @ s.inverse() @ plain, atol=1e-4, rtol=0)


def test_interferers_and_distortion_add_their_power_to_the_same_slots():
    plain = Case("channel.normalize=user", slots=8).slots
    case = Case("channel.normalize=user", "channel.interferers=2", "channel.inr_db=3", slots=8)
    added = case.slots.received(0.1) - plain.received(0.1)
    assert float(added.abs().square().mean()) == pytest.approx(0.1 * 2 * 10**0.3, rel=0.05)
    added = plain.received(0.1, 0.01) - plain.received(0.1)
    assert float(added.abs().square().mean()) == pytest.approx(2 * 0.01, rel=0.05)
    known, by_slot, white = (
        case.tally(entry, 8).gmi(4)
        for entry in (
            "perfect_csi:lmmse",
            {"name": "perfect_csi:lmmse", "interference_covariance": "slot"},
            "lmmse",
        )
    )
    assert known > by_slot > white + 0.05
