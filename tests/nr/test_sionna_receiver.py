"""``SionnaReceiver`` against Sionna's ``PUSCHReceiver``."""

import pickle

import pytest
import torch
from sionna.phy.nr import PUSCHReceiver

import unfolded_vmbp as uv
from tests.nr.slots import detection, faded, transmitter
from unfolded_vmbp.receivers.reception import SlotEstimate
from unfolded_vmbp.sionna import SionnaReceiver


class Flat(uv.Receiver):
    """Least squares for a channel that is the same on all elements, and L-MMSE detection."""

    takes_constellation_list = True

    def __init__(self, constellation="16qam"):
        super().__init__(constellation=constellation)
        self.seen = []

    def receive(self, slot):
        self.seen.append(slot)
        y, pilots = slot.y[..., ~slot.grid.data], slot.grid.pilots[:, ~slot.grid.data].to(slot.y)
        h = y @ torch.linalg.pinv(pilots)
        noise_var = (y - h @ pilots).abs().square().mean(dim=(1, 2))
        noise_var = noise_var if slot.noise_var is None else slot.noise_var
        out = detection(slot.y, h, slot.grid, noise_var[:, None], slot.prior, self.constellation)
        return SlotEstimate(out.symbols, out.extrinsic, None, noise_var, 0 * h[:, 0].real)


@pytest.mark.parametrize("precision", [None, "double"])
def test_the_result_has_the_form_of_sionnas(precision):
    sender = transmitter(layers=2, block={"precision": precision})
    y, _, (bits,) = faded([sender], 3, 8, 0.01)
    y[1], keys = y[1].flip(-1), {"return_tb_crc_status": True, "precision": precision}
    expected, crc_ok = PUSCHReceiver(sender, **keys)(y[:, None], 0.01)
    receiver = pickle.loads(pickle.dumps(SionnaReceiver(Flat(), sender, **keys)))
    for found, status in (receiver(y[:, None], 0.01), receiver(y[:, None].cdouble().numpy())):
        assert found.shape == expected.shape and crc_ok.tolist() == [[1, 1], [0, 0], [1, 1]]
        torch.testing.assert_close((found[::2], status), (expected[::2], crc_ok))
    assert [slot.y.dtype for slot in receiver.rx.seen] == [y.dtype] * 2
    assert receiver.rx.seen[1].noise_var is None
    assert receiver(y[:0, None], 0.01)[0].shape == (0, *bits.shape[1:])
    assert torch.equal(SionnaReceiver(Flat(), sender)(y[::2, None]), bits[::2].float())


def test_the_noise_is_read_by_its_first_axes_and_made_equal_over_the_antennas():
    sender, rx = transmitter(), Flat()
    y, receiver = faded([sender], 3, 3, 0)[0][:, None], SionnaReceiver(rx, sender)
    each = torch.tensor([0.1, 0.2, 0.4])
    for no in (each, each[:, None].numpy(), each[:, None, None].expand(3, 1, 3)):
        receiver(y, no)
        assert torch.equal(rx.seen[-1].noise_var.float(), each)
        assert torch.equal(rx.seen[-1].y, y[:, 0])
    receiver(y, each[None, None])
    gain = (rx.seen[-1].y[..., 0, 0] / y[:, 0, :, 0, 0]).real
    torch.testing.assert_close(gain**2 * each, rx.seen[-1].noise_var.float()[:, None].expand(3, 3))


def test_samples_in_time_are_demodulated():
    sender = transmitter(block={"output_domain": "time"})
    x, bits = sender(2)
    h = torch.randn(4, 2, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    y = torch.nn.functional.pad(h @ x[:, :, 0], (1, 3))[:, None]
    keys = {"input_domain": "time", "l_min": -1}
    assert torch.equal(PUSCHReceiver(sender, **keys)(y, 0.01), bits)
    assert torch.equal(SionnaReceiver(Flat(), sender, **keys)(y, 0.01), bits)


def test_users_of_two_rates_take_turbo_passes_together_in_the_slots_that_fail():
    senders = [transmitter(users=1, mcs=11), transmitter(users=2, mcs=16, first_port=1)]
    (y, _, bits), rx = faded(senders, 24, 3, 0.1), Flat()
    passed = []
    for passes in (0, 2):
        found, crc_ok = SionnaReceiver(rx, senders, passes, True)(y[:, None], 0.1)
        for own, sent, status in zip(found, bits, crc_ok, strict=True):
            assert torch.equal((own == sent).all(dim=-1), status)
        passed.append(torch.cat(crc_ok, dim=1))
    assert (passed[0] <= passed[1]).all() and passed[0].sum() + 3 < passed[1].sum()
    failed = ~passed[0].all(dim=1)
    assert 0 < failed.sum() < 24 and torch.equal(rx.seen[2].y, y[failed])
    assert torch.equal((rx.seen[2].prior.abs() == 20).all(dim=3).all(dim=1), passed[0][failed])


def test_mistakes_are_named():
    sender, qam = transmitter(), uv.constellation("16qam")
    receiver, y = SionnaReceiver(Flat(), sender), torch.ones(2, 1, 4, 14, 24) + 0j
    relabelled = uv.constellation(qam.points, qam.labels.flip(-1))
    SionnaReceiver(Flat(uv.constellation(qam.points.flip(0), qam.labels.flip(0))), sender)
    for call, words in [
        (lambda: SionnaReceiver(uv.detector("lmmse"), sender), "SionnaDetector"),
        (lambda: SionnaReceiver(Flat(), []), "PUSCHTransmitter"),
        (lambda: SionnaReceiver(Flat("64qam"), sender), '64qam.*constellation="16qam"'),
        (lambda: SionnaReceiver(Flat(relabelled), sender), 'constellation="16qam"'),
        (lambda: SionnaReceiver(Flat(), [sender, transmitter(mcs=3)]), '"16qam", "qpsk", "qpsk"'),
        (lambda: SionnaReceiver(Flat(), [sender, transmitter(prbs=3)]), "same PRBs"),
        (lambda: SionnaReceiver(Flat(), sender, input_domain="time"), "l_min"),
        (lambda: SionnaReceiver(Flat(), sender, turbo_passes=-1), "turbo_passes"),
        (lambda: receiver(y.flatten(3)), 'input_domain="time"'),
        (lambda: receiver(y.expand(2, 2, 4, 14, 24)), "one base station"),
        (lambda: receiver(y[..., :12]), "fit the grid"),
        (lambda: receiver(y, torch.ones(4)), r"\[2, 1, 4\] or only its first axes"),
        (lambda: receiver(y, -1.0), "positive"),
        (lambda: receiver(y, torch.arange(4.0)[None, None]), "zero at all antennas"),
    ]:
        with pytest.raises(uv.InputError, match=words):
            call()


def test_users_of_different_modulations_get_their_bits_and_gain_from_turbo_passes():
    senders = [transmitter(1, mcs=8), transmitter(1, layers=2, mcs=18, first_port=2)]
    (y, _, bits), rx = faded(senders, 24, 3, 0.04), Flat(["qpsk", "64qam", "64qam"])
    passed = []
    for passes in (0, 2):
        found, crc_ok = SionnaReceiver(rx, senders, passes, True)(y[:, None], 0.04)
        for own, sent, status in zip(found, bits, crc_ok, strict=True):
            assert torch.equal((own == sent).all(dim=-1), status) and status.any()
        passed.append(torch.cat(crc_ok, dim=1))
    assert (passed[0] <= passed[1]).all() and passed[0].sum() + 2 < passed[1].sum()
    prior = rx.seen[2].prior
    assert prior[:, :, 0, :2].any() and not prior[:, :, 0, 2:].any()
    with pytest.raises(uv.InputError, match=r'constellation=\["qpsk", "64qam", "64qam"\]'):
        SionnaReceiver(Flat(["qpsk", "64qam"]), senders)
