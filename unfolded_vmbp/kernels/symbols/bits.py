"""Between bits and labels: the compiled twins of ``bitwise``. Labels count from the top bit."""

from unfolded_vmbp.bitwise import INFINITE_COST
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.functions import logaddexp
from unfolded_vmbp.kernels.simd.grids import Grid
from unfolded_vmbp.kernels.simd.lanes import Lanes, maximum, minimum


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


@routine
def write_llrs(scores: Grid, bits: int, prior: Grid, buffer: Grid, out: Grid) -> None:
    """Write the extrinsic LLRs of ``scores [2^bits]``, which are overwritten, to ``out [bits]``.

    Bits are summed out one at a time, each with its ``prior``. The earlier bits' sums serve all the
    later ones, so there are under three terms a label. ``buffer`` is half as long as ``scores``.
    """
    for bit in range(bits):
        terms, half = scores, 1 << (bits - bit - 1)
        for later in range(bits - 1, bit, -1):
            zero, one = _against(prior[later]), _against(-prior[later])
            for i in range(1 << (later - bit)):
                buffer[i] = logaddexp(terms[2 * i] - zero, terms[2 * i + 1] - one)
            terms = buffer
        out[bit] = terms[1] - terms[0]
        zero, one = _against(prior[bit]), _against(-prior[bit])
        for i in range(half if half > 1 else 0):
            scores[i] = logaddexp(scores[i] - zero, scores[half + i] - one)
