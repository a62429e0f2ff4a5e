"""Which pixels `inpaint` fills in."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv import io
from napari_neurtv.arrays import Array
from napari_neurtv.io.casting import holds as holds
from napari_neurtv.io.lazy import OnDisk, full_index, loaded_if_small

# Saturated colours have zeros in some channels too, but rarely over this much of a picture.
_SHARE_SAMPLED_BY_CHANNEL = 0.25


@dataclass(frozen=True, eq=False)
class Missing:
    """A mask in the shape of the data, and a value that marks more. NaN is always missing."""

    mask: Any = None
    value: float | None = None
    summary: str = ""
    is_transparency: bool = False


def find_missing(
    raster: io.Raster, channel: int | None, mask_path: Path | None, value: float | None
) -> Missing:
    if mask_path is not None:
        value = raster.nodata if value is None else value
        return Missing(_read_mask(mask_path, raster, channel), value, f"mask {mask_path.name}")
    if value is None and raster.nodata is not None:
        return Missing(value=raster.nodata, summary=f"{raster.nodata:g} taken as missing")
    if value is None and raster.valid is not None:
        return Missing(summary="masked pixels taken as missing")
    data = loaded_if_small(raster.data)
    if not isinstance(data, np.ndarray):
        if value is None and data.dtype.kind != "f":
            raise ValueError("it is too large to search for gaps: give --mask or --missing-value")
        return Missing(value=value, summary=f"{'NaN' if value is None else value} taken as missing")
    if value is None and not np.isfinite(data).all():
        return Missing(summary="NaN taken as missing")
    if value is None and (clear := transparent_pixels(raster, data)).any():
        mask = np.broadcast_to(clear, data.shape)
        return Missing(mask, None, "transparent pixels taken as missing", is_transparency=True)
    marker = value or 0.0
    mask = marked_pixels(data, raster.axes, marker)
    if not mask.any() and (value is None or np.isfinite(data).all()):
        cause = (
            "nothing in it is NaN, transparent or 0" if value is None else f"no pixel is {value:g}"
        )
        raise ValueError(f"{cause}: say what is missing with --mask or --missing-value")
    return Missing(mask, None, f"{marker:g} taken as missing, {mask.mean():.1%} of the values")


def transparent_pixels(raster: io.Raster, values: Array) -> Array:
    """Where a part of a raster, with all its channels, has an alpha of 0. This broadcasts."""
    if raster.opacity is None:
        return np.zeros((1,) * values.ndim, bool)
    axis, index = raster.opacity
    return np.asarray(values.take([index], axis) == 0)


def marked_pixels(data: Array, axes: str, marker: float) -> Array:
    """Where the data holds `marker`. In colour, a whole pixel must, unless many do not."""
    mask = holds(data, marker)
    if "S" in axes:
        colour = mask.take(range(3), axes.index("S"))
        whole = colour.all(axes.index("S"), keepdims=True)
        if colour.any(axes.index("S")).mean() - whole.mean() < _SHARE_SAMPLED_BY_CHANNEL:
            return np.broadcast_to(whole, data.shape)
    return mask


def _read_mask(path: Path, raster: io.Raster, channel: int | None) -> Any:
    try:
        mask = io.read(path)
    except io.FileError as error:
        is_ambiguous = isinstance(error, io.AmbiguousFileError)
        cause = "it holds several arrays: save it by itself" if is_ambiguous else error
        raise ValueError(f"the mask {path} is not usable, as {cause}") from error
    if not isinstance(mask, io.Raster):
        raise ValueError(f"the mask {path} holds points: give an image")
    values, shape = mask.data, tuple(raster.data.shape)
    if mask.axes == "YXS" and (mask.source["format"] == "pictures" or values.shape != shape):
        values = _painted(np.asarray(values))
    every_axis = range(len(shape))
    for axes in (list(every_axis), [a for a in every_axis if a != channel], raster.picture_axes):
        if tuple(values.shape) == tuple(shape[axis] for axis in axes):
            return spread(values, axes, shape)
    raise ValueError(
        f"the mask has shape {values.shape} and the image {shape}: give a mask of the same size"
    )


def _painted(colours: Array) -> Array:
    """The pixels that are not transparent or, if none is transparent, those not black."""
    if colours.shape[-1] == 4 and not colours[..., 3].all():
        return np.asarray(colours[..., 3] > 0)
    return np.asarray(colours[..., :3].any(axis=-1))


def spread(mask: Any, axes: list[int], shape: tuple[int, ...]) -> OnDisk:
    """A mask that has only `axes`, repeated along the others of `shape`."""
    return OnDisk(partial(_read_spread, mask, axes, shape), shape, bool)


def _read_spread(mask: Any, axes: list[int], shape: tuple[int, ...], key: Any) -> Array:
    parts = full_index(key, len(shape))
    kept = [axis for axis, part in enumerate(parts) if isinstance(part, slice)]
    values = np.asarray(mask[tuple(parts[axis] for axis in axes)]) != 0
    values = np.expand_dims(values, [i for i, axis in enumerate(kept) if axis not in axes])
    return np.broadcast_to(values, np.broadcast_to(False, shape)[tuple(parts)].shape)
