"""The parts of the accuracy benchmark on what is hard for a search: crowding, mixes and priors."""

import math

import torch
from calls import Input
from script import table
from speed_ups import gmi
from sweeps import BEAM, cell, sweep
from torch.nn.functional import softplus

import unfolded_vmbp as uv

SPHERE = {"name": "sphere", "max_nodes": 10**7}
_VECTORS = {"8×12": 100_000, "4×12": 200}
"""Few errors in long bursts need more vectors, and a search out of its reach fewer."""


def crowded() -> None:
    """More users than antennas, and users who nearly coincide."""
    cases = [
        (f"{n}×{k} `iid`, {points}", f"iid_16qam antennas={n} users={k} constellation={points}", db)
        for n, k, points, levels in (
            (4, 8, "16qam", (30, 60)),
            (2, 3, "64qam", (36,)),
            (2, 4, "16qam", (34,)),
            (8, 12, "16qam", (24,)),
            (4, 12, "16qam", (60,)),
        )
        for db in levels
    ]
    cases += [
        ("`aoa_high`, 64qam", "aoa_high constellation=64qam", 30),
        ("Users within 8°, 16qam", "aoa_high constellation=16qam channel.angles=[0,8]", 32),
    ]
    lines = []
    for case, keys, snr_db in cases:
        vectors = _VECTORS.get(case.partition(" ")[0], 10_000)
        names = [SPHERE, BEAM, {"name": BEAM, "paths": 16}]
        exact, wide, fixed = sweep(keys, names, vectors, snr_db=snr_db, max_reuse=1, gmi=True)
        cells = (f"{exact['certified_share']:.1%}", *map(cell, (exact, wide, fixed)))
        lines.append((case, str(snr_db), *cells, f"{wide['gmi']:.3f}"))
    headings = ("Certified", "`sphere`", "The beam", "With `paths=16`", "Its GMI")
    table(("Case", "dB", *headings), *lines)


def mixes() -> None:
    """A constellation for each user, on ``iid`` channels. ``ml`` runs where it can."""
    lines = []
    for antennas, listed, snr_db in (
        (4, "qpsk,256qam", 20),
        (4, "qpsk,256qam,16qam", 20),
        (4, "64qam,qpsk,qpsk,16qam", 16),
        (8, "qpsk,16qam,64qam,256qam," * 2, 28),
        (64, "qpsk,16qam,64qam,256qam," * 4, 28),
    ):
        each = listed.rstrip(",").split(",")
        keys = f"iid_16qam antennas={antennas} users={len(each)} constellation=[{','.join(each)}]"
        names = [SPHERE, BEAM, *["ml"] * (len(each) <= 4)]
        exact, ours, *brute = sweep(keys, names, 5000, snr_db=snr_db, max_reuse=1, gmi=True)
        case = f"{antennas}×{len(each)}: {', '.join(dict.fromkeys(each))}"
        best = f"{brute[0]['gmi']:.3f}" if brute else ""
        lines.append((case, str(snr_db), cell(exact), cell(ours), best, f"{ours['gmi']:.3f}"))
    table(("Case", "dB", "`sphere`", "The beam", "GMI of `ml`", "Of the beam"), *lines)


def echo() -> None:
    """The GMI of ``extrinsic`` at 64×16, 16-QAM and 10 dB, with consistent priors of spread 3."""
    given = Input.draw(8000, points="16qam", channel="iid", snr_db=10)
    points, h, generator = given.points, given.h, torch.Generator().manual_seed(0)
    signs = 2 * points.bits_at(given.sent) - 1
    prior = 4.5 * signs + 3 * torch.randn(signs.shape, generator=generator)
    x = points.points_at(given.sent, h)
    matched = (h.mH @ (given.y.unsqueeze(-1) - h @ x.unsqueeze(-1)))[..., 0]
    flips = (x - points.points_at(given.sent ^ (1 << bit), h) for bit in range(points.bits))
    power = h.abs().square().sum(dim=-2)
    margins = torch.stack([power * d.abs() ** 2 + 2 * (d.conj() * matched).real for d in flips])
    bound = 1 - softplus(-margins / given.noise_var).mean() / math.log(2)
    found = {"All other bits known": f"{bound:.3f}"}
    for name in (BEAM, "kbest", "vep", "lmmse"):
        detector = (uv.load if "/" in name else uv.detector)(name, constellation=points)
        extrinsic = detector(given.y, h, given.noise_var, prior=prior).extrinsic
        found[f"`{name}`"] = f"{gmi(extrinsic, given):.3f}"
    table(tuple(found), tuple(found.values()))
