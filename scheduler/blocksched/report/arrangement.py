"""Arrange a graph's tasks in a table, which both the picture and the page draw.

A row is a *layer*: the tasks of one name that make one thing. A *section* has the tasks of one stage, and within it
a *column* has those of one worker. Where there are too many stages or workers, neighbours share a section or a column.

                  pass 1                pass 2
            worker 0  worker 1    worker 0  worker 1
    input   [            read by both passes       ]
    form    [      ]  [      ]    [      ]  [      ]
    write   [      ]  [      ]    [      ]  [      ]
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from blocksched.graph import Key, Node, TaskGraph, name_of
from blocksched.report.analysis import critical_path

MOST_BOXES = 20
"""Side by side. More would leave no room for their labels."""
_MERGED_BOXES = 12
"""In a layer that has too many tasks for a box each. Fewer boxes have fewer edges between them."""
_MOST_WORKER_COLUMNS = 8
_MOST_SECTIONS = 4
"""Later stages look like the first ones."""
_SHORT_PATH = 2
"""The tasks in each layer, on average, of a critical path that is easy to follow through merged boxes."""

Item = TypeVar("Item")


@dataclass(frozen=True)
class Column:
    workers: list[int]
    """Empty for the tasks that may run anywhere."""
    cells: list[list[Node]]
    """Its tasks in each layer."""

    @property
    def title(self) -> str:
        if not self.workers:
            return ""
        if len(self.workers) == 1:
            return f"worker {self.workers[0]}"
        return f"workers {self.workers[0]}-{self.workers[-1]}"


@dataclass(frozen=True)
class Section:
    title: str
    note: str
    """Which other sections its gates wait for."""
    columns: list[Column]


@dataclass(frozen=True)
class Arrangement:
    layers: list[list[Node]]
    sections: list[Section]
    shared_layers: set[int]
    """The numbers of the layers that serve several sections. They lie across all of them, and are in no column."""
    shared_section: Section
    """Those layers by worker, for where they are shown task by task."""
    critical_path: list[Key]
    """Without its gates."""
    critical_seconds: float

    @property
    def columns(self) -> list[Column]:
        return [column for section in self.sections for column in section.columns]

    @property
    def is_small(self) -> bool:
        """Whether there is room for a box for each task."""
        across = sum(max(map(len, column.cells)) for column in self.columns)
        return max(across, *map(len, self.layers)) <= MOST_BOXES

    @property
    def shows_critical_path(self) -> bool:
        """A long path visits nearly every merged box, so marking those would tell nothing."""
        return self.is_small or len(self.critical_path) <= _SHORT_PATH * len(self.layers)

    @property
    def critical_shares(self) -> list[float]:
        """Each layer's share of the critical path's time."""
        critical = set(self.critical_path)
        seconds = [sum(node.least_seconds for node in layer if node.key in critical) for layer in self.layers]
        return [own / (self.critical_seconds or 1) for own in seconds]

    def most_boxes_in(self, column: Column) -> int:
        """How many boxes each of its cells may be drawn as."""
        if self.is_small:
            return MOST_BOXES
        if column.workers:
            return 1
        return max(1, _MERGED_BOXES // len(self.columns))


def split(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    """At most so many runs of neighbours, of nearly equal length."""
    count = min(most, len(items))
    return [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]


def arrange(graph: TaskGraph) -> Arrangement:
    layers = _layers(graph)
    tasks = [node for node in graph.nodes.values() if node.kind != "gate"]
    titles = _section_titles(tasks)
    section_of = _section_of_each(tasks, titles)
    shared = {number for number, layer in enumerate(layers) if any(node.key not in section_of for node in layer)}
    for number in shared:
        for node in layers[number]:
            section_of.pop(node.key, None)
    awaited = _awaited_sections(graph, section_of)

    in_order = list(dict.fromkeys(titles.values()))
    sections = []
    for title in in_order:
        rows = [[node for node in layer if section_of.get(node.key) == title] for layer in layers]
        others = [other for other in in_order if other != title and other in awaited[title]]
        note = f"waits for {' and '.join(others)}" if others else ""
        sections.append(Section(title, note, _columns(rows)))

    path, seconds = critical_path(graph)
    path = [key for key in path if graph.nodes[key].kind != "gate"]
    shared_rows = [layer if number in shared else [] for number, layer in enumerate(layers)]
    shared_section = Section("shared", "", _columns(shared_rows))
    table = Arrangement(layers, sections, shared, shared_section, path, seconds)
    if table.is_small and any(column.workers for column in shared_section.columns):
        # Side by side across the sections, they would lie under the headings of other workers.
        return replace(table, sections=[shared_section, *sections], shared_layers=set())
    return table


def _layers(graph: TaskGraph) -> list[list[Node]]:
    """Each layer comes after those whose data it reads, and otherwise in the graph's order. Gates are in none."""
    layers: dict[Key, list[Node]] = defaultdict(list)
    reads: dict[Key, set[Key]] = defaultdict(set)
    layer_of: dict[Key, Key] = {}
    for key, node in graph.nodes.items():
        if node.kind != "gate":
            layer = layer_of[key] = (name_of(key), node.layer)
            layers[layer].append(node)
            reads[layer].update(layer_of[before] for before in node.needs)

    ordered = []
    while layers:
        ready = (layer for layer in layers if not any(other in layers for other in reads[layer] - {layer}))
        # If layers read each other, none is ready, and the earliest goes first.
        chosen = next(ready, next(iter(layers)))
        ordered.append(layers.pop(chosen))
    return ordered


def _worker_groups(tasks: Sequence[Node]) -> list[list[int]]:
    """The workers of each column. The last group is empty if some tasks may run anywhere."""
    workers = sorted({node.worker for node in tasks if node.worker is not None})
    groups = [list(group) for group in split(workers, _MOST_WORKER_COLUMNS)]
    if not groups or any(node.worker is None for node in tasks):
        groups.append([])
    return groups


def _columns(rows: list[list[Node]]) -> list[Column]:
    columns = []
    for workers in _worker_groups([node for row in rows for node in row]):
        wanted: Sequence[int | None] = workers or [None]
        columns.append(Column(workers, [[node for node in row if node.worker in wanted] for row in rows]))
    return columns


def _section_titles(tasks: Sequence[Node]) -> dict[str, str]:
    """For each stage, the title of its section. The stages for which there is no room share the last."""
    by_stage: dict[str, list[Node]] = defaultdict(list)
    for node in tasks:
        if node.stage:
            by_stage[node.stage].append(node)
    if not by_stage:
        return {"": ""}
    stages = sorted(by_stage, key=_natural_order)
    widest = max(len(_worker_groups(own)) for own in by_stage.values())
    room = min(_MOST_SECTIONS, MOST_BOXES // widest)
    titles = {stage: stage for stage in stages}
    if len(stages) > room:
        rest = stages[room - 1 :]
        titles |= dict.fromkeys(rest, f"{rest[0]} to {rest[-1]}")
    return titles


def _natural_order(stage: str) -> tuple[int, str]:
    """Puts "pass 9" before "pass 10"."""
    return len(stage), stage


def _section_of_each(tasks: Sequence[Node], titles: dict[str, str]) -> dict[Key, str]:
    """A task with no stage joins its readers, or else the tasks that it reads. One of several sections is left out."""
    if len(set(titles.values())) == 1:
        (only,) = set(titles.values())
        return {node.key: only for node in tasks}

    sections: dict[Key, set[str]] = defaultdict(set)
    for node in reversed(tasks):
        if node.stage:
            sections[node.key] = {titles[node.stage]}
        for before in node.needs:
            sections[before] |= sections[node.key]
    for node in tasks:
        if not sections[node.key]:
            sections[node.key] = set().union(*(sections[before] for before in node.needs))
    return {key: min(own) for key, own in sections.items() if len(own) == 1}


def _awaited_sections(graph: TaskGraph, section_of: dict[Key, str]) -> dict[str, set[str]]:
    awaited: dict[str, set[str]] = defaultdict(set)
    for node, sections in awaited_groups(graph, section_of):
        awaited[section_of[node.key]] |= sections
    return awaited


def awaited_groups(graph: TaskGraph, group_of: dict[Key, Item]) -> Iterator[tuple[Node, set[Item]]]:
    """Each task that is in a group, with the groups that it waits for. A gate stands for the tasks behind it."""
    behind_gate: dict[Key, set[Item]] = {}
    for key, node in graph.nodes.items():
        awaited: set[Item] = set()
        for before in node.after:
            if before in behind_gate:
                awaited |= behind_gate[before]
            elif before in group_of:
                awaited.add(group_of[before])
        if node.kind == "gate":
            behind_gate[key] = awaited
        elif key in group_of:
            yield node, awaited
