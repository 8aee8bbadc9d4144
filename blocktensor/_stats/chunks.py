"""A *chunk* is a few samples, made ready for the arithmetic: shifted by NumPy, or put as the C functions take them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np


def cut(rows: range, length: int) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, length):
        yield slice(start, min(start + length, rows.stop))


def _is_integer_shift(shift: np.ndarray) -> bool:
    """Long integers lose digits as floats, so their first shift is the least sample, and is subtracted exactly."""
    return shift.dtype.kind in "iu"


def _less_integer_shift(chunk: np.ndarray, least: np.ndarray) -> np.ndarray:
    """A difference that wraps around is right again as an unsigned number."""
    return (chunk - least).view(np.uint64)


def shifted(
    chunk: np.ndarray, weights: np.ndarray, shifts: Sequence[np.ndarray], wide: np.dtype, *, by_variable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A copy of the samples that have any weight, less the shifts, and their weights.

    With `by_variable` each variable's values are adjacent in memory, and without it each sample's.
    """
    if not weights.all():  # a sample with no weight must not overflow
        chunk, weights = chunk[weights != 0], weights[weights != 0]
    return less_shifts(chunk, shifts, wide, by_variable), weights


def less_shifts(
    chunk: np.ndarray, shifts: Sequence[np.ndarray], wide: np.dtype, by_variable: bool = False
) -> np.ndarray:
    if shifts and _is_integer_shift(shifts[0]):
        chunk, shifts = _less_integer_shift(chunk, shifts[0]), shifts[1:]
    chunk = chunk.astype(wide, order="F" if by_variable else "C")
    for shift in shifts:
        chunk -= shift
    return chunk


def c_can_read(samples: object) -> bool:
    """Whether C can read the samples where they lie."""
    if not isinstance(samples, np.ndarray) or samples.dtype != np.float64:
        return False
    return samples.flags.aligned and samples[:1].flags.c_contiguous


def as_doubles(chunk: np.ndarray, least: np.ndarray | None) -> np.ndarray:
    if least is not None:
        chunk = _less_integer_shift(chunk, least)
    return np.require(chunk, np.float64, ["C", "A"])


def shifts_for_c(shifts: Sequence[np.ndarray], dimension: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The integer shift if there is one, and always two more, which are zero where they are missing."""
    least = None
    if shifts and _is_integer_shift(shifts[0]):
        least, shifts = shifts[0], shifts[1:]
    two_shifts = np.zeros((2, dimension))
    for position, shift in enumerate(shifts):
        two_shifts[position] = shift
    return least, two_shifts


def sample_arguments(chunk: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int, int, np.ndarray | None]:
    """What the C functions call samples, stride, count and weights."""
    own_weights = np.require(weights, np.float64, ["C", "A"]) if weights.size else None
    return chunk, chunk.strides[0] // chunk.itemsize, len(chunk), own_weights


def only(chunk: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """These columns, as a view if they are neighbours."""
    first, last = variables[0], variables[-1]
    if last - first + 1 == len(variables):
        return chunk[:, first : last + 1]
    return chunk[:, variables]
