"""Each user's constellation, as the kernels of the searches take it.

A constellation's points form a table. Square QAM has a row for each real level and a column for
each imaginary one; any other constellation is a single column. A point's *number* is
row·columns + column, and rows and columns are in the order of their labels.
"""

from typing import NamedTuple

from unfolded_vmbp.kernels.runtime.arrays import Floats, Indices
from unfolded_vmbp.kernels.runtime.compiling import helper, routine
from unfolded_vmbp.kernels.simd.grids import Grid, at, complex_grid, put
from unfolded_vmbp.kernels.simd.lanes import Lanes

SIZES = 7
KIND, ROWS, COLUMNS, BITS, BY_AXIS, FIRST_PENALTY, FIRST_MARGINAL = range(SIZES)
"""The columns of ``UserAlphabets.sizes``. The last two are a user's place in a vector's row."""
SHAPES = 8
MIDDLE_REAL, MIDDLE_IMAG, HALF_REAL, HALF_IMAG, RADIUS, ENERGY, VARIANCE, SPACING = range(SHAPES)
"""The columns of ``UserAlphabets.shapes``: the box, the circle's radius or 0, and so on."""


class UserAlphabets(NamedTuple):
    """The constellations of K users, in one precision. Those of one kind share their tables.

    A user has a penalty for each *entry*: each row and then, if it has several, each column. It
    has a marginal for each entry if its soft output is ``BY_AXIS``, and otherwise for each point.
    """

    sizes: Indices  # [K, SIZES]
    shapes: Floats  # [K, SHAPES]
    points: Floats  # by number, a complex grid [kinds, groups]
    entries: Floats  # the real levels and then j·the imaginary ones, or the points; likewise
    values: (
        Floats  # Re x, Im x and |x|² of what each of a vector's marginals is for, [marginals, 3]
    )
    indices: Indices  # of each number's point in its constellation, [kinds, M]
    numbers: Indices  # the inverse
    places: Indices  # of each bit of a number in the label, and then of the padding, [kinds, bits]
    penalties: int  # of a vector
    marginals: int


@helper
def size_of(alphabets: UserAlphabets, user: int, column: int) -> int:
    """One of a user's ``sizes``."""
    return at(alphabets.sizes, user * SIZES + column)


@helper
def shape_of(alphabets: UserAlphabets, user: int, column: int) -> float:
    """One of a user's ``shapes``."""
    return at(alphabets.shapes, user * SHAPES + column)


@helper
def points_of(alphabets: UserAlphabets, user: int) -> Grid:
    """A user's points by number."""
    table = alphabets.points
    return complex_grid(table, (table.shape[0], table.shape[1]))[size_of(alphabets, user, KIND)]


@helper
def entries_of(alphabets: UserAlphabets, user: int) -> Grid:
    """A user's entries."""
    table = alphabets.entries
    return complex_grid(table, (table.shape[0], table.shape[1]))[size_of(alphabets, user, KIND)]


@helper
def value_at(values: Floats, place: int) -> complex:
    """The entry or the point that a marginal is for, from ``UserAlphabets.values``."""
    return complex(at(values, 3 * place), at(values, 3 * place + 1))


@helper
def score_at(values: Floats, place: int, eta: Lanes, precision: Lanes) -> Lanes:
    """A belief's logarithm there."""
    linear = eta.real * at(values, 3 * place) + eta.imag * at(values, 3 * place + 1)
    return linear - precision * at(values, 3 * place + 2)


@helper
def index_of(alphabets: UserAlphabets, user: int, number: int) -> int:
    """The index that the user's constellation has for a point."""
    kind = size_of(alphabets, user, KIND)
    return at(alphabets.indices, kind * alphabets.indices.shape[1] + number)


@routine
def write_symbols(
    alphabets: UserAlphabets, numbers: Grid, first: int, count: int, out: Indices
) -> None:
    """Write the indices of ``numbers [K]``, whose lanes are the vectors from ``first`` on."""
    users = len(alphabets.sizes)
    for k in range(users if len(out) else 0):
        indices = size_of(alphabets, k, KIND) * alphabets.indices.shape[1]
        for lane in range(count):
            index = at(alphabets.indices, indices + int(numbers.scalar[k, lane]))
            put(out, (first + lane) * users + k, index)


@helper
def number_of(alphabets: UserAlphabets, user: int, index: int) -> int:
    """The inverse of ``index_of``."""
    kind = size_of(alphabets, user, KIND)
    return at(alphabets.numbers, kind * alphabets.numbers.shape[1] + index)


@helper
def place_of(alphabets: UserAlphabets, user: int, bit: int) -> int:
    """Where a bit of the user's number is in a vector's LLRs, ``[K·bits]``."""
    bits = alphabets.places.shape[1]
    return user * bits + at(alphabets.places, size_of(alphabets, user, KIND) * bits + bit)


@helper
def penalty_of(
    alphabets: UserAlphabets, penalties: Floats, vector: int, user: int, number: int
) -> float:
    """The penalty of a point, from a row of ``StandIns.penalties``; zero if there is no prior."""
    if not len(penalties):
        return 0.0
    first = vector * penalties.shape[1] + size_of(alphabets, user, FIRST_PENALTY)
    columns = size_of(alphabets, user, COLUMNS)
    if columns == 1:
        return at(penalties, first + number)
    row = number >> (size_of(alphabets, user, BITS) >> 1)
    return at(penalties, first + row) + at(penalties, first + columns + (number & (columns - 1)))
