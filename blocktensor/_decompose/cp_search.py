"""The search for the best CP fit: from which starts, when to stop, and whether fewer terms would do."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from blocktensor._decompose.common import unit
from blocktensor._decompose.cp_tensors import UnitTensor, rounding_of
from blocktensor._decompose.gauss_newton import Terms, refined
from blocktensor._decompose.subspace_power import Flattening, find_vectors

CANCELLING = 1e3
"""Weights this far above A's norm are the sign of a rank that has no best fit."""
_MOST_STARTS = 12
_AGREEING = 4
"""So many starts that end at the least error are taken to show that it is the optimum."""
_SAME_ERROR = 1e-4
"""Errors that differ by less than this share are the same."""
_SURELY_GOOD, _GOOD = 1.1, 2
"""An error within these multiples of its lower bound ends the search at once, and needs no warning."""
_NEGLIGIBLE = 1e-8
"""An error that needs no warning, even if other starts might lower it."""
_ROUNDINGS_OF_A_FIT = 10
"""The arithmetic of a fit may leave this many times the rounding of a tensor's entries."""
_ROUNDING_OF_SQUARES = 1e-14
"""What rounding adds to a difference of squares near 1."""
_GAP = 100
"""A fall by this factor between two singular values of a flattening suggests that the terms end there."""
_STEPS_AFTER_A_REMOVAL = 60
"""If a term was not needed, the others make up for it in a few dozen steps."""
_HEAVY = 100
"""A term with this many times the fit's error does more than fit noise."""


@dataclass(frozen=True)
class Fit:
    """Terms of A over its norm, and their relative error."""

    terms: Terms
    converged: bool
    error: float


@dataclass(frozen=True)
class Search:
    """`tensors` are those of `tensors_to_search`, and each has its flattening. So the last ones are not balanced."""

    whole: UnitTensor
    tensors: list[UnitTensor]
    flattenings: list[Flattening]
    rng: np.random.Generator
    tol: float
    max_iter: int

    def best_fit(self, rank: int) -> tuple[Fit, bool]:
        """A fit with at most `rank` terms, and whether there is reason to think that no other is much better."""
        likely = self._likely_count(rank)
        if likely < rank:
            fit = self._with_a_few_starts(likely)
            if self.is_exact(fit):
                return fit, True
        fit, trusted = self._with_many_starts(rank)
        while self.is_exact(fit) and len(fit.terms) > self._fewest_terms():
            fewer = self._with_one_term_less(fit)
            if not self.is_exact(fewer):
                break
            fit = fewer
        return fit, trusted

    def is_exact(self, fit: Fit) -> bool:
        """Whether rounding explains the error. Terms that cancel have more of it than their sum's norm suggests."""
        size = max(1.0, float(np.linalg.norm(fit.terms.weights)))
        rounding = self.whole.rounding + _ROUNDINGS_OF_A_FIT * rounding_of(self.whole.order, np.dtype(float))
        return size <= CANCELLING and fit.error <= size * rounding

    def supported_terms(self, fit: Fit) -> int | None:
        """How many terms stand out from the error, if the fit has more heavy ones than that, which must then cancel."""
        flattening = self.flattenings[-1]
        supported = int(np.count_nonzero(flattening.values > fit.error))
        if self.is_exact(fit) or supported == len(flattening.columns):  # a matrix of full rank sets no limit
            return None
        heavy = np.count_nonzero(np.abs(fit.terms.weights) > _HEAVY * fit.error)
        return supported if heavy > supported else None

    def _fewest_terms(self) -> int:
        """No exact fit has fewer terms than the flattening has singular values that are surely not rounding."""
        values = self.flattenings[-1].values
        return max(1, int(np.count_nonzero(values > CANCELLING * self.whole.rounding * values[0])))

    def _likely_count(self, rank: int) -> int:
        """The number of singular values before the widest gap, or `rank` if there is no gap.

        Balancing makes the values of true terms alike. It also lifts those of rounding, so no fixed level parts them.
        """
        flattening, fewest = self.flattenings[0], self._fewest_terms()
        values = flattening.values
        if len(values) < min(rank, len(flattening.columns)):  # the next value was dropped as rounding
            values = np.append(values, self.whole.rounding * values[0])
        gaps = values[fewest - 1 : -1] / values[fewest:]
        if gaps.max(initial=0) < _GAP:
            return rank
        return fewest + int(gaps.argmax())

    def _refined(self, tensor: UnitTensor, vectors: np.ndarray) -> Fit:
        """The fit that these vectors of `tensor` lead to: first on that tensor, and then on A."""
        whole, order = self.whole, self.whole.order
        terms = Terms.with_best_weights(vectors, tensor.contract, order)
        terms, converged = refined(terms, tensor.contract, order, self.tol, self.max_iter)
        if tensor is not whole:
            terms = terms.transformed(tensor.to_input, order)
            terms, converged = refined(terms, whole.contract, order, self.tol, self.max_iter)
        return Fit(terms, converged, whole.error(terms))

    def _from_start(self, number: int, rank: int) -> Fit:
        """The starts take turns among the tensors. A flattening that cannot separate the terms is tried only once."""
        turn = number % len(self.tensors)
        tensor, flattening = self.tensors[turn], self.flattenings[turn].leading(rank)
        if number < len(self.tensors) or flattening.separates(rank):
            return self._refined(tensor, find_vectors(flattening, self.rng))
        return self._refined(tensor, unit(self.rng.standard_normal((rank, tensor.dimension))))

    def _with_a_few_starts(self, rank: int) -> Fit:
        """The first exact fit from one start on each tensor, or else the last fit."""
        for number in range(len(self.tensors)):
            fit = self._from_start(number, rank)
            if self.is_exact(fit):
                break
        return fit

    def _with_many_starts(self, rank: int) -> tuple[Fit, bool]:
        rounding, fits = self.whole.rounding, []
        # As a matrix, a sum of `rank` terms has at most that rank, so it misses what the leading singular values miss.
        captured = np.linalg.norm(self.flattenings[-1].values) * self.tensors[-1].share_of_input
        lower_bound = math.sqrt(max(0, 1 - captured**2 - _ROUNDING_OF_SQUARES))
        for number in range(_MOST_STARTS):
            fits.append(self._from_start(number, rank))
            least = min(fit.error for fit in fits)
            agreeing = [fit for fit in fits if fit.error <= least * (1 + _SAME_ERROR) + rounding]
            best = next((fit for fit in agreeing if fit.converged), agreeing[0])
            near_the_bound = best.error <= _SURELY_GOOD * lower_bound + _ROUNDINGS_OF_A_FIT * rounding
            good = near_the_bound or self.is_exact(best) or len(agreeing) >= _AGREEING
            if good and (best.converged or len(fits) >= _AGREEING):
                return best, True
        return best, best.error <= _GOOD * lower_bound + _NEGLIGIBLE

    def _with_one_term_less(self, fit: Fit) -> Fit:
        tensor, order = self.tensors[0], self.whole.order
        terms = fit.terms.transformed(tensor.from_input, order)
        vectors = np.delete(terms.vectors, terms.least_needed(order), axis=0)
        return replace(self, max_iter=min(self.max_iter, _STEPS_AFTER_A_REMOVAL))._refined(tensor, vectors)
