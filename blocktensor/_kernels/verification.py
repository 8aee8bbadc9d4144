"""Check a product with random vectors: for any y, C(y, y, ...) = A(X^T y, X^T y, ...).

Rounding is relative to the largest of A, C and the temporaries between them, so the check measures all three.
Each index is weighted by its row or column of X, which makes the measures independent of the units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._methods.problem import Matrices, Problem
from blocktensor._storage.batches import batches
from blocktensor._storage.blocks import Blocks
from blocktensor._storage.symmetry import multiplicity

CHECKS = 4
"""Vectors y. An error would have to be nearly orthogonal to each."""
LEAST_ROUNDINGS = 64
"""Allowed beyond one for each term of a sum, for short sums and for the growth of error in any method."""


@dataclass(frozen=True)
class Reading:
    """Of some blocks: their value at each vector, and their weighted Frobenius norm."""

    values: np.ndarray
    norm: float

    @classmethod
    def total(cls, parts: Sequence[Reading]) -> Reading:
        with np.errstate(all="ignore"):
            return cls(np.sum([part.values for part in parts], axis=0), math.hypot(*(part.norm for part in parts)))


# out[box, s] = sum_i values[box, i_0, i_1, ...] factors[0][box, i_0, s] factors[1][box, i_1, s] ...
def _contract(values: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    boxes, length, vectors = factors[0].shape
    t = factors[0].swapaxes(1, 2) @ values.reshape(boxes, length, -1)
    for factor in factors[1:]:
        t = factor.swapaxes(1, 2)[:, :, None] @ t.reshape(boxes, vectors, factor.shape[1], -1)
    return t.reshape(boxes, vectors)


@dataclass(frozen=True)
class Probe:
    """For each mode of a tensor, vectors in the columns of a matrix, and a weight for each index."""

    vectors: list[np.ndarray]
    weights: list[np.ndarray]

    @np.errstate(all="ignore")
    def read(self, blocks: Blocks) -> Reading:
        layout, wide, total = (
            blocks.layout,
            np.promote_types(blocks.dtype, float),
            Reading(np.zeros(self.vectors[0].shape[1]), 0.0),
        )
        for batch in batches(blocks):
            values = batch.read().astype(wide, copy=False)
            index = [own.reshape(len(values), -1) for own in batch.coordinates()]
            counts = multiplicity(layout, batch.corners // layout.block_size)
            sums = counts @ _contract(values, [own[i] for own, i in zip(self.vectors, index, strict=True)])
            norm = _weighted_norm(np.abs(values), [own[i] for own, i in zip(self.weights, index, strict=True)], counts)
            total = Reading(total.values + sums, math.hypot(total.norm, norm))
        return total


def _weighted_norm(sizes: np.ndarray, weights: Sequence[np.ndarray], counts: np.ndarray) -> float:
    """Everything is scaled to 1 first, since squares would leave the range."""
    largest = [float(own.max()) for own in (sizes, *weights)]
    if not all(largest):
        return 0.0
    factors = [np.square(own / top)[..., None] for own, top in zip(weights, largest[1:], strict=True)]
    sizes /= largest[0]
    return math.prod(largest, start=math.sqrt(counts @ _contract(np.square(sizes, out=sizes), factors)[:, 0]))


def _away_from_zero(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """So that every entry counts. Signs alone would miss an exchange of C[i, i, k] and C[j, j, k]."""
    return rng.choice([-1, 1], (rows, columns)) * rng.uniform(0.75, 1.25, (rows, columns))


def probes(problem: Problem, xs: Matrices) -> tuple[Probe, Probe]:
    """For A and for C, where every mode is contracted. They are the same in each run."""
    rng = np.random.default_rng(0)
    by_mode: dict[int, tuple[np.ndarray, ...]] = {}
    for group in problem.source.groups:
        x = xs[problem.modes.index(group[0])].astype(np.promote_types(problem.dtype, float))
        largest = np.abs(x).max(axis=1)
        row_weights = 1 / np.where(largest >= np.finfo(float).tiny, largest, max(largest.max(), 1))
        x *= row_weights[:, None]
        column_weights = np.hypot.reduce(np.abs(x), axis=0)
        y = _away_from_zero(rng, len(x), CHECKS)
        z, noise = x.T @ y, column_weights[:, None] * _away_from_zero(rng, len(column_weights), CHECKS)
        # A at z + noise has a term from each temporary, and so shows how large they are.
        gauged = np.hstack([z, z + noise, z - noise])
        by_mode |= dict.fromkeys(group, (gauged, column_weights, y * row_weights[:, None], row_weights))
    zs, columns, ys, rows = map(list, zip(*(by_mode[mode] for mode in range(len(by_mode))), strict=True))
    return Probe(zs, columns), Probe(ys, rows)


def underflow(problem: Problem, source: Probe, target: Probe) -> float:
    """A bound on what is lost to numbers too small for the dtype, in any temporary."""
    spread = (float(max(a.sum(), c.sum(), 1)) for a, c in zip(source.weights, target.weights, strict=True))
    return math.prod(spread, start=float(np.finfo(problem.dtype).smallest_subnormal) * sum(problem.source.shape))


@np.errstate(all="ignore")
def errors(problem: Problem, lost: float, source: Reading, target: Reading) -> tuple[float, float]:
    """The largest difference between the two sides, and the most that rounding explains."""
    layout = problem.target
    # An entry's mirror images share its rounding error, so those errors add up and do not cancel.
    images = math.prod(min(math.factorial(len(g)), layout.shape[g[0]] ** len(g)) for g in layout.groups)
    scale = math.sqrt(images) * (source.norm + target.norm) + float(np.abs(source.values).max())
    roundings = sum(problem.source.shape) + LEAST_ROUNDINGS
    difference = float(np.abs(source.values[:CHECKS] - target.values).max())
    return difference, roundings * float(np.finfo(problem.dtype).eps) * scale + lost


def check(problem: Problem, lost: float, source: Reading, targets: Sequence[Reading]) -> None:
    difference, allowed = errors(problem, lost, source, Reading.total(targets))
    if not np.isfinite([*source.values, source.norm, lost]).all():
        raise ValueError(advice("the sums of ", option("verify", True), " overflow float64; scale A and X nearer to 1"))
    if not difference <= allowed < math.inf:
        raise ValueError(
            advice(
                f"the result failed verification: on random vectors it differs from A by {difference:.2g}, where "
                f"rounding explains {allowed:.2g}. Run it again, or with ",
                option("method", "panels"),
                "; if A is made by a function, that must give the same entries each time",
            )
        )
