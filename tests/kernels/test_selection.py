"""The kernels' selection, against NumPy's sort."""

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vmbp.kernels.simd.grids import grid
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
