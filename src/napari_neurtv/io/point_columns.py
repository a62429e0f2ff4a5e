"""The columns of a point table: unique names, which are measurements, and what gets written."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from napari_neurtv.io.casting import cast_with_warning
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.records import Array, PointTable

COLOUR_NAMES = ("red", "green", "blue")
_WORD = re.compile(r"[A-Z]+s?(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_LABELS = (
    "frame|t|time ?(point|stamp)?|date|channel|ch|slice|z ?(plane|slice)|plane|tile|well|series|fov"
    "|field|site|scene|plate|roi|region|image|section|slide|sample|batch|library|replicate|patient"
    "|donor|condition|group|track|trajectory|particle|object|cell|spot|parent|row|col|column|layer"
    "|barcode|index|number|no|type|category|classification"
)
# Matches the words of a name. "Refractive index" is a measurement, and "frame index" is not.
_BOOKKEEPING = re.compile(
    rf"(?:(?:position|pos|gps|array) )?(?:{_LABELS})(?: ?(?:id|index|idx|number|num|no|nr))?"
    r"(?: \d+)?"
    r"|(?:.* )?(?:u?u?ids?|(?:idx|labels?|clusters?|class|object number|cell type)(?: \d+)?)"
    r"|(?:metadata|parent|unnamed|leiden|louvain|kmeans)(?: .*)?|(?:entity|group) ?(?:id|index)"
    r"|in tissue|n[xyz]|alpha"
)
_COUNTER = re.compile(r".* (?:index|number|no|nr|code|key)")  # a label if its values are whole
_FEWEST_ROW_NUMBERS = 10


def words_of(name: object) -> str:
    """The words of a name in lower case, less any unit: "TrackID" and "TRACK_ID" are "track id"."""
    return " ".join(_WORD.findall(_UNIT.sub("", str(name)))).lower()


def unique_names(names: Iterable[str]) -> tuple[str, ...]:
    """Repeats get "-1", "-2" and so on, skipping names that are taken."""
    given = [str(name) for name in names]
    taken, repeats, unique = set(given), dict.fromkeys(given, -1), []
    for name in given:
        repeats[name] += 1
        while repeats[name] and f"{name}-{repeats[name]}" in taken:
            repeats[name] += 1
        unique.append(f"{name}-{repeats[name]}" if repeats[name] else name)
        taken.add(unique[-1])
    return tuple(unique)


def numeric_columns(table: PointTable) -> list[str]:
    return [name for name, dtype in table.columns.dtypes.items() if dtype.kind in "iuf"]


def measured_columns(table: PointTable) -> list[str]:
    """The numeric columns, less identifiers, times and other labels, positions and normals."""
    others = {*table.source.get("row_numbers", ()), *table.source.get("other_coordinates", ())}
    return [
        name
        for name in numeric_columns(table)
        if name not in others and _is_measurement(words_of(name), table.columns[name])
    ]


def _is_measurement(words: str, column: Any) -> bool:
    if _BOOKKEEPING.fullmatch(words):
        return False
    values = column.dropna().to_numpy(float)
    if not len(values) or (values != np.rint(values)).any():
        return bool(len(values))
    counts_rows = len(values) >= _FEWEST_ROW_NUMBERS and (values[1:] == values[:-1] + 1).all()
    return not (counts_rows or _COUNTER.fullmatch(words))


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def ready_to_write(table: PointTable, *, keep_dtype: bool) -> PointTable:
    for matrix in (table.expression, table.restored_expression):
        if matrix is not None and matrix.shape[0] != len(table.coordinates):
            raise FileError(
                f"there are {len(table.coordinates)} points but genes for {matrix.shape[0]}, as "
                "points were added or deleted: open the file again"
            )
    columns = table.columns.reset_index(drop=True).rename(columns=str)
    if table.expression is not None:  # a layer may hold copies of genes, to colour its points by
        columns = columns.drop(columns=list(table.restored_genes), errors="ignore")
    for name, dtype in table.source.get("dtypes", {}).items():
        if keep_dtype and name in columns and columns[name].notna().all():
            columns[name] = cast_with_warning(columns[name].to_numpy(), dtype)
    return replace(table, columns=columns)


def flattened(table: PointTable, coordinate_names: Iterable[str]) -> Any:
    """Coordinates, colours, columns and genes side by side, for formats with only columns."""
    names = list(coordinate_names)
    step = 1 if names[0].startswith("axis-") else -1  # napari's own order, or x first
    parts = [pd.DataFrame(table.coordinates[:, ::step], columns=names[::step])]
    if table.colours is not None and not set(COLOUR_NAMES) & set(table.columns):
        parts.append(pd.DataFrame(np.rint(table.colours.clip(0, 1) * 255), columns=COLOUR_NAMES))
    parts.append(table.columns)
    if table.restored_expression is not None:
        genes = pd.DataFrame(table.restored_expression, columns=table.restored_genes)
        parts[-1] = table.columns.drop(columns=list(genes), errors="ignore")
        parts.append(genes)
    elif table.expression is not None:
        parts.append(pd.DataFrame(dense(table.expression), columns=table.genes))
    frame = pd.concat(parts, axis=1)
    frame.columns = unique_names(frame.columns)
    return frame
