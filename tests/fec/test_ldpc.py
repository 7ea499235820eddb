"""The compiled LDPC decoder against Sionna's."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from unfolded_vmbp.checks import InputError
from unfolded_vmbp.fec.ldpc import LdpcDecoder

# k, n, the interleaver's bits a symbol, the base graph, and a noise at which some words fail.
CODES = [
    (12, 40, None, None, 1.1),  # Z = 2, so 8 words share the lanes
    (80, 200, 4, None, 0.98),  # Z = 14
    (90, 450, None, None, 1.5),  # Z = 15: 16 words, and nearly all of base graph 2
    (500, 546, 6, None, 0.41),  # not even the core's parity bits are all sent
    (864, 1152, 2, None, 0.61),  # Z = 40, with a last row that is cut short
    (352, 1056, None, "bg1", 1.12),  # Z = 16, with no fillers and all of base graph 1
    (1100, 2000, None, None, 0.86),  # Z = 112
]
encoder_of = cache(LDPC5GEncoder)


def received(encoder, count, noise, seed=0):
    generator = torch.Generator().manual_seed(seed)
    messages = torch.randint(2, (count, encoder.k), generator=generator).float()
    y = 2 * encoder(messages) - 1 + noise * torch.randn(count, encoder.n, generator=generator)
    return messages.bool(), 2 * y / noise**2


@pytest.mark.parametrize("code", CODES, ids=str)
def test_soft_values_are_sionnas(code):
    encoder = encoder_of(*code[:4])
    llr, ours = received(encoder, 19, code[4])[1], LdpcDecoder(encoder)
    # In single precision Sionna's φ rounds large messages coarsely, up to where it saturates.
    saturated = [lambda to_bits, iteration: to_bits.clamp(-16.635532, 16.635532)]
    theirs = LDPC5GDecoder(
        encoder, hard_out=False, return_infobits=False, c2v_callbacks=saturated, precision="double"
    )
    for iterations in (1, 2, 3, 8):
        found = ours(llr, iterations, early_stop=False).llr.clamp(-20, 20)
        assert (found - theirs(llr, num_iter=iterations)).abs().max() < 1e-3


@pytest.mark.parametrize("code", CODES, ids=str)
def test_decisions_and_validity_are_those_of_sionnas_defaults(code):
    encoder = encoder_of(*code[:4])
    messages, llr = received(encoder, 21, code[4])
    beliefs = {}

    def watch(to_checks, iteration, of_all_bits):
        beliefs[iteration] = -of_all_bits
        return to_checks

    ours, theirs = LdpcDecoder(encoder), LDPC5GDecoder(encoder, v2c_callbacks=[watch])
    theirs(llr)
    bits = torch.stack([beliefs[i] >= 0 for i in range(1, 21)])
    met = torch.tensor(np.stack([~(theirs.pcm @ b.numpy().T % 2).any(axis=0) for b in bits]))
    assert 0 < met[-1].sum() < 21
    for iterations in (3, 8, 20):
        assert torch.equal(ours(llr, iterations, early_stop=False).valid, met[iterations - 1])
        assert torch.equal(ours(llr, iterations).valid, met[:iterations].any(dim=0))
    found = ours(llr)
    assert torch.equal(found.message[found.valid], bits[-1, found.valid, : encoder.k])
    # The bits of a word that never settles differ even between Sionna's two precisions.
    right = (bits[-1, :, : encoder.k] == messages).all(dim=1)
    assert torch.equal((found.message == messages).all(dim=1), right)


@pytest.mark.parametrize(("graph", "columns"), [("bg1", 22), ("bg2", 10)])
@pytest.mark.parametrize("lifting", [3, 5, 7, 18, 22, 26, 60, 72, 384])
def test_every_set_of_lifting_sizes_corrects_errors(graph, columns, lifting):
    k = lifting * (columns if graph == "bg1" or lifting > 64 else 8 if lifting > 32 else 6)
    encoder = LDPC5GEncoder(k, 3 * k, bg=graph)
    messages, llr = received(encoder, 5, 0.7)
    found = LdpcDecoder(encoder)(llr)
    assert encoder.z == lifting and not torch.equal(llr > 0, found.llr > 0)
    assert torch.equal(found.message, messages) and found.valid.all()
    assert torch.equal(found.llr > 0, encoder(messages.float()) > 0)


@pytest.mark.parametrize("code", CODES[1::3], ids=str)
def test_a_word_stops_when_valid_whatever_is_beside_it(code):
    encoder = encoder_of(*code[:4])
    decoder, llr = LdpcDecoder(encoder), received(encoder, 40, code[4])[1]
    for word, *found in zip(llr, *decoder(llr, 12), strict=True):
        alone = (decoder(word, count, early_stop=False) for count in range(1, 13))
        expected = next((each for each in alone if each.valid), decoder(word, 12, False))
        assert all(map(torch.equal, found, expected))


def test_threads_get_their_own_results(threads):
    encoder = encoder_of(*CODES[4][:4])
    decoder = LdpcDecoder(encoder)
    inputs = [received(encoder, 30, 0.6, seed)[1] for seed in range(8)]
    threads(1)
    expected = [decoder(llr) for llr in inputs]
    threads(3)
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(decoder, inputs), expected, strict=True):
            assert all(map(torch.equal, found, alone))


def test_erased_infinite_and_oddly_shaped_input():
    encoder = encoder_of(*CODES[1][:4])
    decoder, (messages, llr) = LdpcDecoder(encoder), received(encoder, 6, 0.1)
    silent = decoder(torch.zeros(3, 200))
    assert not silent.valid.any() and not silent.llr.any()
    sure = decoder((llr * torch.inf).double().reshape(2, 3, 200).transpose(0, 1), 4, False)
    assert torch.equal(sure.message.transpose(0, 1).flatten(0, 1), messages)
    assert sure.valid.shape == (3, 2) and sure.llr.isfinite().all() and sure.llr.abs().max() > 40
    assert [x.shape for x in decoder(llr[:0])] == [(0, 80), (0, 200), (0,)]


def test_thirty_sure_checks_of_one_bit_do_not_overflow():
    encoder = encoder_of(*CODES[5][:4])
    messages, llr = received(encoder, 3, 0.01)
    found = LdpcDecoder(encoder)(llr, early_stop=False)
    assert encoder.pcm.sum(axis=0).max() == 30 and torch.equal(found.message, messages)
    assert found.valid.all() and found.llr.isfinite().all() and found.llr.abs().min() > 36


def test_bad_input_is_refused():
    decoder = LdpcDecoder(encoder_of(*CODES[0][:4]))
    for call, words in [
        (lambda: LdpcDecoder("bg1"), "LDPC5GEncoder"),
        (lambda: decoder(torch.zeros(2, 41)), r"\[\.\.\., 40\]"),
        (lambda: decoder(torch.zeros(2, 40, dtype=torch.bool)), "real numbers"),
        (lambda: decoder(torch.full((40,), torch.nan)), "NaN"),
        (lambda: decoder(torch.zeros(40), 0), "iterations"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
