"""Casting restored values to the type they were read in."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_neurtv.io.errors import FileError, warn
from napari_neurtv.io.records import Array

_MAX_CLIPPED_FRACTION = 0.001
_OVERSHOOT_TOLERANCE = 0.02  # of the type's range


def cast(values: Array, dtype: Any, nodata: float | None = None) -> tuple[Array, int]:
    """`values` rounded and clipped to `dtype`, and how many lay well outside its range."""
    target = np.dtype(dtype)
    if values.dtype == target or target.kind == "f":
        return values.astype(target, copy=False), 0
    rounded = np.rint(values, dtype=np.float32 if target.itemsize <= 2 else np.float64)
    unknown = np.isnan(rounded)
    if unknown.any():
        if nodata is None or not np.isfinite(nodata):
            raise FileError(f"{target} cannot hold unknown (NaN) values: write floating point")
        rounded[unknown] = nodata
    low, high = (0, 1) if target.kind == "b" else (np.iinfo(target).min, np.iinfo(target).max)
    # The largest 64-bit integers round up as floats, and would wrap.
    top = np.nextafter(float(high), 0) if target.itemsize == 8 else high
    slack = _OVERSHOOT_TOLERANCE * min(high - low, 255)
    clipped = np.count_nonzero(rounded < low - slack) + np.count_nonzero(rounded > top + slack)
    return np.clip(rounded, low, top, out=rounded).astype(target), int(clipped)


def warn_if_clipped(clipped: int, total: int, dtype: Any) -> None:
    if clipped > _MAX_CLIPPED_FRACTION * total:
        warn(
            f"{clipped / total:.1%} of the values lay outside the range of {np.dtype(dtype)} and "
            "were clipped: write floating point to keep them"
        )


def cast_with_warning(values: Array, dtype: Any, nodata: float | None = None) -> Array:
    result, clipped = cast(values, dtype, nodata)
    warn_if_clipped(clipped, values.size, dtype)
    return result
