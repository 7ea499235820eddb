import numpy as np
import pytest

from unfolded_vmbp import InputError, read_channels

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
        ("1.5,(2.5)\n", "line 1, cell 2"),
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
        ("imag,real", "in the order im re"),
    ],
)
def test_a_header_that_names_other_parts_is_believed(read, header, message):
    with pytest.raises(InputError, match=message):
        read(f"{header}\n0.5,1.5\n2.5,3.5", "nc")
    assert read("# Gain and phase calibrated\nin-phase,quadrature\n0.5,1.5", "nc") == [
        [[0.5 + 1.5j]]
    ]
