"""A raster's channels as rasters of their own, and those joined again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.io import limits
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.lazy import arraylike
from napari_neurtv.io.losses import NOWHERE, is_incomplete, lost_extras
from napari_neurtv.io.records import Channel, Raster

_PER_AXIS = {"spacing": 1.0, "origin": 0.0, "units": None}


def split(raster: Raster) -> list[Raster]:
    """No values are copied or read. Each part's source["channel"] is its (axis, index)."""
    axis = raster.axes.index("C")
    levels = [arraylike(level, raster.axes) for level in (raster.data, *raster.coarser)]
    fields: dict[str, Any] = {
        name: getattr(raster, name)[:axis] + getattr(raster, name)[axis + 1 :]
        for name in ("axes", *_PER_AXIS)
    }
    parts = []
    for index in range(raster.num_channels):
        data, *coarser = (level[(*[slice(None)] * axis, index)] for level in levels)
        own: dict[str, Any] = {
            "channels": raster.channels[index : index + 1],
            "source": {**raster.source, "channel": (axis, index)},
        }
        parts.append(replace(raster, data=data, coarser=tuple(coarser), **fields, **own))
    return parts


def joined(parts: Sequence[Raster]) -> Raster:
    """One raster with a channel for each part. Those of one file get their old order back."""
    _require_alike(parts)
    first, places = parts[0], [part.source.get("channel") for part in parts]
    paths = {part.source.get("path") for part in parts}
    if len(paths) == 1 and all(places) and len(set(places)) == len(places):
        parts = sorted(parts, key=lambda part: part.source["channel"])
        axis, source = first.source["channel"][0], dict(first.source)
    else:  # one file's header would describe the wrong channels
        axis = min(first.picture_axes)
        source = {"extras": {NOWHERE: [label for part in parts for label in lost_extras(part)]}}
    dtype = np.result_type(*(part.data.dtype for part in parts))
    limits.checked_size((len(parts), *first.data.shape), dtype, limits.MAX_WHOLE_BYTES)
    source["dtype"] = np.result_type(*(p.source.get("dtype", p.data.dtype) for p in parts)).name
    source["restoration"] = _how_made(parts)
    fields: dict[str, Any] = {
        name: (*getattr(first, name)[:axis], blank, *getattr(first, name)[axis:])
        for name, blank in _PER_AXIS.items()
    }
    return replace(
        first,
        data=np.stack([np.asarray(part.data) for part in parts], axis),
        axes=first.axes[:axis] + "C" + first.axes[axis:],
        coarser=(),
        channels=tuple((*part.channels, Channel())[0] for part in parts),
        source=source,
        **fields,
    )


def _require_alike(parts: Sequence[Raster]) -> None:
    if any(part.channel_axis is not None for part in parts):
        raise FileError("only grey layers can be the channels of one file: save the others alone")
    aspects: dict[str, set[Any]] = {
        "shape": {tuple(part.data.shape) for part in parts},
        "axes": {part.axes for part in parts},
        "pixel size or position": {(part.spacing, part.origin, part.units) for part in parts},
        "no-data value": {repr(part.nodata) for part in parts},
    }
    for name, values in aspects.items():
        if len(values) > 1:
            raise FileError(f"the layers differ in their {name}: select one picture's channels")


def _how_made(parts: Sequence[Raster]) -> dict[str, Any] | None:
    records = [part.source.get("restoration") for part in parts]
    if not any(records):
        return None
    return {"channels": records} | ({"incomplete": True} if any(map(is_incomplete, parts)) else {})
