"""Checking coordinates and values, and copying them into plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array, result_dtype

FEWEST_KNOWN = 4


def read_coordinates(coordinates: Any, dimensions: tuple[int, ...] = (2, 3)) -> Array:
    """A float64 copy, (n, d)."""
    positions = _numbers(coordinates, "coordinates").astype(np.float64)
    if positions.ndim != 2 or positions.shape[1] not in dimensions:
        wanted = " or ".join(f"(n, {ndim})" for ndim in dimensions)
        raise ValueError(
            f"coordinates have the shape {positions.shape}: give one row for each point, {wanted}"
        )
    bad = np.flatnonzero(~np.isfinite(positions).all(1))
    if len(bad):
        raise ValueError(
            f"coordinates must be finite, but {len(bad)} points have NaN or infinity, the first in "
            f"row {bad[0]}: remove those points"
        )
    return positions


def read_values(values: Any, count: int) -> Array:
    """A dense copy in the result's dtype, (n,) or (n, c), with NaN where a value is unknown."""
    table = _numbers(values.toarray() if scipy.sparse.issparse(values) else values, "values")
    if table.ndim not in (1, 2) or len(table) != count or 0 in table.shape[1:]:
        raise ValueError(
            f"values have the shape {table.shape} and there are {count} points: give one row for "
            f"each point, ({count},) or ({count}, columns)"
        )
    table = table.astype(result_dtype(table.dtype), order="C")
    if np.ma.isMaskedArray(values):
        table[np.ma.getmaskarray(values)] = np.nan
    if np.isinf(table).any():
        raise ValueError("values must be finite, but some are infinite: use NaN for unknown values")
    return table


def require_known(table: Array) -> None:
    """Refuse a table (n, c) with a column that has too little to go on."""
    counts = np.isfinite(table).sum(0)
    column = int(counts.argmin())
    if counts[column] < FEWEST_KNOWN:
        where = f"column {column} has" if len(counts) > 1 else "there are"
        raise ValueError(
            f"too few known values: {where} {counts[column]}, and at least {FEWEST_KNOWN} are "
            "needed: give more values that are not NaN, or leave the column out"
        )


def _numbers(data: Any, name: str) -> Array:
    array = np.asarray(data)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind != "O":
        raise ValueError(f"{name} must be numeric and real, not {array.dtype}: convert them first")
    try:
        # A data frame with nullable columns marks its gaps with an object that is not a number.
        plain = data.to_numpy(object, na_value=np.nan) if hasattr(data, "to_numpy") else array
        return np.asarray(plain, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numeric ({error}): leave out the columns that hold text"
        ) from error
