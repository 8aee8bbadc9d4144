"""Local maxima of a form on the unit sphere, by damped Newton steps that give each variable its own scale.

With H = A x^(m-2), the form F(x) = A x^m / |x|^m has at a unit vector x

    value = x' H x,    gradient / m = r = H x - value x,
    -Hessian / m = value I - (m - 1) H + m (r x' + x r') + (m - 2) value x x'.

The same sum over absolute values, |A| |x|^(m-2), tells how large each term is and so what rounding can hide.
No tolerance comes from the norm of A, which the variable with the largest units would set alone.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

SAME_POINT = 1e-3
"""Closer points, in their own units, are one. At a maximum as flat as 1 - t^4, runs end about this far apart."""
_LONGEST_STEP = 0.5
_STUCK_STEP = 1e-15
_LEAST_GAIN = 0.1
"""The share of the gain that a step promises which it must bring."""
_KICKS = 4
"""Pairs of opposite kicks that try a point whose curvature does not settle it."""
_MOST_ESCAPES = 16
"""A run that is kicked on to a higher stationary point more often than this is given up."""


@dataclass(frozen=True)
class Points:
    """Unit vectors and what is known at them; every field has a row for each."""

    x: np.ndarray
    sign: np.ndarray  # the run climbs sign * A x^m
    height: np.ndarray
    noise: np.ndarray  # what rounding may add to the height
    units: np.ndarray  # units * x has length 1, and the form bends about equally in all its entries
    stationary: np.ndarray
    strict: np.ndarray  # the curvature proves a maximum close by
    level: np.ndarray  # it lies on a ridge of equal maxima

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> Points:
        return Points(*(field[rows] for field in vars(self).values()))

    def __setitem__(self, rows: Any, other: Points) -> None:
        for name, field in vars(self).items():
            field[rows] = getattr(other, name)

    @staticmethod
    def join(parts: Sequence[Points]) -> Points:
        return Points(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def distance(self, others: np.ndarray) -> np.ndarray:
        """To these vectors or their negatives, in the points' own units."""
        return np.minimum(*(np.linalg.norm(self.units * (self.x + side * others), axis=-1) for side in (1, -1)))


@dataclass(frozen=True)
class Slopes:
    """height(x + t @ axes) is about height + slope @ t - curvature @ t^2 / 2. `soft` axes bend too little to trust."""

    axes: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    soft: np.ndarray


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


@dataclass(frozen=True)
class Ascent:
    """`hessians` gives A x^(m-2) and |A| |x|^(m-2) for up to `batch` rows x. `least` is A's least nonzero size."""

    hessians: Callable[[np.ndarray], np.ndarray]
    order: int
    least: float
    tol: float
    max_iter: int
    batch: int

    def survey(self, x: np.ndarray, sign: np.ndarray) -> tuple[Points, Slopes]:
        m, identity, rounding = self.order, np.eye(x.shape[1]), self.order * np.finfo(float).eps
        signed, sizes = self.hessians(x)
        h, terms = signed * sign[:, None, None], np.matvec(sizes, np.abs(x))
        height = np.vecdot(x, np.matvec(h, x))
        residual = np.matvec(h, x) - height[:, None] * x
        # Without `least`, a run to a zero of a sparse form would chase ever smaller numbers.
        size = np.vecdot(np.abs(x), terms) + self.least
        units = np.sqrt(np.diagonal(sizes, axis1=1, axis2=2) + size[:, None])
        length = np.linalg.norm(units * x, axis=1, keepdims=True)
        hidden = rounding * (terms + units * length)
        stationary = (np.abs(residual) <= self.tol * np.abs(height)[:, None] + hidden).all(axis=1)

        bending = height[:, None, None] * (identity + (m - 2) * _outer(x, x)) - (m - 1) * h
        bending += m * (_outer(residual, x) + _outer(x, residual))
        bending /= _outer(units, units)
        # The form is constant along x. A reflection turns that direction into the first, which is dropped.
        normal = units * x / length
        normal[:, 0] += np.copysign(1, normal[:, 0])
        across = (identity - 2 * _outer(unit(normal), unit(normal)))[:, 1:]
        curvature, turn = np.linalg.eigh(across @ bending @ across.mT)
        axes = turn.mT @ across * (length / units)[:, None]
        slope = np.matvec(axes, residual)
        # Kantorovich's condition: over the Newton step, third derivatives of about m^2 must not undo the curvature.
        doubt = (np.linalg.norm(slope, axis=1, keepdims=True) / length**2) + rounding
        soft = curvature <= 2 * m * np.sqrt(doubt)
        points = Points(
            x, sign, height, rounding * size, units / length, stationary, ~soft.any(axis=1), np.zeros(len(x), bool)
        )
        return points, Slopes(axes, m * slope, m * curvature * length**2, soft)

    def climb(self, x: np.ndarray, sign: np.ndarray) -> Points:
        """Where the run from each row of x ends: at a stationary point, unless it is stuck or out of steps."""
        if len(x) > self.batch:
            batches = (slice(at, at + self.batch) for at in range(0, len(x), self.batch))
            return Points.join([self.climb(x[rows], sign[rows]) for rows in batches])
        points, slopes = self.survey(x.copy(), sign.copy())
        reach = np.full(len(x), _LONGEST_STEP)
        for _ in range(self.max_iter):
            (active,) = np.nonzero(~points.stationary & (reach > _STUCK_STEP))
            if not len(active):
                break
            here, slope, curvature = points[active], slopes.slope[active], slopes.curvature[active]
            # This shift keeps the step uphill and within reach, and fades so that Newton's speed is kept.
            shift = np.hypot.reduce(slope, axis=1, initial=0) / reach[active] - curvature.min(axis=1, initial=0)
            step = slope / np.maximum(curvature + shift[:, None], np.abs(slope) + np.finfo(float).tiny)
            promised = np.vecdot(step, slope - curvature * step / 2)
            trial, trial_slopes = self.survey(unit(here.x + np.vecmat(step, slopes.axes[active])), here.sign)
            uphill = trial.height - here.height >= _LEAST_GAIN * promised - here.noise
            points[active[uphill]] = trial[uphill]
            for name, field in vars(slopes).items():
                field[active[uphill]] = getattr(trial_slopes, name)[uphill]
            reach[active] = np.where(uphill, np.minimum(2 * reach[active], _LONGEST_STEP), reach[active] / 4)
        return points

    def _kicked(self, points: Points, summits: np.ndarray, rng: np.random.Generator) -> Points:
        """The ends of runs from around each point, as a row for each point."""
        _, slopes = self.survey(points.x, points.sign)
        random = unit(rng.standard_normal((len(points), _KICKS, slopes.soft.shape[1])) * slopes.soft[:, None])
        # Around a null vector of A the form may rise in a narrow cone only, but that cone holds the highest point.
        toward = summits / np.linalg.norm(points.units * summits, axis=1, keepdims=True)
        kicks = np.concatenate([random @ slopes.axes, toward[:, None]], axis=1)
        length = max(0.02, 1e-8 ** (1 / self.order))  # length^m must stand well clear of rounding
        starts = unit(points.x[:, None] + length * np.concatenate([kicks, -kicks], axis=1))
        ends = self.climb(starts.reshape(-1, starts.shape[2]), points.sign.repeat(starts.shape[1]))
        return ends[np.arange(len(ends)).reshape(len(points), -1)]

    def maxima(self, x: np.ndarray, sign: np.ndarray, rng: np.random.Generator) -> Points:
        """The maximum that each of up to `batch` starts leads to. Runs that could not be settled are left out.

        A stationary point that is not strict may be a saddle, a flat maximum or part of a ridge.
        It is kept only if the runs from around it all end no higher.
        """
        points = self.climb(x, sign)
        settled = points.stationary & points.strict
        (doubtful,) = np.nonzero(points.stationary & ~settled)
        for _ in range(_MOST_ESCAPES):
            if not len(doubtful):
                break
            here, values = points[doubtful], points.sign * points.height
            ends = self._kicked(here, points.x[np.where(here.sign > 0, values.argmax(), values.argmin())], rng)
            rise = ends.height - here.height[:, None]
            slack = ends.noise + (here.noise + self.tol * np.abs(here.height))[:, None]
            escaped = (rise > slack).any(axis=1)
            on_ridge = (np.abs(rise) <= slack) & (here[:, None].distance(ends.x) > SAME_POINT)
            points[doubtful] = dataclasses.replace(here, level=on_ridge.any(axis=1))
            settled[doubtful] = ~escaped & ends.stationary.all(axis=1)
            doubtful = doubtful[escaped]
            points[doubtful] = moved = ends[escaped, (rise - slack)[escaped].argmax(axis=1)]
            settled[doubtful] = moved.stationary & moved.strict
            doubtful = doubtful[moved.stationary & ~moved.strict]
        return points[settled]
