"""Tables with a line for each entry, the order of the parts, and large plain tables."""

import numpy as np
import pytest

from tests.support import gaussian
from unfolded_vmbp import InputError, read_channels
from unfolded_vmbp.channels.readers import text_cells

H = gaussian(np.random.default_rng(0), 3, 4, 4)


@pytest.fixture(params=["", "# a remark\n"], ids=["plain", "remarked"])
def read(request, tmp_path):
    """A remark at the end makes the reader go through a file cell by cell."""

    def read(header, rows, **arguments):
        lines = [header, *(",".join(map(str, row)) for row in rows), request.param]
        (tmp_path / "h.csv").write_text("\n".join(lines).lstrip())
        return read_channels(tmp_path / "h.csv", **arguments).numpy()

    return read


def entries(h, order="rnk", cells=lambda z: (z.real, z.imag)):
    """A row r, n, k and the value's cells for each entry, with ``order[0]`` running slowest."""
    places = sorted(np.ndindex(h.shape), key=lambda at: [at["rnk".index(a)] for a in order])
    return [(*at, *cells(h[at])) for at in places]


@pytest.mark.parametrize(
    ("header", "users", "select"),
    [("drop,antenna,user,re,im", 4, None), ("a,b,c,re,im", 2, None), ("", 2, ":,-2:")],
)
@pytest.mark.parametrize("order", ["rkn", "knr"])
def test_the_order_of_the_lines_is_checked(read, header, users, select, order):
    h = H[..., :users]
    rows, shape = entries(h, order), [h.shape["rnk".index(axis)] for axis in order]
    with pytest.raises(InputError, match=r"column \d.*not the order of axes=rnkc"):
        read(header, rows, shape=[*h.shape, 2], axes="rnkc", select=select)
    np.testing.assert_array_equal(
        read(header, rows, shape=[*shape, 2], axes=f"{order}c", select=select), h
    )


def test_complex_cells_pools_and_shuffled_lines_are_checked(read):
    rows = entries(H, "rkn", lambda z: [z])
    for shape, axes in (([3, 4, 4], "rnk"), ([4, 12], "nr")):
        with pytest.raises(InputError, match="not the order"):
            read("drop,antenna,user,h", rows, shape=shape, axes=axes)
    pool = read("drop,antenna,user,h", rows, shape=[12, 4], axes="rn")
    np.testing.assert_array_equal(pool[..., 0], H.swapaxes(1, 2).reshape(12, 4))
    rows[17], rows[22] = rows[22], rows[17]
    with pytest.raises(InputError, match="not the order"):
        read("", rows, shape=[3, 4, 4], axes="rkn")


def test_other_labels_say_nothing_of_the_order(read):
    levels = np.random.default_rng(0).integers(-70, -60, H.size)
    rows = [(i, i % 16, levels[i], "nan", z.real, z.imag) for i, z in enumerate(H.flat)]
    h = read("line,entry,rssi,snr,re,im", rows, shape=[3, 4, 4, 2], axes="rnkc")
    np.testing.assert_array_equal(h, H)


@pytest.mark.parametrize(
    ("header", "rest"), [("r,n,k,re,im", [""]), ("r,n,k,re,im", []), ("r,n,k,imag", [])]
)
def test_an_index_does_not_stand_in_for_a_missing_part(read, header, rest):
    rows = entries(H, cells=lambda z: (z.real, *rest))
    with pytest.raises(InputError, match="imaginary part is missing"):
        read(header, rows, shape=[3, 4, 4, 2], axes="rnkc", select=":,-2:")


@pytest.mark.parametrize(
    ("header", "columns", "axes"),
    [("im1,re1,im2,re2", [1, 0, 3, 2], "nkc"), ("Q1,Q2,I1,I2", [1, 3, 0, 2], "nck")],
)
def test_the_header_says_which_part_is_first(read, header, columns, axes):
    rows, h = H.reshape(-1, 2).view(float)[:, columns], H.reshape(6, 4, 2)
    np.testing.assert_array_equal(read(header, rows, shape=[6, 4, 2, 2], axes=f"r{axes}"), h)
    np.testing.assert_array_equal(
        read(header, rows, shape=[6, 4, 2, 2], axes=axes, select="1"), h[1:2]
    )
    with pytest.raises(InputError, match="in the order im re re im"):
        read("im1,re1,re2,im2", rows, shape=[6, 4, 2, 2], axes=axes, select="1")


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("top", ["", "# a title", "index a b c d"])
@pytest.mark.parametrize("kind", [float, complex])
def test_a_plain_table_is_not_parsed_cell_by_cell(delimiter, top, kind, tmp_path, monkeypatch):
    h = gaussian(np.random.default_rng(1), 200, 4 if kind is complex else 2)
    rows = [[i] * top.startswith("index") + row for i, row in enumerate(h.view(kind).tolist())]
    text = "\r\n".join([top, *(" ".join(map(str, row)) for row in rows), ""]).lstrip()
    text = text.replace(" ", delimiter).replace(".", "," if delimiter == ";" else ".")
    (tmp_path / "h.csv").write_bytes(text.replace("j", "i").encode())
    parsed, number = [], text_cells._number
    monkeypatch.setattr(text_cells, "_number", lambda cell: parsed.append(cell) or number(cell))
    layout = {"axes": "nk"} if kind is complex else {"axes": "nkc", "shape": [-1, 2, 2]}
    np.testing.assert_array_equal(read_channels(tmp_path / "h.csv", **layout)[0], h)
    assert len(parsed) <= 15
