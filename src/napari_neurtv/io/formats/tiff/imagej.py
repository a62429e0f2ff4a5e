"""ImageJ's description and its tag of LUTs, ranges, labels and overlays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.io import luts
from napari_neurtv.io.records import Channel, Raster, Steps
from napari_neurtv.io.units import unit_ratios, unit_symbol

ORDER = "TZCYXS"
# Written anew from the raster.
_DERIVED = (
    "ImageJ", "images", "channels", "slices", "frames", "hyperstack", "unit", "yunit", "zunit",
    "spacing", "finterval", "tunit", "LUTs", "Ranges", "min", "max",
)  # fmt: skip
_PER_PLANE = ("Labels", "Overlays", "ROI", "xorigin", "yorigin", "zorigin")
_CALIBRATION = ("cf", "c0", "c1", "c2", "c3", "c4", "czeroclip")
_STRAIGHT_LINE = 0  # of the calibration functions "cf"
_SIGNED_SHIFT = 2**15  # ImageJ holds signed 16-bit values as unsigned ones
_NO_UNIT = "gray value"
_ASCII_UNITS = {"µm": "micron", "Å": "angstrom", "µs": "usec"}
_EXTRAS = {
    "Info": "ImageJ's info", "Properties": "ImageJ's properties", "Overlays": "ImageJ's overlays",
    "ROI": "ImageJ's selection", "xorigin": "ImageJ's origin", "yorigin": "ImageJ's origin",
}  # fmt: skip


def steps(metadata: Mapping[str, Any], page: Any) -> Steps:
    unit = metadata.get("unit")
    width, height = (1 / per_unit if per_unit else 0.0 for per_unit in page.resolution)
    return {
        "X": (width, unit_symbol(unit)),
        "Y": (height, unit_symbol(metadata.get("yunit", unit))),
        "Z": (abs(float(metadata.get("spacing", 1))), unit_symbol(metadata.get("zunit", unit))),
        "T": (float(metadata.get("finterval", 0)), unit_symbol(metadata.get("tunit", "s"))),
    }


def channels(metadata: Mapping[str, Any], raster: Raster) -> list[Channel]:
    if "S" in raster.axes and "C" not in raster.axes:
        return []
    count = raster.num_channels
    tables = _as_list(metadata.get("LUTs"))
    ranges = np.reshape(metadata.get("Ranges", ()), (-1, 2)).tolist()
    if count == 1 and "min" in metadata and "max" in metadata:
        ranges = [[metadata["min"], metadata["max"]]]
    shift = _SIGNED_SHIFT * (raster.data.dtype == np.int16)
    unit = str(metadata.get("vunit", _NO_UNIT))
    shared = Channel(unit=None if unit.lower() == _NO_UNIT else unit)
    if metadata.get("cf") == _STRAIGHT_LINE and raster.data.dtype.kind != "f":
        scale = float(metadata.get("c1", 1))
        shared = replace(shared, scale=scale, offset=float(metadata.get("c0", 0)) + shift * scale)
    names = _channel_names(metadata, count) if "C" in raster.axes else []
    return [
        replace(
            shared,
            name=names[index] if names else None,
            lut=luts.lut_of(np.transpose(tables[index])) if index < len(tables) else None,
            limits=(ranges[index][0] - shift, ranges[index][1] - shift)
            if index < len(ranges)
            else None,
        )
        for index in range(count)
    ]


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _channel_names(metadata: Mapping[str, Any], count: int) -> list[str]:
    """Labels belong to planes. They name the channels if each slice repeats them."""
    labels = [label.split("\n")[0] for label in _as_list(metadata.get("Labels"))]
    return labels[:count] if labels == labels[:count] * (len(labels) // count) else []


def extras(metadata: Mapping[str, Any], raster: Raster) -> dict[str, list[str]]:
    """Names for what only an ImageJ TIFF can hold, and for what needs the same planes too."""
    keys = [key for key in _EXTRAS if metadata.get(key)]
    general = [_EXTRAS[key] for key in keys if key not in _PER_PLANE]
    placed = [_EXTRAS[key] for key in keys if key in _PER_PLANE]
    if metadata.get("Labels") and not any(channel.name for channel in raster.channels):
        placed.append("the slice labels")
    return {
        "imagej": general + ["ImageJ's calibration curve"] * has_curve(metadata),
        "imagej planes": placed,
    }


def has_curve(metadata: Mapping[str, Any]) -> bool:
    return bool(metadata.get("cf", _STRAIGHT_LINE) != _STRAIGHT_LINE)


def can_hold(raster: Raster) -> bool:
    types = ("uint8",) if "S" in raster.axes else ("uint8", "uint16", "int16", "float32")
    return "Q" not in raster.axes and raster.data.dtype.name in types


def options(raster: Raster, original: Mapping[str, Any]) -> dict[str, Any]:
    """tifffile's keywords, with all of the `original` metadata that still holds."""
    stale = _DERIVED + _PER_PLANE * (not raster.is_as_read)
    stale += _CALIBRATION * (raster.data.dtype.kind == "f")  # which ImageJ would ignore
    metadata = {key: value for key, value in original.items() if key not in stale}
    steps = raster.steps
    lengths, units = zip(*(steps.get(letter, (1.0, None)) for letter in "ZYX"), strict=True)
    depth, height, width = (a * b for a, b in zip(lengths, unit_ratios(units), strict=True))
    if unit := units[-1] or (None if unit_symbol(original.get("unit")) else original.get("unit")):
        metadata["unit"] = _ASCII_UNITS.get(unit, unit)
    # One plane of a stack still has its thickness, and one frame its duration.
    if "Z" not in raster.axes and "spacing" in original and raster.is_as_read:
        z_unit = original.get("zunit", original.get("unit", "pixel"))
        metadata |= {"spacing": original["spacing"], "zunit": z_unit}
    if "T" not in raster.axes and raster.is_as_read:
        metadata |= {key: original[key] for key in ("finterval", "tunit") if key in original}
    if "Z" in steps:
        metadata["spacing"] = depth
    if "T" in steps:
        unit = steps["T"][1] or original.get("tunit", "frame")
        metadata |= {"finterval": steps["T"][0], "tunit": _ASCII_UNITS.get(unit, unit)}
    metadata |= _display(raster, metadata)
    for key, value in metadata.items():
        if isinstance(value, str) and key not in ("Info", "Labels"):
            metadata[key] = "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)
    metadata["axes"] = raster.axes
    return {"imagej": True, "metadata": metadata, "resolution": (1 / width, 1 / height)}


def _display(raster: Raster, kept: Mapping[str, Any]) -> dict[str, Any]:
    channels, metadata = raster.channels, dict[str, Any]()
    shift = _SIGNED_SHIFT * (raster.data.dtype == np.int16)
    limits = [end + shift for channel in channels for end in channel.limits or ()]
    if channels and len(limits) == 2 * len(channels):
        metadata |= {"min": limits[0], "max": limits[1]}
        if len(channels) > 1:
            metadata["Ranges"] = tuple(limits)
    if len(channels) > 1 and any(channel.lut for channel in channels):
        tables = (luts.table_of(channel.lut or luts.GREY) for channel in channels)
        metadata["LUTs"] = [np.ascontiguousarray(table.T) for table in tables]
        metadata["mode"] = kept.get("mode", "composite")
    names = [channel.name or "" for channel in channels]
    if any(names) and names != _channel_names(kept, len(names)):
        planes = math.prod(raster.data.shape[: raster.axes.index("Y")])
        metadata["Labels"] = names * (planes // len(names))
    if channels and channels[0].unit:
        metadata["vunit"] = channels[0].unit
    return metadata
