"""The supercell that compact force constants belong to, from the YAML file of phonopy or phono3py.

That file lists `supercell: points:`. Each point has fractional `coordinates`, and `reduced_to`: the atom of the
primitive cell that it is a copy of, counted from 1. phono3py may also list a `phonon_supercell`, for order 2 alone.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._files import text
from blocktensor._storage.compact import Translations

_USUAL_ENDINGS = (".yaml", "_disp.yaml", "_params.yaml", ".yaml.xz", "_disp.yaml.xz", "_params.yaml.xz")
"""After the program's name. The last kind also holds the forces, and is the slowest to read."""
_SAME_PLACE = 1e-3
"""In fractions of the supercell. Relaxed atoms lie this near their ideal places, and no two atoms do."""


@dataclass(frozen=True)
class Supercell:
    source: str
    """What to call it in a message."""
    positions: np.ndarray
    """The fractional coordinates of each atom."""
    reduced_to: np.ndarray
    """For each atom, the atom of the primitive cell that it is a copy of, counted from 0."""
    primitive_atoms: np.ndarray
    """Those atoms, in the order of the rows."""

    def mismatch(self, rows: int, atoms: int, row_atoms: np.ndarray | None) -> str | None:
        """Why force constants of these sizes cannot be this cell's, if they cannot."""
        if len(self.positions) != atoms:
            return f"its supercell has {len(self.positions)} atoms, and they have {atoms}"
        if rows == atoms:
            return None
        if len(self.primitive_atoms) != rows:
            return f"its primitive cell has {len(self.primitive_atoms)} atoms, and they have rows for {rows}"
        if row_atoms is not None and sorted(row_atoms) != sorted(self.primitive_atoms):
            ours, theirs = (self.primitive_atoms + 1).tolist(), (row_atoms + 1).tolist()
            return f"its primitive cell has the atoms {ours}, and they have rows for {theirs}"
        return None

    def translations(self) -> Translations:
        from scipy.spatial import KDTree

        row_atoms = self.primitive_atoms
        row = (self.reduced_to[:, None] == row_atoms).argmax(axis=1)

        def points(positions: np.ndarray) -> np.ndarray:
            """The row is a fourth coordinate, so that an atom is only ever matched with its own copies."""
            return np.column_stack([positions % 1 % 1, row])  # -1e-17 % 1 is 1

        tree = KDTree(points(self.positions), boxsize=[1, 1, 1, len(row_atoms)])
        atoms, moved = np.arange(len(row)), []
        for shift in self.positions[row == 0] - self.positions[row_atoms[0]]:
            _, nearest = tree.query(points(self.positions - shift), distance_upper_bound=_SAME_PLACE)
            moved.append(nearest)
        reaches_its_row = np.array(moved) == self.reduced_to
        if (np.sort(moved, axis=1) != atoms).any() or not reaches_its_row.any(axis=0).all():
            raise ValueError(
                f"the atoms in {self.source} are not copies of its primitive cell, moved by lattice vectors; "
                "use the file as phonopy or phono3py wrote it"
            )
        return Translations(row_atoms, row, reaches_its_row.argmax(axis=0), np.array(moved))


def _parsed(path: Path) -> Any:
    import yaml

    safe_loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        with text.opened(path) as file:
            return yaml.load(file, Loader=safe_loader)
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"the cell {path} is not plain YAML ({cause}); use the file that phonopy wrote") from None


def _from_yaml(path: Path, order: int) -> Supercell:
    document = _parsed(path)
    has_own_for_order_2 = isinstance(document, dict) and "phonon_supercell" in document
    key = "phonon_supercell" if order == 2 and has_own_for_order_2 else "supercell"
    try:
        points = document[key]["points"]
        positions = np.array([[float(x) for x in point["coordinates"]] for point in points]).reshape(len(points), 3)
        reduced_to = np.array([int(point["reduced_to"]) - 1 for point in points])
        is_sound = np.isfinite(positions).all() and reduced_to.min() >= 0 and reduced_to.max() < len(points)
    except (KeyError, TypeError, ValueError, OverflowError):
        is_sound = False
    if not is_sound:
        raise ValueError(
            f"the cell {path} does not list the points of a {key}, each with three coordinates and reduced_to; "
            "use the whole phonopy.yaml, phonopy_disp.yaml or phono3py.yaml that was written with the force constants"
        )
    return Supercell(str(path), positions, reduced_to, np.unique(reduced_to))


def _from_object(phonon: Any, order: int) -> Supercell:
    prefix = "phonon_" if order == 2 and hasattr(phonon, "phonon_supercell") else ""
    try:
        supercell, primitive = getattr(phonon, f"{prefix}supercell"), getattr(phonon, f"{prefix}primitive")
        parts = supercell.scaled_positions, primitive.s2p_map, primitive.p2s_map
    except AttributeError:
        raise ValueError(
            f"cell must be the path of a YAML file, or a Phonopy or Phono3py object, not {type(phonon).__name__}"
        ) from None
    return Supercell(f"the {type(phonon).__name__} object", *map(np.array, parts))


def matching(cells: Sequence[Any], order: int, rows: int, atoms: int, row_atoms: np.ndarray | None = None) -> Supercell:
    """The first of these paths or objects that fits the force constants. If none does, the error is the first's.

    `row_atoms` is the atom of each row, if their file records it.
    """
    errors = []
    for cell in cells:
        try:
            if isinstance(cell, str | os.PathLike):
                supercell = _from_yaml(Path(os.path.expanduser(cell)), order)
            else:
                supercell = _from_object(cell, order)
        except ValueError as error:
            errors.append(error)
            continue
        mismatch = supercell.mismatch(rows, atoms, row_atoms)
        if mismatch is None:
            return supercell if row_atoms is None else dataclasses.replace(supercell, primitive_atoms=row_atoms)
        errors.append(does_not_match(supercell.source, mismatch))
    raise errors[0]


def does_not_match(source: str, why: str) -> ValueError:
    said = f"the cell in {source} does not match the force constants: "
    return ValueError(advice(said, why, ". Pass the YAML file that was written with them as ", option("cell")))


def candidates(path: Path, cell: Any, rows: int, atoms: int) -> list[Any]:
    """The cell that was given, or else the files of the usual names beside the compact file at `path`."""
    if cell is not None:
        return [cell]
    programs = ("phonopy", "phono3py") if "force_constants" in path.name.lower() else ("phono3py", "phonopy")
    usual = [path.with_name(program + ending) for program in programs for ending in _USUAL_ENDINGS]
    if found := [file for file in usual if file.is_file()]:
        return found
    raise ValueError(
        advice(
            f"these force constants are compact: they have rows for {rows} of {atoms} atoms, and the others follow "
            f"from the cell, but there is no {programs[0]}.yaml or {programs[0]}_disp.yaml in their folder. Pass the "
            "path of that file as ",
            option("cell"),
            ", or write the full ones by running phonopy or phono3py with --full-fc",
        )
    )
