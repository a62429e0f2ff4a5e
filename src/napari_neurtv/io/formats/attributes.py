"""The attributes by which Zarr and HDF5 arrays say what their values mean (CF conventions)."""

from __future__ import annotations

import base64
import math
import struct
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.io.casting import as_stored
from napari_neurtv.io.errors import listed
from napari_neurtv.io.losses import Fact
from napari_neurtv.io.records import Channel, Raster

_NODATA_KEYS = ("_FillValue", "missing_value", "nodata")
PACKING_KEYS = (*_NODATA_KEYS, "scale_factor", "add_offset", "units")


def with_packing(raster: Raster, attributes: Mapping[str, Any]) -> Raster:
    markers = [_number(attributes[key]) for key in _NODATA_KEYS if attributes.get(key) is not None]
    unit = attributes.get("units")
    channel = Channel(
        scale=float(_number(attributes.get("scale_factor", 1))),
        offset=float(_number(attributes.get("add_offset", 0))),
        unit=unit if isinstance(unit, str) else None,
    )
    nodata = as_stored(markers[0], raster.data.dtype) if markers else None
    return replace(raster, nodata=nodata, channels=(channel,) * raster.num_channels)


def _number(value: Any) -> Any:
    if not isinstance(value, str):
        return np.ravel(value)[0].item()
    # JSON has no NaN, so xarray writes a float's bytes.
    return struct.unpack("<d", base64.b64decode(value))[0] if value.endswith("=") else float(value)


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
