"""Moving rows into lanes and back, against NumPy's indexing."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vmbp.kernels.simd.grids import aligned, grid, load
from unfolded_vmbp.kernels.simd.rows import read_parts, store_first, write_rows


@numba.njit(_nrt=False)
def read(array, rows, offset, length, lanes):
    read_parts(array, rows, offset, length, grid(lanes, (len(lanes),)))


@numba.njit(_nrt=False)
def write(lanes, length, out, first, stride, count):
    write_rows(grid(lanes, (len(lanes),)), length, out, first, stride, count)


def aligned_lanes(values):
    lanes = aligned(values.shape, values.dtype)
    lanes[:] = values
    return lanes


@given(length=st.integers(1, 40), offset=st.integers(0, 5), seed=st.integers(0, 999))
def test_each_lane_gets_its_row(length, offset, seed):
    rng = np.random.default_rng(seed)
    array, rows = rng.random((5, offset + length), "f4"), rng.integers(5, size=16)
    lanes = aligned_lanes(np.zeros((48, 16), "f4"))
    read(array, rows, offset, length, lanes)
    np.testing.assert_array_equal(lanes[:length], array[rows, offset:].T)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@given(length=st.integers(1, 40), gap=st.sampled_from([0, 0, 3]), count=st.integers(1, 16))
def test_only_the_rows_are_written(dtype, length, gap, count):
    values = np.random.default_rng(0).random((48, 16), dtype)
    out, expected = np.zeros((2, 20, length + gap), dtype)
    expected[1 : 1 + count, :length] = values[:length, :count].T
    write(aligned_lanes(values), length, out, length + gap, length + gap, count)
    np.testing.assert_array_equal(out, expected)


@numba.njit(_nrt=False)
def store(out, index, count, values):
    store_first(out, index, count, load(values, 0))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_only_the_first_lanes_are_stored(dtype):
    values = np.arange(1, 17, dtype="f8")
    for count in range(1, 40):
        out, expected = np.zeros((2, 24), dtype)
        expected[3 : 3 + min(count, 16)] = values[:count]
        store(out, 3, count, values)
        np.testing.assert_array_equal(out, expected)
