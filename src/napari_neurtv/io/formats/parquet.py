"""Parquet point tables, through pyarrow."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_neurtv.io import limits
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.formats import table_coordinates
from napari_neurtv.io.formats.tables import in_source_order
from napari_neurtv.io.losses import lost_from_table
from napari_neurtv.io.optional import imported
from napari_neurtv.io.records import PointTable, ReadOptions

_NOTES_KEY = b"napari-neurtv"
_LARGEST_EXACT = 2**53  # whole number in a float


def _pyarrow(module: str = "") -> Any:
    return imported("pyarrow" + module, "Parquet", "parquet")


def read(path: Path, options: ReadOptions) -> PointTable:
    with path.open("rb") as stream:  # given a name, pyarrow would accept a web address
        file = _pyarrow(".parquet").ParquetFile(stream)
        cells = (file.metadata.num_rows, file.metadata.num_columns)
        limits.checked_size(cells, np.float32, limits.MAX_WHOLE_BYTES)
        stored = file.read()
    frame = stored.to_pandas(integer_object_nulls=True).rename(columns=str)
    levels, width = list(frame.index.names), frame.shape[1]
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex) and not any(levels))
    index = dict(zip(frame.columns[: frame.shape[1] - width], levels, strict=False))
    for name in frame.select_dtypes(object):
        frame[name] = _usable(frame[name])
    names = tuple(frame.columns)
    chosen = table_coordinates.chosen(names, options.coordinates)
    position = frame[list(chosen)].apply(pd.to_numeric, errors="coerce")
    coordinates = position.to_numpy(np.float64, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(coordinates))[:1]:
        raise FileError(
            f"row {row + 1} has no number for the coordinate {chosen[column]!r}: give it one, or "
            "delete the row"
        )
    metadata = {k: v for k, v in (stored.schema.metadata or {}).items() if k != b"pandas"}
    plain = {name: kind for name, kind in frame.dtypes.items() if isinstance(kind, np.dtype)}
    return PointTable(
        coordinates=coordinates,
        coordinate_names=chosen,
        units=tuple(table_coordinates.split_unit(name)[1] for name in chosen),
        columns=frame.drop(columns=list(chosen)),
        source={
            "column_order": names,
            "other_coordinates": table_coordinates.others(names, chosen),
            "dtypes": {name: kind.name for name, kind in plain.items() if kind.kind in "iuf"},
            "restoration": json.loads(metadata.pop(_NOTES_KEY, "null")),
            "parquet": {"metadata": metadata, "index": index, "fields": list(stored.schema)},
        },
    )


def _usable(column: Any) -> Any:
    """Bytes as text, and whole numbers with gaps as floats, where that loses nothing."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "bytes":
        with suppress(UnicodeDecodeError):
            return column.str.decode("utf-8")
    is_exact = kind == "integer" and column.dropna().abs().max() <= _LARGEST_EXACT
    return column.astype(float) if is_exact else column


def check(table: PointTable) -> None:
    _pyarrow()


def write(path: Path, table: PointTable) -> list[str]:
    frame, original = in_source_order(table), table.source.get("parquet", {})
    index = {name: level for name, level in original.get("index", {}).items() if name in frame}
    if index:
        frame = frame.set_index(list(index)).rename_axis(list(index.values()))
    stored = _pyarrow().Table.from_pandas(frame, preserve_index=bool(index))
    metadata = {**original.get("metadata", {}), **stored.schema.metadata}
    for field in original.get("fields", ()):
        if (place := stored.schema.get_field_index(field.name)) >= 0:
            column = _in_type(stored.column(place), field.type)
            nullable = field.nullable or column.null_count > 0
            kept = field.with_type(column.type).with_nullable(nullable)
            stored = stored.set_column(place, kept, column)
    if how_made := table.source.get("restoration"):
        metadata[_NOTES_KEY] = json.dumps(how_made)
    with path.open("wb") as stream:
        _pyarrow(".parquet").write_table(stored.replace_schema_metadata(metadata), stream)
    return lost_from_table(table)


def _in_type(column: Any, kind: Any) -> Any:
    """The column in its source's type, if that holds it exactly."""
    with suppress(_pyarrow().ArrowException):
        if (converted := column.cast(kind)).cast(column.type).equals(column):
            return converted
    return column
