"""The results of scaling tests as a printed table and as files."""

from __future__ import annotations

import csv
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from blocksched.atomic import replacing
from blocksched.report import cards
from blocksched.units import format_bytes, format_seconds
from blocktensor._checks import one_of
from blocktensor._scaling.cases import PAPER_EXPERIMENTS, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PEAKS = 4

TITLES = {
    "strong": "Strong scaling: the same problem on more workers",
    "weak": "Weak scaling: work in proportion to the workers",
    "simulated": "Simulated, not measured: the task graph replayed on more workers",
    "order": "Order, against dense on one core",
    "dimension": "Dimension, against dense on one core",
    "block-size-5": "Block size at order 5, against dense on one core",
    "block-size-3": "Block size at order 3, against dense on one core",
}


def _times(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"{ratio:,.2f}x" if ratio >= 0.1 else f"{ratio:.2g}x"


def _peaks(peaks: Sequence[int]) -> str:
    if len(peaks) > _MOST_PEAKS:
        return f"{format_bytes(min(peaks))} to {format_bytes(max(peaks))}"
    return ", ".join(map(format_bytes, peaks))


def _cells(row: Row) -> dict[str, str]:
    cells = {"m": str(row.order), "n": str(row.n), "b": str(row.block_size or ""), "method": row.method}
    if row.experiment not in PAPER_EXPERIMENTS:
        cells |= {"scheduler": row.scheduler, "workers": str(row.workers)}
    spread = None
    if row.seconds and row.min_seconds and row.max_seconds:
        spread = (row.max_seconds - row.min_seconds) / row.seconds
    return cells | {
        "time": "skipped" if row.seconds is None else format_seconds(row.seconds),
        "spread": "" if spread is None else f"{spread:.0%}",
        "dense": "" if row.dense_seconds is None else format_seconds(row.dense_seconds),
        "speed-up": _times(row.speedup),
        "model": _times(row.model_speedup),
        "moved": "" if row.bytes_moved is None else format_bytes(row.bytes_moved),
        "peak of each process": _peaks(row.resident_peaks),
        "spilled": format_bytes(row.bytes_spilled) if row.bytes_spilled else "",
        "storage saving": _times(row.storage_saving) if row.experiment in PAPER_EXPERIMENTS else "",
        "error to measured": "" if row.simulation_error is None else f"{row.simulation_error:+.0%}",
    }


def _table(rows: list[Row]) -> list[list[str]]:
    """A header and a line for each row, without the columns that are empty. The notes are last."""
    cells = [_cells(row) for row in rows]
    shown = [name for name in cells[0] if any(own[name] for own in cells)]
    lines = [[*shown, ""]]
    for own, row in zip(cells, rows, strict=True):
        lines.append([*(own[name] for name in shown), row.note])
    return lines


def _text(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)][:-1]
    return "\n".join("  ".join(["", *map(str.rjust, line, widths), line[-1]]).rstrip() for line in table)


def _plottable(rows: Sequence[Row]) -> bool:
    return any(row.seconds and row.simulation_error is None for row in rows)


def write_csv(rows: Sequence[Row], folder: Path) -> Path:
    path = folder / "scaling.csv"
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(field.name for field in dataclasses.fields(Row))
        for values in map(dataclasses.astuple, rows):
            writer.writerow(" ".join(map(str, value)) if isinstance(value, tuple) else value for value in values)
    return path


@dataclasses.dataclass(frozen=True)
class ScalingResults:
    """What `scaling` found. Print it for a table.

    Attributes
    ----------
    rows : tuple
        One dataclass for each case, with the columns of the CSV; ``pandas.DataFrame(rows)`` takes them.
    """

    rows: tuple[Row, ...]

    def _by_experiment(self) -> dict[str, list[Row]]:
        names = dict.fromkeys(row.experiment for row in self.rows)
        return {name: [row for row in self.rows if row.experiment == name] for name in names}

    def __repr__(self) -> str:
        return "\n\n".join(f"{TITLES[name]}\n{_text(_table(rows))}" for name, rows in self._by_experiment().items())

    def _repr_html_(self) -> str:
        tables = {TITLES[name]: _table(rows) for name, rows in self._by_experiment().items()}
        return "".join(
            cards.card(title, cards.table(header, lines, words=[len(header) - 1]))
            for title, (header, *lines) in tables.items()
        )

    def visualize(
        self, experiment: str | os.PathLike[str] | None = None, filename: str | os.PathLike[str] | None = None
    ) -> Figure:
        """Plot one experiment, or all of them in one figure.

        Parameters
        ----------
        experiment : str, optional
        filename : path, optional
            A ``.svg``, ``.png`` or ``.pdf`` file to write. It may also be given alone, in the first place.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from blocktensor._scaling.plots import draw

        if filename is None and isinstance(experiment, str | os.PathLike) and Path(experiment).suffix:
            experiment, filename = None, experiment
        chosen = self._by_experiment()
        if experiment is not None:
            name = one_of(experiment, "experiment", tuple(chosen))
            chosen = {name: chosen[name]}
        drawn = {TITLES[name]: rows for name, rows in chosen.items() if _plottable(rows)}
        if not drawn:
            reason = next((f": {row.note}" for rows in chosen.values() for row in rows if not row.seconds), "")
            raise ValueError(f"every case was skipped, so there is nothing to plot{reason}")
        return draw(drawn, filename)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write ``scaling.csv`` and a PNG for each experiment into a folder, and return their paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = [write_csv(self.rows, Path(folder))]
        for name, rows in self._by_experiment().items():
            if _plottable(rows):
                paths.append(Path(folder, f"{name}.png"))
                self.visualize(name, paths[-1])
        return paths
