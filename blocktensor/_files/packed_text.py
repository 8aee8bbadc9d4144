"""Unique entries as text: any number of values a line."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from blocktensor._advice import advice, option
from blocktensor._checks import MAX_ORDER, one_of
from blocktensor._files import text, values
from blocktensor._files.contents import Export, PackedEntries, ReadOptions, Traits, new_text
from blocktensor._storage import pairs
from blocktensor._storage.layout import Layout

_HEADER = re.compile(r"# blocktensor packed order=(\d{1,9}) dim=(\d{1,18}) layout=(lex|colex|s4|s8)\b")
_CHUNK = 1 << 14
_NEARLY = 0.1
"""Mirror entries of a computed Hessian differ by less than this share of what other entries do."""


class Header(NamedTuple):
    """The first line of the files that we write."""

    order: int
    dim: int
    packing: str


def check_fits(layout: Layout, packing: str) -> None:
    """Refuse a tensor whose shape or mode groups the header cannot record."""
    pairs.check_packing(layout, one_of(packing, "layout", pairs.PACKINGS))
    is_cube = len(set(layout.shape)) == 1
    if packing != "s2" and is_cube and (len(layout.groups) == 1 or packing in pairs.PAIR_PACKINGS):
        return
    hint = ", or use the layout s4" if is_cube and layout.groups == pairs.PAIRS else ""
    raise ValueError(f"packed text cannot record mode groups; write a .npy or .zarr file{hint}")


def check(export: Export) -> None:
    check_fits(export.layout, export.packing)


def write(draft: Path, export: Export) -> None:
    with new_text(draft) as file:
        write_packed(file, export.packed(export.packing), export.layout.order, export.layout.shape[0], export.packing)


def write_packed(file: TextIO, entries: np.ndarray, order: int, dim: int, packing: str) -> None:
    """One value a line, in the fewest digits that read back to the same bits."""
    file.write(f"# blocktensor packed order={order} dim={dim} layout={packing}\n")
    for start in range(0, entries.size, _CHUNK):
        file.write("\n".join(map(repr, entries.reshape(-1)[start : start + _CHUNK].tolist())) + "\n")


def declared(path: Path) -> Header | None:
    _, start = next(values.pieces(path))
    match = _HEADER.match(start.lstrip())
    return Header(int(match[1]), int(match[2]), match[3]) if match else None


def traits(path: Path) -> Traits:
    header = declared(path)
    return Traits(packing=header.packing if header else None)


def _check_whole(path: Path, found: int, header: Header) -> list[str]:
    """Check the count of values against the header. Returns a note if the last value may be cut."""
    needed = pairs.length(header.dim, min(header.order, MAX_ORDER), header.packing)
    values.check_count(path, found, needed, f"its header's dim={header.dim} needs")
    _, end = values.last_piece(path)
    if end[-1].isspace():
        return []
    return [f"row {values.last_row(path)} has no line break, though one was written, so its value may be cut short"]


def _check_rows(lines: Sequence[text.Line], decimal: str) -> None:
    """Refuse a dense matrix, or lines of indices and a value. Their count of values may fit by chance."""
    rows = [values.cells(line, decimal) for _, line in lines]
    if len(rows) < 3 or len(widths := set(map(len, rows))) > 1 or widths == {1}:
        return
    columns = [list(column) for column in zip(*rows, strict=True)]
    if rows == columns and len(set(itertools.chain(*rows))) > len(rows):
        raise _dense(2)
    indices, last = list(itertools.chain(*columns[:-1])), columns[-1]
    if all(map(str.isdigit, indices)) and len(set(indices)) > 1 and not any(map(text.is_whole, last)):
        raise ValueError(
            "each line seems to hold indices and then a value; a packed file has every unique value and no indices "
            "(if these are all values, put one on each line)"
        )


def _dense(order: int) -> ValueError:
    what = "a dense symmetric matrix" if order == 2 else f"a dense symmetric tensor of order {order}"
    remedy = advice("for a Hessian pass ", option("format", "spectro"), ", or ") if order == 2 else ""
    return ValueError(advice(f"this is {what}, not its unique entries; ", remedy, "save it as .npy instead"))


@np.errstate(all="ignore")
def _check_not_dense(entries: np.ndarray, order: int) -> None:
    """Refuse all n^order entries of a symmetric tensor, however many stand on a line."""
    n = round(len(entries) ** (1 / order))
    if n < 3 or n**order != len(entries):
        return
    # Compare how far entries are from their mirror images with how far they are from a usual value.
    array = entries.reshape(n, n, -1)
    asymmetry, spread, usual = 0.0, 0.0, np.median(array[1:, 0, 0])
    for i in range(1, n):
        asymmetry += np.abs(array[i, :i] - array[:i, i]).sum()
        spread += np.abs(array[i, :i] - usual).sum()
    diagonal = entries[:: (len(entries) - 1) // (n - 1)]
    is_constant = spread == 0 and (diagonal == usual).any()  # or nearly so, which unique entries may be too
    if asymmetry <= _NEARLY * spread and not is_constant:
        raise ValueError(advice(_dense(order), ". If these are unique entries, pass ", option("format", "text")))


def read_packed(path: Path, decimal: str | None = None, *, may_be_dense: bool = True) -> tuple[np.ndarray, list[str]]:
    """The values in order, and notes on what was skipped."""
    with values.named(path):
        lines, notes = values.below_titles(values.head(path))
        if not lines:
            raise ValueError("the file holds no numbers; check the path")
        decimal = decimal or values.find_decimal(lines)
        if may_be_dense:
            _check_rows(lines, decimal)
        return values.read_values(path, lines[0][0], decimal), notes


def _order_and_packing(path: Path, header: Header | None, options: ReadOptions) -> tuple[int, str]:
    if header is not None:
        if options.layout not in (None, header.packing):
            said = f"its header says that its layout is {header.packing}, so pass "
            raise ValueError(advice(said, option("layout", header.packing)))
        return header.order, header.packing
    if options.layout is None:
        lex, colex = option("layout", "lex"), option("layout", "colex")
        how = " (lex is 000 001 002 011, and colex is 000 001 011 111)"
        raise ValueError(advice(f"{path} is packed text, so pass ", lex, " or ", colex, how))
    if options.order is not None:
        return options.order, options.layout
    if options.layout in pairs.PAIR_PACKINGS:
        return 4, options.layout
    raise ValueError(advice(f"{path} is packed text, so pass ", option("order"), ", the number of modes"))


def read(path: Path, options: ReadOptions) -> PackedEntries:
    header = declared(path)
    order, packing = _order_and_packing(path, header, options)
    may_be_dense = header is None and options.format is None and packing not in pairs.PAIR_PACKINGS
    entries, notes = read_packed(path, options.decimal, may_be_dense=may_be_dense)
    if may_be_dense and order > 1:
        for dense_order in sorted({2, order}):
            _check_not_dense(entries, dense_order)
    if header is not None:
        notes += _check_whole(path, len(entries), header)
    return PackedEntries(entries, order, packing, notes)
