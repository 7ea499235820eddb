"""The single-user bound."""

import math

from scipy.integrate import quad


def single_user_ser(order: int, snr_db: float) -> float:
    """Exact SER of M-PSK alone in white noise, which no detector beats on unit-norm columns.

    Craig's form: 1/π · ∫ exp(-SNR·sin²(π/M)/sin²θ) dθ over 0 < θ < π - π/M.

    >>> f"{single_user_ser(8, 16):.2e}"
    '6.38e-04'
    """
    distance = 10 ** (snr_db / 10) * math.sin(math.pi / order) ** 2
    end = math.pi - math.pi / order
    area, _ = quad(lambda angle: math.exp(-distance / math.sin(angle) ** 2), 0, end, epsabs=0)
    return float(area / math.pi)
