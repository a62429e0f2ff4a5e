"""Parquet point tables, through pyarrow."""

from __future__ import annotations

import json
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


def _pyarrow(module: str = "") -> Any:
    return imported("pyarrow" + module, "Parquet", "parquet")


def read(path: Path, options: ReadOptions) -> PointTable:
    with path.open("rb") as stream:  # given a name, pyarrow would accept a web address
        file = _pyarrow(".parquet").ParquetFile(stream)
        cells = (file.metadata.num_rows, file.metadata.num_columns)
        limits.checked_size(cells, np.float32, limits.MAX_WHOLE_BYTES)
        stored = file.read()
    frame = stored.to_pandas().rename(columns=str)
    frame = frame.reset_index(drop=not any(frame.index.names))
    for name in frame.select_dtypes(object):
        if pd.api.types.infer_dtype(frame[name]) == "bytes" and name != "geometry":
            frame[name] = frame[name].str.decode("utf-8", "backslashreplace")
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
            "parquet": metadata,
        },
    )


def check(table: PointTable) -> None:
    _pyarrow()


def write(path: Path, table: PointTable) -> list[str]:
    frame = in_source_order(table)
    for name in set(table.coordinate_names) & set(table.source.get("dtypes", ())) & set(frame):
        narrow = frame[name].astype(table.source["dtypes"][name])
        if (narrow == frame[name]).all():
            frame[name] = narrow
    stored = _pyarrow().Table.from_pandas(frame, preserve_index=False)
    metadata = {**table.source.get("parquet", {}), **stored.schema.metadata}
    if how_made := table.source.get("restoration"):
        metadata[_NOTES_KEY] = json.dumps(how_made)
    with path.open("wb") as stream:
        _pyarrow(".parquet").write_table(stored.replace_schema_metadata(metadata), stream)
    return lost_from_table(table)
