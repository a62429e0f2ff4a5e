"""Checking coordinates and values, and copying them into plain arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from napari_neurtv.arrays import Array, result_dtype
from napari_neurtv.points.table import Table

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


def read_sections(labels: Any, count: int) -> tuple[Array, tuple[str, ...]]:
    """The number of each point's section, and the sections' names in the order they occur."""
    if labels is None:
        return np.zeros(count, np.intp), ()
    labels = np.asarray(labels, None if hasattr(labels, "dtype") else object)
    if labels.shape != (count,):
        raise ValueError(
            f"sections have the shape {labels.shape} and there are {count} points: give one label "
            "for each point"
        )
    numbers, found = pd.factorize(labels)
    if (numbers < 0).any():
        raise ValueError(
            f"{np.count_nonzero(numbers < 0)} points have no section, the first in row "
            f"{numbers.argmin()}: label every point, or remove those"
        )
    # 1 and 1.0 name the same section.
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in found.tolist())
    same, names = pd.factorize(np.array([str(label) for label in whole], object))
    return same[numbers], tuple(names)


def read_values(values: Any, count: int) -> tuple[Table, tuple[int, ...]]:
    """A copy in the result's dtype, which is sparse if `values` is, and their shape."""
    is_sparse = scipy.sparse.issparse(values)
    table = values if is_sparse else _numbers(values, "values")
    shape = table.shape
    if table.ndim not in (1, 2) or shape[0] != count or 0 in shape[1:]:
        raise ValueError(
            f"values have the shape {shape} and there are {count} points: give one row for "
            f"each point, ({count},) or ({count}, columns)"
        )
    columns = math.prod(shape[1:])
    if is_sparse:
        table = scipy.sparse.csr_array(table.reshape((count, columns)))
        table = table.astype(result_dtype(_numbers(table.data, "values").dtype))
        table.sum_duplicates()
    else:
        table = table.astype(result_dtype(table.dtype), order="C")
        if np.ma.isMaskedArray(values):
            table[np.ma.getmaskarray(values)] = np.nan
        table = table.reshape(count, columns)
    result = Table(table)
    if np.isinf(result.stored).any():
        raise ValueError("values must be finite, but some are infinite: use NaN for unknown values")
    return result, shape


def require_known(table: Table) -> None:
    """Refuse a table with a column that has too little to go on."""
    gaps = table.gaps()
    counts = table.shape[0] - (np.zeros(table.shape[1], int) if gaps is None else gaps.sum(0))
    column = int(counts.argmin())
    if counts[column] < FEWEST_KNOWN:
        where = f"column {column} has" if len(counts) > 1 else "there are"
        raise ValueError(
            f"too few known values: {where} {counts[column]}, and at least {FEWEST_KNOWN} are "
            "needed: give more values that are not NaN, or leave the column out"
        )


def require_known_sections(known: Array, names: tuple[str, ...]) -> None:
    """`known` holds the section of each point that has a value."""
    empty = np.setdiff1d(np.arange(len(names)), known)
    if len(empty):
        raise ValueError(
            f"the section {names[empty[0]]!r} has no known values, and is never filled from other "
            "sections: remove its points"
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
