"""The compiled twin of ``lmmse`` for 16 vectors at a time."""

from unfolded_vmbp.kernels.few_users.inversion import (
    Given,
    Inverses,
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
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job, KernelInput
from unfolded_vmbp.kernels.simd.grids import Grid, aligned, part, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import (
    EVERY_LANE,
    WIDTH,
    below,
    dot,
    if_less,
    maximum,
    pair,
    zeros,
)
from unfolded_vmbp.kernels.simd.rows import load_first, store_first, write_rows
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet
from unfolded_vmbp.kernels.symbols.priors import SPREAD
from unfolded_vmbp.kernels.symbols.soft import DemapWorkspace, Output, demap_lanes, demap_workspace

# Beliefs are stored as [K, 3, V]: Re η, Im η and ρ.


@helper
def _write_beliefs(
    given: Given, found: Inverses, first: int, count: int, beliefs: Floats, buffer: Grid
) -> None:
    """The twin of ``cavity`` in ``detectors/core/gaussian.py``."""
    users, size, zero = beliefs.shape[0], beliefs.shape[2], zeros(found.load)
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
        store_first(beliefs, 3 * k * size + first, count, eta.real, buffer)
        store_first(beliefs, (3 * k + 1) * size + first, count, eta.imag, buffer)
        store_first(beliefs, (3 * k + 2) * size + first, count, gain * scale, buffer)


@helper
def _detect_all(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
    given: Given,
    found: Inverses,
    buffer: Grid,
) -> None:
    for first in range(start, stop, WIDTH):
        count = read(statistics, moments, first, stop, given)
        invert(given, rounding, found)
        _write_beliefs(given, found, first, count, beliefs, buffer)


@kernel
def _detect(
    start: int,
    stop: int,
    statistics: Statistics,
    moments: Floats,
    rounding: float,
    beliefs: Floats,
) -> bool:
    given, found = given_for(len(beliefs), moments), inverses_for(len(beliefs))
    buffer = scratch((1,), moments)
    _detect_all(start, stop, statistics, moments, rounding, beliefs, given, found, buffer)
    return True


def detect(job: Job, statistics: Statistics, moments: Floats, rounding: float) -> Floats:
    """The beliefs, for this module's ``demap``, once ``job`` has run."""
    users = statistics.users
    beliefs = aligned((users, 3, job.count), moments.dtype)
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
    given: Given,
    found: Inverses,
    buffers: Buffers,
) -> bool:
    for first in range(start, stop, WIDTH):
        count = measure_tile(inputs, y, h, first, stop, buffers, given)
        if not count:
            return False
        read_moments(moments, given)
        invert(given, rounding, found)
        _write_beliefs(given, found, first, count, beliefs, buffers.gain)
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
    users = len(beliefs)
    work = given_for(users, moments), inverses_for(users), buffers_for(users, h)
    return _equalise_all(
        start, stop, inputs, y, h, moments, rounding, beliefs, work[0], work[1], work[2]
    )


def equalise(job: Job, inputs: KernelInput, moments: Floats, rounding: float) -> Floats:
    """``detect`` straight from the input: storing the statistics would take a third of the time."""
    users = inputs.sizes[3]
    beliefs, work = aligned((users, 3, job.count), moments.dtype), 8 * users**3 + work_of(inputs)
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
    workspace: DemapWorkspace,
    llr: Grid,
) -> None:
    users, size, bits = beliefs.shape[0], beliefs.shape[2], alphabet.bits
    for first in range(start, stop, WIDTH):
        count = min(WIDTH, stop - first)
        for k in range(users):
            place = 3 * k * size + first
            eta = pair(load_first(beliefs, place, count), load_first(beliefs, place + size, count))
            precision = load_first(beliefs, place + 2 * size, count)
            precisions, symbol = pair(precision, precision), first * users + k
            own = part(llr, k * bits)
            demap_lanes(eta, precisions, symbol, users, count, alphabet, prior, out, workspace, own)
        if len(out.llr):
            write_rows(llr, users * bits, out.llr, first * users * bits, users * bits, count)


@kernel
def _demap(
    start: int, stop: int, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output
) -> bool:
    workspace = demap_workspace(alphabet, len(alphabet.points), beliefs)
    llr = scratch((padded(len(beliefs) * alphabet.bits),), beliefs)
    _demap_all(start, stop, beliefs, alphabet, prior, out, workspace, llr)
    return True


def demap(job: Job, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output) -> None:
    """Have ``job`` fill in ``out`` from the beliefs of ``detect``."""
    entries = alphabet.factors.size * alphabet.bits if len(out.llr) else 4
    job.add(_demap, 20 * len(beliefs) * entries, beliefs, alphabet, prior, out)
