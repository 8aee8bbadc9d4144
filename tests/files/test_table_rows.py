"""No row of a table is lost in silence, and ordinary spellings are read."""

import io

import numpy as np
import pytest

import blocktensor as bt

pytestmark = pytest.mark.filterwarnings("error")
DAYS = np.datetime64("2020-01-01") + np.arange(60)


def read(rows, delimiter=",", **options):
    return bt.read_table(io.StringIO("".join(delimiter.join(map(str, row)) + "\n" for row in rows)), **options)


@pytest.mark.parametrize("spelling", ["{!r}", "{:.3e}", "{:.0e}", "{:.2E}", "{:.3g}"])
@pytest.mark.parametrize("scale", [1e-5, 1e-9, 1e12])
def test_small_and_large_numbers_are_no_totals(spelling, scale):
    values = scale * np.random.default_rng(0).integers(1, 9, (60, 2))
    values[-1] = 0
    rows = [[day, *map(spelling.format, row)] for day, row in zip(DAYS, values.tolist(), strict=True)]
    assert np.allclose(read([["date", "a", "b"], *rows], na_values=[]).values, values, 1e-2, 0)


def test_a_total_of_small_numbers_is_left_out_with_a_warning():
    values = 1e-6 * np.random.default_rng(0).lognormal(size=(60, 3))
    rows = [
        [day, *map("{:.4e}".format, row)] for day, row in zip([*DAYS, "2020"], [*values, values.sum(0)], strict=True)
    ]
    with pytest.warns(RuntimeWarning, match="the sum of the rows above.*footer=0"):
        assert len(read(rows).values) == 60
    assert len(read(rows, footer=0, na_values=[]).values) == 61
    assert len(read(rows, footer=1).values) == 60


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d", "%d %b %Y", "%b-%d"])
@pytest.mark.parametrize("padding", [[], ["", ""]])
@pytest.mark.parametrize("holiday", [3, 40, 59])
def test_a_row_with_only_its_date_is_a_gap(spelling, padding, holiday):
    values = np.random.default_rng(0).normal(size=(60, 2)).round(3)
    rows = [[day.item().strftime(spelling), *row] for day, row in zip(DAYS, values.tolist(), strict=True)]
    rows[holiday][1:] = padding
    assert np.array_equal(read([["date", "a", "b"], *rows], missing="drop").values, np.delete(values, holiday, 0))
    if holiday < 59:
        with pytest.raises(ValueError, match=f'row {holiday + 2}, column 2.* is empty.*missing="drop"'):
            read([["date", "a", "b"], *rows])


@pytest.mark.parametrize(
    ("delimiter", "mark", "cells"),
    [
        (",", ",", ['"1,234.5"', '"-12,345,678"', "999.25"]),
        (";", ",", ["1,234.5", "-1,23,45,678", "999.25"]),
        ("\t", ",", ["1,234.5", "-12,345,678", "999.25"]),
        (" ", ",", ["1,234.5", "-12,345,678", "999.25"]),
        (";", ".", ["1.234,5", "-12.345.678", "999,25"]),
        (";", " ", ["1 234,5", "-12\xa0345\xa0678", "999,25"]),
        (",", "'", ["1'234.5", "-12'345'678", "999.25"]),
    ],
)
def test_thousands(delimiter, mark, cells):
    rows = [["date", "a", "b", "c"], *([day, *cells] for day in DAYS[:4])]
    assert read(rows, delimiter, thousands=mark).values.tolist() == [[1234.5, -12345678, 999.25]] * 4
    if delimiter != " ":
        with pytest.raises(ValueError, match=f'thousands="{mark}"'):
            read(rows, delimiter)


def test_thousands_joins_neither_cells_nor_badly_grouped_digits():
    assert read([["a", "b"], [1, 234], ['"5,000"', 678]], thousands=",").values.tolist() == [[1, 234], [5000, 678]]
    with pytest.raises(ValueError, match="row 3, column 1"):
        read([["a", "b"], ["1,234", 2], ["1,5", 3]], ";", thousands=",")


def test_the_message_points_at_a_cell_that_is_at_fault():
    rows = [[day, "(1.5%)" if k % 3 else "2.5%"] for k, day in enumerate(DAYS)]
    with pytest.raises(ValueError, match=r"row 3, column 2 \('a'\) holds '\(1.5%\)'.*minus sign"):
        read([["date", "a"], *rows])


def test_parquet_is_told_to_come_through_pandas(tmp_path):
    import pandas as pd

    pd.DataFrame({"a": [1.0, 2.0]}).to_parquet(tmp_path / "a.parquet")
    (tmp_path / "parts.parquet").mkdir()
    for name in "a.parquet", "parts.parquet":
        with pytest.raises(ValueError, match=r"pandas\.read_parquet"):
            bt.moment(tmp_path / name, 2)
