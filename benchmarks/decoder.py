"""The compiled LDPC decoder against Sionna's, in one run. Run it on an idle machine.

python benchmarks/decoder.py [--quick] [codewords slot sweep]
"""

from collections.abc import Callable
from functools import partial
from operator import truediv
from statistics import median
from typing import Any

import measure
import torch
from script import table, time_parts
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.nr import PUSCHConfig, TBDecoder, TBEncoder
from torch import Tensor

import unfolded_vmbp as uv
from unfolded_vmbp.fec.ldpc import LdpcDecoder
from unfolded_vmbp.fec.transport_block import TransportBlockDecoder

ITERATIONS = 20


def received(encoder: Any, shape: tuple[int, ...], noise: float) -> tuple[Tensor, Tensor]:
    """Random messages, and their code bits' LLRs after BPSK in noise of this deviation."""
    generator = torch.Generator().manual_seed(0)
    messages = torch.randint(2, (*shape, encoder.k), generator=generator).float()
    sent = 2 * encoder(messages) - 1
    return messages, 2 * (sent + noise * torch.randn(sent.shape, generator=generator)) / noise**2


def compared(quick: bool, theirs: Callable[[], object], *ours: Callable[[], object]) -> list[str]:
    """The ms of Sionna's call, and of each of ours with how many times faster that is."""
    calls = {str(number): call for number, call in enumerate((theirs, *ours))}
    first, *others = measure.turns(calls, 1 if quick else 5).values()
    cells = [f"{median(first) * 1e3:.0f}"]
    for times in others:
        cells += [f"{median(times) * 1e3:.1f}", f"{median(map(truediv, first, times)):.0f}"]
    return cells


def slot_encoder(prbs: int) -> Any:
    """The two transport blocks of a slot with MCS 14 and one additional DMRS position."""
    config = PUSCHConfig(n_size_bwp=prbs)
    config.tb.mcs_index, config.dmrs.additional_position = 14, 1
    sizes = (config.tb_size, config.num_coded_bits, float(config.tb.target_coderate))
    return TBEncoder(*sizes, int(config.tb.num_bits_per_symbol), n_rnti=[1, 2], n_id=[1, 1])


def codewords(quick: bool) -> None:
    """Codes of large and small lifting sizes, each at a noise where some of its words fail."""
    slot = slot_encoder(4 if quick else 132)
    cases = [
        (slot.ldpc_encoder, 2 * slot.num_cbs, 0.835),
        (LDPC5GEncoder(864, 1152), 8 if quick else 64, 0.6),
        (LDPC5GEncoder(90, 180), 8 if quick else 512, 0.8),
    ]
    lines = []
    for encoder, count, noise in cases:
        messages, llr = received(encoder, (count,), noise)
        theirs = partial(LDPC5GDecoder(encoder, num_iter=ITERATIONS), llr)
        ours = partial(LdpcDecoder(encoder), llr, ITERATIONS)
        wrong = (int((bits != messages).any(dim=1).sum()) for bits in (theirs(), ours().message))
        times = compared(quick, theirs, partial(ours, early_stop=False), ours)
        name = f"{count} of ({encoder.n}, {encoder.k}), Z = {encoder.z}"
        lines.append((name, *times, ", ".join(map(str, wrong))))
    headings = ("Sionna", f"Ours, {ITERATIONS} iterations", "Ratio", "With the early stop", "Ratio")
    table(("Codewords, ms", *headings, "Wrong words: Sionna's, ours"), *lines)


def slot(quick: bool) -> None:
    """From LLRs to transport blocks, with descrambling, interleaving and CRCs."""
    prbs, lines = 4 if quick else 132, []
    encoder = slot_encoder(prbs)
    theirs, ours = TBDecoder(encoder, ITERATIONS), TransportBlockDecoder(encoder, ITERATIONS)
    for noise in (0.6, 0.8, 1.0):
        llr = received(encoder, (1, 2), noise)[1]
        passed = ", ".join(str(int(decoder(llr)[1].sum())) for decoder in (theirs, ours))
        times = compared(quick, partial(theirs, llr), partial(ours, llr))
        lines.append((f"Noise deviation {noise}", *times, passed))
    title = f"Two transport blocks of {prbs} PRBs, ms"
    table((title, "Sionna", "Ours", "Ratio", "CRCs passed: Sionna's, ours"), *lines)


def sweep(quick: bool) -> None:
    """A whole ``link=coded`` sweep of ``lmmse`` at 8×4 with 16-QAM, through its waterfall."""
    keys: dict[str, Any] = {"link": "coded", "constellation": "16qam", "channel": "iid"}
    keys |= {"antennas": 8, "users": 4, "detectors": ["lmmse"], "snr_db": [11, 12, 13, 14, 15]}
    keys |= {"snr_db": 13, "max_vectors": 600} if quick else {}
    counts = {}

    def run(decoder: str) -> None:
        rows = uv.sweep(**keys, code={"decoder": decoder}).rows
        wrong, sent = (sum(row[key] for row in rows) for key in ("codeword_errors", "codewords"))
        counts[decoder] = f"{wrong} of {sent}"

    times = compared(quick, partial(run, "sionna"), partial(run, "compiled"))
    table(
        ("Sweep, ms", "sionna", "compiled", "Ratio", "Wrong codewords: sionna, compiled"),
        ("lmmse at 8×4", *times, ", ".join(counts.values())),
    )


if __name__ == "__main__":
    time_parts("The LDPC decoder's benchmark", [codewords, slot, sweep])
