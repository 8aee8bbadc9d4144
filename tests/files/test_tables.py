"""Tables of samples in the forms of real downloads. A warning that is not expected fails the test."""

import contextlib
import gzip
import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._cli.main import run
from blocktensor._cli.moment import moment

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

N = 30
K = np.arange(N)
RNG = np.random.default_rng(0)
R = RNG.normal(scale=5, size=(N, 2)).round(2)
DAYS, MONTHS = pd.bdate_range("2019-12-10", periods=N), pd.date_range("2019-07-01", periods=N, freq="MS")
HOURS = pd.date_range("2020-03-01", periods=N, freq="h")
DATED = pd.DataFrame(R, DAYS.rename("day"), ["a", "b"]).to_csv()


def read(text, **options):
    return bt.read_table(io.StringIO(text), **options)


def beside(position, *columns, **how):
    frame = pd.DataFrame(R, columns=["a", "b"])
    for k, column in enumerate(columns):
        frame.insert(position + k, f"列{k}", np.asarray(column))
    return frame.to_csv(index=False, **how)


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize(
    "columns",
    [
        [K],
        [K + 1, DAYS],
        [MONTHS.strftime("%Y%m")],
        [HOURS.strftime("%Y%m%d%H")],
        [DAYS[::-1].strftime("%Y%m%d")],
        [1990 + K],
        [2018 + K % 3],
        [K + 1, 2000 + K // 4, K % 4 + 1],
        [2000 + K // 8, K // 2 % 4 + 1],
        [np.where(K % 9 == 0, "626", [f"Model {chr(65 + k % 26)}" for k in K])],
        [MONTHS.year, MONTHS.month],
        [DAYS.day, DAYS.month, DAYS.year],
        [DAYS[::-1].year, DAYS[::-1].month, DAYS[::-1].day],
        [HOURS.year, HOURS.month, HOURS.day, HOURS.hour],
        [(DAYS - pd.Timestamp("1899-12-30")).days],
        [DAYS.as_unit("s").astype(int)],
        [HOURS.as_unit("ms").astype(int)],
    ],
)
def test_calendars_and_counters_are_left_out(position, columns):
    table = read(beside(position, *columns, sep=";", decimal=","))
    assert (table.values.tolist(), table.columns) == (R.tolist(), ("a", "b"))
    assert sum("left out column" in note for note in table.notes) == len(columns)


@pytest.mark.parametrize(
    "column",
    [
        10 + K / 4,
        (K / 100 + RNG.uniform(0, 0.001, N)).round(5),
        (2000 + K / 12).round(3),
        1.6e9 + RNG.integers(1, 500, N).cumsum(),
        K % 12 + 1,
        np.where(K % 9 == 3, -32768, R[:, 0]),
        np.where(K % 9 == 3, -200, 700 + 100 * abs(R[:, 0])),
        np.where(K % 9 == 3, 99, K % 5 + 1),
    ],
)
def test_a_doubtful_column_stays_with_a_warning(column):
    with pytest.warns(UserWarning, match="column 2 .*(labels|na_values)="):
        assert read(beside(1, column)).values.shape == (N, 3)
    assert read(beside(1, column), labels=[], na_values=[]).values.shape == (N, 3)
    assert read(beside(1, column), columns=["b", 1]).values.tolist() == R[:, ::-1].tolist()


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "column",
    [
        (100 + RNG.exponential(size=N).cumsum()).round(2),
        1950 + RNG.integers(1, 6, N).cumsum(),
        30_000 + RNG.integers(1, 300, N).cumsum(),
        (1e9 * (1 + RNG.uniform(0, 0.03, N)).cumprod()).round(),
        (100 * 1.01**K).round(2),
        RNG.integers(1, 6, N),
        np.sort(RNG.integers(1, 6, N)),
        RNG.poisson(0.3, N),
        RNG.integers(1940, 2005, N),
        RNG.choice([9.99, 49.99, 99.99], N),
        K % 2,
        K >= 20,
        np.ones(N),
    ],
)
def test_data_stay_data(column, header):
    column = np.asarray(column) + 0
    assert read(beside(0, column, header=header)).values.tolist() == np.column_stack([column, R]).tolist()


def test_data_in_order_beside_years_are_no_calendar():
    years, prices = 2000 + K // 10, 100 + K + K**2 // 7
    assert read(beside(0, years, prices)).values[:, 0].tolist() == prices.tolist()
    with pytest.warns(UserWarning, match="column 2 .* calendar, but was read as data"):
        assert read(beside(0, years, K % 10 // 2 + 1)).values.shape == (N, 3)


@pytest.mark.parametrize(
    ("top", "labels"), [('"a" "b"', [f'"{1 + k + k * k // 5}"' for k in K]), ("Lo 30  Hi 30", MONTHS.strftime("%Y%m"))]
)
def test_names_parted_by_spaces(top, labels):
    rows = [f"{label} {a} {b}" for label, (a, b) in zip(labels, R, strict=True)]
    assert read("\n".join([top, *rows])).values.tolist() == R.tolist()


@pytest.mark.parametrize(
    "X",
    [
        np.eye(20),
        np.arange(60.0).reshape(20, 3),
        np.vander(np.linspace(0, 1, 20), 4),
        np.tril(np.ones((12, 12))),
        np.column_stack([np.linspace(0, 1, 10), RNG.normal(size=(10, 9))]),
        np.array([[1.0, 0], [0, 1], [1, 1]]),
        -999 * np.eye(10)[:2],
    ],
)
def test_a_matrix_stays_whole(X):
    frame = pd.DataFrame(X).add_prefix("c")
    assert np.array_equal(read(frame.to_csv(index=False, header=False)), X)
    with warnings.catch_warnings(action="ignore"):  # under a name, an evenly spaced column is in doubt
        assert np.array_equal(read(frame.to_csv(index=False)), X)


def test_a_library_of_returns(tmp_path):
    returns = R.copy()
    returns[:4, 1], returns[7, 0] = -99.99, -999
    rows = "".join(f"{month:%Y%m},{a:8.2f},{b:8.2f}\r\n" for month, (a, b) in zip(MONTHS, returns, strict=True))
    text = (
        "Made from the 202401 database.\r\nGaps are -99.99 or -999, as before.\r\n\r\n  Returns -- Monthly\r\n"
        f",Farms,Drinks\r\n{rows}\r\n  Returns -- Annual\r\n,Farms,Drinks\r\n"
        "  2020, 1.50, 2.25\r\n  2021, -3.00, 4.00\r\n\r\nCopyright 2024 The Library\r\n"
    )
    with zipfile.ZipFile(path := tmp_path / "library.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("library.CSV", text)
    for options, message in [
        ({}, "second table starts at row 37; pass table=1"),
        ({"table": 1}, r"row 6, column 3 \('Drinks'\) holds -99.99.*missing=\"drop\""),
        ({"table": 3}, "no table 3: the file holds 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            bt.read_table(path, **options)
    assert bt.read_table(path, table=1, missing="drop").values.tolist() == R[(K > 3) & (K != 7)].tolist()
    assert bt.read_table(path, table=1, na_values=[]).values.tolist() == returns.tolist()
    assert bt.read_table(path, table=2).values.tolist() == [[1.5, 2.25], [-3, 4]]
    assert read(text.replace(",", " "), table=2).values.tolist() == [[1.5, 2.25], [-3, 4]]


@pytest.mark.parametrize(("gap", "marks"), [(".", None), ("", None), ("NA", None), ("k.A.", ["k.A."]), ("-1", [-1])])
@pytest.mark.slow
def test_rows_with_gaps(gap, marks):
    rows = [f"{DAYS[k % N].date()},{k / 7 % 1},{gap if k % 10 == 0 else k % 3}\n" for k in range(6000)]
    text = "DATE,a,b\n" + "".join(rows)
    with pytest.raises(ValueError, match=r'row 2, column 3.*missing="drop"'):
        read(text, na_values=marks)
    table = read(text, missing="drop", na_values=marks)
    assert table.values.tolist() == [[k / 7 % 1, k % 3] for k in range(6000) if k % 10]
    assert len(read(text, columns=["a"], na_values=marks).values) == 6000


@pytest.mark.parametrize(
    "end",
    [
        "Summe,1,2",
        "合計,1,2\n平均,3,n/a",
        ",1,2",
        f"Total 2020,{R[:, 0].sum():.2f},{R[:, 1].sum():.2f}",
        "\nSource: the exchange, 2024",
        "Source: the exchange,,",
        "Rows,30",
    ],
)
def test_totals_and_footers(end):
    is_full = re.match(r".*,[-0-9.]+,[-0-9.]+", end)
    with pytest.warns(RuntimeWarning, match="footer=0") if is_full else contextlib.nullcontext():
        assert read(DATED + end).values.tolist() == R.tolist()


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_totals_among_names_are_found_by_their_values(how):
    frame = pd.DataFrame(R, [chr(65 + k % 26) * (1 + k // 26) for k in K], ["a", "b"])
    frame.loc["Yhteensä"] = frame.agg(how).round(4)
    with pytest.warns(RuntimeWarning, match=f"left out row 32 .* the {how} .*footer=0"):
        assert read(frame.to_csv()).values.tolist() == R.tolist()
    assert len(read(frame.to_csv(), footer=0).values) == N + 1
    with pytest.warns(UserWarning, match=f"row 32 holds the {how}.*footer=1"):
        read(frame.to_csv(index=False))
    assert read(frame.to_csv(index=False), footer=1).values.tolist() == R.tolist()


@pytest.mark.parametrize("tickers", [["AA", "BB"], [7203, 6758]])
def test_a_header_of_three_rows(tickers):
    names = pd.MultiIndex.from_product([["Close", "Open"], tickers], names=["Price", "Ticker"])
    text = pd.DataFrame(np.hstack([R, 2 * R]), DAYS.rename("Date"), names).to_csv()
    table = read(text, columns=["Close"])
    assert (table.values.tolist(), table.left_out) == (R.tolist(), ("Date",))
    assert table.columns == tuple(f"Close {ticker}" for ticker in tickers)


@pytest.mark.parametrize("top", ["Fecha,0.5,10", "Model,DS1054\nSample rate,1000\nChannels,2\n\nday,a,b"])
def test_numbers_above_the_table(top):
    with pytest.warns(RuntimeWarning, match="header=False") if "0.5" in top else contextlib.nullcontext():
        assert read(DATED.replace("day,a,b", top)).values.tolist() == R.tolist()


def test_a_counter_with_a_gap_is_no_variable():
    with pytest.warns(UserWarning, match="row 7 has ''"):
        assert read(beside(0, np.where(K == 5, np.nan, K)), missing="drop").values.tolist() == R.tolist()


def test_percentages_are_hundredths():
    table = read("when;a;b\nJan;1,1 %;2\nFeb;-0,07 %;3,5")
    assert table.values.tolist() == [[0.011, 2], [-0.0007, 3.5]]
    assert "read percentages as hundredths in column 2 ('a')" in table.notes


def test_labels_that_start_like_comments():
    text = "who,a\n#1,0.5\nAl,1.5\nBo,0.25\n"
    with pytest.warns(UserWarning, match="row 2.*comments=False"):
        read(text)
    assert [len(read(text, comments=comments).values) for comments in (True, False)] == [2, 3]


def test_packed_files_workbooks_and_open_files(tmp_path):
    packed = gzip.compress(DATED.encode())
    assert bt.read_table(file := io.BytesIO(packed)).values.tolist() == R.tolist()
    assert not file.closed
    with pytest.raises(ValueError, match="cut short"):
        bt.read_table(io.BytesIO(packed[:-20]))
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name, values in {"one": R, "two": 2 * R}.items():
            pd.DataFrame(values, DAYS, ["a", "b"]).to_excel(book, sheet_name=name)
    assert bt.read_table(tmp_path / "t.xlsx", table=2).values.tolist() == (2 * R).tolist()


@pytest.mark.parametrize("delimiter", ", ")
def test_very_long_lines(delimiter):
    values = np.random.default_rng(1).normal(size=(3, 9000))
    rows = [[name, *map(repr, row), "end"] for name, row in zip("xyz", values.tolist(), strict=True)]
    assert np.array_equal(read("\n".join(map(delimiter.join, rows))), values)
    rows[1][8000] = "oops"
    with pytest.raises(ValueError, match="row 2, column 8001 holds 'oops'"):
        read("\n".join(map(delimiter.join, rows)))


@given(st.integers(0, 99), st.integers(1, 40), st.integers(1, 5), st.sampled_from([",.", ";,", "\t.", " .", "|,"]))
def test_round_trip(seed, rows, columns, style):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, columns)) * 10.0 ** rng.integers(-30, 30, columns)
    frame = pd.DataFrame(values, pd.date_range("2020", periods=rows, name="when")).add_prefix("x")
    assert np.array_equal(read(frame.to_csv(sep=style[0], decimal=style[1])), values)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 30), st.text('019.,;"#%-ejx \t\n', max_size=4))))
def test_a_mangled_table_is_read_or_refused_by_name(edits):
    text = DATED[:200]
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    try:
        outcome = np.isfinite(read(text).values).all()
    except ValueError as error:
        outcome = str(error).startswith("the file: ") and "; " in str(error)
    assert outcome


def test_moment_of_a_path_warns_of_what_matters(tmp_path):
    (path := tmp_path / "s.csv").write_text(DATED)
    assert_close(bt.moment(path, 2), np.cov(R.T, ddof=0))
    path.write_text(beside(0, K / 10))
    with pytest.warns(UserWarning, match="left out column 1 .* evenly spaced") as caught:
        assert_close(bt.cumulant(str(path), 2), np.cov(R.T, ddof=0))
    assert caught[0].filename == __file__


def test_the_command_says_what_it_used(tmp_path):
    (path := tmp_path / "s.csv").write_text(beside(1, K + 1) + "1.5,31,NA\n")
    done = CliRunner().invoke(moment, [str(path), *["-m", "2", "--weights", "列0", "--missing", "drop"]])
    assert "30 samples of 2 columns: a, b; weighted by column 列0" in done.stderr
    assert np.allclose(np.loadtxt(done.stdout.splitlines()), np.cov(R.T, aweights=K + 1, ddof=0)[np.triu_indices(2)])


def under(labels, values=R):
    """Rows with these labels and the first of these values."""
    return "".join(f"{label},{a},{b}\n" for label, (a, b) in zip(labels, values, strict=False))


COMPACT = MONTHS.strftime("%Y%m")


@pytest.mark.parametrize("options", [{}, {"columns": ["a", "b"]}, {"labels": [1]}, {"table": 1, "missing": "drop"}])
@pytest.mark.parametrize(
    ("first", "between", "second"),
    [
        (COMPACT, ",,\n,,\n", COMPACT),
        (COMPACT, "", COMPACT),
        (COMPACT, "\n", [2019, 2020]),
        (DAYS.strftime("%d %b %Y"), "\n", DAYS[9:].strftime("%d %b %Y")),
        (["Oslo", "Lima", "Rome"], "# in winter\n", ["Oslo", "Lima", "Rome"]),
    ],
)
def test_labels_that_start_again(first, between, second, options):
    text = "date,a,b\n" + under(first) + between + under(second, R[::-1])
    row = 2 + len(first) + between.count("\n")
    with pytest.warns(UserWarning, match=f"start again at row {row},.* footer={len(second)} "):
        read(text, **options)
    assert read(text, **options, footer=len(second)).values.tolist() == R[: len(first)].tolist()
    assert len(read(text, **options, footer=0).values) == len(first) + len(second)


def test_blank_rows_in_a_table_with_no_labels():
    lines = beside(0).splitlines(keepends=True)
    with pytest.warns(UserWarning, match="2 blank rows stand before row 14,.* footer=20 "):
        read("".join([*lines[:11], ",\n\n", *lines[11:]]))
    for harmless in "\n", "# one\n# two\n":
        assert read("".join([*lines[:11], harmless, *lines[11:]])).values.tolist() == R.tolist()
    assert read("\n\n".join(lines)).values.tolist() == R.tolist()


def test_labels_that_go_on_after_blank_rows_and_panels_are_one_table():
    for labels in COMPACT, DAYS.strftime("%m/%d/%Y"), K[::-1]:
        assert len(read("date,a,b\n" + under(labels[:16]) + "\n\n" + under(labels[16:], R[16:])).values) == N
    firms = [under(f"{firm},{month}" for month in COMPACT) for firm in ("Acme", "Bolt")]
    assert len(read("firm,month,a,b\n" + "\n".join(firms)).values) == 2 * N


@pytest.mark.parametrize("column", [COMPACT, 1990 + K, K, DAYS.as_unit("s").astype(int)])
@pytest.mark.parametrize("options", [{"labels": ["b"]}, {"columns": [1, 2]}])
def test_options_do_not_turn_a_calendar_into_data_in_silence(column, options):
    with pytest.warns(UserWarning, match=f"column 1 .* read as data.* {next(iter(options))}="):
        read(beside(0, column), **options)
    assert read(beside(0, column), labels=[1, "b"]).values.tolist() == R[:, :1].tolist()
    assert read(beside(0, column), columns=["列0", "a"]).values.shape == (N, 2)


@pytest.mark.parametrize("options", [{}, {"labels": ["day"]}, {"columns": ["b"]}, {"na_values": ["?"], "footer": 0}])
@pytest.mark.parametrize(("scale", "value"), [(0.01, -99), (0.01, -66), (0.01, 4.2), (1, -99), (1e-9, 1e-3)])
def test_a_lone_far_value(scale, value, options):
    values = scale * R
    values[7, 1] = value
    text = "day,a,b\n" + under(DAYS.date, values)
    with pytest.warns(UserWarning, match=rf"row 9, column 3 \('b'\) holds {value}, far.*na_values=\[.*{value}\]"):
        read(text, **options)
    assert read(text, na_values=[value], missing="drop").values.tolist() == values[K != 7].tolist()
    assert read(text, na_values=[]).values.tolist() == values.tolist()


def test_far_values_do_not_hide_each_other_and_keep_their_rows():
    values = R / 100
    values[[2, 10, 20], 0] = np.nan, -88, 77
    with pytest.warns(UserWarning, match="far from") as caught:
        read("day,a,b\n" + under(DAYS.date, values), missing="drop")
    assert [str(one.message).split(", far")[0] for one in caught] == [
        "the file: row 12, column 2 ('a') holds -88",
        "the file: row 22, column 2 ('a') holds 77",
    ]


def test_a_far_first_row_may_be_a_header():
    with pytest.warns(UserWarning, match="row 1, .*header=True"):
        read("1400.5,1410.5\n" + beside(0, header=False))


def test_heavy_tails_mixed_units_and_sparse_columns_raise_no_alarm():
    rng = np.random.default_rng(2)
    returns = rng.standard_t(3, (500, 20)) * 10.0 ** rng.integers(-9, 9, 20)
    claims = np.where(rng.random(500) < 0.01, rng.lognormal(5, 3, 500), 0)
    wages = np.where(rng.random(500) < 0.2, 0, rng.normal(1000, 5, 500))
    values = np.column_stack([returns, claims, wages, rng.lognormal(15, 1, 500)])
    assert np.array_equal(read(pd.DataFrame(values).add_prefix("x").to_csv(index=False)), values)
    nearly_diagonal = np.eye(12) + 1e-16 * rng.normal(size=(12, 12))
    assert np.array_equal(read(pd.DataFrame(nearly_diagonal).to_csv(index=False, header=False)), nearly_diagonal)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (beside(1, 1990 + K), r"column 2 .* as a calendar.*labels=\[\]"),
        (beside(2, K * K % 17).replace("列0", "period"), r"column 3 \('period'\).* name alone.*labels=\[\]"),
        (beside(2, [f"{k * k} kg" for k in K]), "column 3 .* '0 kg'.*labels="),
        (DATED + "Summe,1,2", "row 32 .*footer=0"),
        (beside(2, R[:, 0] ** 2) + "none given,none given,3", "row 32 as a footer.*na_values="),
        (DATED.replace("day,a,b", "Fecha,0.5,10"), "row 1 as the header.*header=False"),
    ],
    ids=["years", "name", "units", "total", "footer", "header"],
)
def test_moment_warns_of_numbers_that_were_left_out(tmp_path, text, message):
    (path := tmp_path / "s.csv").write_text(text, encoding="utf-8")
    with pytest.warns(UserWarning, match=f"{message}.* options of read_table"):
        bt.moment(path, 2)


@pytest.mark.parametrize("cells", ["1.5,k.A.", "k.A.,k.A."])
def test_an_unknown_word_for_a_gap_is_named(cells):
    text = DATED + f"2020-01-21,{cells}\n2020-01-22,0.5,1\n"
    with pytest.raises(ValueError, match=r"row 32.*na_values=\['k.A.'\]"):
        read(text, missing="drop")
    assert len(read(text, missing="drop", na_values=["k.A."]).values) == N + 1
    assert len(read(text.replace("k.A.", "#N/A N/A"), missing="drop").values) == N + 1


@pytest.mark.parametrize(
    ("cell", "cause"), [('"65,008"', "thousands separators"), ("(0.5)", "minus sign"), ("0.5-", "minus sign")]
)
def test_a_message_names_the_cause(cell, cause):
    with pytest.raises(ValueError, match=f"row 32, column 3 .*{cause}"):
        read(DATED + f"2020-01-21,1.5,{cell}\n")


@pytest.mark.parametrize("dashes", [",-,-", "---,---,---"])
def test_dashes_under_the_header_are_no_gaps(dashes):
    table = read(DATED.replace("day,a,b", f"day,a,b\n{dashes}"))
    assert (table.values.tolist(), table.columns) == (R.tolist(), ("a", "b"))


def test_an_empty_column_is_not_blamed_on_one_cell():
    with pytest.raises(ValueError, match=r"column 2 .* so are the cells below.*columns="):
        read(beside(1, [""] * N))


def test_a_message_names_only_options_that_the_call_has(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.eye(2))
    np.savez("two.npz", a=R, b=R)
    (tmp_path / "x.csv").write_text("1.5,2\n3,\n4,5\n")
    for line, has_missing in ("sttsm a.npy x.csv -o c.npy", False), ("moment x.csv -m 2", True):
        assert run(line.split()) == 1
        printed = capsys.readouterr().err
        assert "row 2, column 2 is empty" in printed
        assert ("--missing" in printed) == has_missing
    with pytest.raises(ValueError, match="several arrays; read one"):
        bt.moment("two.npz", 2)


def test_a_negative_weight_is_named_by_its_cell(tmp_path):
    (path := tmp_path / "s.csv").write_text("w,a\n1,0.5\n-2,1.5\n4,0.25\n")
    with pytest.raises(ValueError, match=r"row 3, column 1 \('w'\) holds -2; weights must not be negative$"):
        bt.moment(path, 2, weights="w")


def test_several_tables_are_listed_by_their_titles():
    text = f"Made in 2024 by us\n\nDaily\n{DATED}\nTwice daily\n{DATED}\n{DATED}\nAll rights reserved\n"
    listed = "1: 'Daily' from row 5; 2: 'Twice daily' from row 38; 3: 'day, a, b' from row 70"
    for options in {}, {"table": 4}:
        with pytest.raises(ValueError, match=listed):
            read(text, **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_each_sheet_counts_its_own_rows():
    rows = [["a", "b"], *R.tolist()]
    book = workbook(about=[["Prices from the exchange"]], good=rows, bad=[*rows[:4], [1.5, None], *rows[4:]])
    with pytest.raises(ValueError, match=r"1: .* sheet 'good'; 2: .* sheet 'bad'"):
        bt.read_table(io.BytesIO(book))
    with pytest.raises(ValueError, match=r"row 5 of sheet 'bad', column 2 \('b'\) is empty"):
        bt.read_table(io.BytesIO(book), table=2)
    assert bt.read_table(io.BytesIO(book), table=1).values.tolist() == R.tolist()


def with_saved_values(book, value):
    """openpyxl saves a formula with an empty value."""
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%b</v>" % value, old.read(name)))
    return io.BytesIO(file.getvalue())


def test_formulas_that_were_never_calculated():
    book = workbook(one=[["a", "b", "c"], *([a, b, f"=A{k}*B{k}"] for k, (a, b) in enumerate(R.tolist(), 2))])
    for file in io.BytesIO(book), with_saved_values(book, b"0"):
        with pytest.raises(ValueError, match=r"row 2, column 3 \('c'\) holds the formula '=A2\*B2'"):
            bt.read_table(file, missing="drop")
    assert bt.read_table(io.BytesIO(book), columns=["a", "b"]).values.tolist() == R.tolist()
    assert bt.read_table(with_saved_values(book, b"2.5")).values[:, 2].tolist() == [2.5] * N
