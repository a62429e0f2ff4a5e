"""What a raster says beyond its values, and which of that a format leaves out."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace
from enum import Enum

import numpy as np

from napari_neurtv.io.axes import guess_axes
from napari_neurtv.io.casting import as_stored, holds, keep_off
from napari_neurtv.io.errors import warn
from napari_neurtv.io.luts import GREY, is_ramp
from napari_neurtv.io.records import PointTable, Raster, Record

NOWHERE = "nowhere"  # the scope of extras that no writer keeps


class Fact(Enum):
    AXES = "the roles of the axes"
    PIXEL_SIZE = "the pixel size"
    TIME_STEP = "the frame interval"
    ORIGIN = "the offset"
    WAVELENGTHS = "the wavelengths"
    BAD_BANDS = "the list of bad bands"
    NODATA = "the no-data value"
    NAMES = "the channel names"
    COLOURS = "the channel colours"
    LUTS = "the look-up tables"
    LIMITS = "the display ranges"
    SCALING = "the values' scale and offset"
    VALUE_UNIT = "the values' unit"
    ALPHA = "which band is alpha"
    RGBA = "that the fourth sample is alpha"
    MASK = "the mask of valid pixels"
    MAP = "the map position"
    CRS = "the coordinate system"
    PROFILE = "the colour profile"
    DPI = "the print resolution"
    INCOMPLETE = "the mark that the result is incomplete"


IN_NOTES = frozenset(
    {Fact.AXES, Fact.PIXEL_SIZE, Fact.TIME_STEP, Fact.ORIGIN, Fact.WAVELENGTHS, Fact.BAD_BANDS,
     Fact.RGBA, Fact.INCOMPLETE}
)  # fmt: skip


def is_incomplete(record: Record) -> bool:
    how_made = record.source.get("restoration")
    return isinstance(how_made, dict) and bool(how_made.get("incomplete"))


def facts_of(raster: Raster) -> list[Fact]:
    channels, steps = raster.channels, raster.steps
    luts = [channel.lut for channel in channels if channel.lut not in (None, GREY)]
    stated = {
        Fact.AXES: "Q" not in raster.axes and raster.axes != guess_axes(raster.data.shape),
        Fact.PIXEL_SIZE: steps.keys() & set("ZYX"),
        Fact.TIME_STEP: "T" in steps,
        Fact.ORIGIN: any(raster.origin),
        Fact.WAVELENGTHS: raster.wavelengths,
        Fact.BAD_BANDS: raster.bad_bands,
        Fact.NODATA: raster.nodata is not None and not np.isnan(raster.nodata),
        Fact.NAMES: any(channel.name for channel in channels),
        Fact.COLOURS: any(lut and is_ramp(lut) for lut in luts),
        Fact.LUTS: any(lut and not is_ramp(lut) for lut in luts),
        Fact.LIMITS: any(channel.limits for channel in channels),
        Fact.SCALING: any(channel.is_scaled for channel in channels),
        Fact.VALUE_UNIT: any(channel.unit for channel in channels),
        Fact.ALPHA: raster.alpha_band is not None,
        Fact.RGBA: raster.opacity and raster.alpha_band is None,
        Fact.MASK: raster.valid is not None,
        Fact.MAP: raster.map_position,
        Fact.CRS: raster.map_position and raster.map_position.has_crs,
        Fact.PROFILE: raster.source.get("icc_profile"),
        Fact.DPI: raster.source.get("dpi"),
        Fact.INCOMPLETE: is_incomplete(raster),
    }
    return [fact for fact, is_stated in stated.items() if is_stated]


def lost_extras(record: Record, scopes: Collection[str] = ()) -> list[str]:
    """A reader lists in source["extras"] what only its own format, the scope, can hold."""
    extras = record.source.get("extras", {})
    return [label for scope in extras if scope not in scopes for label in extras[scope]]


def lost(raster: Raster, kept: Collection[Fact], scopes: Collection[str] = ()) -> list[str]:
    """Names for all that a writer leaves out, if it keeps these facts and these extras."""
    facts = [fact.value for fact in facts_of(raster) if fact not in kept]
    return facts + lost_extras(raster, scopes)


def lost_from_table(
    table: PointTable, scopes: Collection[str] = (), *, keeps_tissue: bool = False
) -> list[str]:
    is_dropped = table.tissue is not None and not keeps_tissue
    return ["the tissue picture"] * is_dropped + lost_extras(table, scopes)


def warn_of_losses(labels: Iterable[str]) -> None:
    if labels := list(dict.fromkeys(labels)):
        warn(f"the output does not keep {'; '.join(labels)}")


def in_true_values(raster: Raster) -> Raster:
    """The raster with its scale and offset applied, for a format that cannot state them."""
    if not any(channel.is_scaled for channel in raster.channels):
        return raster
    warn("this format cannot state the values' scale and offset, so they were applied")
    shape = [-1 if axis == raster.channel_axis else 1 for axis in range(len(raster.axes))]
    scale = np.reshape([channel.scale for channel in raster.channels], shape)
    offset = np.reshape([channel.offset for channel in raster.channels], shape)
    data = (raster.data * scale + offset).astype(np.result_type(raster.data, np.float32))
    nodata = None if raster.nodata is None else as_stored(raster.nodata, data.dtype)
    if raster.nodata is not None and nodata is not None:
        keep_off(data, nodata)
        data[holds(raster.data, raster.nodata)] = nodata
    channels = tuple(replace(c, scale=1.0, offset=0.0, limits=None) for c in raster.channels)
    return replace(raster, data=data, nodata=nodata, channels=channels)
