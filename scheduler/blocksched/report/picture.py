"""Draw a graph in layers, merging neighbouring tasks until it can be read."""

from __future__ import annotations

import itertools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch

from blocksched.graph import Key, Node, TaskGraph
from blocksched.report.analysis import critical_path
from blocksched.report.figures import CRITICAL, colour, layers_of, new_figure, save_figure
from blocksched.units import format_bytes, format_flops, format_seconds

MOST_BOXES = 20
_HALF_HEIGHT = 0.15
_DIP = 0.14
"""How far below its layer an edge within the layer passes."""
_DASHED = (0, (4, 3))
_EDGE, _GATE = "#53687c", "#9a6fc4"


@dataclass(frozen=True)
class Box:
    nodes: list[Node]
    x: float
    y: int
    width: float

    @property
    def label(self) -> str:
        if len(self.nodes) > 1:
            return f"{len(self.nodes):,}\ntasks"
        return self.nodes[0].index.replace(" ", "\n")


def _boxes(layers: list[list[Node]]) -> list[Box]:
    boxes = []
    for y, nodes in enumerate(layers):
        count = len(nodes) if len(nodes) <= MOST_BOXES else MOST_BOXES * 3 // 5
        for k in range(count):
            merged = nodes[len(nodes) * k // count : len(nodes) * (k + 1) // count]
            boxes.append(Box(merged, (k + 0.5) / count, y, min(0.09, 0.8 / count)))
    return boxes


def _edges(graph: TaskGraph, box_of: dict[Key, int]) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """Pairs of boxes joined by data, and by waiting alone. A gate task is drawn as its edges."""
    data, waits = set(), set()
    behind: dict[Key, set[int]] = {}
    for key, node in graph.nodes.items():
        awaited = set().union(*(behind[before] if before in behind else {box_of[before]} for before in node.after))
        if node.kind == "gate":
            behind[key] = awaited
        else:
            data |= {(box_of[before], box_of[key]) for before in node.needs}
            waits |= {(box, box_of[key]) for box in awaited}
    return data, waits


def _route(source: Box, target: Box, gated: bool) -> list[tuple[float, float]]:
    shift = 0.3 * gated  # or a gate would hide under data that flows the other way
    lean = 0.3 * (source.x - target.x)  # spreads the arrowheads along the box
    x0, x1 = source.x + shift * source.width, target.x + (shift + lean * (1 - gated)) * target.width
    if source.y == target.y:
        y = source.y + _HALF_HEIGHT
        return [(x0, y), ((x0 + x1) / 2, y + _DIP), (x1, y)]
    side = _HALF_HEIGHT if target.y > source.y else -_HALF_HEIGHT
    return [(x0, source.y + side), (x1, target.y - side)]


def _arrows(axes: Axes, routes: list[list[tuple[float, float]]], gated: bool, width: float, **looks: Any) -> None:
    if not routes:
        return
    axes.add_collection(LineCollection(routes, linewidth=width, linestyle=_DASHED if gated else "solid", **looks))
    tips = np.array([route[-1] for route in routes])
    headings = tips - [route[-2] for route in routes]
    headings /= np.hypot(*headings.T)[:, None]
    inches = 0.07 + 0.03 * width
    head: Any = {"units": "inches", "width": inches / 8, "headwidth": 5, "headlength": 8, "headaxislength": 7}
    axes.quiver(*tips.T, *headings.T, angles="xy", pivot="tip", scale=1 / inches, **head, **looks)


def _caption(nodes: list[Node]) -> str:
    flops, size = sum(node.flops for node in nodes), sum(node.bytes for node in nodes)
    facts = [f"{len(nodes):,} {nodes[0].kind} task{'s' * (len(nodes) > 1)}"]
    return "\n".join(facts + [format_flops(flops)] * (flops > 0) + [format_bytes(size)] * (size > 0))


def draw_graph(graph: TaskGraph, filename: str | os.PathLike[str] | None, title: str) -> Figure:
    layers = layers_of(graph)
    boxes = _boxes(layers)
    box_of = {node.key: k for k, box in enumerate(boxes) for node in box.nodes}
    data, waits = _edges(graph, box_of)
    path, seconds = critical_path(graph)
    path = [key for key in path if key in box_of]
    critical = {box_of[key] for key in path}
    steps = {(box_of[a], box_of[b], a not in graph.nodes[b].needs) for a, b in itertools.pairwise(path)}

    figure = new_figure(11.5, min(40, 1.1 + 1.3 * len(layers)))
    axes = figure.subplots()
    axes.set(xlim=(-0.17, 1.005), ylim=(len(layers) - 0.55, -0.35))
    axes.set_axis_off()
    axes.set_title(title, loc="left", fontsize=12, parse_math=False)

    for gated, pairs, ink in ((False, data, _EDGE), (True, waits, _GATE)):
        routes = {(a, b, gated): _route(boxes[a], boxes[b], gated) for a, b in sorted(pairs) if a != b}
        others = [route for edge, route in routes.items() if edge not in steps]
        _arrows(axes, others, gated, 0.7, color=ink, alpha=min(0.7, max(0.2, 50 / max(1, len(others)))))
        _arrows(axes, [routes[edge] for edge in sorted(steps & routes.keys())], gated, 1.8, color=CRITICAL, zorder=2.5)
    for k, box in enumerate(boxes):
        corner, on_path = (box.x - box.width / 2, box.y - _HALF_HEIGHT), k in critical
        outline: Any = {"edgecolor": CRITICAL if on_path else "#44505c", "linewidth": 1.8 if on_path else 0.6}
        shape: Any = {"boxstyle": "round,pad=0,rounding_size=0.006", "mutation_aspect": 8, "zorder": 3}
        fill = colour(box.nodes[0].kind)
        axes.add_patch(FancyBboxPatch(corner, box.width, 2 * _HALF_HEIGHT, facecolor=fill, **outline, **shape))
        size = min(8.5, 1050 * box.width / max(1, *map(len, box.label.split("\n"))))
        axes.text(box.x, box.y, box.label, ha="center", va="center", fontsize=size, parse_math=False)
    for y, nodes in enumerate(layers):
        axes.text(-0.17, y - 0.1, nodes[0].layer, fontsize=12, weight="bold", va="bottom", parse_math=False)
        axes.text(-0.17, y - 0.06, _caption(nodes), fontsize=8.5, va="top", color="#44505c")

    handles: list[Any] = [Patch(color=colour(kind), label=kind) for kind in dict.fromkeys(n[0].kind for n in layers)]
    handles.append(Line2D([], [], color=_EDGE, linewidth=0.8, label="data"))
    if waits:
        handles.append(Line2D([], [], color=_GATE, linestyle="--", linewidth=0.8, label="gate (bounds memory)"))
    handles.append(Line2D([], [], color=CRITICAL, label=f"critical path (about {format_seconds(seconds)})"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)
    return save_figure(figure, filename)
