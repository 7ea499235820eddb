"""The conventions of HDF5 and NetCDF, raw binary, parts of large files, and refusals."""

import gzip
import io
import pickle
import tracemalloc
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import torch

from tests.channels.writers import hdf5, matlab_73, netcdf, octave_hdf5
from tests.support import gaussian
from unfolded_vmbp import InputError, read_channels
from unfolded_vmbp.channels.readers import binary, hdf5_datasets

H = gaussian(np.random.default_rng(0), 6, 4, 3)
COUNTS = np.arange(-36, 36, dtype=np.int16).reshape(H.shape)
CONVENTIONS = {
    "packed": (COUNTS, {"scale_factor": 0.25, "add_offset": -3.0}),
    "fill": (COUNTS, {"_FillValue": np.int16(5), "scale_factor": np.float32(2)}),
    "missing": (COUNTS / 10, {"missing_value": [0.1, -0.7]}),
    "single fill": (np.float32(COUNTS / 10), {"_FillValue": np.float32(0.1)}),
    "range": (COUNTS, {"valid_range": np.int16([-9, 30]), "scale_factor": 10.0}),
    "unpacked range": (COUNTS, {"valid_range": [-3.65, 3.65], "scale_factor": 0.1}),
    "maximum": (COUNTS, {"valid_max": np.int16(3)}),
    "unsigned": (np.int8(COUNTS), {"_Unsigned": "true", "scale_factor": 0.5}),
    "unwritten": (np.float32(COUNTS[:4]), {}),
    "unwritten counts": (COUNTS[:4], {"scale_factor": 0.5}),
}


@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
@pytest.mark.parametrize("length", [6, None])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_netcdf_reads_as_its_own_library_does(convention, kind, length, tmp_path):
    path, stored = tmp_path / "h.nc", CONVENTIONS[convention]
    netcdf(path, kind, length, re=stored, im=(H.imag[:5], {}), time=(np.arange(6.0), {}))
    with netCDF4.Dataset(path) as file:
        re, im = (file[name][:].astype(float).filled(np.nan) for name in ("re", "im"))
    np.testing.assert_array_equal(read_channels(path, "re", "im", "rnk"), re + 1j * im)
    part = read_channels(path, "re", "im", "rnk", select="4:")
    np.testing.assert_array_equal(part, (re + 1j * im)[4:])


def test_packing_outside_netcdf_is_told_and_not_applied(tmp_path, caplog):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", data=H).attrs["scale_factor"] = 2
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", axes="rnk"), H)
    assert "did not apply the attribute scale_factor" in caplog.text


def test_an_octave_dataset_by_its_own_path_keeps_hdf5s_order(tmp_path, caplog):
    octave_hdf5(tmp_path / "h.h5", {"H": H})
    np.testing.assert_array_equal(read_channels(tmp_path / "h.h5", "H.value", axes="knr"), H)
    assert "reverse of Octave's" in caplog.text


def test_compounds(tmp_path):
    def record(names, *fields):
        return np.rec.fromarrays(fields, names=names)

    hdf5(
        tmp_path / "h.h5",
        iq=record("I,Q", COUNTS, -COUNTS),
        words=record("Imaginary,Real", -COUNTS, COUNTS),
        own=record("t,a,b", H.real, COUNTS, -COUNTS),
        polar=record("mag,phase", abs(H), np.angle(H)),
        table=np.array([(0, h) for h in COUNTS * (1 - 1j)], [("t", "f4"), ("H", "c8", (4, 3))]),
    )
    for names in [("iq", None), ("words", None), ("own.a", "own.b"), ("table.H", None)]:
        h = read_channels(tmp_path / "h.h5", *names, "rnk", select=":,1:")
        np.testing.assert_array_equal(h, COUNTS[:, 1:] * (1 - 1j))
    with pytest.raises(InputError, match=r"polar.mag \(6×4×3, real\)"):
        read_channels(tmp_path / "h.h5", "polar", axes="rnk")


def test_links(tmp_path):
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file["raw/H"] = H
        file["hard"], file["raw/up"] = file["raw/H"], file["/"]
        file["soft"], file["latest"] = h5py.SoftLink("/raw/H"), h5py.SoftLink("/raw")
    for variable in (None, "hard", "soft", "latest/H", "raw/H"):
        np.testing.assert_array_equal(read_channels(path, variable, axes="rnk"), H)
    with h5py.File(path, "a") as file:
        file["lost"], file["far"] = h5py.SoftLink("/gone"), h5py.ExternalLink("other.h5", "H")
    for variable, message in [("lost", "/gone, which is missing"), ("far", "H in other.h5")]:
        with pytest.raises(InputError, match=f"{variable} in .* is a link to {message}"):
            read_channels(path, variable, axes="rnk")


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    def virtual(name, *sources):
        layout, rows = h5py.VirtualLayout(H.shape, H.dtype), len(H) // len(sources)
        for i, source in enumerate(sources):
            layout[i * rows : (i + 1) * rows] = h5py.VirtualSource(source, "H", (rows, 4, 3))
        with h5py.File(tmp_path / name, "w") as file:
            file.create_virtual_dataset("H", layout)
        return tmp_path / name

    hdf5(tmp_path / "a.h5", H=H[:3]), hdf5(tmp_path / "b.h5", H=H[3:])
    inner, outer = virtual("inner.h5", "a.h5", "b.h5"), virtual("outer.h5", "inner.h5")
    np.testing.assert_array_equal(read_channels(outer, axes="rnk"), H)
    hdf5(tmp_path / "b.h5", H=H[3:5])
    with pytest.raises(InputError, match=r"needs more of H than .*b.h5 holds"):
        read_channels(inner, axes="rnk")
    hdf5(tmp_path / "b.h5", G=H[3:])
    with pytest.raises(InputError, match=r"needs H in .*b.h5, which is missing"):
        read_channels(inner, axes="rnk")
    (tmp_path / "b.h5").unlink()
    with pytest.raises(InputError, match=r"needs the file b.h5, which is missing"):
        read_channels(outer, axes="rnk")
    np.testing.assert_array_equal(read_channels(inner, axes="rnk", select=":3"), H[:3])


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        options = {"chunks": H.shape, "compression": 40000, "allow_unknown_filter": True}
        file.create_dataset("H", H.shape, H.dtype, **options).id.write_direct_chunk((0, 0, 0), b"x")
    with pytest.raises(InputError, match=r"filter 40000 .* not installed"):
        read_channels(tmp_path / "h.h5", axes="rnk")


def test_raw_binary(tmp_path):
    H.astype(">c16").tofile(path := tmp_path / "h.bin")
    h = read_channels(path, axes="rnk", dtype=">c16", shape=[-1, 4, 3], select="2:4", max_bytes=400)
    np.testing.assert_array_equal(h, H[2:4])
    np.stack([COUNTS, -COUNTS], -1).tofile(path)
    h = read_channels(path, axes="rnkc", dtype="int16", shape=[6, 4, 3, 2])
    np.testing.assert_array_equal(h, COUNTS * (1 - 1j))
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(InputError, match="not raw binary"):
        read_channels(tmp_path / "h.npy", dtype="complex128")
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated, or not of dtype=int16"):
        read_channels(path, dtype="int16")


@pytest.mark.parametrize("shape", [[6, 4, 3], [-1, 4, 3]])
@pytest.mark.parametrize(
    ("before", "after", "select"), [(2, 0, "2:"), (0, 3, ":72"), (1, 1, "1:-1")]
)
def test_select_drops_a_raw_header_and_trailer(before, after, select, shape, tmp_path, caplog):
    np.r_[[1e-300] * before, H.ravel(), [1e300] * after].tofile(path := tmp_path / "h.bin")
    arguments = {"axes": "rnk", "dtype": "complex128", "shape": shape}
    np.testing.assert_array_equal(read_channels(path, select=select, **arguments), H)
    (said,) = caplog.messages
    assert "select counted values" in said and f"{before} at the start and {after} at" in said
    with pytest.raises(InputError, match=f"has {72 + before + after}"):
        read_channels(path, **arguments)


@pytest.mark.parametrize(
    ("stored", "shape", "select"),
    [
        (73, [-1, 4, 3], "0:24"),
        (73, [-1, 4, 3], "13:"),
        (71, [-1, 4, 3], "::2"),
        (71, [3, 4, 3], "::2"),
        (72, [-1, 5, 3], "0:30"),
        (73, [6, 4, 3], "0:2"),
    ],
)
def test_select_does_not_make_a_raw_file_fit_its_shape(stored, shape, select, tmp_path):
    np.resize(H, stored).tofile(path := tmp_path / "h.bin")
    with pytest.raises(InputError, match=f"h.bin has {stored}$"):
        read_channels(path, axes="rnk", dtype="complex128", shape=shape, select=select)


@pytest.mark.parametrize(
    ("kind", "scale"), [("f4", 1e-9), ("f4", 1e4), ("f8", 1), ("f2", 1), ("i2", 300), ("i4", 1e5)]
)
@pytest.mark.parametrize("stored", "<>")
@pytest.mark.filterwarnings("ignore:invalid value encountered")
def test_the_wrong_byte_order_is_pointed_out(kind, scale, stored, tmp_path, caplog):
    (scale * H.view(float)).astype(stored + kind).tofile(path := tmp_path / "h.bin")
    read_channels(path, axes="nc", dtype=stored + kind, shape=[-1, 2])
    assert not caplog.text
    if kind != "f2":  # its whole range is plausible
        read_channels(path, axes="nc", dtype=np.dtype(stored + kind).newbyteorder(), shape=[-1, 2])
        assert f"byte order may be the other one, dtype='{stored}{kind}'" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dtype": "cf32"}, "must be a NumPy number type"),
        ({"shape": [5, 4, 3]}, "needs 60 values, but .* has 72"),
        ({"shape": [-1, 5]}, "a multiple of 5"),
        ({"shape": [-1, -1]}, "one may be -1"),
        ({"shape": "4x3"}, "must list lengths"),
        ({"select": "::-1"}, "rising start:stop:step"),
        ({"select": "1-5"}, "rising start:stop:step"),
        ({"select": 620}, "YAML reads a bare 10:20"),
        ({"select": "6"}, "nothing of axis 0 .* from 0 to 5"),
        ({"select": ":,-5"}, "nothing of axis 1"),
        ({"select": ":,:,:,:"}, "select has 4 axes"),
    ],
)
def test_bad_arguments(arguments, message, tmp_path):
    np.save(tmp_path / "h.npy", H)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path / "h.npy", axes="rnk", **arguments)


def test_select_with_shape(tmp_path):
    np.save(path := tmp_path / "h.npy", H.reshape(6, 12))
    for shape, select in [([2, 4, 3], "1:3"), ([6, 4, 3], "1:3"), ([-1, 4, 3], "1:3,:,:")]:
        h = read_channels(path, axes="rnk", shape=shape, select=select)
        np.testing.assert_array_equal(h, H[1:3])


@pytest.mark.parametrize("window", [8, 50, 500])
def test_a_part_is_the_same_in_pieces_of_any_size(window, tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "_WINDOW", window)
    monkeypatch.setattr(hdf5_datasets, "_CHUNKS_AT_ONCE", window // 8)
    np.save(tmp_path / "c.npy", H), np.savez_compressed(tmp_path / "f.npz", np.asfortranarray(H))
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", data=H, chunks=(1, 2, 1))
    for path in tmp_path.iterdir():
        h = read_channels(path, axes="rnk", select="1:,::3,1:")
        np.testing.assert_array_equal(h, H[1:, ::3, 1:])


@pytest.mark.parametrize("name", ["h.npy", "h.h5"])
def test_select_loads_only_the_part(name, tmp_path):
    shape, path = (10**6, 4, 3), tmp_path / name
    if name == "h.npy":
        np.lib.format.open_memmap(path, "w+", H.dtype, shape)[-6:] = H
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("H", shape, H.dtype)[-6:] = H
    tracemalloc.start()
    h = read_channels(path, axes="rnk", select="-6:", max_bytes=H.nbytes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(h, H)
    assert peak < 10**6


def test_running_out_of_memory_is_not_corruption(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:  # more than any address space
        file.create_dataset("H", (10**14, 64, 16), np.complex64, chunks=(1, 64, 16))
    with pytest.raises(InputError, match=r"needs more memory .* select"):
        read_channels(tmp_path / "h.h5", axes="rnk", max_bytes=10**19)


def test_a_pytorch_file_gives_only_tensors(tmp_path):
    torch.save({"H": H}, path := tmp_path / "h.pt")
    with pytest.raises(InputError, match=r"holds numpy.*weights_only"):
        read_channels(path, axes="rnk")
    torch.save(torch.tensor(COUNTS).bfloat16(), path)
    torch.save(torch.tensor(-COUNTS).half(), tmp_path / "imag.pt")
    h = read_channels(path, None, tmp_path / "imag.pt", "rnk")
    np.testing.assert_array_equal(h, COUNTS * (1 - 1j))


def zipped(name):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(name, "1+2i")
    return data.getvalue()


REFUSED = {
    "h.cf32": (H.astype(np.complex64).tobytes(), "unknown format.*dtype"),
    "counts.dat": (np.arange(99, dtype=np.int16).tobytes(), "unknown format.*dtype"),
    "h.mat": (H.tobytes(), "unknown format, and not the MATLAB file"),
    "h.csv.gz": (gzip.compress(b"1+2i"), "gzip. Unpack"),
    "h.zip": (zipped("h.csv"), "an archive"),
    "h.xlsx": (zipped("[Content_Types].xml"), "a workbook"),
    "h.bin": (pickle.dumps([H], protocol=2), "a pickle"),
    "h.txt": (b'{"re": [1, 2], "im": [3, 4]}', "JSON"),
    "octave.mat": (b"Octave-1-L\0\1\0\0\0H", "Octave's binary format. Save it with -v7"),
    "h.h5": (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS pointer"),
    "h.nc": (b"CDF\5\0\0\0\0", "CDF-5"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_format_that_is_not_read_is_named(name, tmp_path):
    (tmp_path / name).write_bytes(REFUSED[name][0])
    with pytest.raises(InputError, match=f"{name} is .*{REFUSED[name][1]}"):
        read_channels(tmp_path / name, axes="nk")


@pytest.mark.parametrize("data", [gzip.compress(H.tobytes()), b"re,im\n" + b"0.5,1.5\n" * 20])
def test_dtype_does_not_make_another_format_raw(data, tmp_path):
    (tmp_path / "h.bin").write_bytes(data)
    with pytest.raises(InputError, match=r"gzip|not raw binary"):
        read_channels(tmp_path / "h.bin", axes="nc", dtype="int8", shape=[-1, 2])


@pytest.mark.parametrize("stored", [(72,), (9, 8), (2, 4, 9)])
@pytest.mark.parametrize("order", "CF")
def test_a_part_of_a_reshaped_array_is_loaded_alone(stored, order, tmp_path):
    values, path = H.reshape(stored), tmp_path / "h.mat"
    matlab_73(path, {"H": values}) if order == "F" else hdf5(path, H=values)
    expected = values.reshape((6, 2, 6), order=order)
    h = read_channels(path, axes="rnk", shape=[6, 2, 6], select="1::2,1:,2::3")
    np.testing.assert_array_equal(h, expected[1::2, 1:, 2::3])
    h = read_channels(path, axes="n", shape=[6, 2, 6], select="4,:,4", max_bytes=H.nbytes // 2)
    np.testing.assert_array_equal(h[0, :, 0], expected[4, :, 4])


def test_damage_inside_an_npz_is_noticed(tmp_path):
    np.savez(path := tmp_path / "h.npz", H=np.tile(H, (20, 1, 1)))
    data = bytearray(path.read_bytes())
    data[9000] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="corrupt"):
        read_channels(path, axes="rnk")


@pytest.mark.parametrize("name", ["mode", "variables", "dimensions"])
def test_a_global_attribute_may_have_any_name(name, tmp_path):
    path = tmp_path / "h.nc"
    netcdf(path, "NETCDF3_CLASSIC", re=(H.real, {}), im=(H.imag, {}))
    with netCDF4.Dataset(path, "a") as file:
        file.setncattr(name, "uplink")
    np.testing.assert_array_equal(read_channels(path, "re", "im", "rnk"), H)


def test_stacks_of_parts_must_be_of_the_same_samples(tmp_path):
    def read(real, imag):
        parts = {f"re1_{n}": h.real for n, h in zip(real, H, strict=False)}
        parts |= {f"im2_{n}": h.imag for n, h in zip(imag, H, strict=False)}
        hdf5(tmp_path / "h.h5", **parts)
        return read_channels(tmp_path / "h.h5", "re*", "im*", "rnk")

    np.testing.assert_array_equal(read((0, 2, 3), (0, 2, 3)), H[:3])
    np.testing.assert_array_equal(read((0, 1, 2), (1, 2, 3)), H[:3])
    with pytest.raises(InputError, match="re1_2 would pair with im2_1"):
        read((0, 2, 3), (0, 1, 3))


def test_the_fields_of_a_npy_file_can_be_named(tmp_path):
    path = tmp_path / "h.npy"
    np.save(path, np.rec.fromarrays([H.real, H.imag], names="x,y"))
    np.testing.assert_array_equal(read_channels(path, "array.x", "array.y", "rnk"), H)
    np.save(path, np.rec.fromarrays([H.real, H.imag], names="inPhase,quadrature"))
    np.testing.assert_array_equal(read_channels(path, axes="rnk"), H)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("parts", [("real", "imag"), ("imag", "real")])
def test_a_coordinate_says_which_part_comes_first(kind, parts, tmp_path):
    with netCDF4.Dataset(tmp_path / "h.nc", "w", format=kind) as file:
        for name, length in zip(("r", "n", "k", "part", "letter"), (*H.shape, 2, 4), strict=True):
            file.createDimension(name, length)
        if kind == "NETCDF4":
            file.createVariable("part", str, ("part",))[:] = np.array(parts, object)
        else:
            letters = np.array([list(part) for part in parts], "S1")
            file.createVariable("part", "S1", ("part", "letter"))[:] = letters
        values = np.stack([getattr(H, part) for part in parts], axis=-1)
        file.createVariable("H", "f8", ("r", "n", "k", "part"))[:] = values
    np.testing.assert_array_equal(read_channels(tmp_path / "h.nc", "H", axes="rnkc"), H)


def test_a_torch_file_under_another_formats_name_is_not_called_corrupt(tmp_path):
    torch.save(torch.from_numpy(H), tmp_path / "h.safetensors")
    with pytest.raises(InputError, match=r"Rename it to end in \.pt"):
        read_channels(tmp_path / "h.safetensors", axes="rnk")
