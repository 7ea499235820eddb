"""Fill the kernels' cache, in two processes. Otherwise each test worker compiles them all."""

from concurrent.futures import ProcessPoolExecutor

import torch

import unfolded_vmbp as uv

# A kernel's variants share its cache index, so no two processes may write one kernel at once.
_SHARES = (["beam_vmbp", "sphere"], ["gram_vmbp", "vmbp", "lmmse", "vep", "kbest", "cascade"])


def compile_kernels(names):
    for name in names:
        for dtype in (torch.complex64, torch.complex128):
            for users, points in ((3, "4psk"), (17, "qpsk")):
                detector = uv.detector(name, constellation=points).requires_grad_(False)
                h = torch.eye(users, dtype=dtype)
                _ = detector(h.sum(-1) * (1 + 0.3j), h, 0.01).llr


if __name__ == "__main__":
    compile_kernels(["lmmse"])  # the statistics, which all the others start from
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_kernels, _SHARES))
