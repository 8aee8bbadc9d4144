"""The terms of a symmetric CP decomposition, by the subspace power method of Kileel and Pereira (arXiv:1912.04007).

Flatten A = sum_t w_t v_t^m to a matrix, with k = ceil(m / 2) modes for the rows and the others for the columns.
That matrix is sum_t w_t v_t^k (v_t^(m-k))'. Its range is spanned by the v_t^k, and in general holds no other power.
So the v_t are the unit vectors whose power lies in the range. Each one that is found is taken out of the matrix.

The paper looks for them by power iteration. Near the highest rank that takes thousands of steps, and cannot tell a
power in the range from one that is merely close to it. Levenberg-Marquardt steps settle that in a few dozen.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from blocktensor._decompose.common import unit
from blocktensor._decompose.powers import Monomials
from blocktensor._storage import tuples
from blocktensor._storage.layout import Layout

Multiply = Callable[[Monomials, Monomials, np.ndarray], np.ndarray]
"""``multiply(rows, columns, M)`` is A, flattened to a matrix with those rows and columns, times M."""

_EXTRA_COLUMNS = 10
"""Of the random sketch, beyond the rank."""
_SKETCH_COPIES = 8
"""Arrays of the sketch's size that are held at once, by its products, QR and SVD."""
_FEWEST_STARTS, _MOST_STARTS = 8, 64
"""A round has one random start for each term that is still missing, within these bounds."""
_MOST_STEPS = 100
_AT_REST = 1e-7
"""After a step this short, a vector is close enough to leave the rest to the refinement."""
_FIRST_DAMPING = 0.3
"""The undamped equations have eigenvalues from 0 to 1, so the first steps are like those of a power iteration."""
_LEAST_DAMPING = 1e-12
_IN_RANGE = 1e-10
"""A power with a smaller miss lies in the range, for all that rounding can tell."""
_WORSE_MISS = 4
"""A vector is taken along with the best of its round if its miss is at most this many times as large."""
_MOST_MISS = 0.5
"""But not if its power lies mostly outside the range."""


@dataclass(frozen=True)
class Flattening:
    """The leading singular triplets, left @ diag(values) @ right.T, of A as a matrix."""

    rows: Monomials
    columns: Monomials
    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    @classmethod
    def sketched(
        cls, multiply: Multiply, layout: Layout, rank: int, noise: float, rng: np.random.Generator
    ) -> Flattening:
        """At most `rank` values, and none below `noise` times the largest. The matrix itself is never formed."""
        rows, columns = (Monomials(layout.shape[0], k, layout.block_size) for k in _halves(layout.order))
        sketch = rng.standard_normal((len(columns), min(len(columns), rank + _EXTRA_COLUMNS)))
        for target, source in [(rows, columns), (columns, rows), (rows, columns)]:
            sketch = np.linalg.qr(multiply(target, source, sketch)).Q
        right, values, rotation = np.linalg.svd(multiply(columns, rows, sketch), full_matrices=False)
        kept = min(rank, np.count_nonzero(values > noise * values[0]))
        return cls(rows, columns, sketch @ rotation[:kept].T, values[:kept], right[:, :kept])

    def leading(self, count: int) -> Flattening:
        return replace(self, left=self.left[:, :count], values=self.values[:count], right=self.right[:, :count])

    def separates(self, rank: int) -> bool:
        """Whether it has that many values, and its range is small enough to hold no powers but those of the terms."""
        return rank == len(self.values) and rank <= len(self.rows) - self.rows.dimension


def _halves(order: int) -> tuple[int, int]:
    """How many modes go to the rows of the flattening, and how many to its columns."""
    return order - order // 2, order // 2


def working_bytes(layout: Layout, rank: int) -> int:
    """A bound on what `Flattening.sketched` and `find_vectors` hold, beside the passes over A."""
    n, (k, rest) = layout.shape[0], _halves(layout.order)
    width = min(rank + _EXTRA_COLUMNS, tuples.count(n, rest))
    starts = _starts_for(width)
    sketches = _SKETCH_COPIES * Layout.of((n,) * k, None, layout.block_size).n_entries * width
    unfolded_basis = tuples.count(n, k - 1) * n * width
    powers_and_indices = tuples.count(n, k) * (4 * starts + 4 * k)
    jacobians_and_equations = 4 * starts * n * (width + n)
    return 8 * (sketches + unfolded_basis + powers_and_indices + jacobians_and_equations)


def _starts_for(missing: int) -> int:
    return min(max(missing, _FEWEST_STARTS), _MOST_STARTS)


def _misses(rows: Monomials, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The miss of each row of x: the squared distance of its power from the range of `basis`."""
    powers = rows.of(x.T)
    outside = powers - basis @ (basis.T @ powers)
    return np.einsum("js,js->s", outside, outside)


# Each column of the basis is a symmetric tensor B_r of order k. With J[i, r] = (B_r x^(k-1))[i], and T the projector
# at right angles to x, the step d solves ((1 + damping) I - k T J J' T) d = T J J' x.
def _lower_misses(rows: Monomials, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Move each row of x, a unit vector, to a local minimum of its miss."""
    n, k = rows.dimension, rows.layout.order
    shorter = Monomials(n, k - 1, 1)
    with_index = tuples.insertion_tables(n, k - 1)[-1]
    unfolded = (basis / rows.roots[:, None])[with_index].reshape(len(shorter), -1)
    x, misses = x.copy(), _misses(rows, basis, x)
    damping, active = np.full(len(x), _FIRST_DAMPING), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        here = x[active]
        jacobian = ((shorter.of(here.T) * shorter.roots[:, None]).T @ unfolded).reshape(len(here), n, -1)
        inside = np.vecmat(here, jacobian)
        jacobian -= here[:, :, None] * inside[:, None, :]
        equations = (1 + damping[active, None, None]) * np.eye(n) - k * jacobian @ jacobian.mT
        step = np.linalg.solve(equations, jacobian @ inside[:, :, None])[:, :, 0]
        trial = unit(here + step)
        trial_misses = _misses(rows, basis, trial)
        better = trial_misses < misses[active]
        x[active[better]], misses[active[better]] = trial[better], trial_misses[better]
        damping[active] = np.maximum(_LEAST_DAMPING, damping[active] * np.where(better, 1 / 3, 4))
        active = active[np.linalg.norm(step, axis=1) > _AT_REST]
        if not len(active):
            break
    return x


def _without(matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """matrix @ Q, where Q is an orthonormal basis of the vectors at right angles to `direction`."""
    normal = direction.copy()  # of the Householder reflection that turns `direction` into the first axis
    normal[0] += math.copysign(np.linalg.norm(direction) or 1, direction[0])
    return matrix[:, 1:] - np.outer(matrix @ normal, normal[1:] * (2 / (normal @ normal)))


def find_vectors(flattening: Flattening, rng: np.random.Generator) -> np.ndarray:
    """A unit vector for each of the flattening's values, as rows."""
    rows, columns, found = flattening.rows, flattening.columns, []
    # What is left of the matrix is left @ inv(inverse) @ right.T.
    left, right, inverse = flattening.left, flattening.right, np.diag(1 / flattening.values)
    while missing := left.shape[1]:
        x = _lower_misses(rows, left, unit(rng.standard_normal((_starts_for(missing), rows.dimension))))
        misses = _misses(rows, left, x)
        row_powers, column_powers = rows.of(x.T), columns.of(x.T)
        best, good_enough = misses.argmin(), min(_WORSE_MISS * max(misses.min(), _IN_RANGE), _MOST_MISS)
        for start in np.argsort(misses, kind="stable"):
            in_left, in_right = left.T @ row_powers[:, start], right.T @ column_powers[:, start]
            miss_now = 1 - in_left @ in_left  # larger than before if this vector has been taken out already
            if start != best and miss_now > min(good_enough, 2 * misses[start] + _IN_RANGE):
                continue
            found.append(x[start])
            # Subtracting the term, at the weight that lowers the rank, takes one direction out of each range.
            leaves_right, leaves_left = inverse @ in_left, inverse.T @ in_right
            left, right = _without(left, leaves_left), _without(right, leaves_right)
            inverse = _without(_without(inverse, leaves_left).T, leaves_right).T
    return np.array(found)
