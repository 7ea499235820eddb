"""Floating-point operations for one vector: the paper's formulas, and counts of our own detectors.

Our counts take a complex multiply-add as 8 operations, and a square root or a division as one. The
constants are rounded counts of what the single-precision kernels execute.
"""

BESSEL_RATIO = 70
"""C_A, which the paper leaves open: what A(κ)/κ costs the single-precision kernel."""
_ESTIMATE, _BELIEVE = 160, 42
"""A user's operations in a Gram layer outside the two matrix products."""


def paper_iteration(
    antennas: int, users: int, order: int, bessel: int = BESSEL_RATIO
) -> dict[str, float]:
    """One iteration of each algorithm in the paper's table.

    >>> paper_iteration(64, 16, 8, bessel=0)["vmbp"]
    33120
    """
    n, k, m = antennas, users, order
    return {
        "vmbp": 33 * k * n - 10 * n - 2 * k + k * n * bessel,
        "ep": 37 * k * n + k * m + 3 * k,
        "gamp": 32 * k * n + k * m + 8 * n + 5 * k,
        "vep": 2 / 3 * n**3 + 6 * k * n**2 + 5 * k * n + k * m + 5 * k,
    }


def gram_layer(users: int) -> float:
    """One ``gram_vmbp`` layer: Gm, Wv and the work on each user. Free of N and M."""
    return 10 * users**2 + (_ESTIMATE + _BELIEVE) * users


def _gram_and_matched(antennas: int, users: int, block_length: int) -> float:
    return 4 * antennas * users**2 / block_length + 8 * antennas * users


def gram_vmbp(antennas: int, users: int, layers: int, block_length: int = 1) -> float:
    """A whole detection, with the channel's work shared by ``block_length`` vectors."""
    coupling = 10 * users**2 / block_length
    return (
        _gram_and_matched(antennas, users, block_length)
        + coupling
        + (layers + 1) * gram_layer(users)
    )


def lmmse(antennas: int, users: int, block_length: int = 1) -> float:
    """Gram matrix, Cholesky factor and two triangular solves."""
    return (
        _gram_and_matched(antennas, users, block_length)
        + 4 / 3 * users**3 / block_length
        + 8 * users**2
    )


def kbest(antennas: int, users: int, order: int, paths: int = 64, block_length: int = 1) -> float:
    """Inverse, ordering and search; the comparisons that select paths are not counted."""
    search = 16 * users**2 + users * paths * (7 * order + 8 * users)
    return _gram_and_matched(antennas, users, block_length) + 12 * users**3 / block_length + search
