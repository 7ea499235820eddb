import logging
import pickle

import h5py
import numpy as np
import pytest
import scipy.io

from tests.support import gaussian
from unfolded_vmbp import read_channels

H = gaussian(np.random.default_rng(0), 5, 4, 3) * 1e-5


def matlab_73(path, name, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        parts = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
        file.create_dataset(name, data=parts).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((5, 1), np.uint16)).attrs["MATLAB_class"] = (
            np.bytes_("char")
        )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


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
    "v73.mat": lambda p: matlab_73(p, "H", H),
    "struct73.mat": lambda p: matlab_73(p, "run/inner/H", H),
    "plain.h5": lambda p: hdf5(p, H=H),
    "plain.npy": lambda p: np.save(p, H),
    "foreign.npy": lambda p: np.save(p, np.asfortranarray(H.astype(">c16"))),
    "packed.npz": lambda p: np.savez_compressed(p, H=H, snr=3, note="a"),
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


CLEAN = "1.5e-05+-2.25i,-3+0.5i\n0.25-1e-03i,4.5+6i\n"
VALUES = [[1.5e-5 - 2.25j, -3 + 0.5j], [0.25 - 1e-3j, 4.5 + 6j]]
TEXTS = {
    "clean": CLEAN.encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 and tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ",").encode(),
    "quoted decimal commas": b'"1,5E-05-2,25i","-3+0,5i"\n"0,25-1E-03i","4,5+6i"\n',
    "title and header": f"Kanäle; 3,5 GHz\n\nuser 1,user 2\n{CLEAN},\n\n".encode("cp1252"),
    "year as a title": f"2024 campaign\n{CLEAN}".encode(),
    "numpy": b"# h\n (1.5e-05-2.25j)  (-3+0.5j)\n (0.25-1e-03j)  (4.5+6j)\n",
    "matlab display": b"   1.5e-05 - 2.25i  -3 + 0.5i\n   0.25 - 1e-03i   4.5 + 6i\n",
    "pandas": b",0,1\n0,(1.5e-05-2.25j),(-3+0.5j)\n1,(0.25-1e-03j),(4.5+6j)\n",
    "row names": b"a1,1.5e-05-2.25i,-3+0.5i,\na2,0.25-1e-03i,4.5+6i,\n",
    "typeset minus": CLEAN.replace("-", "\u2212").encode(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_programs_write_it(form, tmp_path):
    (tmp_path / "h.csv").write_bytes(TEXTS[form])
    assert read_channels(tmp_path / "h.csv", axes="nk")[0].tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "1+2i\n", "line 3 has 1 cells, but line 1 has 2"),
        (CLEAN[:-4], "looks truncated"),
        ("1+2x,3+4i\n" + CLEAN, r"line 1, cell 1: '1\+2x' is not a number"),
        (CLEAN + "#N/A,1+2i\n", "line 3, cell 1"),
        ("1+2i,,3+4i\n1i,2i,3i\n", "line 1, cell 2: ''"),
        (CLEAN + "1 5+2i,1+2i\n", "line 3, cell 1"),
        ("just words\n", "no rows of numbers"),
        ("1.5,2.5\n3.5,4.5\n", "is real"),
        ("", "is empty"),
    ],
)
def test_damaged_text_is_located(text, message, tmp_path):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "h.csv", axes="nk")
