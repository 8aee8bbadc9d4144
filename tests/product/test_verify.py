"""sttsm(..., verify=True) passes what is right and stops what is not."""

import dask
import numpy as np
import pytest
from helpers import METHODS, normal, same_bits, sorted_twin, times
from hypothesis import given
from hypothesis import strategies as st

import blocktensor as bt
from blocktensor._product.kernels import verification
from blocktensor._product.verified import Probed
from blocktensor._storage.blocks import ranks_of


def damage(monkeypatch, rank, change):
    """Change the stored block of this rank once it is made, as faulty memory would."""
    finish = Probed.finish

    def faulty(sink, blocks):
        if rank in ranks_of(blocks.spans):
            change(next(blocks.views(blocks.layout.indices(rank, rank + 1))))
        return finish(sink, blocks)

    monkeypatch.setattr(Probed, "finish", faulty)


def zero(block):
    block[...] = 0


def hard_case(kind, order, n, dtype):
    rng, X = np.random.default_rng(0), normal((n + 2, n))
    w = rng.standard_normal(n)
    units, signs = 10 ** rng.uniform(-12 / order, 12 / order, n), (-1.0) ** np.arange(n)
    A = bt.random(order, n, seed=0, dtype=dtype)

    def made(f):
        return bt.from_function(f, order, n, dtype=dtype)

    match kind:
        case "constant":  # rounding errors all have one sign
            return made(lambda *i: 0 * i[0] + 0.1), 0 * X + 0.3
        case "mixed units":
            return A * made(lambda *i: np.prod([units[k] for k in i], axis=0)), X / units * rng.choice(
                units, (n + 2, 1)
            )
        case "large temporaries":  # and yet C is zero
            return made(lambda *i: 0.1 * sum(signs[k] for k in i)), abs(X) - np.outer(abs(X) @ signs, signs) / n
        case "null space":
            return made(lambda *i: np.prod([w[k] for k in i], axis=0)), X - np.outer(X @ w, w) / (w @ w)
        case "subnormal":
            return A * float(100 * np.finfo(dtype).smallest_subnormal), 100 * X
        case "huge":
            return A * float(np.finfo(dtype).max ** 0.75), X
        case "zeros":
            X[1], X[:, 2] = 0, 0
    return A, X


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(
    "kind", ["constant", "mixed units", "large temporaries", "null space", "subnormal", "huge", "zeros"]
)
def test_no_false_alarm(monkeypatch, kind, dtype):
    errors, seen = verification.errors, []
    monkeypatch.setattr(verification, "errors", lambda *arguments: seen.append(errors(*arguments)) or seen[-1])
    for (order, n), method in zip([(2, 200), (3, 20), (4, 10), (6, 4)], (*METHODS, "auto"), strict=True):
        A, X = hard_case(kind, order, n, dtype)
        bt.sttsm(A, X.astype(dtype), method=method, verify=True, scheduler="sync")
    assert len(seen) >= 4
    assert all(difference <= allowed / 4 for difference, allowed in seen)


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_the_result_is_unchanged(scheduler, method):
    A, X = bt.random(3, 20, 6, seed=0), normal((17, 20))
    expected = bt.sttsm(A, X, method=method, scheduler="sync")
    assert same_bits(bt.sttsm(A, X, method=method, verify=True, scheduler=scheduler), expected)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_each_damaged_block_is_caught(monkeypatch, method, dtype):
    A, X = bt.random(3, 12, 4, seed=0, dtype=dtype), normal((12, 12), dtype)
    X *= np.logspace(-3, 3, 12)[:, None]  # so that some blocks of C are tiny beside others
    for rank in range(0, A.n_blocks, 3):
        with monkeypatch.context() as patch:
            damage(patch, rank, zero)
            with pytest.raises(ValueError, match="failed verification"):
                bt.sttsm(A, X, method=method, verify=True, scheduler="sync")


@pytest.mark.parametrize("factor", [1 + 1e-7, -1, 1e300, np.nan])
def test_one_wrong_entry_is_caught_with_mode_groups(monkeypatch, factor):
    groups = ((0, 2), (1, 3))
    A = bt.from_dense(sorted_twin(normal((7, 5, 7, 5)), groups), 3, symmetry=groups)
    matrices = [normal((6, 7)), normal((8, 5), "complex128")]
    bt.sttsm(A, matrices, 3, verify=True)
    damage(monkeypatch, 4, lambda block: block.flat.__setitem__(1, block.flat[1] * factor))
    with pytest.raises(ValueError, match="failed verification"):
        bt.sttsm(A, matrices, 3, verify=True)


def test_a_lazy_result_is_checked_however_it_is_used(monkeypatch, tmp_path):
    A, X = bt.random(3, 12, 4, seed=0, lazy=True), normal((12, 12))
    C = bt.sttsm(A, X, verify=True, method="packed")
    assert C.name != bt.sttsm(A, X, method="packed").name
    C.save(tmp_path / "c.zarr")
    good = C.compute()
    damage(monkeypatch, 9, zero)
    uses = (C.compute, C.persist, C[0, 0, 0].compute, (2 * C).compute, lambda: dask.compute(C))
    for use in (*uses, lambda: C.save(tmp_path / "c.zarr", overwrite=True)):
        with pytest.raises(ValueError, match="failed verification"):
            use()
    assert same_bits(bt.load(tmp_path / "c.zarr"), good)


def scale_the_result(monkeypatch, factor):
    finish = Probed.finish

    def faulty(sink, blocks):
        for entries in blocks.runs(blocks.spans):
            entries *= factor
        return finish(sink, blocks)

    monkeypatch.setattr(Probed, "finish", faulty)


@given(
    order=st.integers(1, 5),
    n=st.integers(2, 6),
    p=st.integers(1, 6),
    dtype=st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    columns=st.sampled_from(["undo the units", "plain", "have units of their own"]),
    tiny_row=st.sampled_from([0, 0.2, 0.5, 0.9]),
    seed=st.integers(0, 10**6),
)
def test_badly_scaled_inputs_pass_when_right_and_fail_when_off(order, n, p, dtype, columns, tiny_row, seed):
    rng, decades = np.random.default_rng(seed), float(np.log10(np.finfo(dtype).max))

    def units(count):
        return 10 ** (rng.uniform(-0.25, 0.25, count) * decades / order)

    of_a = units(n)
    dense = sorted_twin(times(normal((n,) * order, dtype, seed), np.diag(of_a))).astype(dtype)
    of_columns = {"undo the units": 1 / of_a, "plain": 1, "have units of their own": units(n)}[columns]
    X = normal((p + 1, n), dtype, seed + 1) * units(p + 1)[:, None] * of_columns
    X[rng.integers(p + 1)] *= 10 ** (-tiny_row * decades)
    A, X = bt.from_dense(dense, 4), X.astype(dtype)
    bt.sttsm(A, X, verify=True, scheduler="sync")
    with pytest.MonkeyPatch.context() as patch:
        scale_the_result(patch, 1.01)
        with pytest.raises(ValueError, match="failed verification"):
            bt.sttsm(A, X, verify=True, scheduler="sync")


def test_a_small_row_is_checked_beside_one_that_underflows(monkeypatch):
    A, X = bt.random(3, 6, 1, seed=0, dtype="float32"), normal((6, 6), "float32")
    X[0] *= 1e-4
    X[5] *= 1e-30
    damage(monkeypatch, 0, zero)  # C[0, 0, 0], which is 1e-12 of the others
    with pytest.raises(ValueError, match="failed verification"):
        bt.sttsm(A, X, verify=True, scheduler="sync")
