"""Whatever holds the numbers, all that it says is kept, or it is refused."""

from collections import deque
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import assert_close, normal, times

import blocktensor as bt
from blocktensor._checks import for_kernel, numbers

A, RAW = bt.random(2, 2, seed=0), np.array([[1.0, -999], [-999, 5]])
MASKED = np.ma.masked_equal(RAW, -999)
WAYS_IN = {
    "A": bt.from_dense,
    "X": lambda given: bt.sttsm(A, given),
    "samples": lambda given: bt.moment(given, 2).to_dense(),
}


class Variable:
    """As in netCDF4."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


def objects(*items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


HIDDEN_MASKS = {
    "dask": da.ma.masked_equal(da.from_array(RAW, chunks=1), -999),
    "rows": list(MASKED),
    "entries": [list(row) for row in MASKED],
    "deque": deque(MASKED),
    "dask rows": [da.ma.masked_equal(da.from_array(row), -999) for row in RAW],
    "__array__": Variable(),
    "objects": objects(1, np.ma.masked, np.ma.masked, 5).reshape(2, 2),
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("holder", HIDDEN_MASKS)
def test_masks_are_refused(holder, way):
    with pytest.raises(ValueError, match="masked"):
        WAYS_IN[way](HIDDEN_MASKS[holder])


def test_xarray():
    xarray = pytest.importorskip("xarray")
    assert np.array_equal(numbers(xarray.DataArray(da.from_array(RAW)), "X"), RAW)
    with pytest.raises(ValueError, match=r"masked|is nan"):  # xarray may itself turn the mask into NaN
        bt.sttsm(A, xarray.DataArray(HIDDEN_MASKS["dask"]))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pd.DataFrame({"a": [True, False], "b": [1j, 2]}), [[1, 1j], [0, 2]]),
        (pd.DataFrame({"a": pd.array([1, 2], "Int64"), "b": np.complex64([1j, 2])}), [[1, 1j], [2, 2]]),
        (pd.DataFrame({"a": objects(np.complex64(1j), 2), "b": [Decimal("0.5"), 3]}), [[1j, 0.5], [2, 3]]),
        (pd.Series([1, 2], dtype="Float32"), [1.0, 2]),
        (objects(np.complex64(1j), Fraction(1, 4)), [1j, 0.25]),
        ([10**30, 1, Decimal("0.1")], [1e30, 1, 0.1]),
        ([2**60, 2**60 + 1024, 2.0**60], [2.0**60, 2.0**60 + 1024, 2.0**60]),
        (pd.DataFrame({"a": pd.array([2**60, 2**60 + 1], "Int64")}), [[2**60], [2**60 + 1]]),
        (np.ma.masked_equal(RAW, 0), RAW),
        (dask.delayed(RAW), RAW),
        (scipy.sparse.coo_array(([1j, 1], ([0, 0], [1, 1])), (1, 2)), [[0, 1 + 1j]]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_everything_is_kept(given, expected):
    np.testing.assert_array_equal(numbers(given, "X"), np.array(expected), strict=True)


REFUSED = {
    "<NA> in row y, column 'b'": pd.DataFrame({"a": [1j, 2], "b": pd.array([1, None], "Int64")}, ["x", "y"]),
    "<NA> in row 1 of X": pd.Series([True, None], dtype="boolean"),
    "None in row 0, column 'a'": pd.DataFrame({"a": objects(None, 1)}),
    "inf in row 1, column 0": pd.DataFrame([[1], [np.inf]]),
    "row 1, column 'a' of X is '2'": pd.DataFrame({"a": objects(1, "2")}),
    "column 'day' of X holds datetime": pd.DataFrame({"day": pd.date_range("2020", periods=2), "a": 1}),
    "holds category": pd.DataFrame({"a": pd.Categorical([1, 2])}),
    r"X\[0, 1\] is missing": [[1, None]],
    r"X\[0\] is beyond the range": [10**400],
    r"X\[1\] is beyond the range": [1, Decimal("1e-400")],
    "type timedelta64": objects(np.timedelta64(1, "s"), 1.5),
    r"X\[1\] is 1180591620717411303425": [2**70, 2**70 + 1],
    r"X\[1, 0\] is 1152921504606846977": [[2**60, 0.5], [2**60 + 1, 1.5]],
    "row 1, column 'a' of X is 1152921504606846977": pd.DataFrame({"a": [2**60, 2**60 + 1], "b": 0.5}),
    "not 'returns.csv'": Path("returns.csv"),
    "unsupported type set": {1, 2},
    "as a dense array in memory, would need": scipy.sparse.coo_array((10**7, 10**7)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_kept_is_refused(message):
    with pytest.raises(ValueError, match=message):
        numbers(REFUSED[message], "X")


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="longdouble is float64 here")
def test_extended_precision_is_refused():
    for given in (np.ones(2, np.longdouble), objects(np.longdouble(1), 2)):
        with pytest.raises(ValueError, match="unsupported type"):
            numbers(given, "X")


def test_a_sparse_matrix_multiplies():
    X = normal((3, 2))
    assert_close(bt.sttsm(A, scipy.sparse.csr_array(X)), times(A.to_dense(), X))


def test_a_memory_map_is_not_copied(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", ">i8", (3, 3))
    assert np.shares_memory(numbers(mapped, "A"), mapped)


def test_kernels_get_aligned_native_arrays():
    unaligned = np.frombuffer(b"\0" + RAW.tobytes(), offset=1).reshape(2, 2)
    for given in (unaligned, RAW.astype(">f8"), RAW.T):
        array = for_kernel(given, given.dtype)
        assert (array.flags.aligned, array.flags.c_contiguous, array.dtype.isnative) == (True, True, True)
        assert np.array_equal(array, RAW)
    assert for_kernel(RAW, RAW.dtype) is RAW
