"""Block error rate of a 5G LDPC-coded link in Sionna, with our detector beside Sionna's own.

Sixteen users each send one codeword in Gray 8-PSK to 64 antennas, over a Rayleigh channel that is
new for every symbol. All detectors see the same bits, channels and noise.

    python examples/coded_link.py --output runs/coded_link
"""

import argparse
from collections import Counter
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import KBestDetector, LinearDetector, List2LLRSimple

import unfolded_vmbp as uv
from unfolded_vmbp.evaluation.report import write_csv
from unfolded_vmbp.sionna import SionnaDetector

ANTENNAS, USERS, INFORMATION_BITS, CODE_BITS = 64, 16, 288, 384


@torch.no_grad()
def block_errors(snr_db: float, frames: int) -> Counter[str]:
    """Codewords in error for each detector, out of ``frames`` × 16."""
    ours = SionnaDetector(uv.load("rayleigh/gram_vmbp"))
    # At this code rate, K-best decodes far better with its LLRs clipped at 6 than at its usual 20.
    clipped = List2LLRSimple(3, llr_clip_val=6.0)
    detectors = {
        "gram_vmbp": ours,
        "Sionna linear": LinearDetector("lmmse", "bit", "app", constellation=ours.constellation),
        "Sionna K-best": KBestDetector(
            "bit", USERS, 64, constellation=ours.constellation, list2llr=clipped
        ),
    }
    encoder = LDPC5GEncoder(INFORMATION_BITS, CODE_BITS)
    decoder, mapper = (
        LDPC5GDecoder(encoder, hard_out=True),
        Mapper(constellation=ours.constellation),
    )
    noise_var, errors = 10 ** (-snr_db / 10), Counter[str]()
    s = noise_var * torch.eye(ANTENNAS, dtype=torch.complex64)
    for _ in range(frames):
        bits = torch.randint(2, (USERS, INFORMATION_BITS)).float()
        x = mapper(encoder(bits)).T
        h = torch.randn(len(x), ANTENNAS, USERS, dtype=torch.complex64)
        h /= torch.linalg.vector_norm(h, dim=-2, keepdim=True)
        y = (h @ x.unsqueeze(-1)).squeeze(-1)
        y += noise_var**0.5 * torch.randn_like(y)
        for name, detector in detectors.items():
            llr = detector(y, h, s.expand(len(x), -1, -1)).transpose(0, 1).flatten(1)
            errors[name] += int((decoder(llr) != bits).any(dim=-1).sum())
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description="A 5G LDPC-coded link in Sionna")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[8, 8.5, 9, 9.5, 10, 10.5])
    parser.add_argument("--frames", type=int, default=100, help="frames of 16 codewords an SNR")
    parser.add_argument("--output", type=Path, default=Path("runs/coded_link"))
    arguments = parser.parse_args()
    if (arguments.output / "bler.csv").exists():
        parser.error(f"{arguments.output} already holds results; choose another --output")
    torch.manual_seed(0)
    blocks, rows = arguments.frames * USERS, []
    for snr_db in arguments.snr_db:
        for name, errors in block_errors(snr_db, arguments.frames).items():
            print(f"{snr_db:5.1f} dB  {name:14} {errors:5} of {blocks} codewords wrong")
            row = {"detector": name, "snr_db": snr_db, "blocks": blocks, "block_errors": errors}
            rows.append(row | {"bler": errors / blocks})
    write_csv(arguments.output / "bler.csv", rows)

    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="SNR (dB)", ylabel="Block error rate")
    for name, marker in zip(dict.fromkeys(row["detector"] for row in rows), "os^", strict=True):
        seen = [row for row in rows if row["detector"] == name and row["block_errors"]]
        axes.plot([r["snr_db"] for r in seen], [r["bler"] for r in seen], marker=marker, label=name)
    axes.set_title(f"64×16 Rayleigh, 8-PSK, 5G LDPC ({CODE_BITS}, {INFORMATION_BITS})", fontsize=10)
    axes.grid(which="both", alpha=0.3)
    axes.legend()
    figure.savefig(arguments.output / "bler.png", dpi=150)
    print(f"Plot: {arguments.output / 'bler.png'}")


if __name__ == "__main__":
    main()
