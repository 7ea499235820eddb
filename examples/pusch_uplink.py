"""A 5G PUSCH uplink on 3GPP UMa in Sionna, with our receiver in place of Sionna's.

Four users send two layers of 16-QAM each to 16 antennas, and all receivers see the same slots.
Ours is given only the pilots. The others are Sionna's PUSCHReceiver, with its least-squares channel
estimate and the true noise variance, around one of five detectors.

    python examples/pusch_uplink.py
"""

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np
import torch
from sionna.phy import config, mimo, nr, ofdm
from sionna.phy.channel import OFDMChannel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import AntennaArray, UMa

import unfolded_vmbp as uv
from unfolded_vmbp.sionna import SionnaDetector, SionnaReceiver

USERS, LAYERS, CARRIER, SLOTS_AT_ONCE = 4, 2, 3.5e9, 4


def transmitter() -> nr.PUSCHTransmitter:
    """Four resource blocks at MCS 14, with a pilot port for each layer."""
    users = []
    for user in range(USERS):
        pusch = nr.PUSCHConfig(n_rnti=1 + user, num_antenna_ports=LAYERS, num_layers=LAYERS)
        pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, 4
        pusch.dmrs.length, pusch.dmrs.additional_position = 2, 1
        pusch.dmrs.dmrs_port_set = list(range(LAYERS * user, LAYERS * (user + 1)))
        pusch.tb.mcs_index = 14
        users.append(pusch)
    return nr.PUSCHTransmitter(users)


def tuned(detector: Callable[..., torch.Tensor], clip: float = 6) -> Callable[..., torch.Tensor]:
    """Scale and clip the LLRs, which lowers the BLER of Sionna's detectors here."""
    return lambda y, h, s: (0.8 * detector(y, h, s)).clamp(-clip, clip)


def receivers(sender: nr.PUSCHTransmitter) -> dict[str, Callable[..., torch.Tensor]]:
    """Each is called as ``receiver(y, noise_var)``."""
    rx = uv.load("general/slot_vmbp", constellation="16qam")
    plain, turbo = SionnaReceiver(rx, sender), SionnaReceiver(rx, sender, turbo_passes=2)
    ours: dict[str, Callable[..., torch.Tensor]] = {
        "general/slot_vmbp": lambda y, _: plain(y),
        "  two turbo passes": lambda y, _: turbo(y),
    }
    qam = {"constellation_type": "qam", "num_bits_per_symbol": 4}
    pic = mimo.MMSEPICDetector("bit", "app", num_iter=2, **qam)
    detectors = {
        "general/beam_vmbp": SionnaDetector(uv.load("general/beam_vmbp", constellation="16qam")),
        "Sionna linear": tuned(mimo.LinearDetector("lmmse", "bit", "app", **qam), clip=20),
        "Sionna EP": tuned(mimo.EPDetector("bit", 4, beta=0.95)),
        "Sionna K-best": tuned(mimo.KBestDetector("bit", USERS * LAYERS, 64, **qam)),
        "Sionna MMSE-PIC": tuned(
            lambda y, h, s: pic(y, h, s, torch.zeros(*h.shape[:-2], h.shape[-1], 4))
        ),
    }
    streams = mimo.StreamManagement(np.ones((1, USERS), bool), LAYERS)
    return ours | {
        name: nr.PUSCHReceiver(
            sender, mimo_detector=ofdm.OFDMDetector(detector, "bit", sender.resource_grid, streams)
        )
        for name, detector in detectors.items()
    }


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description="A PUSCH uplink on UMa in Sionna")
    parser.add_argument(
        "--snr-db", type=float, nargs="+", default=[4, 8], help="of a layer at an antenna"
    )
    parser.add_argument("--slots", type=int, default=300, help="for each SNR; each is a new drop")
    arguments = parser.parse_args()
    config.seed = 0
    torch.compiler.set_stance("force_eager")  # or Sionna's K-best needs a C++ compiler
    sender = transmitter()
    handset = AntennaArray(1, 1, "dual", "cross", "omni", CARRIER)
    panel = AntennaArray(2, 4, "dual", "cross", "38.901", CARRIER)
    uma = UMa(CARRIER, "low", handset, panel, "uplink", False, False)
    channel, compared = (
        OFDMChannel(uma, sender.resource_grid, normalize_channel=True),
        receivers(sender),
    )
    for snr_db in arguments.snr_db:
        noise_var, errors, blocks = torch.tensor(10 ** (-snr_db / 10)), Counter[str](), 0
        for _ in range(-(-arguments.slots // SLOTS_AT_ONCE)):
            uma.set_topology(*gen_single_sector_topology(SLOTS_AT_ONCE, USERS, "uma"))
            x, bits = sender(SLOTS_AT_ONCE)
            y, blocks = channel(x, noise_var), blocks + SLOTS_AT_ONCE * USERS
            for name, receiver in compared.items():
                errors[name] += int((receiver(y, noise_var) != bits).any(dim=-1).sum())
        for name, count in errors.items():
            print(f"{snr_db:5.1f} dB  {name:18} {count:5} of {blocks} transport blocks wrong")


if __name__ == "__main__":
    main()
