"""Casting restored values to the type they were read in, unless that would harm them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_neurtv.io.errors import FileError, warn
from napari_neurtv.io.records import Array, Raster

_MAX_CLIPPED_FRACTION = 0.001
_OVERSHOOT_TOLERANCE = 0.02  # of the type's range
_MAX_CHANGE_OF_TOTAL = 0.01
_FEWEST_LEVELS = 10
_NEGLIGIBLE_ERROR = 0.02  # grey levels, RMS; such values were whole numbers already
_VALUES_SAMPLED = 4096
_NODATA_MARGIN = 8  # in units of the last place; GDAL takes closer floats for no-data


def holds(values: Array, marker: float) -> Array:
    """Where the values equal `marker`, as rounded to their own precision."""
    with np.errstate(over="ignore"):
        return np.asarray(np.isnan(values) if np.isnan(marker) else values == marker)


def as_stored(marker: float, dtype: Any) -> float:
    """A float32 array holds -3.4e38 as the nearest float32, which a header's text is not."""
    kind = np.dtype(dtype)
    with np.errstate(over="ignore"):
        return float(kind.type(marker)) if kind.kind == "f" else marker


def _range_of(dtype: np.dtype[Any]) -> tuple[int, int]:
    return (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def can_hold(dtype: Any, marker: float) -> bool:
    """Files name no-data values that their type lacks, such as -9999 for bytes."""
    if np.dtype(dtype).kind == "f":
        return True
    low, high = _range_of(np.dtype(dtype))
    return low <= marker <= high and not marker % 1


def marker_from(text: str, dtype: Any) -> float:
    """A no-data value as a header gives it. A float cannot hold every 64-bit integer."""
    return as_stored(int(text) if text.lstrip("+-").isdecimal() else float(text), dtype)


def marker_text(marker: float) -> str:
    return str(marker) if isinstance(marker, int) else f"{marker:.17g}"


def keep_off(values: Array, nodata: float) -> None:
    """Move any floats that equal `nodata` just off it, in place."""
    if np.isfinite(nodata):
        precision = np.finfo(values.dtype)
        step = max(abs(nodata) * _NODATA_MARGIN * float(precision.eps), float(precision.tiny))
        values[holds(values, nodata)] = nodata - step if nodata > 0 else nodata + step


def cast(values: Array, dtype: Any, nodata: float | None = None) -> tuple[Array, int]:
    """`values` rounded and clipped to `dtype`, and how many lay well outside its range.

    No-data values stay exact, and no other value becomes one.
    """
    target = np.dtype(dtype)
    if values.dtype == target:
        return values, 0
    if target.kind == "f":
        stored = values.astype(target)
        if nodata is not None and np.isfinite(nodata):
            keep_off(stored, as_stored(nodata, target))
            stored[holds(values, nodata)] = as_stored(nodata, target)
        return stored, 0
    low, high = _range_of(target)
    marker = int(nodata) if nodata is not None and can_hold(target, nodata) else None
    rounded = np.rint(values, dtype=np.float32 if target.itemsize <= 2 else np.float64)
    unknown = np.isnan(rounded)
    if marker is not None:
        unknown |= holds(values, marker)
    elif unknown.any():
        raise FileError(f"{target} cannot hold unknown (NaN) values: write floating point")
    rounded[unknown] = 0
    # The largest 64-bit integers round up as floats, and would wrap.
    top = np.nextafter(float(high), 0) if target.itemsize == 8 else high
    slack = _OVERSHOOT_TOLERANCE * min(high - low, 255)
    clipped = np.count_nonzero(rounded < low - slack) + np.count_nonzero(rounded > top + slack)
    stored = np.clip(rounded, low, top, out=rounded).astype(target)
    if marker is not None:
        taken = stored == marker
        above, below = (marker + 1 if marker < high else marker - 1), marker - 1
        stored[taken] = above
        if marker > low:
            stored[taken & (values < marker)] = below
        stored[unknown] = marker
    return stored, int(clipped)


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


@dataclass
class _Tally:
    """What casting does to one channel, summed over its parts."""

    count: int = 0
    magnitude: float = 0.0
    change: float = 0.0
    squared_error: float = 0.0
    levels: set[int] = field(default_factory=set)

    def add(self, values: Array, dtype: Any, nodata: float | None) -> None:
        known = np.isfinite(values)
        values = values[known if nodata is None else known & ~holds(values, nodata)]
        stored = cast(values, dtype, nodata)[0]
        error = stored - values
        self.count += values.size
        self.magnitude += float(np.abs(values).sum(dtype=np.float64))
        self.change += float(error.sum(dtype=np.float64))
        self.squared_error += float(np.square(error).sum(dtype=np.float64))
        for part in (stored[:: stored.size // _VALUES_SAMPLED + 1], stored):
            if len(self.levels) < _FEWEST_LEVELS:
                self.levels.update(np.unique(part)[:_FEWEST_LEVELS].tolist())

    @property
    def is_changed(self) -> bool:
        return self.squared_error > self.count * _NEGLIGIBLE_ERROR**2


def harm_of_rounding(
    parts: Iterable[Array], dtype: Any, nodata: float | None = None, channel_axis: int | None = None
) -> str | None:
    """What casting would do to the worst channel, if it matters. Each part has every channel."""
    if np.dtype(dtype).kind == "f":
        return None
    tallies: dict[int, _Tally] = {}
    for part in parts:
        if part.dtype.kind != "f":
            return None
        channels = [part] if channel_axis is None else np.moveaxis(part, channel_axis, 0)
        for index, values in enumerate(channels):
            tallies.setdefault(index, _Tally()).add(values, dtype, nodata)
    harms = []
    for index, tally in tallies.items():
        which = f" of channel {index + 1}" * (len(tallies) > 1)
        share, count = abs(tally.change) / (tally.magnitude or 1), len(tally.levels)
        if tally.is_changed and share > _MAX_CHANGE_OF_TOTAL:
            harms.append((share, f"changes the total{which} by {share:.1%}"))
        elif tally.is_changed and count < _FEWEST_LEVELS:
            harms.append((0.0, f"leaves only {count} grey level{'s' * (count > 1)}{which}"))
    return max(harms)[1] if harms else None


def should_round(
    harm: str | None, dtype: Any, keep_dtype: bool | None, *, holds_floats: bool = True
) -> bool:
    """Whether to cast to the source's type, with a warning if there is harm either way."""
    if harm is None:
        return True
    cause = f"rounding to {np.dtype(dtype)} {harm}"
    if not holds_floats:
        warn(f"{cause}, and this format holds only whole numbers: write TIFF to keep the values")
    elif keep_dtype:
        warn(f"{cause}: write floating point to keep the values")
    else:
        warn(f"{cause}, so the values were written as floats: ask for the source's type to round")
    return bool(keep_dtype) or not holds_floats


def dtype_for(
    raster: Raster, parts: Iterable[Array], keep_dtype: bool | None, *, holds_floats: bool = True
) -> np.dtype[Any]:
    """The type to write a raster in. `parts` are its values, whole or block by block."""
    own: np.dtype[Any] = np.dtype(raster.data.dtype)
    source: np.dtype[Any] = np.dtype(raster.source.get("dtype", own))
    if keep_dtype is False:
        return own
    harm = harm_of_rounding(parts, source, raster.nodata, raster.channel_axis)
    return source if should_round(harm, source, keep_dtype, holds_floats=holds_floats) else own
