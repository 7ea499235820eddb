"""From beliefs to decisions, logits and LLRs."""

from typing import NamedTuple

from unfolded_vmbp.kernels.runtime.arrays import Floats
from unfolded_vmbp.kernels.runtime.compiling import allocator, helper, kernel
from unfolded_vmbp.kernels.runtime.job import Job
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_scratch, part, put, scratch
from unfolded_vmbp.kernels.simd.groups import padded
from unfolded_vmbp.kernels.simd.lanes import WIDTH, Lanes, dot
from unfolded_vmbp.kernels.simd.rows import write_rows
from unfolded_vmbp.kernels.symbols.alphabet import Alphabet, score
from unfolded_vmbp.kernels.symbols.bits import write_llrs, write_penalties
from unfolded_vmbp.kernels.symbols.soft import ETA, PRECISIONS, Output, nearest, rows_of


class Demapper(NamedTuple):
    """The workspace for a few rows, each of which is a set of lanes with a symbol in each."""

    values: Grid  # each factor's entries, [F·m]
    squares: Grid  # their parts' squares, or zero on a circle
    priors: Grid  # their log-priors, [F, m]
    buffer: Grid  # [M], padded to whole groups
    scores: Grid  # [rows·F·m]
    given: Grid  # the prior's LLRs, factor by factor, [rows·bits]
    found: Grid  # and the extrinsic ones
    sums: Grid  # for ``write_llrs``
    llr: Grid  # in the order of the labels' bits, padded to whole groups


@allocator
def demapper_for(alphabet: Alphabet, rows: int, like: Floats) -> Demapper:
    """In a kernel: allocate a ``Demapper``."""
    entries, bits = alphabet.factors.size, rows * alphabet.bits
    values, squares = complex_scratch((entries,), like), complex_scratch((entries,), like)
    for i in range(entries):
        x = values[i] = at(alphabet.factors, i)
        if not alphabet.constant_modulus:
            squares[i] = complex(x.real * x.real, x.imag * x.imag)
    return Demapper(
        values,
        squares,
        scratch(alphabet.factors.shape, like),
        scratch((padded(len(alphabet.points)),), like),
        scratch((rows * entries,), like),
        scratch((bits,), like),
        scratch((bits,), like),
        complex_scratch((2 * entries + bits,), like),
        scratch((padded(bits),), like),
    )


@helper
def demap_row(
    eta: Lanes,
    precisions: Lanes,
    first: int,
    stride: int,
    count: int,
    alphabet: Alphabet,
    prior: Floats,
    out: Output,
    work: Demapper,
    row: int,
) -> None:
    """Write the decisions and logits of ``count`` beliefs to ``out``, and prepare their LLRs.

    Lane i is about symbol ``first + i·stride``, counted through all vectors and users.
    """
    (factors, entries), order, bits = alphabet.factors.shape, len(alphabet.points), alphabet.bits
    with_prior, each, buffer = len(prior) > 0, bits >> (factors - 1), work.buffer
    for f in range(factors if with_prior else 0):
        given = part(work.given, row * bits + f * each)
        for bit in range(each):
            for lane in range(count):
                place = (first + lane * stride) * bits + bit * factors + f
                given.scalar[bit, lane] = at(prior, place)
        if len(out.symbols):
            write_penalties(given, each, buffer)
            for i in range(entries):
                work.priors[f, i] = -buffer[i]
    if len(out.symbols):
        buffer[0] = nearest(alphabet, eta, precisions, work.priors, with_prior)
        for lane in range(count):
            put(out.symbols, first + lane * stride, buffer.scalar[lane])
    if len(out.logits):
        for m in range(order):
            buffer[m] = score(alphabet, at(alphabet.points, m), eta, precisions)
        write_rows(buffer, order, out.logits, first * order, stride * order, count)
    scores = part(work.scores, row * factors * entries)
    for i in range(factors * entries if len(out.llr) else 0):
        scores[i] = dot(eta, work.values[i]) - dot(precisions, work.squares[i])


@helper
def finish_rows(
    alphabet: Alphabet, rows: int, work: Demapper, first: int, count: int, out: Floats
) -> None:
    """Write the rows' LLRs to ``out``: those of ``count`` lanes, from symbol ``first`` on."""
    if not len(out):
        return
    factors, bits = len(alphabet.factors), alphabet.bits
    each = bits >> (factors - 1)
    write_llrs(work.scores, rows * factors, each, work.given, work.sums, work.found)
    for row in range(rows):
        llr, found = part(work.llr, row * bits), part(work.found, row * bits)
        for bit in range(each):
            llr[bit * factors] = found[bit]
            llr[(bit + 1) * factors - 1] = found[bits - each + bit]
    write_rows(work.llr, rows * bits, out, first * bits, rows * bits, count)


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
    rows, users = rows_of(beliefs), out.symbols.shape[1]
    for vector in range(start, stop):
        for g in range(rows.shape[1]):
            eta, precisions = rows[vector, g, ETA], rows[vector, g, PRECISIONS]
            first, count = vector * users + g * WIDTH, min(WIDTH, users - g * WIDTH)
            demap_row(eta, precisions, first, 1, count, alphabet, prior, out, work, 0)
            finish_rows(alphabet, 1, work, first, count, out.llr)


@kernel
def _demap(
    start: int, stop: int, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output
) -> bool:
    _demap_all(start, stop, beliefs, alphabet, prior, out, demapper_for(alphabet, 1, beliefs))
    return True


def demap(job: Job, beliefs: Floats, alphabet: Alphabet, prior: Floats, out: Output) -> None:
    """Have ``job`` fill in ``out`` from ``beliefs``. ``prior`` is ``[V or 0, K, bits]``."""
    entries = alphabet.factors.size * alphabet.bits if len(out.llr) else 2
    job.add(_demap, 20 * WIDTH * beliefs.shape[1] * entries, beliefs, alphabet, prior, out)
