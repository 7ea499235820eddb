"""Tensors saved by ``torch.save``, alone or in dicts and lists. No code in the file is run."""

import pickle
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_vmbp.channels.readers.stored import (
    SPARSE,
    ChannelFileError,
    Element,
    Index,
    Request,
    Steps,
    Stored,
    require_size,
    slices,
    unreadable,
)

_NOT_IN_NUMPY = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def list_torch(path: Path, stack: ExitStack, request: Request) -> list[Stored]:
    """The tensors. A dict's keys are their names, and a list is like a cell array."""
    if path.suffix == ".safetensors":  # torch goes by this name, and not by the content
        raise ChannelFileError(f"{path} was written by torch.save. Rename it to end in .pt")
    mapped = zipfile.is_zipfile(path)
    if not mapped:  # the format before PyTorch 1.6 can only be loaded whole
        require_size(str(path), path.stat().st_size, request.limit)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        named = re.search(r"GLOBAL (\S+)", str(error))
        raise ChannelFileError(
            f"{path} holds {named[1] if named else 'something'} that torch.load(weights_only=True) "
            "does not take, and nothing else is unpickled. Save only tensors, or dicts and lists "
            "of them, with the default protocol; torch.from_numpy converts an array"
        ) from error
    return list(_tensors(content, () if isinstance(content, Mapping) else ("tensor",)))


def _tensors(item: object, steps: Steps) -> Iterator[Stored]:
    if isinstance(item, Mapping):
        for key, inner in item.items():
            yield from _tensors(inner, (*steps, *str(key).split("/")))
    elif isinstance(item, list | tuple) and not all(isinstance(x, int | float) for x in item):
        for position, inner in enumerate(item):
            yield from _tensors(inner, (*steps, Element(position, (len(item),))))
    elif not isinstance(item, Tensor) or item.dtype == torch.bool:
        yield unreadable(steps, "not a numeric tensor")
    elif item.layout != torch.strided:
        yield unreadable(steps, SPARSE, item.is_complex())
    else:
        yield Stored(steps, tuple(item.shape), item.is_complex(), partial(_load, item))


def _load(tensor: Tensor, index: Index) -> NDArray[Any]:
    part = tensor.detach()[slices(index)]
    return part.to(_NOT_IN_NUMPY.get(part.dtype, part.dtype), copy=True).numpy(force=True)
