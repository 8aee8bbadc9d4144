"""Short HTML views for notebooks. All text is escaped here, and styles are inline so that any theme keeps them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape

_CELL = "padding:2px 10px 2px 0;background:none;vertical-align:top"


def _cell(tag: str, text: object, align: str) -> str:
    return f'<{tag} style="{_CELL};text-align:{align}">{escape(str(text))}</{tag}>'


def _framed(rows: Iterable[str]) -> str:
    body = "".join(f'<tr style="background:none">{row}</tr>' for row in rows)
    return f'<table style="border-collapse:collapse;margin:0">{body}</table>'


def facts(named: Mapping[str, object]) -> str:
    """Names beside their values."""
    return _framed(_cell("th", name, "left") + _cell("td", value, "left") for name, value in named.items())


def table(header: Sequence[str], rows: Iterable[Sequence[object]], words: Sequence[int] = (0,)) -> str:
    """The columns at the positions `words` are set flush left, and the others, of numbers, flush right."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return "".join(_cell(tag, text, "left" if k in words else "right") for k, text in enumerate(cells))

    return _framed([line("th", header), *(line("td", row) for row in rows)])


def card(title: str, *parts: str, note: str = "") -> str:
    """A title and a note, which are text, over `parts`, which are HTML and stand side by side while there is room."""
    below = f'<div style="margin-top:4px">{escape(note)}</div>' if note else ""
    return (
        f'<div style="margin:4px 0 12px"><b>{escape(title)}</b>{below}'
        '<div style="display:flex;flex-wrap:wrap;gap:10px 32px;align-items:flex-start;margin-top:6px">'
        f"{''.join(f'<div>{part}</div>' for part in parts)}</div></div>"
    )
