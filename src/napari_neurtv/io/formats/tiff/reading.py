"""From a TIFF file to a raster, with all that is needed to write its result alike."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_neurtv.io.errors import choose, warn
from napari_neurtv.io.formats import sidecars
from napari_neurtv.io.formats.notes import with_notes
from napari_neurtv.io.formats.tiff import geo, imagej, instruments, ome, photometric, pixels, tags
from napari_neurtv.io.losses import NOWHERE
from napari_neurtv.io.records import MapPosition, Raster, ReadOptions, Steps
from napari_neurtv.io.units import microns_per_dot

_PREVIEWS = ("thumbnail", "label", "macro", "overview")
_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "µm"}
_INCH = 2
_SCREEN_DPI = ((1, 1), (72, 72))  # what programs write when they know nothing
_PLAIN_KINDS = ("generic", "uniform")
_OWN_KINDS = (*_PLAIN_KINDS, "shaped", "imagej", "ome")  # which can be written alike


@dataclass(frozen=True, kw_only=True)
class Original:
    """What the source file said, beyond the fields of its raster."""

    is_repeatable: bool = False  # not if a maker's layout gave the axes or the pixel size
    tags: list[tags.Tag] = field(default_factory=list)
    axes: str = ""
    picture_shape: tuple[int, ...] = ()
    steps: Steps = field(default_factory=dict)
    resolution: dict[str, Any] = field(default_factory=dict)  # as tifffile's keywords
    has_samples: bool = False
    is_compressed: bool = False
    extrasamples: tuple[int, ...] = ()
    description: bytes | None = None
    software: bytes | None = None
    shaped: dict[str, Any] | None = None  # tifffile's own JSON description
    imagej: dict[str, Any] = field(default_factory=dict)
    ome: str | None = None
    gdal: list[geo.Item] = field(default_factory=list)


def read(path: Path, options: ReadOptions) -> Raster:
    with pixels.open_tiff(path) as file:
        pixels.require_every_page(file)
        index = _series_index(file, options.variable)
        series: Any = file.series[index]
        pixels.require_whole(file, series)
        page = series.keyframe
        levels = [pixels.values(path, file, index, n) for n in range(len(series.levels))]
        raster = Raster(
            data=levels[0],
            coarser=tuple(levels[1:]),
            axes=photometric.axes_of(series),
            nodata=geo.nodata(page.tags, series.dtype),
            valid=_mask(path, file, page),
            source={"flavour": series.kind, "icc_profile": page.tags.valueof(tags.PROFILE)},
        )
        original, where = _original(file, index), geo.position(page.tags, raster.picture_shape)
        raster = geo.described(replace(raster, map_position=where), original.gdal)
        raster = sidecars.with_sidecars(raster, path)
        if raster.map_position != where:
            unplaced = [tag for tag in original.tags if tag[0] not in geo.POSITION_TAGS]
            original = replace(original, tags=unplaced)
        raster = raster.with_steps(_steps(file, page, original, raster.map_position))
        raster = photometric.interpreted(raster, series)
        if original.ome:
            raster = raster.with_channels(ome.channels(original.ome) * ("S" not in raster.axes))
        raster = raster.with_channels(instruments.channels(file))
        if original.imagej:
            raster = raster.with_channels(imagej.channels(original.imagej, raster))
        raster, original = _oriented(raster, original, page)
        stated = ("nodata", "axes") if series.kind in ("ome", "imagej") else ("nodata",)
        notes = json.loads(page.tags.valueof(tags.NOTES, "null"))
        raster = with_notes(raster, notes, stated, stated_steps="ZYX" * ("axes" in stated))
        source = {
            "tiff": replace(
                original, axes=raster.axes, picture_shape=raster.picture_shape, steps=raster.steps
            ),
            "extras": _extras(path, series, raster, original),
            "dpi": _print_resolution(page),
            "files": ome.companions(file.ome_metadata, path) if original.ome else (),
        }
        return replace(raster, source={**raster.source, **source})


def _series_index(file: Any, wanted: str | None) -> int:
    """Series are numbered from 1, since their names are often absent or all alike."""
    numbers = [
        str(index + 1)
        for index, series in enumerate(file.series)
        if not (series.keyframe.is_reduced or series.keyframe.is_mask)
        and (index == 0 or series.name.lower() not in _PREVIEWS)
    ] or ["1"]
    return int(choose(numbers, wanted if len(numbers) > 1 else None, "image series")) - 1


def _mask(path: Path, file: Any, page: Any) -> Any:
    masks = [
        index
        for index, series in enumerate(file.series)
        if series.keyframe.is_mask and not series.keyframe.is_reduced and not page.is_mask
    ]
    if not masks:
        return _mask_beside(path, (page.imagelength, page.imagewidth))
    if len(masks) > 1 or file.series[masks[0]].shape != (page.imagelength, page.imagewidth):
        warn("its masks differ between bands or pages, and were ignored")
        return None
    pixels.require_whole(file, file.series[masks[0]])
    return pixels.values(path, file, masks[0])


def _mask_beside(path: Path, shape: tuple[int, int]) -> Any:
    """GDAL's external mask, which is a TIFF too."""
    beside = path.with_name(path.name + ".msk")
    if not beside.is_file():
        return None
    with pixels.open_tiff(beside) as file:
        if file.series[0].shape == shape:
            pixels.require_whole(file, file.series[0])
            return pixels.values(beside, file, 0)
    warn(f"{beside.name} is not one mask of the picture's size, and was ignored")
    return None


def _original(file: Any, index: int) -> Original:
    series = file.series[index]
    page, kind = series.keyframe, series.kind
    described = page.tags.get(tags.DESCRIPTION) if kind in _PLAIN_KINDS else None
    # Readers tell some makers' layouts by the software's name, so those do not inherit it.
    maker = page.tags.get(tags.SOFTWARE) if kind in _OWN_KINDS else None
    is_stale = page.is_shaped or page.is_imagej or page.is_ome
    resolution = {}
    if all(code in page.tags for code in tags.RESOLUTION[:2]) and all(page.resolution):
        fractions = tuple(page.tags[code].value for code in tags.RESOLUTION[:2])
        resolution = {"resolution": fractions, "resolutionunit": int(page.resolutionunit)}
    return Original(
        is_repeatable=kind in _OWN_KINDS,
        tags=tags.inherited(page),
        resolution=resolution,
        has_samples=page.samplesperpixel > 1,
        is_compressed=page.compression != 1,
        extrasamples=tuple(map(int, page.extrasamples)),
        description=tags.raw_value(described).rstrip(b"\0") if described and not is_stale else None,
        software=tags.raw_value(maker).rstrip(b"\0") if maker else None,
        shaped=json.loads(page.shaped_description) if _has_json(series) else None,
        imagej=dict(file.imagej_metadata or {}),
        ome=ome.single_image(file.ome_metadata, index) if kind == "ome" else None,
        gdal=geo.items(page.tags),
    )


def _has_json(series: Any) -> bool:
    return bool(series.kind == "shaped" and (series.keyframe.shaped_description or "")[:1] == "{")


def _steps(file: Any, page: Any, original: Original, where: MapPosition | None) -> Steps:
    """From the most specific source that gives a pixel size."""
    by_imagej = imagej.steps(original.imagej, page) if original.imagej else {}
    if original.ome:
        steps = ome.steps(original.ome)
    elif "unit" in original.imagej:
        steps = by_imagej
    elif where:
        steps = geo.steps(page.tags, where)
    else:
        stated = {} if instruments.states_camera_pixels(page) else _resolution_steps(page)
        steps = by_imagej | stated | instruments.steps(file, page)
    return {letter: step for letter, step in steps.items() if 0 < step[0] < math.inf}


def _resolution_steps(page: Any) -> Steps:
    if not all(page.resolution):
        return {}
    pairs = list(zip("XY", page.resolution, strict=True))
    if unit := _RESOLUTION_UNITS.get(page.resolutionunit):
        return {letter: (1 / per_unit, unit) for letter, per_unit in pairs}
    sizes = {letter: microns_per_dot(dpi) for letter, dpi in pairs if page.resolutionunit == _INCH}
    return {letter: (size, "µm") for letter, size in sizes.items() if size}


def _print_resolution(page: Any) -> tuple[float, float] | None:
    dpi: tuple[float, float] = page.resolution
    is_stated = page.resolutionunit == _INCH and all(dpi) and dpi not in _SCREEN_DPI
    return dpi if is_stated and not microns_per_dot(dpi[0]) else None


def _oriented(raster: Raster, original: Original, page: Any) -> tuple[Raster, Original]:
    """Map positions and ImageJ's overlays refer to the rows as stored, so there the tag is kept."""
    orientation = int(page.tags.valueof(tags.ORIENTATION, 1))
    if orientation == 1:
        return raster, original
    if raster.map_position or original.imagej or original.ome:
        tag = (tags.ORIENTATION, tags.SHORT, 1, orientation)
        return raster, replace(original, tags=[*original.tags, tag])
    resolution = dict(original.resolution)
    if resolution and orientation > 4:
        resolution["resolution"] = resolution["resolution"][::-1]
    return photometric.upright(raster, orientation), replace(original, resolution=resolution)


def _extras(path: Path, series: Any, raster: Raster, original: Original) -> dict[str, list[str]]:
    page, where = series.keyframe, raster.map_position
    codes = [tag[0] for tag in original.tags if not (where and tag[0] in geo.POSITION_TAGS)]
    has_items = any(item.get("role") != "colorinterp" for item, _ in geo.other_items(original.gdal))
    is_described = original.description or (original.shaped or {}).keys() - {"shape", "axes"}
    return {
        "tiff": tags.label(codes)
        + ["the coordinate system"] * geo.has_own_crs(page.tags, where)
        + ["that colours are premultiplied by alpha"] * (1 in original.extrasamples),
        "plain": ["the description"] * bool(is_described) + ["GDAL's metadata"] * has_items,
        **imagej.extras(original.imagej, raster),
        "ome": ome.extras(original.ome) if original.ome else [],
        NOWHERE: tags.not_inherited(page)
        + ["the tags of the later pages"] * tags.differ_between_pages(series)
        + ["the instrument's own record"] * (not original.is_repeatable)
        + sidecars.unread_beside(path, reads_mask=True),
    }
