"""The compiled twin of ``lmmse`` for 16 vectors at a time."""

from typing import NamedTuple

from unfolded_vmbp.kernels.few_users.inversion import (
    Given,
    Inverses,
    doubt_of,
    given_for,
    gram_at,
    inverses_for,
    invert,
    mean_of,
    read,
    read_moments,
)
from unfolded_vmbp.kernels.few_users.statistics import (
    Buffers,
    buffers_for,
    measure_tile,
    rows,
    work_of,
)
from unfolded_vmbp.kernels.linalg.statistics import Statistics
from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job, KernelInput
from unfolded_vmbp.kernels.simd.grids import Grid, aligned, prefetch, scratch
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    Lanes,
    below,
    dot,
    if_equal,
    if_less,
    maximum,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, write_columns
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.demap import Demapper, demap_row, demapper_for, finish_rows
from unfolded_vmbp.kernels.symbols.priors import SPREAD
from unfolded_vmbp.kernels.symbols.soft import Output

# Beliefs are stored as [3K, V]: each user's Re η, Im η and ρ.


class _Work(NamedTuple):
    given: Given
    found: Inverses
    exact: Inverses  # in double precision, for the vectors that need it
    beliefs: Grid  # [3K]


@allocator
def _work_for(users: int, moments: Floats) -> _Work:
    given, beliefs = given_for(users, moments), scratch((3 * users,), moments)
    return _Work(given, inverses_for(users, beliefs), inverses_for(users, given.noise), beliefs)


@helper
def _write_beliefs(given: Given, found: Inverses, skip: Lanes, out: Grid) -> None:
    """The twin of ``cavity`` in ``detectors/core/gaussian.py``, where ``skip`` is zero."""
    users, zero = found.load.shape[0], zeros(found.load)
    for k in range(users):
        kept = maximum(found.inverse[k, k].real * found.load[k], 1e-20)
        gain = 1.0 - kept
        if below(kept, 0.5) != EVERY_LANE:
            passed = zero
            for j in range(users):
                row, column = max(j, k), min(j, k)
                entry = gram_at(given.gram, users, row, column, zero)
                passed += dot(found.inverse[row, column], entry)
            gain = if_less(kept, 0.5, gain, maximum(passed, 0.0))
        scale = 1.0 / (kept * given.moments[SPREAD * users + k])
        eta = (gain * mean_of(given, users, k) + found.offsets[k]) * (2.0 * scale)
        out[3 * k] = if_equal(skip, 0.0, eta.real, out[3 * k])
        out[3 * k + 1] = if_equal(skip, 0.0, eta.imag, out[3 * k + 1])
        out[3 * k + 2] = if_equal(skip, 0.0, gain * scale, out[3 * k + 2])


@helper
def _detect_tile(rounding: float, work: _Work, first: int, count: int, out: Floats) -> None:
    given, found, exact, beliefs = work
    invert(given, rounding, 0.0, found)
    _write_beliefs(given, found, zeros(beliefs), beliefs)
    doubt = doubt_of(given, found) if out.itemsize == 4 else zeros(beliefs)
    if below(0.0, doubt):
        invert(given, rounding, 0.0, exact)
        _write_beliefs(given, exact, 1.0 - doubt, beliefs)
    write_columns(beliefs, first, count, out)


@helper
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
    work: _Work,
) -> None:
    for first in range(start, stop, WIDTH):
        count = read(statistics, moments, first, stop, work.given)
        _detect_tile(rounding, work, first, count, beliefs)


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
) -> bool:
    work = _work_for(statistics.users, moments)
    _detect_all(start, stop, statistics, moments, rounding, beliefs, work)
    return True


def detect(job: Job, statistics: Statistics, moments: Floats, rounding: float) -> Floats:
    """The beliefs, for this module's ``demap``, once ``job`` has run."""
    users = statistics.users
    beliefs = aligned((3 * users, job.count), moments.dtype)
    job.add(_detect, 8 * users**3 + 200 * users, statistics, moments, rounding, beliefs)
    return beliefs


@helper
def _equalise_all(
    start: int,
    stop: int,
    inputs: KernelInput,
    y: Floats,
    h: Floats,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
    work: _Work,
    buffers: Buffers,
) -> bool:
    for first in range(start, stop, WIDTH):
        count = measure_tile(inputs, y, h, first, stop, buffers, work.given)
        if not count:
            return False
        read_moments(moments, work.given)
        _detect_tile(rounding, work, first, count, beliefs)
    return True


@kernel
def _equalise(
    start: int,
    stop: int,
    inputs: KernelInput,
    y: Floats,
    h: Floats,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
) -> bool:
    users = len(beliefs) // 3
    work, buffers = _work_for(users, moments), buffers_for(users, h)
    return _equalise_all(start, stop, inputs, y, h, moments, rounding, beliefs, work, buffers)


def equalise(job: Job, inputs: KernelInput, moments: Floats, rounding: float) -> Floats:
    """``detect`` straight from the input: storing the statistics would take a third of the time."""
    users = inputs.sizes[3]
    beliefs, work = aligned((3 * users, job.count), moments.dtype), 8 * users**3 + work_of(inputs)
    job.add(_equalise, work, inputs, *rows(inputs), moments, rounding, beliefs)
    return beliefs


@helper
def _demap_all(
    start: int,
    stop: int,
    beliefs: Floats,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
    work: Demapper,
) -> None:
    users, size = out.symbols.shape[1], beliefs.shape[1]
    for first in range(start, stop, WIDTH):
        count = min(WIDTH, stop - first)
        for k in range(users):
            place = 3 * k * size + first
            for row in range(3):
                prefetch(beliefs, place + row * size + 8 * WIDTH)
            eta = pair(load_first(beliefs, place, count), load_first(beliefs, place + size, count))
            precision = load_first(beliefs, place + 2 * size, count)
            precisions, symbol = pair(precision, precision), first * users + k
            demap_row(eta, precisions, symbol, users, count, alphabet, prior, out, work, k)
        finish_rows(alphabet, users, work, first * users, count, out.llr)


@kernel
def _demap(
    start: int, stop: int, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output
) -> bool:
    work = demapper_for(alphabet, out.symbols.shape[1], beliefs)
    _demap_all(start, stop, beliefs, alphabet, prior, out, work)
    return True


def demap(job: Job, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output) -> None:
    """Have ``job`` fill in ``out`` from the beliefs of ``detect``."""
    entries = alphabet.factors.size * alphabet.bits if len(out.llr) else 4
    job.add(_demap, 7 * len(beliefs) * entries, beliefs, alphabet, prior, out)
