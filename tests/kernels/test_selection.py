"""The kernels' selection, against NumPy's sort."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vmbp.kernels.simd.grids import grid
from unfolded_vmbp.kernels.simd.keys import chosen, keep_least, key_of, key_sum, tag_of
from unfolded_vmbp.kernels.simd.selection import ordered_least


@numba.njit(_nrt=False)
def write_least(values, out):
    grid(out, (1,))[0] = ordered_least(grid(values, (len(values),)), len(values))


@given(groups=st.integers(1, 5), distinct=st.sampled_from([2, 20, 10**6]), seed=st.integers(0, 999))
def test_the_sorting_network_finds_the_least_in_order(groups, distinct, seed):
    values = np.random.default_rng(seed).integers(-distinct, distinct, (groups, 16)).astype("f4")
    values[-1, 16 - seed % 16 :] = np.inf
    out = np.empty(16, "f4")
    write_least(values, out)
    np.testing.assert_array_equal(out, np.sort(values.ravel())[:16])


@numba.njit(_nrt=False)
def merge(kept, new):
    keep_least(grid(kept, (16,)), grid(new, (16,)))


@given(distinct=st.sampled_from([2, 20, 10**6]), seed=st.integers(0, 999))
def test_each_lane_keeps_its_least_in_order(distinct, seed):
    kept, new = np.random.default_rng(seed).integers(distinct, size=(2, 16, 16)).astype("f4")
    kept[seed % 17 :] = np.inf
    kept.sort(0)
    expected = np.sort(np.concatenate([kept, new]), 0)[:16]
    merge(kept, new)
    np.testing.assert_array_equal(kept, expected)


@numba.njit(_nrt=False)
def write_sums(rows, columns, keys, tags):
    for i in range(len(rows)):
        row, column = grid(rows, (len(rows),))[i], grid(columns, (len(rows),))[i]
        key = key_sum(key_of(row, 4 * i, 255), key_of(column, i % 4, 255))
        grid(keys, (len(rows),))[i], grid(tags, (len(rows),))[i] = key, tag_of(key, 255)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sums_of_keys_sort_as_their_numbers_do_and_keep_their_tags(dtype):
    rows, columns = (np.random.default_rng(0).integers(-2, 12, (2, 64, 16)) / 8).astype(dtype)
    rows[5] = np.inf
    keys, tags = np.empty((2, 64, 16), dtype)
    write_sums(rows, columns, keys, tags)
    assert (4 * np.arange(64) + np.arange(64) % 4 == tags.T).all()
    sums = rows.clip(0, 1) + columns.clip(0, 1)
    np.testing.assert_array_equal(keys.argsort(0), sums.argsort(0, kind="stable"))


@numba.njit(_nrt=False)
def write_chosen(rows, count, index):
    grid(index, (1,))[0] = chosen(grid(rows, (len(rows),)), count, grid(index, (1,))[0])


@pytest.mark.parametrize("count", [1, 4, 5, 16, 31])
def test_each_lane_chooses_its_own_row(count):
    rng = np.random.default_rng(count)
    rows, index = rng.random((32, 16), "f4"), rng.integers(count, size=16)
    found = index.astype("f4")
    write_chosen(rows, count, found)
    np.testing.assert_array_equal(found, rows[index, np.arange(16)])
