"""Fill the kernels' cache, in two processes. Otherwise each test worker compiles them all."""

from concurrent.futures import ProcessPoolExecutor

import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder

import unfolded_vmbp as uv
from unfolded_vmbp.detectors.core.inputs import prepare
from unfolded_vmbp.fec.ldpc import LdpcDecoder

_SHARES = (
    ["general/beam_vmbp", "beam_vmbp", "sphere"],
    ["gram_vmbp", "vmbp", "lmmse", "vep", "kbest", "cascade"],
)


def calls():
    for dtype in (torch.complex64, torch.complex128):
        for users, points in ((3, "4psk"), (9, "qpsk"), (17, "qpsk")):
            h = torch.eye(users, dtype=dtype)
            yield points, (h.sum(-1) * (1 + 0.3j), h, 0.01)


def compile_kernels(names):
    for name in names:
        build = uv.load if "/" in name else uv.detector
        for points, inputs in calls():
            _ = build(name, constellation=points).requires_grad_(False)(*inputs).llr


if __name__ == "__main__":
    for _, inputs in calls():  # the statistics, which both shares start from
        problem = prepare(*inputs, None)[0]
        assert problem.statistics.users and problem.job.run()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_kernels, _SHARES))
    LdpcDecoder(LDPC5GEncoder(20, 40))(torch.zeros(40))
