"""The results of scaling tests as a printed table and as files."""

from __future__ import annotations

import csv
import dataclasses
import os
from pathlib import Path
from typing import Any

from blocksched.atomic import replacing
from blocksched.units import format_seconds
from blocktensor._checks import one_of
from blocktensor._scaling.cases import PAPER_EXPERIMENTS, Row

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
    return "" if ratio is None else f"{ratio:,.2f}x"


def _cells(row: Row) -> dict[str, str]:
    cells = {"m": str(row.order), "n": str(row.n), "b": str(row.block_size or ""), "method": row.method}
    if row.experiment not in PAPER_EXPERIMENTS:
        cells |= {"scheduler": row.scheduler, "workers": str(row.workers)}
    spread = row.seconds and row.min_seconds and row.max_seconds and (row.max_seconds - row.min_seconds) / row.seconds
    return cells | {
        "time": "skipped" if row.seconds is None else format_seconds(row.seconds),
        "spread": "" if spread is None else f"{spread:.0%}",
        "dense": "" if row.dense_seconds is None else format_seconds(row.dense_seconds),
        "speed-up": _times(row.speedup),
        "model": _times(row.model_speedup),
        "storage saving": _times(row.storage_saving),
        "error to measured": "" if row.simulation_error is None else f"{row.simulation_error:+.0%}",
    }


def _table(rows: list[Row]) -> str:
    cells = [_cells(row) for row in rows]
    shown = [name for name in cells[0] if any(own[name] for own in cells)]
    widths = {name: max(len(name), *(len(own[name]) for own in cells)) for name in shown}
    lines = ["  ".join(own[name].rjust(widths[name]) for name in shown) for own in [{n: n for n in shown}, *cells]]
    return "\n".join(
        f"  {line}  {note}".rstrip() for line, note in zip(lines, ["", *(r.note for r in rows)], strict=True)
    )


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
        return "\n\n".join(f"{TITLES[name]}\n{_table(rows)}" for name, rows in self._by_experiment().items())

    def visualize(self, experiment: str, filename: str | os.PathLike[str] | None = None) -> Any:
        """Plot one experiment.

        Parameters
        ----------
        experiment : str
        filename : path, optional
            A ``.svg``, ``.png`` or ``.pdf`` file to write.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from blocktensor._scaling.plots import draw

        experiments = self._by_experiment()
        one_of(experiment, "experiment", tuple(experiments))
        return draw(experiments[experiment], TITLES[experiment], filename)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write ``scaling.csv`` and a PNG for each experiment into a folder, and return their paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = [Path(folder, "scaling.csv")]
        with replacing(paths[0]) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(field.name for field in dataclasses.fields(Row))
            writer.writerows(map(dataclasses.astuple, self.rows))
        for name, rows in self._by_experiment().items():
            if any(row.seconds and row.simulation_error is None for row in rows):
                paths.append(Path(folder, f"{name}.png"))
                self.visualize(name, paths[-1])
        return paths
