"""CSV and TSV point tables."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_neurtv.io.errors import AmbiguousFileError, FileError, warn
from napari_neurtv.io.formats import table_header, table_numbers
from napari_neurtv.io.formats.table_coordinates import others, split_unit
from napari_neurtv.io.formats.table_header import Row, TableHeader
from napari_neurtv.io.formats.table_numbers import MARKS, is_blank, is_number, numbers_in
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.losses import NOWHERE, is_incomplete, lost_from_table
from napari_neurtv.io.point_columns import flattened
from napari_neurtv.io.records import Array, PointTable, ReadOptions
from napari_neurtv.io.units import unit_symbol

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_COMMAND = re.compile(r"[=@]|[-+].*([|!]|https?:)", re.DOTALL)
_INCOMPLETE_COLUMN = "neurtv_incomplete"  # a comment would trip other programs
_ROWS_SAMPLED = 5000
_MAX_SETTINGS = 500  # lines
_SETTING = re.compile(r"[^\W\d][^:=]*(=|:(\s|$))|\[.*\]$")  # name: value, or [section]
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|sd|min|max):?", re.IGNORECASE)


def read(path: Path, options: ReadOptions) -> PointTable:
    lines = io.StringIO(read_text(path)).readlines()
    header = table_header.find_header(lines, options.coordinates)
    every_row = list(table_header.rows_of(lines, header.delimiter, header.first_line))
    kept_rows = _without_settings(every_row, header, path.name)
    numbered = _body(kept_rows, header)
    units, subheads = [split_unit(name)[1] for name in header.coordinates], []
    while len(numbered) > 1 and not any(map(_is_numeric, numbered[0][1])):
        subheads.append(dict(zip(header.names, numbered.pop(0)[1], strict=True)))  # such as units
        below = (unit_symbol(subheads[-1][name].strip("[]()")) for name in header.coordinates)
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
        source={
            "restoration": {"incomplete": True} if _INCOMPLETE_COLUMN in columns else None,
            "column_order": [_unescaped(name) for name in header.names],
            "other_coordinates": others(header.names, header.coordinates),
            **_described(lines, header, subheads, has_settings=len(kept_rows) < len(every_row)),
        },
    )


def _is_numeric(cell: str) -> bool:
    return any(is_number(cell, mark) for mark in ".,")


def _described(
    lines: Sequence[str], header: TableHeader, subheads: list[dict[str, str]], *, has_settings: bool
) -> dict[str, Any]:
    """All above the first row, to be written back as it came."""
    above = [line.strip() for line in lines[: header.first_line - bool(header.written)]]
    comments = [line for line in above if table_header.is_comment([line])]
    rows = [dict(zip(header.names, header.written, strict=True))] if header.written else []
    rows = [{_unescaped(n): cell for n, cell in row.items()} for row in rows + subheads]
    has_title = any(line.strip(",;") and line not in comments for line in above)
    return {
        "table": {"comments": comments, "header_rows": rows},
        "extras": {
            "tables": ["the comments"] * bool(comments),
            NOWHERE: ["the lines above the header"] * has_title
            + ["the lines below the rows"] * has_settings,
        },
    }


def _without_settings(rows: list[Row], header: TableHeader, file_name: str) -> list[Row]:
    """Less any closing block of lines that are no points, and are not just a damaged one."""
    places, width = list(map(header.names.index, header.coordinates)), len(header.names)

    def is_point(cells: list[str]) -> bool:
        if len(cells) <= max(places) or (len(cells) != width and _is_setting(cells)):
            return False
        return all(_is_numeric(cells[place]) for place in places)

    if start := _start_of_mixed_block(rows, is_point):
        warn(f"{file_name} seems to hold settings from line {rows[start][0]} on, now left out")
        return rows[:start]
    end = len(rows)
    while end and not is_point(rows[end - 1][1]):
        end -= 1
    block = [row for row in rows[end:] if not table_header.is_comment(row[1])]
    if not end or not block:
        return rows
    (line, cells), (last_line, last_point) = block[0], rows[end - 1]
    if is_blank(cells[0]) or _is_numeric(cells[0]) or _SUMMARY.fullmatch(cells[0]):
        return rows
    if any(_is_setting(cells) for _, cells in block):
        return rows[:end]
    is_apart, is_narrow = line > last_line + 1, sum(map(bool, cells)) < width
    has_new_words = _is_numeric(last_point[0])
    if not (is_apart or has_new_words) or not (is_narrow or len(block) > 1):
        return rows
    warn(f"{file_name} holds no points from line {line} on, which was left out")
    return rows[:end]


def _start_of_mixed_block(rows: list[Row], is_point: Callable[[list[str]], bool]) -> int | None:
    """Settings can hold a few lines of numbers too. They begin apart, and are mostly words."""
    for index in range(max(len(rows) - _MAX_SETTINGS, 1), len(rows)):
        (line, cells), (last_line, last_point) = rows[index], rows[index - 1]
        is_title = cells[0] and not any(cells[1:]) and not _is_numeric(cells[0])
        if is_title and line > last_line + 1 and is_point(last_point):
            block = [row for _, row in rows[index:] if not table_header.is_comment(row)]
            if 0 < 2 * sum(map(is_point, block)) < len(block):
                return index
    return None


def _is_setting(cells: list[str]) -> bool:
    return bool(_SETTING.match(" ".join(filter(None, cells[:2]))))


def _body(given: list[Row], header: TableHeader) -> list[Row]:
    """The rows under the header, each as wide as it."""
    width, rows = len(header.names), []
    last_coordinate = max(map(header.names.index, header.coordinates))
    for line, cells in given:
        # In a column of text, "#" may also begin a value, such as a colour.
        is_full = len(cells) >= width and header.names[0] not in header.coordinates
        if (table_header.is_comment(cells) and not is_full) or tuple(cells) == header.written:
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


def _escaped_name(name: str) -> str:
    """Scripts look for names such as -log10(p), so only what could run a command is changed."""
    return str(_escaped(name)) if _COMMAND.match(name) else name


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _escaped(cell) != cell else cell


def in_source_order(table: PointTable) -> Any:
    """All columns side by side. Coordinates get their unit, unless a table named them."""
    order, names = table.source.get("column_order", ()), []
    for name, unit in zip(table.coordinate_names, table.units, strict=True):
        is_stated = split_unit(name)[1] or (name in order and unit in _units_below(table, name))
        names.append(f"{name} [{unit}]" if unit and not is_stated else name)
    frame = flattened(table, names)
    return frame[list(dict.fromkeys([*(name for name in order if name in frame), *frame.columns]))]


def _units_below(table: PointTable, name: str) -> list[str | None]:
    rows = table.source.get("table", {}).get("header_rows", ())
    return [unit_symbol(row.get(name, "").strip("[]()")) for row in rows]


def write(path: Path, table: PointTable) -> list[str]:
    frame, original = in_source_order(table), table.source.get("table", {})
    if is_incomplete(table):
        frame = frame.assign(**{_INCOMPLETE_COLUMN: True})
    first, *subheads = original.get("header_rows") or [{}]
    rows = [[first.get(name, _escaped(name)) for name in frame]]
    rows += [[row.get(name, "") for name in frame] for row in subheads]
    if original and not first and set(frame) <= set(table.source["column_order"]):
        rows = []  # it came without a header
    textual = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    frame = frame.assign(**{name: frame[name].astype(object).map(_escaped) for name in textual})
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    options = {"sep": delimiter, "index": False, "header": False, "lineterminator": "\n"}
    text = "".join(f"{comment}\n" for comment in original.get("comments", ()))
    text += pd.DataFrame([list(map(_escaped_name, row)) for row in rows]).to_csv(**options)
    text += frame.to_csv(float_format=lambda value: str(value).removesuffix(".0"), **options)
    # Without a byte-order mark, Excel reads UTF-8 in a legacy code page.
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
    return lost_from_table(table, ["tables"])
