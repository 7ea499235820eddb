"""Checking a CRC."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


class CrcCheck:
    """Checks words of ``length`` bits that end in their CRC.

    Args:
        polynomial: the generator's coefficients, highest power first.
        length: the bits of a word, with the CRC's.

    >>> CrcCheck([1, 0, 1, 1], 5)(np.array([[1, 0, 1, 1, 0], [1, 0, 1, 1, 1]]) == 1).tolist()
    [True, False]
    """

    def __init__(self, polynomial: Iterable[int], length: int) -> None:
        generator = int("".join(str(int(coefficient)) for coefficient in polynomial), 2)
        remainders, remainder = [], 1
        for _ in range(length):
            remainders.append(remainder)
            remainder = min(2 * remainder, 2 * remainder ^ generator)
        self._remainders = np.array(remainders[::-1], np.uint32)

    def __call__(self, words: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether the generator divides each of ``words [..., length]``.

        A word's remainder is the sum of those of its ones.
        """
        return np.asarray(np.bitwise_xor.reduce(words * self._remainders, axis=-1) == 0)
