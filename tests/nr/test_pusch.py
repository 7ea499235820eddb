"""The PUSCH format against what Sionna's transmitter sends, and the rules of turbo passes."""

import pytest
import torch

import unfolded_vmbp as uv
from tests.nr.slots import detection, faded, transmitter
from unfolded_vmbp import bitwise
from unfolded_vmbp.nr.pusch import PuschFormat

FORMATS = {
    "two users": {},
    "data on the DMRS symbols": {"mcs": 2, "dmrs": {"num_cdm_groups_without_data": 1}},
    "type 2, double symbols, layers": {
        "users": 3,
        "layers": 2,
        "mcs": 20,
        "dmrs": {"config_type": 2, "length": 2, "num_cdm_groups_without_data": 3},
    },
    "a short allocation": {"mapping_type": "B", "symbol_allocation": [5, 7], "mcs_table": 2},
    "256-QAM": {"users": 1, "mcs": 22, "mcs_table": 2, "symbol_allocation": [0, 10]},
    "a precoder": {"layers": 2, "num_antenna_ports": 4, "precoding": "codebook", "tpmi": 9},
}


@pytest.mark.parametrize("case", FORMATS)
def test_the_grid_and_the_mapping_rebuild_what_is_sent_and_decoding_undoes_it(case):
    sender = transmitter(**FORMATS[case])
    form, (x, bits) = PuschFormat(sender), sender(2)
    coded = form.by_element(sender._tb_encoder(bits)).long()
    points = form.constellation.points[form.constellation.symbols_of(bitwise.packed(coded))]
    streams = form.grid.pilots.repeat(2, 1, 1, 1)
    streams[..., form.grid.data] = points.mT
    streams = streams.unflatten(1, (form.users, form.layers)).cfloat()
    if case == "a precoder":
        precoder = torch.tensor(sender._pusch_configs[0].precoding_matrix).cfloat()
        streams = torch.einsum("pl,bultf->buptf", precoder, streams)
    torch.testing.assert_close(streams, x)
    found = form.decode(lambda prior: 10 * coded - 5)
    assert torch.equal(found.bits, bits.bool()) and found.crc_ok.all()
    assert found.crc_ok.shape == (2, form.users) and found.bits.dtype == torch.bool


@pytest.mark.parametrize("feedback", ["extrinsic", "posterior"])
def test_turbo_passes_gain_blocks_and_lose_none(feedback):
    sender = transmitter()
    form, (y, h, bits) = PuschFormat(sender), faded([sender], 30, 2, 0.1)

    def detect(prior):
        return detection(y, h, form.grid, 0.1, prior).extrinsic

    runs = [form.decode(detect, n, turbo_iterations=4, feedback=feedback) for n in range(3)]
    for found in runs:
        assert torch.equal(found.crc_ok, (found.bits == bits[0]).all(dim=-1))
    none, one, two = (found.crc_ok for found in runs)
    assert (none <= one).all() and (one <= two).all() and 10 < none.sum() < two.sum() - 3


def test_a_block_that_needs_all_iterations_survives_a_ruined_pass_and_is_fed_back_as_known():
    sender = transmitter()
    form, (_, bits) = PuschFormat(sender), sender(20)
    signs = form.by_element(2 * sender._tb_encoder(bits) - 1)
    w = torch.randn(signs.shape, generator=torch.Generator().manual_seed(0))
    llr, priors = 2 * (signs + 0.82 * w) / 0.82**2, []

    def detect(prior):
        priors.append(prior)
        return llr if prior is None else w

    plain, hasty = form.decode(detect).crc_ok, form.decode(detect, iterations=10).crc_ok
    assert hasty.sum() < plain.sum() < 40
    assert torch.equal(form.decode(detect, turbo_passes=2).crc_ok, plain)
    for prior in priors[-2:]:
        assert torch.equal((prior == 20 * signs).all(dim=3).all(dim=1), plain)

    priors.clear()
    llr = 9 * signs
    assert form.decode(detect, turbo_passes=3).crc_ok.all() and priors == [None]


def test_mistakes_are_named():
    form = PuschFormat(transmitter())
    llr = torch.zeros(1, form.grid.data_elements, 2, 4)
    for call, words in [
        (lambda: PuschFormat("pusch"), "PUSCHTransmitter"),
        (lambda: form.decode(lambda _: llr.mT), r"\[B, D, K, bits\]"),
        (lambda: form.decode(lambda _: llr / 0), "NaN"),
        (lambda: form.decode(lambda _: llr, turbo_passes=-1), "turbo_passes"),
        (lambda: form.decode(lambda _: llr, feedback="both"), "extrinsic, posterior"),
        (lambda: form.by_element(llr), "coded_bits"),
    ]:
        with pytest.raises(uv.InputError, match=words):
            call()
