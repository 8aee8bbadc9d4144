"""Stand-ins for the recipes and the tasks of moments and their shortcuts in earlier releases."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from blocktensor._checks import no_overflow
from blocktensor._graph.recipes import Recipe
from blocktensor._graph.step import sum_in_order
from blocktensor._names import token
from blocktensor._shortcuts import from_terms, kernels, pairs, terms, values
from blocktensor._stats import filling, sources
from blocktensor._stats.dask_samples import Pieces
from blocktensor._stats.patches import patches
from blocktensor._stats.statistic import Statistic
from blocktensor._stats.summing import Summing
from blocktensor._storage.blocks import Blocks, Spans
from blocktensor._storage.layout import Layout
from blocktensor._storage.sink import Sink
from blocktensor._storage.symmetry import mirror_array


def become(old: object, today: object) -> None:
    """Turn an object that is being loaded into another. A stand-in for a recipe must be a recipe for that."""
    object.__setattr__(old, "__class__", type(today))
    vars(old).update(vars(today))


# Recipes


class Samples:
    """Only its attributes are read."""


class Sizes:
    """Nothing of it is needed."""


class Terms:
    """Its terms are now found from the recipes."""


def formed(
    layout: Layout,
    dtype: np.dtype,
    kind: str,
    samples: Any,
    weights: np.ndarray,
    pieces: Pieces | None,
    shifts: Callable[[], sources.Shifts],
    key: str,
) -> Statistic:
    source = sources.Samples(token(key, shifts()), pieces or samples, weights, shifts())
    return Statistic.of(source, layout, dtype, kind == "cumulant", None)


class Formed(Statistic):
    def __setstate__(self, state: dict[str, Any]) -> None:
        source, shifts = state["source"], state["summing"].shifts
        rows = source if isinstance(source, Pieces) else source.values
        samples = sources.Samples(state["name"], rows, source.weights, shifts)
        become(self, Statistic(state["layout"], state["dtype"], state["name"], samples, bool(state["lower"])))


class _OverItsLimit(Statistic):
    def __setstate__(self, state: dict[str, Any]) -> None:
        become(self, state["formed"]())
        vars(self)["name"] = state["name"]


class Sums(Statistic):
    """The moment of a Dask array, from which another recipe made the result by `fill_from_sums`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        samples = sources.Samples(state["name"], state["pieces"], state["pieces"].weights, state["shifts"])
        become(self, Statistic(state["layout"], state["dtype"], state["name"], samples, is_cumulant=False))


def fill_from_sums(moments: Blocks, *tensors: Blocks) -> None:
    """The last of `tensors` is filled. Any others make it a cumulant."""
    *lower, out = tensors
    exact = Blocks.empty(out.layout, out.spans, moments.dtype)
    exact.copy_from(moments)
    filling.finish(exact, lower, out)


def _needs(lower: Sequence[Recipe], spans: Spans) -> list[Spans]:
    """Some blocks of the result need the same blocks of the sums, and all of each lower tensor."""
    return [spans, *(((0, recipe.layout.n_blocks),) for recipe in lower)]


class VectorsInMemory:
    def __setstate__(self, state: dict[str, Any]) -> None:
        rows = state["rows"] if "rows" in state else state["source"]
        become(self, sources.Samples(token(state["name"], state["shifts"]), rows, state["weights"], state["shifts"]))


DaskSamples = VectorsInMemory


class Term:
    sums_at = staticmethod(kernels.form_values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.today = terms.Term(state["vectors"], state["steps"])

    def scratch(self, entries: int, dtype: np.dtype) -> int:
        return from_terms.scratch(self.today, entries, dtype)

    @staticmethod
    def values_from(sums: np.ndarray) -> np.ndarray:
        return sums


class Cumulant(Term):
    @staticmethod
    def sums_at(shape: tuple[int, ...], points: np.ndarray, chunks: Iterable[kernels.Chunk]) -> np.ndarray:
        return kernels.moment_values(shape, points, chunks).T

    @staticmethod
    def values_from(sums: np.ndarray) -> np.ndarray:
        order = len(sums) + 2  # those from 2 up, but for the last but one
        return kernels.cumulant_values(order, (), sums.T)


class _FromPieces(from_terms.UnevenTerm):
    def __setstate__(self, state: dict[str, Any]) -> None:
        become(self, from_terms.UnevenTerm(state["layout"], state["dtype"], state["name"], state["term"].today))


class Shortcut(Statistic):
    """Which way to take is now chosen for each run."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        become(self, state["plain"])
        vars(self)["name"] = state["name"]


# Tasks, which the graph of a delayed value names

form_values = values.add_values
_block_maker = filling.BlockMaker.of
_added = sum_in_order


def _call_with_samples(function: Callable[..., Any], convert: Any, samples: Any, *arguments: Any) -> Any:
    return function(convert(samples) if convert else samples, *arguments)


def fill(shifts: sources.Shifts, chunk_size: int, samples: np.ndarray, *rest: Any) -> None:
    """At first a moment had no weights before its tensors."""
    if isinstance(rest[0], Blocks):
        rest = (np.empty(0), *rest)
    weights, *lower, out = rest
    how = Summing(shifts, chunk_size, np.promote_types(out.dtype, float), 1 if weights.size else len(samples))
    out.copy_from(
        filling.BlockMaker(out.layout, out.dtype, how, [range(len(samples))], samples, weights, lower)(out.spans)
    )


fill_from_samples = filling.from_samples


def unique_sums(
    how: Summing, layout: Layout, spans: Spans, ranges: Any, samples: Any, weights: Any, *earlier: Any
) -> Any:
    unique = sum(patch.size for patch in patches(layout, spans))
    return sum_in_order([filling.sums(how, layout, spans, unique, ranges, samples, weights), *earlier])


def add_sums(*sums: np.ndarray) -> np.ndarray:
    return sum_in_order(sums)


fill_from_unique_sums = filling.from_sums


def _write(sink: Sink, spans: Spans, sums: np.ndarray) -> Any:
    out = sink.allocate(spans)
    kernels.write_blocks(sums, out)
    return sink.finish(out)


def _joined(groups: Any, dtype: np.dtype, finishes: Any, *sums: list[np.ndarray]) -> np.ndarray:
    each = (
        factor * np.concatenate(list(map(finish, own))) for (factor, finish), own in zip(finishes, sums, strict=True)
    )
    total = functools.reduce(np.add, each).astype(dtype, copy=False)
    mirror_array(np.moveaxis(total, 0, -1), groups)
    return no_overflow(total)


def _norm_of_blocks(layout: Layout, dtype: np.dtype, ranks: Any, coefficients: Any, norm: Any, *powers: Any) -> float:
    return pairs._norm_of_some_blocks(layout, dtype, ranks, norm, pairs._gather(coefficients, *powers))
