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
    ("header", "labels", "doubted"),
    [
        ("time,rx,tx", lambda r, n, k: (r + n / 1000, n, k), False),
        ("time,rx,tx", lambda r, n, k: (4 * r + n, n, k), False),
        ("time,rx,tx", lambda r, n, k: ((8 * r + 2 * n + k) // 20, n, k), False),
        ("packet,rx,tx", lambda r, n, k: (2 * r + n // 2, f"a{n}", k), False),
        ("sample,rx,tx,copol", lambda r, n, k: (r, n, k, int(n % 2 == k)), False),
        ("sample,rx,tx,rssi", lambda r, n, k: (r, n, k, -40 - 2 * r - n // 2), False),
        ("sample,bs_port,ue,ant", lambda r, n, k: (r, n, 0, k), False),
        ("", lambda r, n, k: (2 * r + n // 2, n, k), False),
        ("sample,rx,antenna", lambda r, n, k: (r, n, k), True),
        ("sample,user,tx", lambda r, n, k: (r, n, k), True),
        ("time,tx", lambda r, n, k: (4 * r + n, k), True),
        ("sample,link,copol", lambda r, n, k: (r, 2 * n + k, int(n % 2 == k)), True),
        ("", lambda r, n, k: (r, int(n % 2 == k)), True),
    ],
)
def test_lines_in_order_are_read_whatever_else_they_hold(read, header, labels, doubted, caplog):
    h = H.reshape(6, 4, 2)
    rows = [(*labels(*row[:3]), *row[3:]) for row in entries(h)]
    layout = {"shape": [6, 4, 2, 2], "axes": "rnkc", "select": None if header else ":,-2:"}
    np.testing.assert_array_equal(read(header and f"{header},re,im", rows, **layout), h)
    assert ("not the order" in caplog.text) == doubted


def test_a_pool_may_number_each_users_own_antennas(read, caplog):
    rows = [(i // 2, i % 2, *row) for i, row in enumerate(H.reshape(12, 4))]
    pool = read("ue,antenna,a0,a1,a2,a3", rows, axes="rn")
    np.testing.assert_array_equal(pool, H.reshape(12, 4, 1))
    assert "not the order" not in caplog.text


@pytest.mark.parametrize(("header", "samples"), [("sample,antenna,user", 16), ("s,rx,tx", 20)])
def test_many_samples_that_run_fastest_are_noticed(read, header, samples):
    rows = entries(gaussian(np.random.default_rng(1), samples, 4, 2), "knr")
    with pytest.raises(InputError, match="not the order"):
        read(f"{header},re,im", rows, shape=[-1, 4, 2, 2], axes="rnkc")


@pytest.mark.parametrize("start", [3, 12, 39])
def test_two_matrices_are_not_spliced_where_lines_are_missing(read, start):
    h, layout = H.reshape(6, 4, 2), {"shape": [-1, 4, 2, 2], "axes": "rnkc"}
    rows = entries(h)
    with pytest.raises(InputError, match=f"within matrix {start // 8 + 1}: lines are missing"):
        read("sample,rx,tx,re,im", rows[:start] + rows[start + 8 :], **layout)
    whole = read("sample,rx,tx,re,im", rows[:8] + rows[16:], **layout)
    np.testing.assert_array_equal(whole, np.delete(h, 1, axis=0))


def test_turned_parts_are_paired_only_if_their_numbers_agree(read):
    h, layout = H[0, :, :2], {"shape": [4, 2, 2], "axes": "nck"}
    rows = np.hstack([h.imag, h.real])
    np.testing.assert_array_equal(read("im0,im1,re0,re1", rows, **layout)[0], h)
    with pytest.raises(InputError, match="parts in the order"):
        read("im1,im0,re0,re1", rows, **layout)


def test_pairs_under_a_header_that_turns_them_are_refused(read):
    rows = [[f"({z.real},{z.imag})"] for z in H.flat]
    np.testing.assert_array_equal(read("re,im", rows, shape=[3, 4, 4], axes="rnk"), H)
    with pytest.raises(InputError, match="imaginary part first"):
        read("im,re", rows, shape=[3, 4, 4], axes="rnk")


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


@pytest.mark.parametrize("missing", ["NaN", "inf", "-Inf"])
@pytest.mark.parametrize("place", [np.s_[5, 1], np.s_[0], np.s_[-1]])
@pytest.mark.parametrize("top", ["", "a,b\n"])
@pytest.mark.parametrize("kind", [float, complex])
def test_missing_values_leave_a_table_plain(missing, place, top, kind, tmp_path, monkeypatch):
    values = H.view(kind).reshape(-1, 2).copy()
    cells = values.astype(str)
    cells[place], values[place] = missing, float(missing)
    (tmp_path / "h.csv").write_text(top + "\n".join(map(",".join, cells)))
    parsed, number = [], text_cells._number
    monkeypatch.setattr(text_cells, "_number", lambda cell: parsed.append(cell) or number(cell))
    with np.errstate(invalid="ignore"):
        h = read_channels(tmp_path / "h.csv", axes="nk" if kind is complex else "nc").numpy()
    expected = values.view(complex)
    np.testing.assert_array_equal(h[0][np.isfinite(h[0])], expected[np.isfinite(expected)])
    assert len(parsed) <= 6
