"""Between bits and labels: the compiled twins of ``bitwise``. Labels count from the top bit."""

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.functions import decay, log, log_ratio
from unfolded_vmbp.kernels.simd.grids import Grid, part
from unfolded_vmbp.kernels.simd.lanes import Lanes, absolute, if_less, maximum, minimum, pair


@helper
def _against(llr: Lanes) -> Lanes:
    """log P(the likelier value)/P(0) of a bit."""
    return minimum(maximum(llr, 0.0), INFINITE_COST)


@routine
def write_penalties(prior: Grid, bits: int, out: Grid) -> None:
    """Write -log P(label), from zero up, for the LLRs ``prior [bits]``."""
    out[0] = 0.0
    for bit in range(bits):
        zero, one = _against(prior[bit]), _against(-prior[bit])
        for label in range((1 << bit) - 1, -1, -1):
            out[2 * label + 1], out[2 * label] = out[label] + one, out[label] + zero


@helper
def _sum(a: Lanes, b: Lanes) -> Lanes:
    """The sum of two numbers s·eᵐ, each given as m + j·s with s ≥ 1. It takes no logarithm."""
    share = decay(-absolute(a.real - b.real))
    factor = if_less(a.real, b.real, a.imag * share + b.imag, b.imag * share + a.imag)
    return pair(maximum(a.real, b.real), factor)


@helper
def _write_two_llrs(scores: Grid, count: int, prior: Grid, rests: Grid, out: Grid) -> None:
    """``write_llrs`` of two bits, as on an axis of 16-QAM: loops would cost more than the sums."""
    for n in range(count):
        own = part(scores, 4 * n)
        for bit in range(2):
            other = prior[2 * n + 1 - bit]
            zero, one = _against(other), _against(-other)
            a, b, c, d = own[0] - zero, own[1 + bit] - one, own[2 - bit] - zero, own[3] - one
            out[2 * n + bit] = maximum(c, d) - maximum(a, b)
            rests[2 * n + bit] = pair(decay(-absolute(c - d)), decay(-absolute(a - b)))
    for i in range(2 * count):  # apart, since the processor cannot overlap longer chains
        out[i] += log_ratio(rests[i].real, rests[i].imag)


@routine
def write_llrs(scores: Grid, count: int, bits: int, prior: Grid, sums: Grid, out: Grid) -> None:
    """Write the extrinsic LLRs of ``count`` sets of ``scores [2^bits]`` to ``out [count·bits]``.

    Bits are summed out one at a time, each with its ``prior``. The earlier bits' sums serve all the
    later ones, so there are under three terms a label. ``sums`` is a complex buffer of
    2·max(2^bits, count).
    """
    if bits == 2:
        _write_two_llrs(scores, count, prior, sums, out)
        return
    buffer = part(sums, 1 << bits)
    for n in range(count):
        for i in range(1 << bits):
            sums[i] = pair(scores[(n << bits) + i], 1.0)
        for bit in range(bits):
            terms, half = part(sums, 0), 1 << (bits - bit - 1)
            for later in range(bits - 1, bit, -1):
                zero, one = _against(prior[n * bits + later]), _against(-prior[n * bits + later])
                for i in range(1 << (later - bit)):
                    buffer[i] = _sum(terms[2 * i] - zero, terms[2 * i + 1] - one)
                terms = buffer
            ratio = log(terms[1].imag / terms[0].imag)
            out[n * bits + bit] = (terms[1].real - terms[0].real) + ratio
            zero, one = _against(prior[n * bits + bit]), _against(-prior[n * bits + bit])
            for i in range(half if half > 1 else 0):
                sums[i] = _sum(sums[i] - zero, sums[half + i] - one)
