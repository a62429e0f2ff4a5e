"""What a TIFF page says its samples mean, and which way up it is."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from napari_neurtv.io import luts
from napari_neurtv.io.casting import cast, holds
from napari_neurtv.io.errors import warn
from napari_neurtv.io.lazy import arraylike, mapped
from napari_neurtv.io.records import Array, Channel, Lut, Raster

_ALPHA = (1, 2)  # ExtraSamples: associated and unassociated
_UNSPECIFIED, _UNASSOCIATED = 0, 2
_JPEG = (6, 7, 33007, 34892)  # whose decoder returns RGB
_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
_YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])
_SHARE_FLAT = 0.25  # of an alpha plane, at its least or its greatest value
_SIDE_SAMPLED = 1024
_INDEX_TYPES = ("uint8", "uint16")
# Orientation: whether rows and columns change places, and then which axes are reversed.
_TURNS = {
    2: (False, "X"), 3: (False, "YX"), 4: (False, "Y"),
    5: (True, ""), 6: (True, "X"), 7: (True, "YX"), 8: (True, "Y"),
}  # fmt: skip


def axes_of(series: Any) -> str:
    """Samples are colour only if they are interleaved, and any fourth is alpha."""
    axes = "".join(letter if letter in "TZYXCS" else "Q" for letter in series.axes)
    page = series.keyframe
    is_colour = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, *_LAB) and axes[-1] == "S"
    is_rgba = series.shape[-1] == 4 and any(kind in _ALPHA for kind in page.extrasamples)
    if is_colour and (series.shape[-1] == 3 or is_rgba):
        return axes
    return axes.replace("S", "Q" if "C" in axes else "C")


def interpreted(raster: Raster, series: Any) -> Raster:
    """The raster with its colours and alpha. Samples that cannot be averaged become RGB."""
    page = series.keyframe
    kind, table = page.photometric, _colour_table(page)
    if kind == PHOTOMETRIC.CFA:
        warn("it is a colour filter mosaic, whose colours will be mixed: demosaic it first")
    if kind == PHOTOMETRIC.PALETTE and table is not None:
        if series.axes == "YXS" and series.shape[-1] == 2 and _alpha_band(raster, series):
            return _through_palette_with_alpha(raster, table)
        if "S" not in series.axes and not luts.is_for_display(table, _sample(raster)):
            return _through_palette(raster, table)
    if "S" in series.axes and (
        kind in _LAB or (kind == PHOTOMETRIC.YCBCR and page.compression not in _JPEG)
    ):
        axis = series.axes.index("S")
        raster = mapped(raster, partial(_to_rgb, kind, axis), whole_axis=axis)
    if kind in _LAB:
        warn("its L*a*b* colours were read as sRGB")
        raster = replace(raster, source={**raster.source, "icc_profile": None})
    are_channels = "S" in series.axes and series.axes.index("S") == raster.channel_axis
    colours: list[Lut | None] = []
    if kind == PHOTOMETRIC.MINISWHITE:
        colours = [luts.INVERTED] * raster.num_channels
    elif table is not None and raster.num_channels == 1:
        colours = [luts.lut_of(table)]
    elif kind == PHOTOMETRIC.SEPARATED and are_channels and raster.num_channels >= 4:
        colours = [*luts.INKS]
    elif kind in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, *_LAB) and are_channels:
        colours = [*luts.PRIMARIES] * ("C" in raster.axes)
    colours += [None] * (raster.num_channels - len(colours))
    # They are read and written as bytes, whose white is another value.
    limits = (0, 2**page.bitspersample - 1) if page.bitspersample in range(2, 8) else None
    raster = raster.with_channels([Channel(lut=lut, limits=limits) for lut in colours])
    return replace(raster, alpha_band=_alpha_band(raster, series)) if are_channels else raster


def _colour_table(page: Any) -> Array | None:
    if page.colormap is None:
        return None
    table = np.transpose(page.colormap)
    return np.asarray(table >> 8 if table.max() > 255 else table, np.uint8)  # some write bytes


def _sample(raster: Raster) -> Array:
    level = raster.data
    if isinstance(level, np.ndarray):
        return level
    halves = [_SIDE_SAMPLED // 2 if letter in "YX" else 1 for letter in raster.axes]
    middle = zip(level.shape, halves, strict=True)
    return np.asarray(level[tuple(slice(max(n // 2 - h, 0), n // 2 + h) for n, h in middle)])


def _through_palette(raster: Raster, table: Array) -> Raster:
    warn("its values are indices into a palette, and were read as the RGB colours they stand for")
    valid = raster.valid
    if raster.nodata is not None and raster.axes == "YX":
        valid = ~holds(np.asarray(raster.data), raster.nodata)
    colours = mapped(raster, partial(_looked_up, table), samples=3)
    return replace(colours, nodata=None, valid=valid, channels=())


def _through_palette_with_alpha(raster: Raster, table: Array) -> Raster:
    indices, alpha = np.moveaxis(np.asarray(raster.data), -1, 0)
    opacity = (alpha >> 8 * (alpha.itemsize - 1)).astype(np.uint8)
    data = np.dstack([_looked_up(table, indices), opacity])
    return replace(raster, data=data, axes="YXS", coarser=(), nodata=None, channels=())


def _looked_up(table: Array, indices: Array) -> Array:
    return table.take(indices, axis=0, mode="clip")


def _to_rgb(kind: int, axis: int, values: Array) -> Array:
    samples = np.moveaxis(values, axis, -1).copy()
    top = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    first, chroma = samples[..., :1].astype(float), samples[..., 1:3].astype(float)
    if kind == PHOTOMETRIC.CIELAB:  # two's complement
        chroma = (chroma + (top + 1) / 2) % (top + 1)
    chroma -= (top + 1) / 2
    if kind == PHOTOMETRIC.YCBCR:
        rgb = np.concatenate([first, chroma], -1) @ _YCBCR_TO_RGB.T
    else:
        from skimage.color import lab2xyz, xyz2rgb

        lab = np.concatenate([first * 100 / top, chroma * 256 / (top + 1)], -1)
        rgb = xyz2rgb(lab2xyz(lab)) * top
    samples[..., :3] = cast(rgb, values.dtype)[0]
    return np.moveaxis(samples, -1, axis)


def _alpha_band(raster: Raster, series: Any) -> int | None:
    extras = series.keyframe.extrasamples
    first = raster.num_channels - len(extras)
    band = next((first + i for i, kind in enumerate(extras) if kind in _ALPHA), None)
    if band is None or series.kind != "shaped" or series.axes[-1] == "S":
        return band
    # Unless told otherwise, tifffile has long stored any stack of four planes as RGBA.
    if not isinstance(raster.data, np.ndarray):
        return None
    plane = raster.data.take(band, raster.channel_axis)
    return band if np.isin(plane, (plane.min(), plane.max())).mean() >= _SHARE_FLAT else None


def upright(raster: Raster, orientation: int) -> Raster:
    if orientation not in _TURNS:
        return raster
    swaps, reversed_axes = _TURNS[orientation]

    def turned(array: Any, axes: str) -> Any:
        array = arraylike(array, axes)
        if swaps:
            array = array.swapaxes(axes.index("Y"), axes.index("X"))
        array = array[tuple(slice(None, None, -1 if a in reversed_axes else 1) for a in axes)]
        return np.ascontiguousarray(array) if isinstance(array, np.ndarray) else array

    axes = raster.axes
    order = [axes.index(a) for a in (axes.translate(str.maketrans("YX", "XY")) if swaps else axes)]
    return replace(
        raster,
        data=turned(raster.data, axes),
        coarser=tuple(turned(level, axes) for level in raster.coarser),
        valid=None if raster.valid is None else turned(raster.valid, "YX"),
        spacing=tuple(raster.spacing[axis] for axis in order),
        units=tuple(raster.units[axis] for axis in order),
    )


def sample_options(raster: Raster, extrasamples: tuple[int, ...]) -> dict[str, Any]:
    """tifffile's keywords for a raster whose channels are the samples of each page.

    `extrasamples` are those of the source, which alone tell whether alpha is premultiplied.
    """
    colours = tuple(channel.lut for channel in raster.channels)
    count, name, alpha = raster.num_channels, "minisblack", raster.alpha_band
    if raster.axes[-1] == "S":
        count, name, alpha = raster.data.shape[-1], "rgb", 3
    elif colours[:3] == luts.PRIMARIES:
        name = "rgb"
    elif colours[:4] == luts.INKS:
        name = "separated"
    elif set(colours) == {luts.INVERTED}:
        name = "miniswhite"
    first = {"rgb": 3, "separated": 4}.get(name, 1)
    kind = next((kind for kind in extrasamples if kind in _ALPHA), _UNASSOCIATED)
    extras = [kind if index == alpha else _UNSPECIFIED for index in range(first, count)]
    planes = "contig" if raster.axes[-1] in "CS" else "separate"
    return {"photometric": name, "planarconfig": planes, "extrasamples": extras or None}


def grey_options(raster: Raster, *, is_imagej: bool = False) -> dict[str, Any]:
    """tifffile's keywords for pages of one sample, with the LUT if TIFF's own tags can hold it."""
    colours = {channel.lut for channel in raster.channels}
    if colours == {luts.INVERTED}:
        return {"photometric": "miniswhite"}
    lut = colours.pop() if raster.num_channels == 1 and colours else None
    dtype = raster.data.dtype
    if lut is None or lut == luts.GREY or not (is_imagej or dtype.name in _INDEX_TYPES):
        return {"photometric": "minisblack"}
    length = 256 if is_imagej else 256**dtype.itemsize
    is_palette = dtype == np.uint8 or not is_imagej
    return {
        "photometric": "palette" if is_palette else "minisblack",
        "colormap": luts.table_of(lut, length).T.astype(np.uint16) * 257,
    }
