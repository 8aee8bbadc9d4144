"""The terms of a symmetric CP decomposition, by the subspace power method of Kileel and Pereira (arXiv:1912.04007).

As a matrix from order m - k to order k = ceil(m / 2), A = sum_t w_t v_t^m is sum_t w_t v_t^k (v_t^(m-k))'.
Its range is spanned by the v_t^k, and in general holds no other power. So the v_t are the unit vectors
whose power has length 1 when projected on the range, and each that is found is taken out of the matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from blocktensor._kernels.powers import Monomials
from blocktensor._storage import tuples

Multiply = Callable[[Monomials, Monomials, np.ndarray], np.ndarray]
"""A, as a matrix to the first coordinates from the second, times these columns."""

_SPARE_COLUMNS = 10
"""Of the random sketch, beyond the rank."""
_STARTS = range(8, 65)
"""Power iterations side by side: one for each term that is missing, within this range."""
_POWER_STEPS = 300
_AT_REST = 1e-6
"""The step at which a power iteration is close enough to leave the rest to the refinement."""
_WORSE_FIT = 4
"""A vector is taken with the best of its round if its power misses the range by at most this many times as much."""


@dataclass(frozen=True)
class Flattening:
    """The leading part, left @ diag(values) @ right.T, of A as a matrix."""

    rows: Monomials
    columns: Monomials
    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    @classmethod
    def sketched(
        cls, multiply: Multiply, rows: Monomials, columns: Monomials, rank: int, noise: float, rng: np.random.Generator
    ) -> Flattening:
        """At most `rank` values, and none below `noise` times the largest. The matrix itself is never formed."""
        sketch = rng.standard_normal((len(columns), min(len(columns), rank + _SPARE_COLUMNS)))
        for target, source in [(rows, columns), (columns, rows), (rows, columns)]:
            sketch = np.linalg.qr(multiply(target, source, sketch))[0]
        right, values, turn = np.linalg.svd(multiply(columns, rows, sketch), full_matrices=False)
        kept = min(rank, np.count_nonzero(values > noise * values[0]))
        return cls(rows, columns, sketch @ turn[:kept].T, values[:kept], right[:, :kept])

    def separates(self, rank: int) -> bool:
        """Whether it has that many values, and its range is small enough to hold no powers but those of the terms."""
        return rank == len(self.values) <= len(self.rows) - self.rows.layout.shape[0]


# x <- P(x^k) x^(k-1) + shift x, normalized, where P projects on the range of `basis`
def _power_iteration(rows: Monomials, basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    n, k = len(x), rows.layout.order
    shorter, inserted = Monomials(n, k - 1, 1), tuples.insertion_tables(n, k - 1)[-1]
    shift, active = math.sqrt((k - 1) / k) / 2, np.arange(x.shape[1])
    for _ in range(_POWER_STEPS):
        here = x[:, active]
        entries = basis @ (basis.T @ rows.of(here)) / rows.roots[:, None]
        pull = np.einsum("jis,js->is", entries[inserted], shorter.of(here) * shorter.roots[:, None])
        pull += shift * np.sqrt(np.abs(np.vecdot(pull.T, here.T))) * here
        x[:, active] = moved = pull / np.linalg.norm(pull, axis=0)
        if not len(active := active[np.linalg.norm(moved - here, axis=0) > _AT_REST]):
            break
    return x


def _across(matrix: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """matrix @ Q, where Q is an orthonormal basis of the vectors at right angles to `direction`."""
    normal = direction.copy()
    normal[0] += math.copysign(np.linalg.norm(direction) or 1, direction[0])
    return matrix[:, 1:] - np.outer(matrix @ normal, normal[1:] * (2 / (normal @ normal)))


def terms(flat: Flattening, rng: np.random.Generator) -> np.ndarray:
    """A unit vector for each of the flattening's values, as rows."""
    n, found = flat.rows.layout.shape[0], []
    left, right, inverse = flat.left, flat.right, np.diag(1 / flat.values)
    while missing := left.shape[1]:
        x = rng.standard_normal((n, min(max(missing, _STARTS[0]), _STARTS[-1])))
        x = _power_iteration(flat.rows, left, x / np.linalg.norm(x, axis=0))
        powers, others = flat.rows.of(x), flat.columns.of(x)
        misses = 1 - np.linalg.norm(left.T @ powers, axis=0) ** 2
        bound = _WORSE_FIT * max(misses.min(), _AT_REST)
        for place, k in enumerate(np.argsort(misses)):
            own, other = left.T @ powers[:, k], right.T @ others[:, k]
            # A vector that was found twice has left the range by now.
            if place == 0 or 1 - own @ own <= min(bound, 2 * misses[k] + _AT_REST, 0.5):
                found.append(x[:, k])
                # Taking out the term at the weight that lowers the rank leaves these parts of the two ranges.
                own, other = inverse @ own, inverse.T @ other
                left, right, inverse = (
                    _across(left, other),
                    _across(right, own),
                    _across(_across(inverse, other).T, own).T,
                )
    return np.array(found)
