"""What all pictures share: colours, and showing and saving without matplotlib's global backend."""

from __future__ import annotations

import functools
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

from blocksched.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".svg", ".png", ".pdf")
CRITICAL = "#c2182b"
TRANSFER = "#7b4fb0"
_COLOURS = {
    "input": "#c9d3dc",
    "form": "#8fc1e8",
    "reduce": "#f6c26b",
    "write": "#8fd3b0",
    "send": "#f2b5c4",
    "receive": "#e0c3a5",
    "gate": "#8a8a8a",
}
_FILE_DPI, _NOTEBOOK_DPI = 130, 90


def colour(kind: str) -> str:
    return _COLOURS.get(kind, "#cbb6e3")


def suffix_of(filename: str | os.PathLike[str], allowed: tuple[str, ...]) -> str:
    path = Path(filename)
    if path.suffix.lower() not in allowed:
        raise ValueError(f"cannot tell what to write to {path}; end its name in {', '.join(allowed)}")
    return path.suffix.lower()


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    # IPython knows how to show a Figure only once pyplot has chosen a backend.
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
    return buffer.getvalue()


def save_figure(figure: Figure, filename: str | os.PathLike[str] | None) -> Figure:
    import matplotlib

    if filename is not None:
        undated = {"Date": None} if suffix_of(filename, PICTURES) == ".svg" else None
        with (
            matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "blocksched"}),
            replacing(filename) as draft,
        ):
            figure.savefig(draft, dpi=_FILE_DPI, metadata=undated)
    return figure
