"""The arithmetic of ``verify=True``: for any vector y, C(y, y, ...) = A(X^T y, X^T y, ...).

The two sides may differ by rounding, which is relative to the largest of A, C and the temporaries between them.
So the check measures all three.

A small row of X gives small entries of C, whose errors the large entries would hide. Scaling that row up brings
them to light. But if they are so small that they underflow, the scaling magnifies the underflow until it
hides every other error. So the comparison is made with up to three scalings of the rows, and each one must pass.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._checks import TooLargeError
from blocktensor._product.problem import Matrices, Problem
from blocktensor._storage import tuples
from blocktensor._storage.batches import batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.symmetry import multiplicity

TEST_VECTORS = 12
"""An error goes unseen only if it is small at every y. An error like v^m is small at about every second one."""
MOST_ARRANGEMENTS = 5040
"""Enough for seven symmetric modes that all get different matrices."""
_DISPLACED_VECTORS = 4
"""So many of the vectors X^T y are also displaced both ways, to measure the temporaries."""
_EXTRA_ROUNDINGS = 64
"""Allowed beyond one for each term of a sum, for short sums and for the growth of error in any method."""
_SIMILAR_ROWS = 16
"""Rows of X whose sizes are within this ratio need only one scaling."""
_LARGEST_WEIGHT = 1e300
"""Of a row. It leaves the weighted vectors finite."""
_UNDERFLOWS_A_TERM = 4
"""A product of complex numbers is four real ones, and each may underflow."""


@dataclass(frozen=True)
class Measurement:
    """The value of some blocks at each vector of a `Probe`, and their weighted Frobenius norm."""

    values: np.ndarray
    norm: float

    @np.errstate(all="ignore")
    def __add__(self, other: Measurement) -> Measurement:
        return Measurement(self.values + other.values, math.hypot(self.norm, other.norm))


@dataclass(frozen=True)
class Probe:
    """How to measure a tensor. Each mode has a matrix with a vector in each column, and a weight for each index.

    A stored block stands for its mirror images only if all modes of a group have the same vectors. If they do not,
    the mean is taken over the `arrangements`, each of which says for every mode whose vectors it gets.
    """

    vectors: list[np.ndarray]
    weights: list[np.ndarray]
    arrangements: Sequence[Sequence[int]] = ()

    @np.errstate(all="ignore")
    def measure(self, blocks: Blocks) -> Measurement:
        layout = blocks.layout
        arrangements = self.arrangements or [range(layout.order)]
        double = np.promote_types(blocks.dtype, float)
        total = Measurement(np.zeros(self.vectors[0].shape[1]), 0.0)
        for batch in batches(blocks):
            entries = batch.read().astype(double, copy=False)
            indices = [index.reshape(len(entries), -1) for index in batch.coordinates()]
            counts = multiplicity(layout, batch.corners // layout.block_size) / len(arrangements)
            for modes in arrangements:
                vectors = [self.vectors[mode][index] for mode, index in zip(modes, indices, strict=True)]
                weights = [self.weights[mode][index] for mode, index in zip(modes, indices, strict=True)]
                total += Measurement(counts @ _contract(entries, vectors), _weighted_norm(entries, weights, counts))
        return total


@dataclass(frozen=True)
class Comparison:
    """The two sides of the equation, for one scaling of the rows of X."""

    of_a: Probe
    of_c: Probe


def measure(probes: Sequence[Probe], blocks: Blocks) -> list[Measurement]:
    return [probe.measure(blocks) for probe in probes]


def total(parts: Sequence[list[Measurement]]) -> list[Measurement]:
    """Add up what `measure` gave for the parts of a tensor."""
    return [sum(of_one_probe[1:], of_one_probe[0]) for of_one_probe in zip(*parts, strict=True)]


# out[box, s] = sum_i entries[box, i_0, i_1, ...] vectors[0][box, i_0, s] vectors[1][box, i_1, s] ...
def _contract(entries: np.ndarray, vectors: Sequence[np.ndarray]) -> np.ndarray:
    boxes, length, count = vectors[0].shape
    partial = vectors[0].swapaxes(1, 2) @ entries.reshape(boxes, length, -1)
    for rows in vectors[1:]:
        partial = rows.swapaxes(1, 2)[:, :, None] @ partial.reshape(boxes, count, rows.shape[1], -1)
    return partial.reshape(boxes, count)


def _outer_in_each_box(weights: Sequence[np.ndarray], boxes: int) -> np.ndarray:
    """out[box, (i, j, ...)] = weights[0][box, i] weights[1][box, j] ..."""
    return functools.reduce(
        lambda out, weight: (out[:, :, None] * weight[:, None]).reshape(boxes, -1), weights, np.ones((boxes, 1))
    )


def _weighted_norm(entries: np.ndarray, weights: Sequence[np.ndarray], counts: np.ndarray) -> float:
    """The norm of entries[box, i, j, ...] weights[0][box, i] weights[1][box, j] ..., with each box `counts` times."""
    boxes, half = len(entries), len(weights) // 2
    # Products of weights and squares of entries could overflow, so each factor is first scaled to at most 1.
    tops = [float(weight.max()) for weight in weights]
    if min(tops) == 0:
        return 0.0
    scaled = [weight / top for weight, top in zip(weights, tops, strict=True)]
    left = _outer_in_each_box(scaled[:half], boxes)
    right = _outer_in_each_box(scaled[half:], boxes)
    sizes = np.abs(entries).reshape(boxes, left.shape[1], right.shape[1])
    sizes *= left[:, :, None]
    sizes *= right[:, None, :]
    largest = float(sizes.max())
    if largest == 0:
        return 0.0
    sizes /= largest
    return math.prod(tops, start=largest * math.sqrt(counts @ np.einsum("bij,bij->b", sizes, sizes)))


def _away_from_zero(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Random numbers near 1 or -1, so that every entry counts.

    Signs alone would miss an exchange of C[i, i, k] and C[j, j, k].
    """
    return rng.choice([-1, 1], (rows, columns)) * rng.uniform(0.75, 1.25, (rows, columns))


def _row_sizes(x: np.ndarray) -> np.ndarray:
    """The largest entry of each row. A row of zeros counts as large, since there is nothing in it to magnify."""
    sizes = np.abs(x).max(axis=1).astype(float)
    is_zero = sizes < np.finfo(float).tiny
    sizes[is_zero] = 1 if is_zero.all() else sizes.max()
    return sizes


def _comparison(problem: Problem, xs: Matrices, most_weight: float) -> Comparison:
    """Each row of X is scaled up to the size of the largest, but by no more than `most_weight`."""
    rng = np.random.default_rng(0)  # so that a result passes or fails alike in every run
    a_vectors, a_weights, c_vectors, c_weights = {}, {}, {}, {}
    for group in problem.target.groups:
        y = _away_from_zero(rng, problem.target.shape[group[0]], TEST_VECTORS)
        z, row_weights, column_weights = y, np.ones(len(y)), np.ones(len(y))
        if group[0] in problem.modes:
            x = xs[problem.modes.index(group[0])]
            sizes = _row_sizes(x)
            row_weights = np.minimum(sizes.max() / sizes, most_weight)
            scaled = x * row_weights[:, None]
            column_weights = np.hypot.reduce(np.abs(scaled), axis=0)
            z = scaled.T @ y
        # A at z + shift has a term from each temporary, and so shows how large they are.
        shift = column_weights[:, None] * _away_from_zero(rng, len(z), _DISPLACED_VECTORS)
        some = z[:, :_DISPLACED_VECTORS]
        for mode in group:
            a_vectors[mode], a_weights[mode] = np.hstack([z, some + shift, some - shift]), column_weights
            c_vectors[mode], c_weights[mode] = y * row_weights[:, None], row_weights

    def by_mode(values: dict[int, np.ndarray]) -> list[np.ndarray]:
        return [values[mode] for mode in range(problem.source.order)]

    of_a = Probe(by_mode(a_vectors), by_mode(a_weights), _arrangements(problem))
    return Comparison(of_a, Probe(by_mode(c_vectors), by_mode(c_weights)))


def _arrangements(problem: Problem) -> list[list[int]]:
    """Within each group of A, the distinct ways to hand out the vectors of the groups of C that it has become."""
    groups = problem.source.groups
    leaders = [tuple(sorted(problem.target.group_of(mode)[0] for mode in group)) for group in groups]
    if (count := math.prod(map(tuples.count_arrangements, leaders))) > MOST_ARRANGEMENTS:
        said = f" would read A {count:,} times, once for each order of the matrices in its groups; the limit is "
        raise TooLargeError(
            advice(option("verify", True), said, f"{MOST_ARRANGEMENTS:,}, so multiply fewer modes at a time")
        )
    modes = [mode for group in groups for mode in group]
    found = []
    for choice in itertools.product(*map(tuples.arrangements, leaders)):
        handed = dict(zip(modes, itertools.chain(*choice), strict=True))
        found.append([handed[mode] for mode in range(len(modes))])
    return found


@np.errstate(all="ignore")
def comparisons(problem: Problem, xs: Matrices) -> list[Comparison]:
    """The comparisons that check a product. An ordinary X needs only one."""
    spread = max(sizes.max() / sizes.min() for sizes in map(_row_sizes, xs))
    # Rows that are smaller by this factor, in every mode, use up half of the dtype's negative exponents.
    safe_spread = float(np.finfo(problem.dtype).tiny) ** (-0.5 / problem.source.order)
    most_weights = [_LARGEST_WEIGHT]  # every row as large as the largest
    if spread > _SIMILAR_ROWS:
        most_weights.append(1.0)  # the rows as they are
    if spread > _SIMILAR_ROWS * safe_spread:
        most_weights.append(safe_spread)  # every row but the tiny ones as large as the largest
    return [_comparison(problem, xs, most_weight) for most_weight in most_weights]


@np.errstate(all="ignore")
def underflow_bound(problem: Problem, comparison: Comparison) -> float:
    """The most that numbers too small for the dtype, in any temporary, can change the value of C at a vector.

    Such an error grows with the row weights in the modes that are contracted already, of which there is at least one,
    and with the column weights in the others. The check's own sums may underflow too, in double precision.
    """
    rows = np.log([weights.sum() for weights in comparison.of_c.weights])
    columns = np.log([weights.sum() for weights in comparison.of_a.weights])
    either = np.maximum(rows, columns)
    in_product = math.log(np.finfo(problem.dtype).smallest_subnormal) + either.sum() + (rows - either).max()
    in_check = math.log(np.finfo(float).smallest_subnormal) + np.sort(np.maximum(either, 0))[1:].sum()
    return _UNDERFLOWS_A_TERM * sum(problem.source.shape) * float(np.exp(in_product) + np.exp(in_check))


@np.errstate(all="ignore")
def errors(problem: Problem, underflow: float, of_a: Measurement, of_c: Measurement) -> tuple[float, float]:
    """The largest difference between the two sides, and the most that rounding explains."""
    layout = problem.target
    # An entry's mirror images share its rounding error, so those errors add up and do not cancel.
    images = math.prod(min(math.factorial(len(g)), layout.shape[g[0]] ** len(g)) for g in layout.groups)
    scale = math.sqrt(images) * (of_a.norm + of_c.norm) + float(np.abs(of_a.values).max())
    roundings = sum(problem.source.shape) + _EXTRA_ROUNDINGS
    difference = float(np.abs(of_a.values[:TEST_VECTORS] - of_c.values).max())
    return difference, roundings * float(np.finfo(problem.dtype).eps) * scale + underflow


def check(
    problem: Problem, underflows: Sequence[float], of_a: Sequence[Measurement], parts_of_c: Sequence[list[Measurement]]
) -> None:
    """Raise a ValueError unless C passes every comparison whose sums over A are finite, and there is at least one."""
    usable = [
        (underflow, a, c)
        for underflow, a, c in zip(underflows, of_a, total(parts_of_c), strict=True)
        if np.isfinite([*a.values, a.norm, underflow]).all()
    ]
    if not usable:
        raise ValueError(advice("the sums of ", option("verify", True), " overflow float64; scale A and X nearer to 1"))
    for underflow, a, c in usable:
        difference, allowed = errors(problem, underflow, a, c)
        if not difference <= allowed < math.inf:
            raise ValueError(
                advice(
                    f"the result failed verification: on random vectors it differs from A by {difference:.2g}, where "
                    f"rounding explains {allowed:.2g}. Run it again, or with ",
                    option("method", "panels"),
                    "; if A is made by a function, that must give the same entries each time",
                )
            )
