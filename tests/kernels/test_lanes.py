"""Special functions and picks on lanes, against NumPy."""

import os
import platform

import numba
import numpy as np
import pytest

from tests.support import command
from unfolded_vmbp.kernels.simd import functions
from unfolded_vmbp.kernels.simd.grids import grid
from unfolded_vmbp.kernels.simd.shuffles import pick

PRECISIONS = [(np.float32, 5e-7), (np.float64, 5e-13)]


@numba.njit(_nrt=False)
def evaluate(x, out):
    given, found = grid(x, (len(x),)), grid(out, out.shape[:2])
    for i in range(len(x)):
        found[0, i], found[1, i] = functions.exp(given[i]), functions.tanh(given[i])
        found[2, i] = functions.log(found[0, i])


@numba.njit(_nrt=False)
def picked(row, places, out):
    grid(out, (1,))[0] = pick(grid(row, (len(row) // 16,)), grid(places, (1,))[0])


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_functions_keep_their_precision_from_tiny_arguments_to_large(dtype, tolerance):
    sizes = np.geomspace(1e-12, 20, 2048)
    x = np.concatenate([-sizes, sizes]).astype(dtype).reshape(-1, 16)
    out = np.empty((3, *x.shape), dtype)
    evaluate(x, out)
    # Without fused multiply-adds, the exponent is rounded once more.
    assert (abs(out[0] / np.exp(x.astype(float)) - 1) < tolerance * (1 + abs(x) / 8)).all()
    np.testing.assert_allclose(out[1], np.tanh(x.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(out[2], np.log(out[0].astype(float)), tolerance, tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("groups", [1, 2, 3, 8, 9, 40])
def test_each_lane_picks_its_own_place(dtype, groups):
    rng = np.random.default_rng(groups)
    row, out = rng.random(16 * groups).astype(dtype), np.empty(16, dtype)
    for places in rng.permutation(len(row)).reshape(-1, 16):
        picked(row, places.astype(dtype), out)
        np.testing.assert_array_equal(out, row[places])


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="it reads x86 code")
def test_avx2_gets_no_masked_stores():
    script = """
import numba
from unfolded_vmbp.kernels.simd.grids import grid
from unfolded_vmbp.kernels.simd.lanes import if_less
from unfolded_vmbp.kernels.slots.access import write

@numba.njit("void(f4[::1], f4[:, ::1])", _nrt=False)
def replace(values, matrix):
    own = grid(values, (3,))
    own[0] = if_less(own[1], 0.0, own[2], own[0])
    write(matrix, 0, 0, own[1])

print(*replace.inspect_asm().values())
"""
    avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    code = command("-c", script, env=os.environ | avx2).stdout
    assert "vblendvps" in code and "vmaskmov" not in code
