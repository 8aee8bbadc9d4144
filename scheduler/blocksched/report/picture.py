"""Draw a graph as a picture: a row for each layer, grouped by stage and by worker (see arrangement.py).

x runs from 0 to 1 across the boxes, and y is the number of the layer, from the top.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, Rectangle

from blocksched.graph import Key, Node, TaskGraph
from blocksched.report.analysis import bytes_fetched, bytes_sent
from blocksched.report.arrangement import MOST_BOXES, Arrangement, Column, Section, arrange, awaited_groups, split
from blocksched.report.figures import CRITICAL, TRANSFER, colour, new_figure, save_figure
from blocksched.units import counted, format_bytes, format_flops, format_seconds

_HALF_HEIGHT = 0.15
_WIDEST_BOX = 0.09
_BOX_SHARE = 0.8
"""Of the width that a box has to itself. The rest is the gap to its neighbours."""
_SECTION_GAP = 0.02
_CAPTION_X = -0.2
_HEADING_HEIGHT = 0.42
_DIP = 0.14
"""How far below its layer an edge within the layer passes."""
_DASHED = (0, (4, 3))
_EDGE, _GATE, _INK, _SECTION = "#53687c", "#9a6fc4", "#44505c", "#f1f4f7"

Point = tuple[float, float]


class Stretch(NamedTuple):
    """A part of the picture's width."""

    left: float
    width: float

    @property
    def middle(self) -> float:
        return self.left + self.width / 2

    def divided(self, weights: Sequence[float], gap: float = 0.0) -> list[Stretch]:
        unit = (self.width - gap * (len(weights) - 1)) / sum(weights)
        parts, left = [], self.left
        for weight in weights:
            parts.append(Stretch(left, weight * unit))
            left += weight * unit + gap
        return parts


_WHOLE_WIDTH = Stretch(0.0, 1.0)


@dataclass(frozen=True)
class TaskBox:
    """One task, or several that are merged. `x` is its middle."""

    nodes: Sequence[Node]
    x: float
    y: int
    width: float

    @property
    def spans_the_picture(self) -> bool:
        return self.width == _WHOLE_WIDTH.width

    def label(self, among_merged: bool) -> str:
        """A single task gives its blocks, unless the boxes around it give their counts."""
        if self.spans_the_picture:
            return counted(len(self.nodes), "task")
        if among_merged:
            return counted(len(self.nodes), "task").replace(" ", "\n")
        return self.nodes[0].index.replace(" ", "\n")


class Edge(NamedTuple):
    """Between two boxes, by their numbers. A gated edge carries no data."""

    source: int
    target: int
    gated: bool


def draw_graph(graph: TaskGraph, filename: str | os.PathLike[str] | None, title: str) -> Figure:
    table = arrange(graph)
    sections = _place_sections(table)
    boxes = _boxes(table, sections)
    has_headings = len(table.sections) > 1 or any(column.workers for column in table.columns)
    top = -0.3 - _HEADING_HEIGHT if has_headings else -0.35
    bottom = len(table.layers) - 0.55

    figure = new_figure(11.5, min(40, 1.0 + 1.3 * (bottom - top)))
    axes = figure.subplots()
    axes.set(xlim=(_CAPTION_X, 1.005), ylim=(bottom, top))
    axes.set_axis_off()
    axes.set_title(title, loc="left", fontsize=12, parse_math=False)
    if has_headings:
        for section, stretch in sections:
            _draw_section(axes, table, section, stretch, top)
    edge_keys = _draw_edges(axes, graph, table, boxes)
    critical = set(table.critical_path) if table.shows_critical_path else set()
    for box in boxes:
        label = box.label(among_merged=not table.is_small)
        _draw_box(axes, box, label, is_critical=any(node.key in critical for node in box.nodes))
    sent = bytes_sent(graph)
    for y, share in enumerate(table.critical_shares):
        _draw_caption(axes, graph, table.layers[y], y, sent, 0 if table.shows_critical_path else share)

    kinds = dict.fromkeys(layer[0].kind for layer in table.layers)
    keys = [*(Patch(color=colour(kind), label=kind) for kind in kinds), *edge_keys]
    legend = figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False, fontsize=9)
    legend.get_texts()[-1].set_color(CRITICAL)
    return save_figure(figure, filename)


def _boxes_across(table: Arrangement, column: Column) -> int:
    fullest = max(map(len, column.cells))
    return max(1, min(fullest, table.most_boxes_in(column)))


def _place_sections(table: Arrangement) -> list[tuple[Section, Stretch]]:
    weights = [sum(_boxes_across(table, column) for column in section.columns) for section in table.sections]
    return list(zip(table.sections, _WHOLE_WIDTH.divided(weights, _SECTION_GAP), strict=True))


def _place_columns(table: Arrangement, section: Section, stretch: Stretch) -> list[tuple[Column, Stretch]]:
    weights = [_boxes_across(table, column) for column in section.columns]
    return list(zip(section.columns, stretch.divided(weights), strict=True))


def _boxes(table: Arrangement, sections: list[tuple[Section, Stretch]]) -> list[TaskBox]:
    boxes = []
    for section, section_stretch in sections:
        for column, stretch in _place_columns(table, section, section_stretch):
            for y, cell in enumerate(column.cells):
                boxes += _side_by_side(split(cell, table.most_boxes_in(column)), stretch, y)
    for y in sorted(table.shared_layers):
        if table.is_small:
            boxes += _side_by_side(split(table.layers[y], MOST_BOXES), _WHOLE_WIDTH, y)
        else:
            boxes.append(TaskBox(table.layers[y], _WHOLE_WIDTH.middle, y, _WHOLE_WIDTH.width))
    return boxes


def _side_by_side(groups: Sequence[Sequence[Node]], stretch: Stretch, y: int) -> list[TaskBox]:
    if not groups:
        return []
    places = stretch.divided([1] * len(groups))
    width = min(_WIDEST_BOX, _BOX_SHARE * places[0].width)
    return [TaskBox(nodes, place.middle, y, width) for nodes, place in zip(groups, places, strict=True)]


def _draw_section(axes: Axes, table: Arrangement, section: Section, stretch: Stretch, top: float) -> None:
    """Its background, its heading and those of its columns."""
    height = len(table.layers) - 0.7 - top
    axes.add_patch(Rectangle((stretch.left, top), stretch.width, height, color=_SECTION, zorder=0))
    centred: Any = {"ha": "center", "va": "top", "parse_math": False}
    axes.text(stretch.middle, top + 0.04, section.title, fontsize=11, weight="bold", **centred)
    axes.text(stretch.middle, top + 0.19, section.note, fontsize=8.5, color=_GATE, **centred)
    for column, place in _place_columns(table, section, stretch):
        lines = column.title.replace(" ", "\n")
        axes.text(place.middle, top + 0.33, lines, fontsize=7.5, color=_INK, **centred)


def _draw_box(axes: Axes, box: TaskBox, label: str, is_critical: bool) -> None:
    corner = (box.x - box.width / 2, box.y - _HALF_HEIGHT)
    looks: Any = {"boxstyle": "round,pad=0,rounding_size=0.006", "mutation_aspect": 8, "zorder": 3}
    if is_critical and not box.spans_the_picture:
        looks |= {"edgecolor": CRITICAL, "linewidth": 1.8}
    else:
        looks |= {"edgecolor": _INK, "linewidth": 0.6}
    axes.add_patch(FancyBboxPatch(corner, box.width, 2 * _HALF_HEIGHT, facecolor=colour(box.nodes[0].kind), **looks))
    lines = label.split("\n")
    size_to_fit_width = 1000 * box.width / max(1, *map(len, lines))
    size_to_fit_height = 21 / len(lines)
    size = min(8.5, size_to_fit_width, size_to_fit_height)
    axes.text(box.x, box.y, label, ha="center", va="center", fontsize=size, parse_math=False)


def _draw_caption(
    axes: Axes, graph: TaskGraph, nodes: list[Node], y: int, sent: dict[Key, int], critical_share: float
) -> None:
    """At the left of a layer: what it makes and costs, and above that what it fetches from other workers."""
    heading = f"{nodes[0].kind} {nodes[0].layer}"
    axes.text(_CAPTION_X, y - 0.03, heading, fontsize=11, weight="bold", va="bottom", parse_math=False)
    amounts = [counted(len(nodes), "task")]
    if flops := sum(node.flops for node in nodes):
        amounts.append(format_flops(flops))
    if nodes[0].kind == "send":
        amounts.append(f"{format_bytes(sum(sent[node.key] for node in nodes))} sent")
    elif size := sum(node.bytes for node in nodes):
        amounts.append(format_bytes(size))
    caption = ", ".join(amounts)
    if (team := max(node.threads for node in nodes)) > 1:
        caption += f"\n{team} threads share each task"
    axes.text(_CAPTION_X, y, caption, fontsize=8, va="top", color=_INK)

    if critical_share >= 0.01:
        below = y + 0.11 * len(caption.splitlines())
        axes.text(_CAPTION_X, below, f"{critical_share:.0%} of the critical path", fontsize=8, va="top", color=CRITICAL)
    if fetched := bytes_fetched(graph, nodes):
        words = f"exchange of {format_bytes(fetched)}"
        axes.text(_CAPTION_X, y - 0.45, words, fontsize=9.5, style="italic", va="center", color=TRANSFER)


def _draw_edges(axes: Axes, graph: TaskGraph, table: Arrangement, boxes: list[TaskBox]) -> list[Line2D]:
    """Returns their keys for the legend. The last is the critical path's."""
    box_of = {node.key: number for number, box in enumerate(boxes) for node in box.nodes}
    local: set[Edge] = set()
    transfers: set[Edge] = set()
    gates: set[Edge] = set()
    critical: set[Edge] = set()
    for node, awaited in awaited_groups(graph, box_of):
        for before in node.needs:
            edge = Edge(box_of[before], box_of[node.key], gated=False)
            if node.worker == graph.nodes[before].worker or None in (node.worker, graph.nodes[before].worker):
                local.add(edge)
            else:
                transfers.add(edge)
        if table.is_small:  # among merged boxes, gates join nearly every pair
            gates.update(Edge(box, box_of[node.key], gated=True) for box in awaited)
    if table.shows_critical_path:
        for before, key in itertools.pairwise(table.critical_path):
            critical.add(Edge(box_of[before], box_of[key], gated=before not in graph.nodes[key].needs))
    critical_gates = {edge for edge in critical if edge.gated}

    for edges, ink in ((local - transfers, _EDGE), (transfers, TRANSFER), (gates, _GATE)):
        others = edges - critical
        opacity = float(np.clip(50 / max(1, len(others)), 0.25, 0.7))  # the more lines, the fainter
        _draw_arrows(axes, boxes, others, 0.7, color=ink, alpha=opacity)
    for edges in (critical - critical_gates, critical_gates):
        _draw_arrows(axes, boxes, edges, 1.8, color=CRITICAL, zorder=2.5)

    keys = [Line2D([], [], color=_EDGE, linewidth=0.8, label="data")]
    if transfers:
        keys.append(Line2D([], [], color=TRANSFER, linewidth=0.8, label="data between workers"))
    if gates or critical_gates:
        keys.append(Line2D([], [], color=_GATE, linestyle="--", linewidth=0.8, label="gate (bounds memory)"))
    label = f"critical path (about {format_seconds(table.critical_seconds)})"
    keys.append(Line2D([], [], color=CRITICAL, linestyle="-" if table.shows_critical_path else "", label=label))
    return keys


def _draw_arrows(axes: Axes, boxes: list[TaskBox], edges: set[Edge], width: float, **looks: Any) -> None:
    """The edges are all gated, or none is."""
    drawn = sorted(edge for edge in edges if edge.source != edge.target)
    if not drawn:
        return
    routes = [_route(boxes[edge.source], boxes[edge.target], edge.gated) for edge in drawn]
    axes.add_collection(LineCollection(routes, linewidth=width, linestyle=_DASHED if drawn[0].gated else "-", **looks))
    tips = np.array([route[-1] for route in routes])
    directions = tips - [route[-2] for route in routes]
    directions /= np.hypot(*directions.T)[:, None]
    inches = 0.07 + 0.03 * width
    head: Any = {"units": "inches", "width": inches / 8, "headwidth": 5, "headlength": 8, "headaxislength": 7}
    axes.quiver(*tips.T, *directions.T, angles="xy", pivot="tip", scale=1 / inches, **head, **looks)


def _route(source: TaskBox, target: TaskBox, gated: bool) -> list[Point]:
    if source.spans_the_picture:
        start = end = target.x
    elif target.spans_the_picture:
        start = end = source.x
    elif gated:  # off the middle, or it would hide under data that flows the other way
        start = source.x + 0.3 * source.width
        end = target.x + 0.3 * target.width
    else:  # leaning towards the source spreads the arrowheads along the box
        start = source.x
        end = target.x + 0.3 * (source.x - target.x) * target.width

    if source.y == target.y:
        y = source.y + _HALF_HEIGHT
        return [(start, y), ((start + end) / 2, y + _DIP), (end, y)]
    side = _HALF_HEIGHT if target.y > source.y else -_HALF_HEIGHT
    return [(start, source.y + side), (end, target.y - side)]
