import logging
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.channels.writers import hdf5, matlab_73, netcdf, octave_hdf5, octave_text
from tests.support import gaussian
from unfolded_vmbp import read_channels

H = gaussian(np.random.default_rng(0), 5, 4, 3) * 1e-5


STRUCT = {
    "run": {
        "title": "a",
        "cells": np.array([1, "b"], object),
        "skip": np.ones((3, 3)),
        "inner": {"H": H},
    }
}
WRITERS = {
    "v5.mat": lambda p: scipy.io.savemat(p, {"H": H, "where": np.ones((3, 5)), "f": 2.0}),
    "v7.mat": lambda p: scipy.io.savemat(p, {"title": "a", "H": H}, do_compression=True),
    "struct.mat": lambda p: scipy.io.savemat(p, STRUCT),
    "packed_struct.mat": lambda p: scipy.io.savemat(p, STRUCT, do_compression=True),
    "v73.mat": lambda p: matlab_73(p, {"H": H, "note": "a"}),
    "struct73.mat": lambda p: matlab_73(p, STRUCT),
    "plain.h5": lambda p: hdf5(p, H=H),
    "plain.npy": lambda p: np.save(p, H),
    "foreign.npy": lambda p: np.save(p, np.asfortranarray(H.astype(">c16"))),
    "packed.npz": lambda p: np.savez_compressed(p, H=H, snr=3, note="a"),
    "octave.h5": lambda p: octave_hdf5(p, {"H": H, "note": "a", "snr": 3.0}),
    "octave.mat": lambda p: octave_text(p, {"note": "a", "snr": 3.0, "H": H}),
    "compound.nc": lambda p: netcdf(p, "NETCDF4", H=(H, {})),
    "fields.npy": lambda p: np.save(p, np.rec.fromarrays([H.imag, H.real], names="Q,I")),
    "tensor.pt": lambda p: torch.save(torch.tensor(H.conj(), requires_grad=True).conj(), p),
    "old.pth": lambda p: torch.save(
        {"snr": 3, "H": torch.tensor(H)}, p, _use_new_zipfile_serialization=False
    ),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    WRITERS[request.param](tmp_path / request.param)
    return tmp_path / request.param


def test_values_come_back_as_stored_and_the_reading_is_told(path, caplog):
    with caplog.at_level(logging.INFO):
        np.testing.assert_array_equal(read_channels(path, axes="rnk"), H)
    assert "5 realisations, 4 antennas, 3 users" in caplog.text
    if "struct" in path.name:
        np.testing.assert_array_equal(read_channels(path, "run.inner.H", axes="rnk"), H)


@pytest.mark.parametrize("kept", [0.05, 0.5, 0.99])
def test_a_truncated_file_is_refused_by_name(path, kept):
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{path.name} is truncated"):
        read_channels(path, axes="rnk")


def test_select_takes_a_slice_of_the_stored_axes(path):
    part = read_channels(path, axes="rnk", select="1::2, :-1, 1:")
    np.testing.assert_array_equal(part, H[1::2, :-1, 1:])
    for axes in ("rnk", "nk"):
        np.testing.assert_array_equal(read_channels(path, axes=axes, select="-1"), H[-1:])


def test_the_size_limit(path):
    with pytest.raises(ValueError, match=f"{path.name} is too large.*limit of 500"):
        read_channels(path, axes="rnk", max_bytes=500)


def test_a_huge_array_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("H", (10**9, 64, 16), np.complex64, chunks=(1, 64, 16))
    with pytest.raises(ValueError, match=r"H .* too large"):
        read_channels(tmp_path / "huge.h5", axes="rnk")


def test_axes(tmp_path):
    def read(values, axes):
        np.save(tmp_path / "h.npy", values)
        return read_channels(tmp_path / "h.npy", axes=axes)

    np.testing.assert_array_equal(read(H.transpose(2, 0, 1), "krn"), H)
    np.testing.assert_array_equal(read(H, "rnr"), H.transpose(0, 2, 1).reshape(15, 4, 1))
    np.testing.assert_array_equal(read(np.stack([H.real, H.imag], 1), "rcnk"), H)
    assert read(H[0, :, 0], None).shape == (1, 4, 1)
    assert read(H.astype(np.complex64), "rnk").numpy().dtype == np.complex64
    with pytest.raises(ValueError, match=r"antennas from the users.*5×4×3.*axes=rnk"):
        read(H, None)
    for axes in ("nk", "nnk", "rkk", "rnx", "rrk"):
        with pytest.raises(ValueError, match=f"axes='{axes}' does not fit"):
            read(H, axes)


def test_parts_stored_apart(tmp_path):
    hdf5(tmp_path / "h.h5", H_r=H.real, H_i=H.imag, other=np.ones(4))
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", "H_r", "H_i", "rnk"), H)
    for names, message in [
        ((None, None), r"H_i \(5×4×3, real\).*variable=NAME"),
        (("H_r", None), "is real.*imag_variable"),
        (("H_r", "other"), "two real arrays of one shape"),
        (("H", None), "variable='H' is not.*H_r"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_channels(tmp_path / "h.h5", *names, axes="rnk")
    np.savetxt(tmp_path / "re.txt", H[0].real), np.savetxt(tmp_path / "im.txt", H[0].imag)
    np.testing.assert_array_equal(
        read_channels(tmp_path / "re.txt", None, tmp_path / "im.txt", "nk")[0], H[0]
    )


def test_a_glob_is_joined_in_natural_order(tmp_path):
    for number, h in zip((1, 2, 3, 10, 11), H, strict=True):
        np.savetxt(tmp_path / f"h{number}.txt", h)
    np.testing.assert_array_equal(read_channels(tmp_path / "h*.txt", axes="nk"), H)
    np.savetxt(tmp_path / "h12.txt", H[0].T)
    with pytest.raises(ValueError, match=r"same N and K.*h12.txt has \(3, 4\)"):
        read_channels(tmp_path / "h*.txt", axes="nk")
    with pytest.raises(ValueError, match="No channel file found"):
        read_channels(tmp_path / "*.mat")


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"H": H}]))
    np.savez(tmp_path / "objects.npz", H=np.array([{"H": H}]))
    (tmp_path / "renamed.npy").write_bytes(pickle.dumps(H))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="unpickled"):
            read_channels(path, axes="rnk")
