"""Cells, structs and patterns, and which variable is chosen unasked."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from tests.channels.writers import cell, hdf5, matlab_73, octave_hdf5, octave_text, structs
from tests.support import gaussian
from unfolded_vmbp import InputError, read_channels

H = gaussian(np.random.default_rng(0), 12, 4, 3)
WRITERS = {
    "v6": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": matlab_73,
    "octave text": octave_text,
    "octave hdf5": octave_hdf5,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(**variables):
        WRITERS[request.param](tmp_path / "h.mat", variables)
        return tmp_path / "h.mat"

    return save


def test_cells_and_elements_are_counted_as_in_matlab(saved):
    path = saved(
        H=cell(*H, shape=(3, 4)),
        user=structs(name="abc", h=[H[0][:, k : k + 1] for k in range(3)]),
        run={"drops": cell({"H": H[4]}, {"H": H[5]}), "nested": cell(cell(*H[:2]), cell(*H[2:4]))},
        parts=structs(re=H[:2].real, im=H[:2].imag),
    )
    for variable, axes, expected in [
        ("H", "rnk", H),
        ("H{:}", "rnk", H),
        ("H{11}", "nk", H[10:11]),
        ("H{2, 3}", "nk", H[7:8]),
        ("user.h", "knr", H[:1]),
        ("user(3).h", "nk", H[:1, :, 2:]),
        ("run(1).drops{2}.H", "nk", H[5:6]),
        ("run.drops.H", "rnk", H[4:6]),
        ("run.nested{2}", "rnk", H[2:4]),
        ("run.nested{2}{1}", "nk", H[2:3]),
    ]:
        np.testing.assert_array_equal(read_channels(path, variable, axes=axes), expected, variable)
    np.testing.assert_array_equal(read_channels(path, "parts.re", "parts.im", "rnk"), H[:2])
    for variable in ("H{0}", "H{13}", "H{4,1}", "G"):
        with pytest.raises(InputError, match=r"not a numeric array.*H \(12×4×3.*user\(2\).h"):
            read_channels(path, variable, axes="nk")


@pytest.mark.parametrize(
    ("odd", "message"),
    [(H[1].T, r"differ in shape.*H\{2\} \(3×4"), (np.ones((0, 0)), r"H\{2\}"), ("a", r"H\{2\}")],
)
def test_an_odd_cell_is_not_left_out_of_a_stack(saved, odd, message):
    path = saved(H=cell(H[0], odd, H[2]))
    with pytest.raises(InputError, match=message + r".*variable='H\{1\}'"):
        read_channels(path, axes="rnk")
    np.testing.assert_array_equal(read_channels(path, "H{3}", axes="nk")[0], H[2])


def test_shape_fills_as_matlabs_reshape_does(saved):
    columns = [h.T.reshape(-1, 1) for h in H[:2]]
    path = saved(h=columns[0], H=cell(*columns))
    np.testing.assert_array_equal(read_channels(path, "h", axes="nk", shape=[4, -1])[0], H[0])
    np.testing.assert_array_equal(read_channels(path, "H", axes="rnk", shape=[-1, 4, 3]), H[:2])
    with pytest.raises(InputError, match="must start with the 2 stacked"):
        read_channels(path, "H", axes="nkr", shape=[4, 3, 2])


OTHER_CANDIDATES = {
    "cells": {"G": cell(*H[:2])},
    "elements": {"user": structs(h=H[:2])},
    "parts": {"A": H.real, "B": H.imag},
    "parts of a vector": {"hr": H[0, :1].real, "hi": H[0, :1].imag},
    "parts in two columns": {"G": H.reshape(-1, 1).view(float)},
    "a magnitude and a phase": {"mag": abs(H).reshape(1, -1), "phase": H.real.reshape(1, -1)},
    "parts in cells": {"G": cell(H[0].real, H[0].imag)},
    "parts on an axis": {"G": np.stack([H.real, H.imag], -1)},
}


@pytest.mark.parametrize("other", OTHER_CANDIDATES)
def test_pilots_are_not_chosen_over_what_could_be_the_channel(saved, other):
    listed = ".*".join(["pilots", *sorted(OTHER_CANDIDATES[other])[:1]])
    with pytest.raises(InputError, match=f"Cannot tell which.*({listed}|G.*pilots|user.*pilots)"):
        read_channels(saved(pilots=H[0], **OTHER_CANDIDATES[other]), axes="nk")


def test_what_could_not_be_the_channel_does_not_stand_in_the_way(saved):
    line = np.ones((1, 9))
    path = saved(H=cell(*H), x=line, y=line, place=np.ones((2, 9)), gain=1j, names=cell("a", "b"))
    np.testing.assert_array_equal(read_channels(path, axes="rnk"), H)


@pytest.mark.parametrize("form", ["v6", "v7", "v7.3"])
def test_the_size_limit_is_for_what_is_read(form, tmp_path):
    big = np.zeros((99, 99))
    WRITERS[form](tmp_path / "h.mat", {"log": {"big": big, "H": H[1]}, "C": cell(*H), "H": H[0]})
    for variable, expected in [("H", H[0]), ("log.H", H[1]), ("C{3}", H[2])]:
        h = read_channels(tmp_path / "h.mat", variable, axes="nk", max_bytes=200)
        np.testing.assert_array_equal(h[0], expected)
    h = read_channels(tmp_path / "h.mat", "C", axes="rnk", max_bytes=400, select="5:7")
    np.testing.assert_array_equal(h, H[5:7])


def test_damage_inside_a_compressed_cell_is_noticed(tmp_path):
    WRITERS["v7"](path := tmp_path / "h.mat", {"H": cell(*H)})
    data = bytearray(path.read_bytes())
    data[-1] ^= 1  # the checksum
    path.write_bytes(data)
    with pytest.raises(InputError, match="corrupt"):
        read_channels(path, "H{1}", axes="nk")


@pytest.mark.parametrize("version", ["4", "5"])
def test_old_matlab_files_and_sparse_matrices(version, tmp_path):
    path = tmp_path / "h.mat"
    scipy.io.savemat(path, {"title": "a", "x": np.ones((2, 5)), "H": H[0]}, format=version)
    np.testing.assert_array_equal(read_channels(path, axes="nk")[0], H[0])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="is truncated"):
        read_channels(path, axes="nk")
    scipy.io.savemat(path, {"S": scipy.sparse.csc_array(H[1]), "H": H[0]}, format=version)
    with pytest.raises(InputError, match=r"Cannot tell.*S \(a sparse matrix"):
        read_channels(path, axes="nk")


def test_one_array_a_sample(tmp_path):
    samples = {f"sample_{i}/H": h for i, h in enumerate(H)} | {"sample_0/deeper/H": H[3]}
    hdf5(tmp_path / "h.h5", **samples)
    np.savez(tmp_path / "h.npz", *H)
    torch.save([{"H": torch.tensor(h)} for h in H], tmp_path / "h.pt")
    for name, variable in [("h.h5", "sample_*/H"), ("h.npz", "arr_*"), ("h.pt", None)]:
        np.testing.assert_array_equal(read_channels(tmp_path / name, variable, axes="rnk"), H)


def test_a_long_list_is_cut_short(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {f"H{i}": H[0] for i in range(2000)})
    with pytest.raises(InputError, match=r"and 1,980 more.*variable='H\*'") as error:
        read_channels(tmp_path / "h.mat", axes="nk")
    assert len(str(error.value)) < 1000


def test_a_magnitude_and_a_phase_are_not_two_parts(tmp_path):
    hdf5(tmp_path / "h.h5", H_abs=abs(H), H_phase=np.angle(H), gain_a=H.real, gain_b=H.imag)
    with pytest.raises(InputError, match="a magnitude and a phase"):
        read_channels(tmp_path / "h.h5", "H_abs", "H_phase", "rnk")
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", "gain_a", "gain_b", "rnk"), H)


def test_the_users_gains_and_angles_do_not_stand_in_the_way(saved, caplog):
    path = saved(H=H[0], gain=np.ones((1, 3)), theta=np.ones((1, 3)), place=np.ones((3, 2)))
    np.testing.assert_array_equal(read_channels(path, axes="nk")[0], H[0])
    assert not caplog.text


@pytest.mark.parametrize("other", [H.view(float).reshape(12, -1), {"H": H}])
def test_what_has_room_for_the_channel_is_named(other, tmp_path, caplog):
    np.savez(tmp_path / "h.npz", pilots=H[0], G=other)
    read_channels(tmp_path / "h.npz", "pilots", axes="nk")
    assert not caplog.text
    read_channels(tmp_path / "h.npz", axes="nk")
    assert "took pilots (4×3, complex) and passed over G" in caplog.text


def test_a_pattern_matches_names_with_decimals(tmp_path):
    hdf5(tmp_path / "h.h5", **{f"t_{t}/H": H[i] for i, t in enumerate([1, 1.25, 1.5, 10])})
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", "t_*/H", axes="rnk"), H[:4])
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", "t_1.*/H", axes="rnk"), H[1:3])


def test_shape_gives_a_cell_array_its_axes_back(saved):
    path = saved(H=cell(*H, shape=(3, 4)))
    h = read_channels(path, "H", axes="rnk", shape=[3, 4, 4, 3], select="1")
    np.testing.assert_array_equal(h, H[1::3])


def test_two_real_vectors_beside_the_chosen_array_are_named(saved, caplog):
    read_channels(saved(pilots=H[0], u=H.real[:1, :, 0], v=H.imag[:1, :, 0]), axes="nk")
    assert "passed over u (1×4, real), v (1×4, real)" in caplog.text
