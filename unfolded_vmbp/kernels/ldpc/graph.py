"""The Tanner graph of a quasi-cyclic code, laid out for the lanes.

The Z copies of a base graph's node lie side by side. Where Z does not fill whole sets of lanes,
several words do: copy i of word w is number i·words + w. That is again a quasi-cyclic code, with
Z and every shift multiplied by ``words``, and lane l always belongs to word l mod ``words``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from unfolded_vmbp.kernels.runtime.arrays import Indices
from unfolded_vmbp.kernels.simd.lanes import WIDTH


class Graph(NamedTuple):
    """The base graph's edges, row by row. Shifts and counts are in lanes."""

    words: int  # that are decoded side by side; it divides WIDTH
    groups: int  # the sets of lanes of one node
    checks: int  # the last row may be cut short
    row_starts: Indices  # [rows + 1], each row's first edge
    columns: Indices  # [edges]
    shifts: Indices  # [edges]: a row's lane i checks its column's lane i + shift, cyclically
    column_starts: Indices  # [columns + 1], into ``by_column``
    by_column: Indices  # [edges], the edges in the order of their columns
    column_shifts: Indices  # [edges], their shifts in that order

    def lanes_of(self, bits: Indices) -> Indices:
        """Where the first word has these bits of the code, given a spare group after each node."""
        column, copy = np.divmod(bits, self.groups * WIDTH // self.words)
        return column * (self.groups + 1) * WIDTH + copy * self.words


def graph_of(parity_checks: Any, lifting: int, checks: int) -> Graph:
    """The graph of the first ``checks`` rows of a sparse matrix of shifted identities."""
    words = WIDTH // math.gcd(lifting, WIDTH)
    first_copies = parity_checks[:checks:lifting].tocsr().sorted_indices()
    columns, shifts = np.divmod(first_copies.indices.astype(np.int64), lifting)
    by_column = columns.argsort(kind="stable")
    return Graph(
        words,
        lifting * words // WIDTH,
        checks * words,
        first_copies.indptr.astype(np.int64),
        columns,
        shifts * words,
        np.concatenate([[0], np.bincount(columns).cumsum()]),
        by_column,
        shifts[by_column] * words,
    )
