import numpy as np
import pytest

from tests.support import gaussian
from unfolded_vmbp import InputError, read_channels

H = gaussian(np.random.default_rng(0), 4, 3)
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
    "julia": b"1.5e-5 - 2.25im\t-3.0 + 0.5im\n0.25 - 0.001im\t4.5 + 6.0im\n",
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
        ("7,2\n3,4\n5", "line 3 has 1 cells"),
        ("1+2x,3+4i\n" + CLEAN, r"line 1, cell 1: '1\+2x' is not a number"),
        (CLEAN + "#N/A,1+2i\n", "line 3, cell 1"),
        ("1+2i,,3+4i\n1i,2i,3i\n", "line 1, cell 2: ''"),
        (CLEAN + "1 5+2i,1+2i\n", "line 3, cell 1"),
        ("1.5,(2.5)\n", "line 1, cell 2"),
        ("NA,NA\n" + CLEAN, "line 1, cell 1: 'NA'"),
        ("just words\n", "no rows of numbers"),
        ("1.5,2.5\n3.5,4.5\n", "is real"),
        ("", "is empty"),
    ],
)
def test_damaged_text_is_located(text, message, tmp_path):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_channels(tmp_path / "h.csv", axes="nk")


@pytest.fixture
def read(tmp_path):
    def read(text, axes="nk", **arguments):
        (tmp_path / "h.csv").write_bytes(text.encode())
        return read_channels(tmp_path / "h.csv", axes=axes, **arguments).tolist()

    return read


FIRST, SECOND = CLEAN.split()


@pytest.mark.parametrize(
    ("text", "passed"),
    [
        (f",a,b\n4,{FIRST}\n5,{SECOND}", "column 1"),
        (f"0.0,3.5e9,{FIRST}\n0.5,3.5e9,{SECOND}", "column 1, column 2"),
        (f"{FIRST},20\n{SECOND},NaN", "column 3"),
        (f"2024-03-01 12:00:00,{FIRST}\n2024-03-01 12:00:01,{SECOND}", "column 1"),
        (f"0ms,2024-01,{FIRST}\n5ms,2024-02,{SECOND}", "column 1, column 2"),
        ('"(3, 0)",(1.5e-05-2.25j),(-3+0.5j)\n"(3, 1)",(0.25-1e-03j),(4.5+6j)', "column 1"),
        (f"3,7\n{CLEAN}", "line 1"),
        (f"2\n\n-60.5,12.25\n{CLEAN}", "line 1, line 3"),
        (f"{CLEAN}0.5,0.25", "line 3"),
        (f"id,10,20\n7,{FIRST}\n9,{SECOND}", "line 1, column 1"),
    ],
)
def test_real_rows_and_columns_are_labels(read, text, passed, caplog):
    assert read(text) == [VALUES]
    assert f"passed over {passed} as labels" in caplog.text


def test_real_cells_and_missing_rows_are_values(read, caplog):
    assert read("1,2i\n3i,4") == [[[1, 2j], [3j, 4]]]
    assert read("1i,2,3i") == [[[1j, 2, 3j]]] and read("1i\n2\n3i") == [[[1j], [2], [3j]]]
    assert np.isnan(read(f"NaN,NaN\n{CLEAN}")).sum(axis=2).tolist() == [[2, 0, 0]]
    assert np.isnan(read(f"{FIRST},NaN\n{SECOND},NaN")).sum(axis=1).tolist() == [[0, 0, 2]]
    assert not caplog.text


@pytest.mark.parametrize(
    "between", ["\n", ",\n\n", "# next\n", "\nH(:,:,2) =\n\n", "a,b\n", "3,7\n"]
)
def test_blocks_do_not_merge(read, between):
    text = f"a,b\n{CLEAN}{between}{SECOND}\n{FIRST}\n\n"
    assert read(text, "rnk") == [VALUES, VALUES[::-1]]
    with pytest.raises(InputError, match=r"gap before line.*2 matrices.*axes=rnk.*shape=\[4, 2\]"):
        read(text)
    assert read(text, shape=[4, 2]) == [VALUES + VALUES[::-1]]
    assert np.shape(read(text, "rn")) == (4, 2, 1)


def test_other_gaps(read):
    assert read(CLEAN.replace("\n", "\r\r\n")) == [VALUES]
    assert read(f"{CLEAN}\n{CLEAN}".replace("\n", "\r\r\n"), "rnk") == [VALUES] * 2
    assert read(f"{CLEAN}# a remark\n{FIRST}") == [[*VALUES, VALUES[0]]]
    with pytest.raises(InputError, match=r"gap before line 4.*differ in height"):
        read(f"{CLEAN}\n{FIRST}", "rnk")
    with pytest.raises(InputError, match="groups of columns"):
        read(f"Columns 1 through 2\n\n{CLEAN}\nColumns 3 through 4\n\n{CLEAN}", "rnk")


@pytest.mark.parametrize(
    "text",
    [
        "(1.5e-05,-2.25) (-3,0.5)\n(0.25,-1e-03) (4.5,+6)",
        "( 1.5E-05, -2.25),( -3, 0.5)\n(0.25, -1e-03),(4.5, 6)",
        '"(1.5e-05,-2.25)","(-3,0.5)"\n"(0.25,-1e-03)","(4.5,6)"',
        "(1,5e-05;-2,25);(-3;0,5)\n(0,25;-1e-03);(4,5;6)",
    ],
)
def test_pairs_in_parentheses(read, text):
    assert read(text) == [VALUES]


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("1.5e-05,-2.25,-3,0.5\n0.25,-1e-03,4.5,6", {}),
        ("1.5e-05 -2.25 -3\n0.5 0.25 -1e-03\n4.5 6", {}),
        ("1,5e-05 -2,25\n-3 0,5\n0,25 -1e-03\n4,5 6", {}),
        ("n,k,re,im\n1,1,1.5e-05,-2.25\n1,2,-3,0.5\n2,1,0.25,-1e-03\n2,2,4.5,6", {}),
        ("time,a,b,c,d\n.5,1.5e-05,-2.25,-3,0.5\n.7,0.25,-1e-03,4.5,6", {}),
        ("t,a,b,c,d\n.5,1.5e-05,-2.25,-3,0.5\n.7,0.25,-1e-03,4.5,6", {}),
        ("ant,11,12,25,26\n8,1.5e-05,-2.25,-3,0.5\n9,0.25,-1e-03,4.5,6", {}),
        ("# re and im interleaved\n1.5e-05 -2.25 -3 0.5\n0.25 -1e-03 4.5 6", {}),
        (",0,1,2,3\n8,1.5e-05,-2.25,-3,0.5\n9,0.25,-1e-03,4.5,6", {}),
        ("8,1.5e-05,-2.25,-3,0.5\n9,0.25,-1e-03,4.5,6", {"select": ":,1:"}),
        ("I1,I2,Q1,Q2\n1.5e-05,-3,-2.25,0.5\n0.25,4.5,-1e-03,6", {"axes": "nck"}),
    ],
)
def test_flat_and_interleaved_numbers(read, text, arguments):
    assert read(text, **{"axes": "nkc", "shape": [2, 2, 2]} | arguments) == [VALUES]


def test_integer_samples_that_happen_to_count_are_values(read):
    assert read("1 2\n2 -7\n3 5", "nc", shape=[-1, 2]) == [[[1 + 2j], [2 - 7j], [3 + 5j]]]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("magnitude,phase", "a magnitude and a phase"),
        ("# Amp1 Ang1", "a magnitude and a phase"),
        ("|h| (dB),arg(h)", "a magnitude and a phase"),
        ("absH,phaseDeg\nV,V", "a magnitude and a phase"),
        ("rssi,phs", "a magnitude and a phase"),
        ("S21 (dB),S21 (°)", "a magnitude and a phase"),
        ("# the magnitude and the phase of a link", "a magnitude and a phase"),
    ],
)
def test_a_header_that_names_other_parts_is_believed(read, header, message):
    with pytest.raises(InputError, match=message):
        read(f"{header}\n0.5,1.5\n2.5,3.5", "nc")
    assert read("# Gain and phase calibrated\nin-phase,quadrature\n0.5,1.5", "nc") == [
        [[0.5 + 1.5j]]
    ]


def test_a_stray_blank_line_is_read_across_and_told(read, caplog):
    assert read(f"{CLEAN}\n{FIRST}") == [[*VALUES, VALUES[0]]]
    assert "across the gap before line 4" in caplog.text
    for text in (f"{CLEAN}\n{CLEAN}\n{FIRST}", f"{CLEAN}\ndrop two\n{CLEAN}{FIRST}"):
        with pytest.raises(InputError, match="differ in height"):
            read(text)


def test_a_column_of_pairs_may_be_described_as_two(read):
    assert read("(1.5,-2)\n(3,4)", "nc") == read("(1.5,-2)\n(3,4)") == [[[1.5 - 2j], [3 + 4j]]]


def test_a_time_that_was_joined_to_a_complex_matrix(read, caplog):
    def table(*first):
        return "".join(f"{t}+0i,{h}+1i\n" for t, h in zip(first, (1, 2, 3), strict=True))

    assert read(table(0, 0.1, 0.2)) == [[[1 + 1j], [2 + 1j], [3 + 1j]]]
    assert "passed over column 1" in caplog.text
    caplog.clear()
    assert np.shape(read(table(1, 1, 1))) == np.shape(read(table(1, 2, 3))) == (1, 3, 2)
    assert np.shape(read(table(0, 0.1, 0.7))) == (1, 3, 2)
    assert caplog.text.count("real and rises. If it is a label, add select=':,1:'") == 2


@pytest.fixture
def read_two(tmp_path):
    def read_two(form, **arguments):
        for name, part in {"a": H.real, "b": H.imag}.items():
            (tmp_path / name).write_text(form(part))
        return read_channels(tmp_path / "a", None, tmp_path / "b", "nk", **arguments)[0]

    return read_two


def lines(values):
    return "".join(" ".join(map(str, row)) + "\n" for row in values)


@pytest.mark.parametrize(
    ("labelled", "select"),
    [
        (lambda part: np.c_[[0.1, 0.2, 0.4, 0.5], part], ":,1:"),
        (lambda part: np.c_[part, [4, 5, 6, 7]], ":,:-1"),
        (lambda part: np.r_[[[101, 205, 307]], part], "1:"),
    ],
)
def test_a_label_that_two_parts_share_is_no_value(read_two, labelled, select):
    with pytest.raises(InputError, match=f"so it is a label.*select='{select}'"):
        read_two(lambda part: lines(labelled(part)))
    np.testing.assert_array_equal(read_two(lambda part: lines(labelled(part)), select=select), H)


@pytest.mark.parametrize(
    "comment", ["time domain channel", "Path gain removed, angles of arrival within 60 degrees"]
)
def test_a_remark_is_no_header(read_two, comment):
    np.testing.assert_array_equal(read_two(lambda part: f"# {comment}\n{lines(part)}"), H)


def test_the_titles_of_blocks_are_believed(read):
    def blocks(first, second):
        return f"# {first}\n{lines(H.real)}\n{second}\n{lines(H.imag)}"

    np.testing.assert_array_equal(read(blocks("real part", "imaginary part"), "cnk")[0], H)
    turned = read(blocks("imaginary part", "real part"), "cnk")[0]
    np.testing.assert_array_equal(turned, H.imag + 1j * H.real)
    with pytest.raises(InputError, match="a magnitude and a phase"):
        read(blocks("magnitude", "phase"), "cnk")


def test_the_order_of_parts_is_checked_in_a_selection(read):
    with pytest.raises(InputError, match="in the order re re im im"):
        read("re1,re2,im1,im2\n.5,1,2,3\n4,5,6,7", "nkc", shape=[-1, 2, 2], select="1:")


def test_an_octave_text_for_each_part(read_two):
    header = "# name: x\n# type: matrix\n# rows: 4\n# columns: 3\n"
    np.testing.assert_array_equal(read_two(lambda part: header + lines(part)), H)


def test_a_column_that_is_no_time_is_kept_whatever_stands_above_it(read):
    assert read("# time varying\n0.5 1\n-0.5 2\n0.25 4", "nc") == [
        [[0.5 + 1j], [-0.5 + 2j], [0.25 + 4j]]
    ]


@pytest.mark.parametrize(
    "header",
    [
        "Betrag,Phase",
        "logmag,phase",
        "|H|,<H",
        "amplitud,fase",
        "LEVEL,PHASEANGLE",
        "Real-time run\nmagnitude,phase\nV,-",
    ],
)
def test_a_column_headed_phase_is_no_imaginary_part(read, header):
    with pytest.raises(InputError, match="a magnitude and a phase"):
        read(f"{header}\n0.5,1.5\n2.5,3.5", "nc")
    assert read("inPhase,quadrature\n0.5,1.5", "nc") == [[[0.5 + 1.5j]]]
    for title in ("# random phase", "Phase calibrated"):
        assert read(f"{title}\n0.5 1.5", "nc") == [[[0.5 + 1.5j]]]


def test_a_later_block_may_be_the_polar_one(read):
    with pytest.raises(InputError, match="a magnitude and a phase"):
        read("re,im\n0.5,1.5\n\nmagnitude,phase\n2.5,3.5", "rnc")


def test_numbered_titles_part_blocks_without_blank_lines(read):
    assert read("".join(f"Drop {n}\n{CLEAN}" for n in (9, 10, 11)), "rnk") == [VALUES] * 3


@pytest.mark.parametrize("label", ["3/1/2024 1:05:00 PM", "1:05 AM", "-30°"])
def test_a_spreadsheets_times_and_angles_are_labels(read, label):
    assert read(f"{label},{FIRST}\n{label},{SECOND}") == [VALUES]


def test_a_long_count_heads_integer_samples(read):
    arguments = {"axes": "nkc", "shape": [-1, 2, 2]}
    assert read("0,1,2,3\n5,-7,2,9", **arguments) == [[[5 - 7j, 2 + 9j]]]
    assert read("0,1,2,3\n4,5,6,7", **arguments) == [[[1j, 2 + 3j], [4 + 5j, 6 + 7j]]]


def test_a_joined_index_may_start_again_in_each_block(read):
    block = "".join(f"{i}+0i,{h}+1i\n" for i, h in enumerate((5, 2, 7)))
    assert read(f"{block}\n{block}", "rnk") == [[[5 + 1j], [2 + 1j], [7 + 1j]]] * 2


def test_an_edge_of_whole_numbers_is_doubted(read, caplog):
    read("".join(f"{i}+0i,0.5+1i\n" for i in (4, 9, 2)))
    assert "first column for values, though it has only whole numbers" in caplog.text
    read("1,1,2,2,3,3\n.5,1,2,3,4,5", "nkc", shape=[-1, 3, 2])
    assert "first row for values, though it has only whole numbers" in caplog.text


@pytest.mark.parametrize("line", ["-,", "-----,-----"])
def test_dashes_under_a_header_are_passed_over(read, line):
    assert read(f"a,b\n{line}\n{CLEAN}") == [VALUES]


@pytest.mark.parametrize(
    "header", ["magnitude_r,phase_i", "# from real and imaginary parts\n# magnitude, phase, in rad"]
)
def test_a_word_for_real_does_not_outweigh_a_polar_heading(read, header):
    with pytest.raises(InputError, match="a magnitude and a phase"):
        read(f"{header}\n0.5,1.5\n2.5,3.5", "nc")
    remark = "# real and imaginary parts\n# each path has a unit magnitude and a random phase"
    assert read(f"{remark}\n0.5,1.5", "nc") == [[[0.5 + 1.5j]]]


def test_an_index_of_tuples_beside_pairs_is_pointed_out(read, caplog):
    read("(0,1) (0.5,1.5)\n(0,2) (2.5,3.5)\n(1,1) (4.5,5.5)")
    assert "took the first column for values, though it has only whole numbers" in caplog.text
