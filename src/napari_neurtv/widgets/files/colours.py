"""How a file's channels look in the viewer, and how a layer's looks go back to a file."""

from __future__ import annotations

import hashlib
import re
from dataclasses import replace
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap

from napari_neurtv.io import Raster, luts
from napari_neurtv.io.records import Channel, Lut

_MOST_CHANNELS = 8  # more are a spectrum or a panel of markers, and add up to white
_LONGEST_NAME = 32  # importers label planes with whole sentences
_BUILT_IN = {lut: name for name, lut in luts.NAMED.items()}
_SAME_COLOUR = 2  # of 255


def is_composite(raster: Raster) -> bool:
    """Whether the channels are a few stains or colours, and not the bands of a cube."""
    if "C" not in raster.axes or "S" in raster.axes or raster.wavelengths or raster.opacity:
        return False
    is_micrograph = raster.source.get("flavour") in ("ome", "imagej") or (
        raster.axes[-1] != "C" and raster.map_position is None
    )
    has_colours = any(channel.lut for channel in raster.channels)
    return 1 < raster.num_channels <= _MOST_CHANNELS and (is_micrograph or has_colours)


def composite_looks(raster: Raster, name: str) -> list[Channel]:
    """The name and the colours under which each channel is shown."""
    channels = raster.channels or (Channel(),) * raster.num_channels
    stated = [channel.lut for channel in channels]
    if set(stated) == {luts.GREY}:  # what programs write when they know nothing
        stated = [None] * len(channels)
    usual = ("magenta", "green") if len(channels) == 2 else ()
    ramps = dict.fromkeys(luts.NAMED[colour] for colour in (*usual, *luts.NAMED))
    spare = (lut for lut in ramps if lut not in stated)
    looks = []
    for number, (channel, lut) in enumerate(zip(channels, stated, strict=True), 1):
        is_short = channel.name and len(channel.name) <= _LONGEST_NAME
        label = channel.name if is_short else f"channel {number}"
        looks.append(Channel(name=f"{name} {label}", lut=lut or next(spare, luts.GREY)))
    return looks


def blending_for(looks: list[Channel]) -> str:
    """Light adds up, and inks take it away."""
    is_ink = all(each.lut and each.lut[0] == luts.INVERTED[0] for each in looks)
    return "minimum" if is_ink else "additive"


def display_options(raster: Raster, lut: Lut | None) -> dict[str, Any]:
    """Keywords for the layer of a grey raster."""
    options: dict[str, Any] = {}
    if lut in _BUILT_IN:
        options["colormap"] = _BUILT_IN[lut]
    elif lut:
        digest = hashlib.sha256(repr(lut).encode()).hexdigest()[:6]
        name = f"#{bytes(lut[-1]).hex()}" if luts.is_ramp(lut) else f"LUT {digest}"
        options["colormap"] = Colormap(np.divide(lut, 255), name=name)
    if raster.channels and (limits := _useful_limits(raster.channels[0], raster.data.dtype)):
        options["contrast_limits"] = limits
    return options


def _useful_limits(channel: Channel, dtype: Any) -> tuple[float, float] | None:
    """OME-Zarr demands a range, so writers that know none give the whole type's, or 0 to 1."""
    if channel.limits is None or not -np.inf < channel.limits[0] < channel.limits[1] < np.inf:
        return None
    low, high = channel.limits
    is_whole = low in (0, -(2**15)) and high + 1 - low in (2**16, 2**32)
    return (
        None if is_whole or (np.dtype(dtype).kind == "f" and (low, high) == (0, 1)) else (low, high)
    )


def as_shown(channel: Channel, looks: Channel, state: dict[str, Any]) -> Channel:
    """`channel` with whatever the user has changed in a layer that was opened with these looks."""
    table = Colormap(**state["colormap"]).map(np.linspace(0, 1, 256))[:, :3] * 255
    if looks.lut is None or np.abs(table - luts.table_of(looks.lut)).max() > _SAME_COLOUR:
        channel = replace(channel, lut=luts.lut_of(table))
    if looks.limits and not np.allclose(looks.limits, state["contrast_limits"]):
        low, high = map(float, state["contrast_limits"])
        channel = replace(channel, limits=(low, high))
    return channel


def name_as_shown(channel: Channel, looks: Channel, state: dict[str, Any]) -> Channel:
    """`channel` named after its layer, or a result's source, unless we named that layer."""
    name = state["metadata"].get("neurtv", {}).get("source", state["name"])
    is_ours = looks.name in (name, re.sub(r" \[\d+\]$", "", name))  # napari numbers repeats
    return channel if is_ours else replace(channel, name=name)
