"""The transport-block decoder against Sionna's."""

import pytest
import torch
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.nr import TBDecoder, TBEncoder

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.fec.crc import CrcCheck
from unfolded_vmbp.fec.transport_block import TransportBlockDecoder, TurboDecoding

TWO = {"n_rnti": [3, 900], "n_id": [7, 1]}
ENCODERS = {
    "one code block and a short CRC": ((304, 640, 0.48, 2), TWO, 0.88),
    "padded and not scrambled": ((1001, 1800, 0.56, 6), {"use_scrambler": False}, 0.78),
    "cut": ((3830, 4800, 0.8, 4), {"channel_type": "PDSCH", "codeword_index": 1}, 0.57),
    "code blocks of two lengths": ((8712, 10008, 0.87, 4), TWO | {"num_layers": 2}, 0.49),
}


def sent(encoder, slots):
    generator = torch.Generator().manual_seed(1)
    bits = torch.randint(2, (slots, encoder.num_tx, encoder.k), generator=generator).float()
    coded = encoder(bits)
    return bits, 2 * coded - 1, torch.randn(coded.shape, generator=generator)


@pytest.mark.parametrize("name", ["CRC16", "CRC24A", "CRC24B"])
def test_a_crc_holds_on_sionnas_words_and_on_none_with_a_wrong_bit(name):
    encoder = CRCEncoder(name)
    words = encoder(torch.randint(2, (9, 70), generator=torch.Generator().manual_seed(0)).float())
    check = CrcCheck(encoder.crc_pol, words.shape[1])
    assert check(words.bool().numpy()).all()
    assert not check((words[:, None] != torch.eye(words.shape[1])).numpy()).any()


@pytest.mark.parametrize("case", ENCODERS)
def test_bits_and_crcs_are_sionnas(case):
    sizes, keys, noise = ENCODERS[case]
    encoder = TBEncoder(*sizes, **keys)
    _, signs, w = sent(encoder, 4)
    noises = noise * torch.tensor([0.7, 0.9, 1.0, 1.2])[:, None, None]
    llr = (2 * (signs + noises * w) / noises**2).squeeze(1)
    bits, crc_ok = TBDecoder(encoder, num_bp_iter=12)(llr)
    found = TransportBlockDecoder(encoder, iterations=12)(llr)
    assert torch.equal(found.crc_ok, crc_ok) and crc_ok.any() and not crc_ok.all()
    assert torch.equal(found.bits[crc_ok], bits[crc_ok].bool())
    assert (found.bits != bits).float().mean() < 1e-3


def test_silence_passes_no_crc_and_a_wrong_shape_is_refused():
    decoder = TransportBlockDecoder(TBEncoder(304, 640, 0.48, 2, **TWO))
    assert not decoder(torch.zeros(3, 2, 640)).crc_ok.any()
    assert decoder(torch.zeros(0, 2, 640)).bits.shape == (0, 2, 304)
    with pytest.raises(InputError, match=r"\[\.\.\., 2, 640\]"):
        decoder(torch.zeros(4, 640))
    with pytest.raises(InputError, match="TBEncoder"):
        TransportBlockDecoder(None)


def test_code_blocks_pass_one_by_one_and_are_fed_back_as_sent():
    sizes, keys, _ = ENCODERS["code blocks of two lengths"]
    encoder = TBEncoder(*sizes, **keys)
    assert len(set(encoder.cw_lengths)) == 2
    (bits, signs, w), every = sent(encoder, 1), torch.ones(1, dtype=torch.bool)
    first = torch.arange(encoder.n) < encoder.cw_lengths[0]
    decoding = TurboDecoding(TransportBlockDecoder(encoder), 1)
    llr = torch.where(first, 8 * signs, w)
    llr[..., encoder.cw_lengths[0] - 1] *= -2.5  # a parity bit that its one check cannot turn
    decoding.hear(llr, every)
    decoding.decode(20)
    prior = decoding.prior("extrinsic")
    assert decoding.pending.all() and not decoding.result.crc_ok.any()
    assert torch.equal(prior[..., first], 20 * signs[..., first])
    assert prior[..., ~first].abs().max() < 1
    assert torch.allclose((decoding.prior("posterior") - prior)[..., ~first], w[..., ~first])
    decoding.hear(torch.where(first, w, 8 * signs), every)
    decoding.decode(20)
    assert torch.equal(decoding.result.bits, bits.bool()) and decoding.result.crc_ok.all()
    assert torch.equal(decoding.prior("posterior"), 20 * signs) and not decoding.pending.any()
