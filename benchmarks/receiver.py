"""The time of slot_vmbp from y to bits, against Sionna's receiver. Run it on an idle machine.

python benchmarks/receiver.py [--quick] [slots growth memory]
"""

import time
from collections.abc import Callable
from functools import partial
from operator import truediv
from statistics import median
from typing import Any

import measure
from script import table, time_parts
from sionna.phy.nr import PUSCHReceiver
from torch import Tensor

import unfolded_vmbp as uv
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.cli import launch
from unfolded_vmbp.links.batches import Batch
from unfolded_vmbp.links.pusch.link import PuschLink
from unfolded_vmbp.sionna import SionnaReceiver

SNR_DB = {"tdl": 4.3, "uma": 4.0, "massive": -3.0}
"""Near our BLER of 0.1."""


def received(name: str, count: int, prbs: int | None = None) -> tuple[Tensor, float, Any]:
    """Slots as Sionna's receivers take them, the noise variance, and their transmitter."""
    keys = [f"experiment=pusch_{name}", *([f"pusch.prbs={prbs}"] if prbs else [])]
    config = launch.plain(launch.compose("evaluate", keys))
    link, noise_var = PuschLink.from_config(config), 10 ** (-SNR_DB[name] / 10)
    batch = Batch(0, count, link.data_elements)
    drawn = link.draw(link.scenario(config), stream(0, "evaluation"), "evaluation", batch, 1, False)
    return drawn.received(noise_var, 0)[:, None], noise_var, drawn.senders.sionna[0]


def ours(transmitter: Any) -> SionnaReceiver:
    return SionnaReceiver(uv.load("general/slot_vmbp", constellation="16qam"), transmitter)


def beams_share(receiver: SionnaReceiver, call: Callable[[], object]) -> float:
    """The share of a call's time that passes in the beam, which computes its LLRs when read."""
    beam, spent = receiver.rx.get_submodule("beam"), [0.0]

    def before(*_: object) -> None:
        spent[0] -= time.perf_counter()

    def after(_: object, __: object, found: uv.Detection) -> None:
        found.extrinsic.cpu()
        spent[0] += time.perf_counter()

    with beam.register_forward_pre_hook(before), beam.register_forward_hook(after):
        began = time.perf_counter()
        call()
        return spent[0] / (time.perf_counter() - began)


def slots(quick: bool) -> None:
    """Both receivers get the same batch; ours is not told the noise."""
    lines = []
    for name, count in (("tdl", 1), ("uma", 1), ("uma", 2 if quick else 16)):
        y, noise_var, transmitter = received(name, count, 4 if quick else None)
        receiver = ours(transmitter)
        calls = {
            "theirs": partial(PUSCHReceiver(transmitter), y, noise_var),
            "ours": partial(receiver, y),
        }
        theirs, own = measure.turns(calls, 1 if quick else 5).values()
        times = (f"{median(each) / count * 1e3:.0f}" for each in (theirs, own))
        ratio, share = median(map(truediv, own, theirs)), beams_share(receiver, calls["ours"])
        lines.append((f"pusch_{name}, {count} a call", *times, f"{ratio:.2f}", f"{share:.0%}"))
    table(("ms a slot", "PUSCHReceiver", "Ours", "Ratio", "The beam's share of ours"), *lines)


def growth(quick: bool) -> None:
    """With the band, on pusch_tdl."""
    calls = {}
    for prbs in (2, 4) if quick else (27, 66, 132, 273):
        y, _, transmitter = received("tdl", 1, prbs)
        calls[str(prbs)] = partial(ours(transmitter), y)
    seconds = measure.seconds(calls, 1 if quick else 3)
    table(
        ("PRBs", *seconds), ("ms a PRB", *(f"{t / int(n) * 1e3:.1f}" for n, t in seconds.items()))
    )


def memory(quick: bool) -> None:
    """What one slot of pusch_massive adds, at the full band."""
    prbs = 4 if quick else 273
    y, _, transmitter = received("massive", 1, prbs)
    receiver, began = ours(transmitter), time.perf_counter()
    peak = measure.peak_megabytes(partial(receiver, y))
    cells = (f"{time.perf_counter() - began:.1f}", "" if peak is None else f"{peak:.0f}")
    table(("Slot", "Seconds", "Peak MB"), (f"64×12, {prbs} PRBs", *cells))


if __name__ == "__main__":
    time_parts("The receiver's benchmark", [slots, growth, memory])
