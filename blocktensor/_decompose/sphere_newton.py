"""Local maxima of A x^m on the unit sphere, by damped Newton steps that give each variable its own scale.

With H = A x^(m-2), the function F(x) = A x^m / |x|^m has at a unit vector x

    value = x' H x,    gradient / m = r = H x - value x,
    -Hessian / m = value I - (m - 1) H + m (r x' + x r') + (m - 2) value x x'.

The same sum over absolute values, |A| |x|^(m-2), tells how large each term is, and so what rounding can hide.
No tolerance comes from the norm of A, which the variable with the largest units would set alone.

A *run* is the sequence of steps from one start. It climbs sign * A x^m, its *height*, so a sign of -1 finds minima.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from blocktensor._decompose.common import unit

SAME_POINT = 1e-3
"""Closer points, in their own units, are one. At a maximum as flat as 1 - t^4, runs end up to this far apart."""
_LONGEST_STEP = 0.5
_SHORTEST_STEP = 1e-15
"""A run that cannot climb even by so short a step is stuck."""
_LEAST_GAIN = 0.1
"""A step is taken if it brings this share of the gain that it promised."""
_RANDOM_KICKS = 4
"""Directions in which to leave a point whose curvature does not settle what it is. Each is tried both ways."""
_SHORTEST_KICK = 0.02
_VISIBLE_RISE = 1e-8
"""A kick of length t may change the height by only t^m. It is made long enough to change it by this share."""
_MOST_ESCAPES = 16
"""A run that is kicked on to a higher stationary point more often than this is given up."""


class _Rows:
    """A dataclass whose fields are arrays with one row for each run. It is indexed like them."""

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(field[rows] for field in vars(self).values()))

    def __setitem__(self, rows: Any, other: Self) -> None:
        for name, field in vars(self).items():
            field[rows] = getattr(other, name)


@dataclass(frozen=True)
class Points(_Rows):
    """Unit vectors, and what is known at them."""

    x: np.ndarray
    sign: np.ndarray
    height: np.ndarray
    noise: np.ndarray
    """What rounding may add to the height."""
    units: np.ndarray
    """Factors that give units * x length 1, and make the height bend about equally in all its entries."""
    stationary: np.ndarray
    """The residual is within the tolerance."""
    finished: np.ndarray
    """The run may stop here. Unless the point is `strict`, that needs a residual which is all rounding."""
    strict: np.ndarray
    """The curvature proves that there is a maximum close by."""
    on_ridge: np.ndarray
    """Other points near it are just as high."""

    def __len__(self) -> int:
        return len(self.x)

    @property
    def values(self) -> np.ndarray:
        return self.sign * self.height

    @staticmethod
    def join(parts: Sequence[Points]) -> Points:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Points(*map(np.concatenate, fields))

    def distance(self, others: np.ndarray) -> np.ndarray:
        """To these vectors or their negatives, in the points' own units."""
        to_them = np.linalg.norm(self.units * (self.x - others), axis=-1)
        to_negatives = np.linalg.norm(self.units * (self.x + others), axis=-1)
        return np.minimum(to_them, to_negatives)


@dataclass(frozen=True)
class Quadratics(_Rows):
    """Near each point, height(x + t @ axes) is about height + slope @ t - curvature @ t^2 / 2."""

    axes: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    doubtful: np.ndarray
    """The axes along which the height does not surely bend down."""


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


def _bases_across(directions: np.ndarray) -> np.ndarray:
    """For each unit vector, orthonormal rows at right angles to it: all but the first of a Householder reflection."""
    normals = directions.copy()
    normals[:, 0] += np.copysign(1, normals[:, 0])
    normals = unit(normals)
    return (np.eye(normals.shape[1]) - 2 * _outer(normals, normals))[:, 1:]


@dataclass(frozen=True)
class SphereNewton:
    hessians: Callable[[np.ndarray], np.ndarray]
    """Gives A x^(m-2) and |A| |x|^(m-2) for up to `batch` rows x."""
    order: int
    least_entry: float
    """The size of A's smallest entry that is not zero."""
    tol: float
    max_iter: int
    batch: int
    """How many runs go side by side."""

    def _examine(self, x: np.ndarray, sign: np.ndarray) -> tuple[Points, Quadratics]:
        m, rounding = self.order, self.order * np.finfo(float).eps
        signed, absolute = self.hessians(x)
        h = signed * sign[:, None, None]
        height = np.vecdot(x, np.matvec(h, x))
        residual = np.matvec(h, x) - height[:, None] * x

        term_sizes = np.matvec(absolute, np.abs(x))
        # Without the least entry, a run to a zero of a sparse tensor would chase ever smaller numbers.
        size = np.vecdot(np.abs(x), term_sizes) + self.least_entry
        units = np.sqrt(np.diagonal(absolute, axis1=1, axis2=2) + size[:, None])
        length = np.linalg.norm(units * x, axis=1, keepdims=True)
        residual_rounding = rounding * (term_sizes + units * length)
        stationary = (np.abs(residual) <= self.tol * np.abs(height)[:, None] + residual_rounding).all(axis=1)
        all_rounding = (np.abs(residual) <= residual_rounding).all(axis=1)

        bending = height[:, None, None] * (np.eye(x.shape[1]) + (m - 2) * _outer(x, x)) - (m - 1) * h
        bending += m * (_outer(residual, x) + _outer(x, residual))
        bending /= _outer(units, units)
        across = _bases_across(units * x / length)  # F is constant along x itself
        curvature, rotation = np.linalg.eigh(across @ bending @ across.mT)
        axes = rotation.mT @ across * (length / units)[:, None]
        slope = np.matvec(axes, residual)
        # Kantorovich's condition: over the Newton step, third derivatives of about m^2 must not undo the curvature.
        steepness = np.linalg.norm(slope, axis=1, keepdims=True) / length**2
        doubtful = curvature <= 2 * m * np.sqrt(steepness + rounding)
        strict = ~doubtful.any(axis=1)
        # Between a saddle and a maximum of nearly the same height, the whole slope may be within the tolerance.
        finished = (stationary & strict) | all_rounding

        on_ridge = np.zeros(len(x), bool)
        points = Points(x, sign, height, rounding * size, units / length, stationary, finished, strict, on_ridge)
        return points, Quadratics(axes, m * slope, m * curvature * length**2, doubtful)

    def _climb(self, x: np.ndarray, sign: np.ndarray) -> Points:
        """Where the run from each row of x ends: at a stationary point, unless it is stuck or out of steps."""
        if len(x) > self.batch:
            batches = (slice(at, at + self.batch) for at in range(0, len(x), self.batch))
            return Points.join([self._climb(x[rows], sign[rows]) for rows in batches])
        points, quadratics = self._examine(x.copy(), sign.copy())
        radius = np.full(len(x), _LONGEST_STEP)
        for _ in range(self.max_iter):
            active = np.flatnonzero(~points.finished & (radius > _SHORTEST_STEP))
            if not len(active):
                break
            here, slope, curvature = points[active], quadratics.slope[active], quadratics.curvature[active]
            # This shift keeps the step uphill and within the radius. It fades with the slope, to keep Newton's speed.
            shift = np.hypot.reduce(slope, axis=1, initial=0) / radius[active] - curvature.min(axis=1, initial=0)
            step = slope / np.maximum(curvature + shift[:, None], np.abs(slope) + np.finfo(float).tiny)
            promised = np.vecdot(step, slope - curvature * step / 2)
            trial, trial_quadratics = self._examine(unit(here.x + np.vecmat(step, quadratics.axes[active])), here.sign)
            uphill = trial.height - here.height >= _LEAST_GAIN * promised - here.noise
            points[active[uphill]] = trial[uphill]
            quadratics[active[uphill]] = trial_quadratics[uphill]
            radius[active] = np.where(uphill, np.minimum(2 * radius[active], _LONGEST_STEP), radius[active] / 4)
        return points

    def _kicked(self, points: Points, summits: np.ndarray, rng: np.random.Generator) -> Points:
        """The ends of several runs from around each point, with a row of them for each point."""
        _, quadratics = self._examine(points.x, points.sign)
        doubtful = quadratics.doubtful[:, None]
        random = unit(np.where(doubtful, rng.standard_normal((len(points), _RANDOM_KICKS, doubtful.shape[2])), 0))
        # Around a null vector of A the height may rise in a narrow cone only, but that cone holds the highest point.
        to_summit = summits / np.linalg.norm(points.units * summits, axis=1, keepdims=True)
        kicks = np.concatenate([random @ quadratics.axes, to_summit[:, None]], axis=1)
        length = max(_SHORTEST_KICK, _VISIBLE_RISE ** (1 / self.order))
        starts = unit(points.x[:, None] + length * np.concatenate([kicks, -kicks], axis=1))
        ends = self._climb(starts.reshape(-1, starts.shape[2]), points.sign.repeat(starts.shape[1]))
        return ends[np.arange(len(ends)).reshape(len(points), -1)]

    def maxima(self, x: np.ndarray, sign: np.ndarray, rng: np.random.Generator) -> Points:
        """The maximum that each of up to `batch` starts leads to. Runs that could not be settled are left out.

        A stationary point that is not strict may be a saddle, a flat maximum or part of a ridge.
        It is kept only if the runs from around it all end no higher.
        """
        points = self._climb(x, sign)
        settled = points.stationary & points.strict
        open_runs = np.flatnonzero(points.stationary & ~points.strict)
        for _ in range(_MOST_ESCAPES):
            if not len(open_runs):
                break
            here = points[open_runs]
            summits = points.x[np.where(here.sign > 0, points.values.argmax(), points.values.argmin())]
            ends = self._kicked(here, summits, rng)
            rise = ends.height - here.height[:, None]
            noise = ends.noise + here.noise[:, None]
            escaped = (rise > noise).any(axis=1)
            on_ridge = (np.abs(rise) <= noise) & (here[:, None].distance(ends.x) > SAME_POINT)
            points[open_runs] = dataclasses.replace(here, on_ridge=on_ridge.any(axis=1))
            settled[open_runs] = ~escaped & ends.stationary.all(axis=1)

            open_runs = open_runs[escaped]
            highest = ends[escaped, (rise - noise)[escaped].argmax(axis=1)]
            points[open_runs] = highest
            settled[open_runs] = highest.stationary & highest.strict
            open_runs = open_runs[highest.stationary & ~highest.strict]
        return points[settled]
