"""Tensors remember their variables' names, and the same names in another order get a warning that can be followed."""

import pickle
import re
import warnings

import dask
import dask.bag
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import assert_close, normal

import blocktensor as bt

NAMES, OTHER = ("bond", "gold", "stock"), ["stock", "bond", "gold"]
FRAME = pd.DataFrame(normal((40, 3)) * [1, 2, 5], columns=list(NAMES))
MATRIX = pd.DataFrame(normal((2, 3)), columns=list(NAMES))
VECTOR = MATRIX.iloc[0]
pytestmark = pytest.mark.filterwarnings("error:.*labels")


def as_xarray(frame):
    return xr.DataArray(frame.to_numpy(), {"asset": list(frame.columns)}, ("day", "asset"))


SAMPLES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": lambda frame: pa.table(frame.to_dict("list")),
    "xarray": as_xarray,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_moment_has_the_names_of_its_columns(kind, lazy):
    M = bt.moment(SAMPLES[kind](FRAME), 3, lazy=lazy)
    assert M.labels == NAMES
    assert_close(M.to_dense(), bt.moment(FRAME.to_numpy(), 3).to_dense())
    weighted = bt.cumulant(SAMPLES[kind](FRAME.assign(w=2.0)[["bond", "w", "gold", "stock"]]), 3, weights="w")
    assert weighted.labels == NAMES
    assert_close(weighted.to_dense(), M.to_dense())


def test_a_file_gives_its_header_and_an_array_no_labels(tmp_path):
    FRAME.assign(w=1).to_csv(tmp_path / "a.csv", index=False)
    assert bt.moment(tmp_path / "a.csv", 2, weights="w").labels == NAMES
    assert bt.moment(bt.read_table(tmp_path / "a.csv", columns=OTHER), 2).labels == tuple(OTHER)
    assert bt.moment(FRAME.to_numpy(), 2).labels is None


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_follow_arithmetic_and_take(lazy):
    M, plain = bt.moment(FRAME, 4, lazy=lazy), bt.random(4, 3, seed=0)
    S = bt.moment(FRAME, 2, lazy=lazy)
    kept = [2 * M - plain, plain + M, -M / 3, abs(M), M.copy(), M.reblock(2), M.astype("float32"), M.map(np.tanh)]
    kept += [M.lazy().compute(), M.lazy().persist(), *dask.compute(M.lazy()), *dask.persist(M.lazy()), M.trace()]
    kept += [M - 3 * bt.outer(S, S), bt.ttsv(M, VECTOR, keep=1), bt.contract(M, S), pickle.loads(pickle.dumps(M))]
    assert [own.labels for own in kept] == [NAMES] * len(kept)
    assert M.take([2, 0]).labels == ("stock", "bond")
    assert M.take(slice(1, None)).labels == M.take(np.array([False, True, True])).labels == NAMES[1:]
    assert bt.sttsm(M, np.eye(3)[::-1]).labels is None
    assert (M + bt.moment(FRAME.add_prefix("other "), 4)).labels is None


COVARIANCE = FRAME.cov()
MEETINGS = {
    "ttsv": (lambda A, x: bt.ttsv(A, x), "x", VECTOR[OTHER]),
    "ttsv, xarray": (lambda A, x: bt.ttsv(A, x, keep=1), "x", as_xarray(MATRIX[OTHER])[0]),
    **{f"sttsm, {kind}": (bt.sttsm, "X", make(MATRIX[OTHER])) for kind, make in SAMPLES.items()},
    "sttsm, dict": (lambda A, X: bt.sttsm(A, {(0, 1): X}), None, MATRIX[OTHER]),
    "ttm": (lambda A, X: bt.ttm(A, X, 1), "X", MATRIX[OTHER]),
    "second ttm": (lambda A, X: bt.ttm(bt.ttm(A, MATRIX, 0), X, 1), "X", MATRIX[OTHER]),
    "sttsm_but_one": (bt.sttsm_but_one, "X", MATRIX[OTHER]),
    "evaluate": (bt.evaluate, "points", MATRIX[OTHER]),
    "eigenpairs": (lambda A, starts: bt.eigenpairs(A, starts=starts)[0], "starts", MATRIX[OTHER].T),
    "contract": (bt.contract, "B", VECTOR[OTHER]),
    "tensordot": (lambda A, B: bt.tensordot(A, B, 1), "B", MATRIX[OTHER].T),
    "outer": (bt.outer, "B", VECTOR[OTHER]),
    "sum": (lambda A, B: A + B, "B", bt.moment(FRAME[OTHER], 2)),
    "product": (lambda A, B: A * B, "B", bt.moment(FRAME[OTHER], 2, lazy=True)),
    "inner": (lambda A, B: A.inner(B), "B", bt.moment(FRAME[OTHER], 2)),
    "inner, pandas": (lambda A, B: A.inner(B), None, COVARIANCE.loc[OTHER, OTHER]),
    "equal": (lambda A, B: A == B, "B", bt.moment(FRAME[OTHER], 2)),
    "allclose": (np.allclose, "B", bt.moment(FRAME[OTHER], 2)),
    "matmul": (lambda A, B: A @ B, "B", VECTOR[OTHER]),
}


@pytest.mark.parametrize("meeting", MEETINGS)
def test_another_order_gets_one_warning_whose_advice_works(meeting):
    call, name, value = MEETINGS[meeting]
    A = bt.moment(FRAME, 2)
    with pytest.warns(UserWarning, match="another order") as caught:
        call(A, value)
    assert len(caught) == 1 and caught[0].filename == __file__
    if name:
        call(A, eval(str(caught[0].message).split("pass ")[1], {"A": A, name: value}))


def test_values_are_still_taken_by_position():
    M = bt.moment(FRAME, 4)
    with pytest.warns(UserWarning, match="its 'stock' meets 'bond'"):
        assert bt.ttsv(M, VECTOR[OTHER]) == bt.ttsv(M, VECTOR[OTHER].to_numpy())
    assert bt.ttsv(M, VECTOR.set_axis(["a", "b", "c"])) == bt.ttsv(M, VECTOR)


def test_a_labelled_matrix_and_labelled_factors_are_labelled_tensors():
    assert bt.from_dense(COVARIANCE).labels == NAMES
    with pytest.warns(UserWarning, match="another order"):
        bt.ttsv(COVARIANCE, VECTOR[OTHER])
    with pytest.warns(UserWarning, match="another order"):
        bt.from_dense(COVARIANCE[OTHER], symmetrize=True)
    with pytest.warns(UserWarning, match="vectors.columns"):
        assert bt.from_factors(pd.Series([1, 2], [1, 0]), MATRIX.T, 3).labels == NAMES


def test_weights_in_another_order():
    weights = pd.Series(np.arange(40.0))[::-1]
    with pytest.raises(ValueError, match="another order"):
        bt.moment(FRAME, 2, weights=weights)
    by_day = xr.DataArray(weights.to_numpy(), {"day": weights.index}, "day")
    cases = [
        (FRAME, by_day),
        (as_xarray(FRAME).assign_coords(day=range(40)), weights),
        (SAMPLES["dask"](FRAME), weights),
    ]
    for samples, own in cases:
        with pytest.warns(UserWarning, match="weights has the same labels"):
            bt.moment(samples, 2, weights=own)


def test_a_dask_frame_with_any_kind_of_numbers():
    mixed = FRAME.assign(count=np.arange(40), flag=np.arange(40) > 9, nullable=pd.array(range(40), "Int64"))
    frame = dd.from_pandas(mixed, npartitions=4)
    assert_close(bt.moment(frame, 2).to_dense(), bt.moment(mixed, 2).to_dense())
    by_column = bt.moment(frame["gold"], 2, weights=frame["count"])
    assert_close(by_column.to_dense(), bt.moment(mixed["gold"], 2, weights=mixed["count"]).to_dense())
    with pytest.raises(ValueError, match="column 'name' of samples"):
        bt.moment(frame.assign(name="a"), 2)


class NeedsGradients:
    requires_grad = True


ODD = {
    "dict": FRAME.to_dict("list"),
    "set": {1.0, 2.0},
    "generator": (row for row in FRAME.to_numpy()),
    "lazy polars": SAMPLES["polars"](FRAME).lazy(),
    "polars column": pl.Series([1.0, 2.0, 3.0]),
    "arrow column": pa.chunked_array([[1.0, 2.0], [3.0]]),
    "arrow with text": pa.table({"a": [1.0, 2.0], "b": ["x", "y"]}),
    "dataset": xr.Dataset({"a": ("day", [1.0, 2.0])}),
    "xarray variable": xr.Variable("day", [1.0, 2.0, 3.0]),
    "bag": dask.bag.from_sequence([1.0, 2.0, 3.0], npartitions=1),
    "delayed": dask.delayed(np.ones)(3),
    "dask column": dd.from_pandas(VECTOR, npartitions=1),
    "dask scalar": dd.from_pandas(VECTOR, npartitions=1).sum(),
    "dask index": dd.from_pandas(FRAME, npartitions=1).index,
    "index": pd.Index([1.0, 2.0, 3.0]),
    "groups": FRAME.groupby(np.arange(40) % 2),
    "records": FRAME.to_records(),
    "object": object(),
    "gradients": NeedsGradients(),
}
USES = {
    "samples": lambda value: bt.moment(value, 2),
    "samples with their weights": lambda value: bt.moment(value, 2, weights="gold"),
    "weights": lambda value: bt.moment(FRAME[:3], 2, weights=value),
    "vector": lambda value: bt.ttsv(bt.moment(FRAME, 2), value),
    "matrix": lambda value: bt.sttsm(bt.moment(FRAME, 2), value),
    "tensor": bt.from_dense,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", ODD)
def test_any_container_works_or_gets_a_value_error(kind, use):
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(action="ignore"):
        try:
            USES[use](ODD[kind])
        except ValueError as error:
            assert re.search("samples|weights|x|X|tensor|array|order", str(error))


def test_an_array_that_needs_gradients_points_to_the_example():
    with pytest.raises(ValueError, match=r"torch_gradient\.py"):
        bt.sttsm(bt.random(2, 3), NeedsGradients())


@pytest.mark.parametrize("lazy", [False, True])
def test_the_matrix_product_works_from_either_side(lazy):
    S, w = bt.moment(FRAME, 2, lazy=lazy), VECTOR.to_numpy()
    for found in w @ S @ w, w @ (S @ w), list(w) @ S @ w, w @ bt.ttsv(S, w, keep=1):
        assert np.isclose(found, np.var(FRAME.to_numpy() @ w))
