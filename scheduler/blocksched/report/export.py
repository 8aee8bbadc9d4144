"""Write a graph to a file: a picture, a page, DOT or GraphML."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from blocksched.atomic import replacing
from blocksched.graph import Key, TaskGraph
from blocksched.report.analysis import to_networkx
from blocksched.report.figures import CRITICAL, PICTURES, colour, suffix_of
from blocksched.report.pages import Page, graph_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (*PICTURES, ".html", ".dot", ".graphml")


def export(graph: TaskGraph, filename: str | os.PathLike[str] | None, title: str) -> Figure | Page | None:
    """Returns what a notebook can show: the figure of a picture, or the page."""
    if filename is None or (suffix := suffix_of(filename, FORMATS)) in PICTURES:
        from blocksched.report.picture import draw_graph

        return draw_graph(graph, filename, title)
    if suffix == ".html":
        return graph_page(graph, filename, title)
    import networkx

    dag = networkx.relabel_nodes(to_networkx(graph), _name)
    with replacing(filename) as draft:
        if suffix == ".graphml":
            networkx.write_graphml(dag, draft)
        else:
            draft.write_text(_dot(dag, title), encoding="utf-8")
    return None


def _name(key: Key) -> str:
    return "-".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _quoted(value: object) -> str:
    return '"' + str(value).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def _dot(dag: Any, title: str) -> str:
    lines = ["digraph tasks {", f"  label={_quoted(title)};", "  node [shape=box, style=filled];"]
    for name, facts in dag.nodes(data=True):
        looks = {
            "label": f"{facts['kind']} {facts['layer']}\n{facts['index']}",
            "fillcolor": colour(facts["kind"]),
            "color": CRITICAL if facts["critical"] else "black",
        }
        # Graphviz gives "layer" a meaning of its own.
        attributes = (f"{key}={_quoted(value)}" for key, value in (facts | looks).items() if key != "layer")
        lines.append(f"  {_quoted(name)} [{', '.join(attributes)}];")
    for before, after, gating in dag.edges(data="gating"):
        lines.append(f"  {_quoted(before)} -> {_quoted(after)}{' [style=dashed]' if gating else ''};")
    return "\n".join([*lines, "}\n"])
