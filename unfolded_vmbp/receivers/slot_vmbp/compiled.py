"""Handing a step's tensors to its twin in ``kernels/slots/``."""

from typing import Any

import torch
from torch import Tensor

from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.models.kernel_eligibility import kernels_enabled

_SINGLE = (torch.float32, torch.complex64)


def takes(*inputs: Tensor | None) -> bool:
    """Whether a kernel may stand in: on the CPU, in single precision, and for no gradient."""
    return kernels_enabled() and all(x is None or _is_plain(x) for x in inputs)


def _is_plain(x: Tensor) -> bool:
    if not x.is_cpu or x.dtype not in _SINGLE or (x.requires_grad and torch.is_grad_enabled()):
        return False
    try:
        x.data_ptr()
    except RuntimeError:  # within a transform of torch.func, a tensor has no memory of its own
        return False
    return True


def run(kernel: Any, count: int, work: int, *arguments: Any) -> None:
    """Run ``kernel`` on ``count`` items, each of about ``work`` complex multiply-adds.

    Tensors become arrays, in tuples too. Those that the kernel writes must be contiguous.
    """
    job = Job(count, torch.get_num_threads())
    job.add(kernel, 4 * work + 1, *_arrays(arguments))
    job.run()


def _arrays(x: Any) -> Any:
    if isinstance(x, Tensor):
        return x.contiguous().numpy(force=True)
    return tuple(map(_arrays, x)) if isinstance(x, tuple) else x
