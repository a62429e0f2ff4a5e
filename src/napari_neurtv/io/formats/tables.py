"""CSV and TSV point tables."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_neurtv.io.errors import AmbiguousFileError, FileError, warn
from napari_neurtv.io.formats import table_header, table_numbers
from napari_neurtv.io.formats.table_header import Row, TableHeader, split_unit
from napari_neurtv.io.formats.table_numbers import MARKS, is_blank, is_number, numbers_in
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.point_columns import flattened
from napari_neurtv.io.records import Array, PointTable, ReadOptions
from napari_neurtv.io.units import unit_symbol

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_SAMPLED = 5000
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|sd|min|max):?", re.IGNORECASE)


def read(path: Path, options: ReadOptions) -> PointTable:
    lines = io.StringIO(read_text(path)).readlines()
    header = table_header.find_header(lines, options.coordinates)
    numbered = _body(lines, header)
    units = [split_unit(name)[1] for name in header.coordinates]
    has_number = any(is_number(cell, mark) for cell in numbered[0][1] for mark in ".,")
    if len(numbered) > 1 and not has_number:  # the first row gives units
        given = dict(zip(header.names, numbered.pop(0)[1], strict=True))
        below = (unit_symbol(given[name].strip("[]()")) for name in header.coordinates)
        units = [named or other for named, other in zip(units, below, strict=True)]
    while len(numbered) > 1 and _SUMMARY.fullmatch(next(filter(None, numbered[-1][1]))):
        warn(f"line {numbered.pop()[0]} of {path.name} is a summary, and was left out")
    line_numbers, rows = zip(*numbered, strict=True)
    sample = (cell for row in rows[:: len(rows) // _ROWS_SAMPLED + 1] for cell in row)
    mark = table_numbers.decimal_mark(sample, header.delimiter, options.decimal)
    cells = dict(zip(header.names, zip(*rows, strict=True), strict=True))
    position = [_coordinate(n, cells.pop(n), line_numbers, mark) for n in header.coordinates]
    columns = {
        _unescaped(name): _column(name, column, line_numbers, mark)
        for name, column in cells.items()
        if any(column) or not name.startswith("unnamed ")
    }
    return PointTable(
        coordinates=np.column_stack(position).astype(np.float64),
        coordinate_names=header.coordinates,
        units=tuple(units),
        columns=pd.DataFrame(columns, index=range(len(rows))),
        source={"column_order": [_unescaped(name) for name in header.names]},
    )


def _body(lines: Sequence[str], header: TableHeader) -> list[Row]:
    """The rows under the header, each as wide as it."""
    width, rows = len(header.names), []
    last_coordinate = max(map(header.names.index, header.coordinates))
    for line, cells in table_header.rows_of(lines, header.delimiter, header.first_line):
        # In a column of text, "#" may also begin a value, such as a colour.
        is_full = len(cells) >= width and header.names[0] not in header.coordinates
        if (table_header.is_comment(cells) and not is_full) or tuple(cells) == header.names:
            continue
        if any(cells[width:]) or len(cells) <= last_coordinate:
            raise FileError(
                f"line {line} has {len(cells)} cells and the header has {width}: delete the line "
                "if it is not a point, or put quotes around cells that hold the delimiter"
            )
        rows.append((line, cells[:width] + [""] * (width - len(cells))))
    if not rows:
        raise FileError("it has a header but no rows: export it again")
    return rows


def _coordinate(name: str, cells: Sequence[str], line_numbers: Sequence[int], mark: str) -> Array:
    values = numbers_in(cells, mark)
    if values is not None and np.isfinite(values).all():
        return values
    line, cell = next(
        (line, cell)
        for line, cell in zip(line_numbers, cells, strict=True)
        if (value := numbers_in([cell], mark)) is None or not np.isfinite(value[0])
    )
    cause = f"line {line} has {cell!r} for the coordinate {name!r}"
    if numbers_in(cells, ",."[mark == ","]) is not None and values is None:
        raise AmbiguousFileError(f"{cause}, with another decimal mark", "decimal", MARKS)
    raise FileError(f"{cause}: give it a number, or delete the line")


def _column(name: str, cells: Sequence[str], line_numbers: Sequence[int], mark: str) -> Any:
    if table_numbers.holds_identifiers(cells):
        return [_unescaped(cell) for cell in cells]
    if (values := numbers_in(cells, mark)) is not None:
        return values
    filled = [pair for pair in zip(line_numbers, cells, strict=True) if not is_blank(pair[1])]
    odd = [pair for pair in filled if not is_number(pair[1], mark)]
    if len(odd) < len(filled) / 2 or any(is_number(cell, ",."[mark == ","]) for _, cell in odd):
        line, cell = odd[0]
        warn(f"column {name!r} was read as text, as line {line} has {cell!r}: correct or empty it")
    return [_unescaped(cell) for cell in cells]


def _escaped(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.lstrip("' ").startswith(_FORMULA_STARTS)
    return "'" + value if is_formula else value


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _escaped(cell) != cell else cell


def write(path: Path, table: PointTable) -> None:
    names = [
        f"{name} [{unit}]" if unit and not split_unit(name)[1] else name
        for name, unit in zip(table.coordinate_names, table.units, strict=True)
    ]
    frame = flattened(table, names)
    known = [name for name in table.source.get("column_order", ()) if name in frame]
    frame = frame[list(dict.fromkeys([*known, *frame.columns]))]
    textual = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    frame = frame.assign(**{name: frame[name].astype(object).map(_escaped) for name in textual})
    text = frame.to_csv(
        sep="\t" if path.suffix.lower() == ".tsv" else ",",
        index=False,
        header=[_escaped(name) for name in frame.columns],
        lineterminator="\n",
        float_format=lambda value: str(value).removesuffix(".0"),
    )
    # Without a byte-order mark, Excel reads UTF-8 in a legacy code page.
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
