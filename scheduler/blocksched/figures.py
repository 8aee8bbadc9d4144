"""What all pictures share: colours, and saving without touching matplotlib's global backend."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from blocksched.atomic import replacing

PICTURES = (".svg", ".png", ".pdf")
CRITICAL = "#c2182b"
_COLOURS = {"input": "#c9d3dc", "form": "#8fc1e8", "reduce": "#f6c26b", "write": "#8fd3b0", "gate": "#8a8a8a"}


def colour(kind: str) -> str:
    return _COLOURS.get(kind, "#cbb6e3")


def suffix_of(filename: str | os.PathLike[str], allowed: tuple[str, ...]) -> str:
    path = Path(filename)
    if path.suffix.lower() not in allowed:
        raise ValueError(f"cannot tell what to write to {path}; end its name in {', '.join(allowed)}")
    return path.suffix.lower()


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, filename: str | os.PathLike[str] | None) -> Any:
    import matplotlib

    if filename is not None:
        undated = {"Date": None} if suffix_of(filename, PICTURES) == ".svg" else None
        with (
            matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "blocksched"}),
            replacing(filename) as draft,
        ):
            figure.savefig(draft, dpi=130, metadata=undated)
    return figure
