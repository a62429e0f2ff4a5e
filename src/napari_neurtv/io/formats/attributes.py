"""The attributes by which Zarr and HDF5 arrays say what their values mean (CF conventions)."""

from __future__ import annotations

import base64
import math
import struct
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_neurtv.io.casting import as_stored, can_hold
from napari_neurtv.io.errors import listed, warn
from napari_neurtv.io.lazy import mapped
from napari_neurtv.io.losses import Fact
from napari_neurtv.io.records import Array, Channel, Raster

_NODATA_KEYS = ("_FillValue", "missing_value", "nodata", "Data_Ignore_Value")
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
# What a result states anew, or no longer holds for it.
PACKING_KEYS = (*_NODATA_KEYS, "scale_factor", "add_offset", "units", "_Unsigned", "actual_range")


def with_packing(raster: Raster, attributes: Mapping[str, Any]) -> Raster:
    stored = dtype = np.dtype(raster.data.dtype)
    if str(attributes.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        dtype = np.dtype(f"u{stored.itemsize}")
        raster = mapped(raster, partial(_as_type, dtype), dtype=dtype)

    def stated(*keys: str) -> list[float]:
        numbers = [number for key in keys for number in _numbers(attributes.get(key))]
        return [
            as_stored(n if dtype == stored else n % 256**dtype.itemsize, dtype) for n in numbers
        ]

    markers = [marker for marker in dict.fromkeys(stated(*_NODATA_KEYS)) if can_hold(dtype, marker)]
    low, high = _valid_range(stated)
    # Some files give the range in scaled units, which its type gives away.
    ends = [end for key in _RANGE_KEYS for end in _numbers(attributes.get(key))]
    if low >= high or (dtype.kind != "f" and any(isinstance(end, float) for end in ends)):
        low, high = -math.inf, math.inf
    # A raster has one marker, so what the file calls invalid in other ways is given that one.
    if markers and (len(markers) > 1 or (low, high) != (-math.inf, math.inf)):
        raster = mapped(raster, partial(_with_one_marker, markers, low, high))
    nodata = markers[0] if markers else None
    return replace(raster, nodata=nodata, channels=_channels(attributes, raster.num_channels))


def _valid_range(stated: Callable[[str], list[float]]) -> tuple[float, float]:
    both, low, high = map(stated, _RANGE_KEYS)
    return (*both, *low, -math.inf)[0], (*both[1:], *high, math.inf)[0]


def _as_type(dtype: Any, values: Array) -> Array:
    return values.astype(dtype)


def _with_one_marker(markers: list[float], low: float, high: float, values: Array) -> Array:
    invalid = np.isin(values, markers[1:]) | (values < low) | (values > high)
    return np.where(invalid, values.dtype.type(markers[0]), values) if invalid.any() else values


def _channels(attributes: Mapping[str, Any], count: int) -> tuple[Channel, ...]:
    scales = _numbers(attributes.get("scale_factor")) or [1]
    offsets = _numbers(attributes.get("add_offset")) or [0]
    if {len(scales), len(offsets)} - {1, count}:
        warn("its scale_factor or add_offset does not fit its channels, and was ignored")
        scales, offsets = [1], [0]
    unit = attributes["units"] if isinstance(attributes.get("units"), str) else None
    pairs = zip(np.resize(scales, count), np.resize(offsets, count), strict=True)
    return tuple(Channel(scale=float(a), offset=float(b), unit=unit) for a, b in pairs)


def _numbers(value: Any) -> list[Any]:
    """Empty if it is absent or a word, such as "none"."""
    if not isinstance(value, str):
        return [] if value is None else np.ravel(value).tolist()
    if value.endswith("="):  # JSON has no NaN, so xarray writes a float's bytes
        return list(struct.unpack("<d", base64.b64decode(value)))
    try:
        return [float(value)]
    except ValueError:
        return []


def still_true(attributes: Mapping[str, Any], values: Array | None, nodata: Any) -> dict[str, Any]:
    """Less any valid range, if readers would drop restored values by it or might."""
    low, high = _valid_range(lambda key: _numbers(attributes.get(key)))
    is_met = values is not None and not ((values < low) | (values > high))[values != nodata].any()
    return {key: value for key, value in attributes.items() if is_met or key not in _RANGE_KEYS}


def packing_of(raster: Raster) -> tuple[dict[str, Any], set[Fact]]:
    """The attributes, and what they state. They cannot differ between channels."""
    attributes: dict[str, Any] = {}
    if raster.nodata is not None and math.isfinite(raster.nodata):
        attributes["missing_value"] = raster.nodata
    if len({(channel.scale, channel.offset, channel.unit) for channel in raster.channels}) != 1:
        return attributes, set()
    first = raster.channels[0]
    if first.is_scaled:
        attributes |= {"scale_factor": first.scale, "add_offset": first.offset}
    if first.unit:
        attributes["units"] = first.unit
    return attributes, {Fact.SCALING, Fact.VALUE_UNIT}


def attribute_label(attributes: Mapping[str, Any]) -> list[str]:
    return [f"the attributes {listed(attributes, 4)}"] * bool(attributes)
