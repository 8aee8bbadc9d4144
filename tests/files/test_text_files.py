"""Tables and packed values as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._files.packed_text import read_packed, write_packed

VALUES = [[0.5, -1.25, 3e-5], [2.0, 0.125, -7.5], [1.5, 0.0, 4.75], [-0.25, 8.5, 1.0]]
DATES = ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file.csv").write_bytes(text.encode(encoding))
        return tmp_path / "file.csv"

    return save


@given(
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    title=st.sampled_from(
        ["", "Returns", "Monthly returns, in percent a year", "# 1 2 3", "Fund data of 2020 (final)"]
    ),
    header=st.booleans(),
    labels=st.sampled_from([None, DATES, ["31.01.2020"] * 4, ["20200131", "20200229", "20200331", "20200430"], "wxyz"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
)
def test_every_spelling_of_a_table_reads_the_same(saved, style, title, header, labels, newline, encoding):
    delimiter, decimal = style
    rows = [[str(value).replace(".", decimal) for value in row] for row in VALUES]
    rows = [["a", "é", '"c d"'], *rows] if header else rows
    if labels:
        rows = [[label, *row] for label, row in zip(["when"] * header + list(labels), rows, strict=True)]
    table = bt.read_table(saved(newline.join([title, *map(delimiter.join, rows), ""]), encoding))
    assert table.values.tolist() == VALUES
    assert table.left_out == (("when" if header else "column 1",) if labels else ())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2\n3\n4", [[1], [2], [3], [4]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("1, 2, 3", [[1, 2, 3]]),
        ("1,0,0\n0,1,0", [[1, 0, 0], [0, 1, 0]]),
        ("  1.0D-03   2d0\n -1.5E+01  .5", [[0.001, 2], [-15, 0.5]]),
        ('"0,5","1,25"\n"2,5","3"', [[0.5, 1.25], [2.5, 3]]),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5", [[0.5, 1.5], [2.5, 3.5]]),
        ('"a" "b"\n"1" 0.5 1.5\n"2" 2.5 3.5', [[0.5, 1.5], [2.5, 3.5]]),
        ("year,a\n2001,0.5\n2002,1.5", [[0.5], [1.5]]),
        ("date,2001,2002\nJan,0.5,1\nFeb,2,3.5", [[0.5, 1], [2, 3.5]]),
        ("sep=;\nTitle;;\na;b;\n1;2;\n;;\n3;4;", [[1, 2], [3, 4]]),
        ("a,b,kind\n0.5,1,up\n2,3.5,down", [[0.5, 1], [2, 3.5]]),
        ("Date,0.25,0.5\nJan,1.5,2\nFeb,3,4.5", [[1.5, 2], [3, 4.5]]),
        (",a\n1997.01,0.5\n1997.02,0.25", [[0.5], [0.25]]),
        ("(1+2j) 3j\n1 2", [[1 + 2j, 3j], [1, 2]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read row 1 as the header")
def test_other_tables(saved, text, expected):
    assert np.asarray(bt.read_table(saved(text))).tolist() == expected


@pytest.mark.parametrize("bad", ["", "NA", "nan", "inf", "x", "1.2.3x", "5%", "#N/A", "1_0", "1e999"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("margins", [False, True])
def test_a_bad_cell_anywhere_is_named(saved, bad, delimiter, margins):
    for row, column in np.ndindex(4, 3):
        rows = [[str(value) for value in values] for values in VALUES]
        rows[row][column] = bad
        if margins:
            rows = [["", "a", "b", "c"], *([date, *cells] for date, cells in zip(DATES, rows, strict=True))]
        with pytest.raises(ValueError, match=rf"row {row + 1 + margins}, column {column + 1 + margins}\b"):
            bt.read_table(saved("\n".join(map(delimiter.join, rows))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("a,b\n", "no rows of numbers"),
        ("1.5,2\n3.5\n4,5", "row 2 has 1 cell"),
        ("1.5\n2.5,3\n4.5,5", "row 1 has 1 cell"),
        ("1.5,2\n3,4,5\n6,7", "row 2 has 3 cells"),
        ("a,b\n1.5,\n2.5,", "row 2, column 2"),
        ("a,b\n1.5,NA\n2.5,NA", "row 2, column 2"),
        ("a,b\n1.5,5%\n2.5,6%\n3.5,7", "row 4, column 2.*percent"),
        ("NA,NA\n1.5,2\n3,4.5", "row 1, column 1"),
        ("when,a,b\nJan,,\nFeb,1.5,2\nMar,3,4.5", "row 2, column 2"),
        ("when,a\nJan,1.5\nFeb,2.5\nTotal,4.0", "row 4 .*'Total'"),
        ("when,a\nMean,2\n2020-01-31,1.5\n2020-02-29,2.5", "row 2 has 'Mean'"),
        ("when,a\n2019-12-31,gap\n2020-01-31,1.5\n2020-02-29,2.5", "row 2, column 2"),
        ("1/3,1/3\n0.5,0.5\n1,0", "row 1, column 1"),
        ("0.5,1+2i\n1.5,2-3i", "row 1, column 2"),
        ('a,b\n1,"2\n3,4\n5,6\n7,8', "quotation mark"),
        ("1,2\x00\x01\x02\x00\x00", "not a text file"),
    ],
)
def test_broken_tables(saved, text, message):
    with pytest.raises(ValueError, match=message):
        bt.read_table(saved(text))


@pytest.mark.parametrize(
    ("text", "options", "shape"),
    [
        ("0,05\n-0,5\n1,25", {"decimal": ","}, (3, 1)),
        ("x\n1,5\n2,25", {"decimal": ","}, (2, 1)),
        ("1,234\t2\n12,345\t3", {"decimal": ","}, (2, 2)),
        ("0,1\n0.5,1.5\n2.5,3.5\n4.5,5.5", {"header": True}, (3, 2)),
        ("0,1\n0.5,1.5\n2.5,3.5\n4.5,5.5", {"header": False}, (4, 2)),
        ("7203,6758\n0.5,1.5\n2.5,3.5\n4.5,5.5", {"header": True}, (3, 2)),
        (",7203,6758\nJan,0.5,1.5\nFeb,2.5,3.5", {"header": True}, (2, 2)),
        ("0,1,2\n0.5,1.5,2.5", {"header": True}, (1, 3)),
        ("".join(f"{35461 + 30 * k},0.{k % 7}\n" for k in range(12)), {"labels": [1]}, (12, 1)),
        ("1,0.5\n2,1.5\n3,0.25", {"labels": [1]}, (3, 1)),
        ("t,x\n1,0.5\n2,1.5\n3,0.25", {"labels": ["t"]}, (3, 1)),
        ("1,0.5\n2,1.5\n3,0.25", {"labels": []}, (3, 2)),
    ],
)
def test_an_ambiguous_table_needs_an_option(saved, text, options, shape):
    with pytest.raises(ValueError, match=f"not clear.*{next(iter(options))}="):
        bt.read_table(saved(text))
    assert bt.read_table(saved(text), **options).values.shape == shape


@pytest.mark.parametrize("delimiter", ",\t")
def test_a_row_of_empty_cells_is_reported(saved, delimiter):
    table = bt.read_table(saved("0.5,1\n,\n2,3.5".replace(",", delimiter)))
    assert table.notes == ("skipped 1 row with only empty cells, from row 2",)


def test_a_bad_cell_far_down_is_named(saved):
    with pytest.raises(ValueError, match="row 50001, column 2"):
        bt.read_table(saved("0.5,1.5\n" * 50_000 + "0.5,\n"))


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -1.25\n0.001\n",
        "Cubic force field\r\n\r\n 5.0D-01 -1.25d0 1.0D-03",
        "# order 2\n0.5,-1.25,\n1e-3,,",
        "0,5;-1,25\n0,001",
        "0,5\n-1,25\n0,001",
        "0,5 -1,25 1,0D-03",
        "0.5\t-1.25\t0.001",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_packed_values(saved, text, encoding):
    assert read_packed(saved(text, encoding))[0].tolist() == [0.5, -1.25, 0.001]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.0 2.0\n3.0 x", "row 2, column 2"),
        ("1.0,,2.0", "row 1, column 2 is empty"),
        ("NaN\n1.0\n2.0", "row 1, column 1"),
        ("1.0 ******** 2.0", "row 1, column 2"),
        ("1,5\n2,5", "decimal mark"),
        ("1.0 2.0 3.0\n2.0 4.0 5.0\n3.0 5.0 6.0", "dense symmetric matrix"),
        ("1 1 0.5\n1 2 1.5\n2 2 2.5", "indices"),
        ("just words", "no numbers"),
    ],
)
def test_broken_packed_values(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_packed(saved(text))


FINITE = {"allow_nan": False, "allow_infinity": False}


@given(st.lists(st.floats(**FINITE), min_size=1) | st.lists(st.complex_numbers(**FINITE), min_size=1))
def test_text_keeps_full_precision(tmp_path, values):
    with (tmp_path / "a.txt").open("w") as file:
        write_packed(file, np.array(values), 1, len(values), "lex")
    assert read_packed(tmp_path / "a.txt")[0].tolist() == values
