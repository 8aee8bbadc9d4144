"""The supercell that compact force constants belong to, from the YAML file of phonopy or phono3py.

That file lists `supercell: points:`. Each point has fractional `coordinates`, and `reduced_to`: the atom of the
primitive cell that it is a copy of, counted from 1. Where that is missing, it follows from the lattices.
phono3py may also list a `phonon_supercell`, for order 2 alone.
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

_USUAL_ENDINGS = tuple(
    f"{kind}.yaml{packing}" for packing in ("", ".xz", ".lzma", ".gz", ".bz2") for kind in ("", "_disp", "_params")
)
"""After the program's name. The kind "_params" also holds the forces, and is the slowest to read."""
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
    same_place: float = _SAME_PLACE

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
            _, nearest = tree.query(points(self.positions - shift), distance_upper_bound=self.same_place)
            moved.append(nearest)
        reaches_its_row = np.array(moved) == self.reduced_to
        if (np.sort(moved, axis=1) != atoms).any() or not reaches_its_row.any(axis=0).all():
            raise ValueError(
                f"the atoms in {self.source} are not copies of its primitive cell, moved by lattice vectors; "
                "use the file as phonopy or phono3py wrote it"
            )
        return Translations(row_atoms, row, reaches_its_row.argmax(axis=0), np.array(moved))


def parsed(path: Path) -> Any:
    import yaml

    safe_loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        with text.opened(path) as file:
            return yaml.load(file, Loader=safe_loader)
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"the cell {path} is not plain YAML ({cause}); use the file that phonopy wrote") from None


def _same_place(lattice: np.ndarray, tolerance: float) -> float:
    """phonopy takes atoms within its `tolerance`, a length, for the same. Two copies may each be that far out."""
    return max(_SAME_PLACE, 2 * tolerance / float(np.linalg.svd(lattice, compute_uv=False)[-1]))


def _from_lattices(source: str, positions: np.ndarray, lattice: Any, primitive: Any, tolerance: float) -> Supercell:
    """An atom is a copy of the first one that lies whole vectors of the `primitive` lattice away, as in phonopy."""
    lattice, same_place = np.array(lattice, float), _same_place(np.array(lattice, float), tolerance)
    in_primitive_cells = lattice @ np.linalg.inv(np.array(primitive, float))
    reduced_to = np.full(len(positions), -1)
    while (left := np.flatnonzero(reduced_to < 0)).size:
        steps = (positions[left] - positions[left[0]]) @ in_primitive_cells
        distances = np.linalg.norm((steps - steps.round()) @ np.linalg.inv(in_primitive_cells), axis=1)
        reduced_to[left[~(distances > same_place)]] = left[0]
    return Supercell(source, positions, reduced_to, np.unique(reduced_to), same_place)


def _coordinates(listed: Any) -> np.ndarray:
    points = listed["points"]
    positions = np.array([[float(x) for x in point["coordinates"]] for point in points]).reshape(len(points), 3)
    if not positions.size or not np.isfinite(positions).all():
        raise ValueError("no coordinates")
    return positions


def _primitive_lattice(document: Any) -> np.ndarray:
    if "primitive_cell" in document:
        return np.array(document["primitive_cell"]["lattice"], float)
    matrix = np.array(document.get("primitive_matrix", np.eye(3)), float)
    return matrix.T @ np.array(document["unit_cell"]["lattice"], float)


def _built_by_phonopy(document: Any, matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The positions and lattice of a supercell that is not listed. Only phonopy knows the order of its atoms."""
    from phonopy.structure.atoms import PhonopyAtoms
    from phonopy.structure.cells import get_supercell

    unit = document["unit_cell"]
    symbols = [point["symbol"] for point in unit["points"]]
    atoms = PhonopyAtoms(symbols=symbols, cell=unit["lattice"], scaled_positions=_coordinates(unit))
    supercell = get_supercell(atoms, np.array(matrix, int))
    return supercell.scaled_positions, supercell.cell


def _listed_supercell(source: str, document: Any, key: str) -> Supercell:
    header = document.get("phonopy") or document.get("phono3py") or {}
    tolerance = float(header.get("symmetry_tolerance", 0))
    if key not in document:
        positions, lattice = _built_by_phonopy(document, document[f"{key}_matrix"])
        return _from_lattices(source, positions, lattice, _primitive_lattice(document), tolerance)
    listed = document[key]
    positions, lattice = _coordinates(listed), listed.get("lattice")
    if "reduced_to" not in listed["points"][0]:
        return _from_lattices(source, positions, lattice, _primitive_lattice(document), tolerance)
    reduced_to = np.array([int(point["reduced_to"]) - 1 for point in listed["points"]])
    if reduced_to.min() < 0 or reduced_to.max() >= len(positions):
        raise ValueError("no such atom")
    same_place = _SAME_PLACE if lattice is None else _same_place(np.array(lattice, float), tolerance)
    return Supercell(source, positions, reduced_to, np.unique(reduced_to), same_place)


def from_document(path: Path, document: Any, order: int) -> Supercell:
    has_own_for_order_2 = isinstance(document, dict) and {"phonon_supercell", "phonon_supercell_matrix"} & set(document)
    key = "phonon_supercell" if order == 2 and has_own_for_order_2 else "supercell"
    try:
        return _listed_supercell(str(path), document, key)
    except ImportError:
        raise ValueError(f"the cell {path} does not list its {key}; install phonopy, which can build it") from None
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError, RuntimeError):
        raise ValueError(
            f"the cell {path} does not list the points of a {key}, each with three coordinates, and reduced_to or the "
            "lattices; use the whole phonopy.yaml, phonopy_disp.yaml or phono3py.yaml that was written with the force "
            "constants"
        ) from None


def _from_object(phonon: Any, order: int) -> Supercell:
    prefix = "phonon_" if order == 2 and getattr(phonon, "phonon_supercell", None) is not None else ""
    source, tolerance = (
        f"the {type(phonon).__name__} object",
        getattr(getattr(phonon, "symmetry", None), "tolerance", 0),
    )
    try:
        supercell, primitive = getattr(phonon, f"{prefix}supercell"), getattr(phonon, f"{prefix}primitive")
        positions = np.array(supercell.scaled_positions)
        if not hasattr(primitive, "s2p_map"):  # as in a PhonopyYaml
            return _from_lattices(source, positions, supercell.cell, primitive.cell, tolerance)
        maps = np.array(primitive.s2p_map), np.array(primitive.p2s_map)
        return Supercell(source, positions, *maps, _same_place(np.array(supercell.cell), tolerance))
    except AttributeError:
        raise ValueError(
            f"cell must be the path of a YAML file, or a Phonopy or Phono3py object, not {type(phonon).__name__}"
        ) from None


def matching(cells: Sequence[Any], order: int, rows: int, atoms: int, row_atoms: np.ndarray | None = None) -> Supercell:
    """The first of these paths or objects that fits the force constants. If none does, the error is the first's.

    `row_atoms` is the atom of each row, if their file records it.
    """
    errors = []
    for cell in cells:
        try:
            if isinstance(cell, Supercell):
                supercell = cell
            elif isinstance(cell, str | os.PathLike):
                path = Path(os.path.expanduser(cell))
                supercell = from_document(path, parsed(path), order)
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
