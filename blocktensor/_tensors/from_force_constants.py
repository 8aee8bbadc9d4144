"""Tensors from force constants by atom, full or compact."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

import numpy as np

from blocktensor import _checks as check
from blocktensor._advice import advice, option
from blocktensor._files import cell as cells
from blocktensor._files.contents import loose_rtol
from blocktensor._graph.filled import Filled
from blocktensor._names import token
from blocktensor._options import Run, RunOptions
from blocktensor._pickles.calls import noted
from blocktensor._running import running
from blocktensor._storage.compact import ForceConstants, Translations, has_atom_axes
from blocktensor._tensors.classes import BlockTensor, LazyBlockTensor

_WRONG_CELL = 0.3
"""An asymmetry of this share of the largest force constant between atoms is no error of fitting.

A wrong cell of the right size puts bonds between the wrong atoms, which gives about 1.
"""
_GATHER_SECONDS = 3e-8
"""For each entry."""


def _symmetric(constants: ForceConstants, cell: str | None, rtol: float | None, symmetrize: bool) -> ForceConstants:
    rtol, found = loose_rtol(rtol, constants.rows.dtype), constants.asymmetry()
    beyond_rtol = found.gap > rtol * found.largest
    if beyond_rtol and cell is not None and found.gap > _WRONG_CELL * found.largest_between_atoms:
        why = (
            f"with it, entries {found.where} and {found.twin}, which should be equal, differ by {found.gap:.2g}, "
            f"while the largest entry between atoms is {found.largest_between_atoms:.2g}"
        )
        raise ValueError(advice(cells.does_not_match(cell, why), ", or if this is that file, raise ", option("rtol")))
    if symmetrize:
        averaged = constants.averaged()
        check.no_overflow(averaged.rows)
        return averaged
    if beyond_rtol:
        raise ValueError(
            advice(
                f"the tensor is not symmetric: entries {found.where} and {found.twin} differ the most, by "
                f"{found.gap / found.largest:.2g} of the largest entry (rtol is {rtol:.2g}). Fitted force constants "
                "are often symmetric only to a few digits. To average over the permutations, pass ",
                option("symmetrize", True),
                "; to allow more, raise ",
                option("rtol"),
            )
        )
    return constants


def recipe_for(
    rows: np.ndarray, supercell: cells.Supercell | None, block_size: int | None, rtol: float | None, symmetrize: bool
) -> Filled:
    """Check the rows, and say how to make blocks of them. Without a supercell they are full."""
    dtype = check.working_dtype(rows.dtype)
    layout = check.cube_layout(rows.ndim // 2, 3 * rows.shape[1], None, block_size, dtype)
    rows = check.finite(rows, "force_constants").astype(dtype, copy=False)
    if supercell is None:
        constants = _symmetric(ForceConstants(rows, Translations.none(len(rows))), None, rtol, symmetrize)
    else:
        constants = ForceConstants(rows, supercell.translations())
        constants = _symmetric(constants, supercell.source, rtol, symmetrize)
    name = f"force-constants-{token(constants, layout)}"
    return Filled(layout, dtype, name, constants.fill, seconds_per_entry=_GATHER_SECONDS)


class _Options(Run, total=False):
    cell: Any
    rtol: float | None
    symmetrize: bool


@overload
def from_force_constants(
    array: Any, block_size: int | None = None, *, lazy: Literal[False] = False, **options: Unpack[_Options]
) -> BlockTensor: ...
@overload
def from_force_constants(
    array: Any, block_size: int | None = None, *, lazy: Literal[True], **options: Unpack[_Options]
) -> LazyBlockTensor: ...
@overload
def from_force_constants(
    array: Any, block_size: int | None = None, *, lazy: bool, **options: Unpack[_Options]
) -> BlockTensor | LazyBlockTensor: ...
def from_force_constants(
    array: Any,
    block_size: int | None = None,
    *,
    cell: Any = None,
    rtol: float | None = None,
    symmetrize: bool = False,
    lazy: bool = False,
    scheduler: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> BlockTensor | LazyBlockTensor:
    """Build a tensor from the force constants of phonopy or phono3py, full or compact.

    The tensor's index is ``3 * atom + axis``. The dense array is never made.

    Parameters
    ----------
    array : array_like
        Such as ``phonon.force_constants``, ``ph3.fc2`` or ``ph3.fc3``, of shape (rows, atoms, 3, 3) or
        (rows, atoms, atoms, 3, 3, 3). It is compact if it has fewer rows than atoms.
    block_size : int, optional
    cell : path, Phonopy or Phono3py, optional
        A compact array needs it: the object that made the array, or the YAML file that it wrote.
    rtol : float, optional
        The largest difference allowed between entries that should be equal, relative to the largest entry.
        The default is ``eps ** 0.5``.
    symmetrize : bool
        Average over the permutations instead of checking.
    lazy : bool
        Return a `LazyBlockTensor`, whose tasks make the blocks from a copy of the array.
    scheduler, workers, memory_limit, progress
        Run options; see `sttsm`.

    Returns
    -------
    BlockTensor or LazyBlockTensor

    Raises
    ------
    ValueError
        If the force constants are not symmetric, or the cell is missing or does not match them.

    See Also
    --------
    load

    Examples
    --------
    A spring between two atoms, along x. The index is 3 atom + axis.

    >>> import numpy as np
    >>> constants = np.zeros((2, 2, 3, 3))
    >>> constants[:, :, 0, 0] = [[5, -5], [-5, 5]]
    >>> float(from_force_constants(constants)[0, 3])
    -5.0
    """
    options = RunOptions.checked(scheduler, workers, memory_limit, progress)
    array = check.numbers(array, "the force constants")
    if not has_atom_axes(array.shape):
        raise ValueError(
            "force constants have the shape (rows, atoms, 3, 3) or (rows, atoms, atoms, 3, 3, 3), with no more rows "
            f"than atoms, not {array.shape}; if the index is 3 * atom + axis already, use from_dense"
        )
    rows, atoms = array.shape[:2]
    if rows < atoms and cell is None:
        raise ValueError(
            f"these force constants are compact: they have rows for {rows} of {atoms} atoms, and the others follow "
            "from the cell. Pass the Phonopy or Phono3py object, or the path of its YAML file, as cell"
        )
    supercell = None if cell is None else cells.matching([cell], array.ndim // 2, rows, atoms)
    if lazy:  # it must not see later changes to the caller's array
        array = array.copy()
    recipe = recipe_for(array, supercell if rows < atoms else None, block_size, rtol, symmetrize)
    if not lazy:
        return BlockTensor(recipe.layout, running.compute(recipe, options))
    how = {"cell": supercell, "rtol": rtol, "symmetrize": symmetrize, "lazy": True}
    return noted(LazyBlockTensor(recipe, options), "from_force_constants", [], array, recipe.layout.block_size, **how)
