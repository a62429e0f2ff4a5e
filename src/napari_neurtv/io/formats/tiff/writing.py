"""From a raster to the kind of TIFF that holds the most of it."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_neurtv.io import luts
from napari_neurtv.io.axes import named_axes, order_like
from napari_neurtv.io.errors import warn
from napari_neurtv.io.formats.notes import notes_on
from napari_neurtv.io.formats.tiff import geo, imagej, instruments, ome, photometric, tags
from napari_neurtv.io.formats.tiff.reading import Original
from napari_neurtv.io.losses import IN_NOTES, Fact, facts_of, in_true_values, lost
from napari_neurtv.io.records import Raster
from napari_neurtv.io.units import unit_ratios

_ALWAYS = IN_NOTES | {Fact.NODATA, Fact.PROFILE}
_OF_BANDS = {Fact.NAMES, Fact.SCALING, Fact.VALUE_UNIT}
_FOR_GIS = {Fact.MAP, Fact.MASK, Fact.ALPHA, Fact.SCALING}
_FOR_DISPLAY = {Fact.NAMES, Fact.COLOURS, Fact.LUTS, Fact.LIMITS}
_SENSOR_MODEL = 50844  # rational polynomial coefficients
_MAX_CLASSIC_BYTES = 2**32 - 2**25
_MASK_PAGE = 4
_OME_SUBSTITUTES = {"float16": "float32", "int64": "float64", "uint64": "float64"}

# What is written, tifffile's keywords, and what is kept.
Plan = tuple[Raster, dict[str, Any], set[Fact]]


def write(path: Path, raster: Raster) -> list[str]:
    original = raster.source.get("tiff", Original())
    flavour = _flavour(path, raster, original)
    plan = {"ome": _as_ome, "imagej": _as_imagej, "plain": _as_plain}[flavour]
    raster, keywords, kept = plan(raster, original)
    scopes = {"tiff", flavour}
    if flavour == "imagej" and raster.is_as_read:
        scopes.add("imagej planes")
    if original.is_compressed and flavour != "imagej":  # ImageJ reads its stacks in one piece
        keywords["compression"] = "zlib"
    extratags = [*keywords.pop("extratags", ()), *_common_tags(raster, original)]
    if raster.map_position and raster.map_position.shape == raster.picture_shape:
        kept |= {Fact.MAP, Fact.CRS}
    is_big = raster.data.nbytes > _MAX_CLASSIC_BYTES and flavour != "imagej"
    with tifffile.TiffWriter(
        path, bigtiff=is_big, imagej=keywords.pop("imagej", False), ome=False
    ) as file:
        file.write(
            raster.data,
            extratags=[(c, t, n, v, c != tags.ORIENTATION) for c, t, n, v in extratags],
            software=original.software,
            iccprofile=raster.source.get("icc_profile"),
            **keywords,
        )
        if Fact.MASK in kept and raster.valid is not None:
            mask = np.asarray(raster.valid) != 0
            options: dict[str, Any] = {"subfiletype": _MASK_PAGE, "photometric": "mask"}
            file.write(mask, compression="zlib", metadata=None, **options)
    is_curve_lost = imagej.has_curve(original.imagej) and raster.data.dtype.kind == "f"
    return lost(raster, _ALWAYS | kept, scopes) + ["ImageJ's calibration curve"] * is_curve_lost


def _flavour(path: Path, raster: Raster, original: Original) -> str:
    """That of the source if it can be; else ImageJ's or OME's where they can say more."""
    facts, given = set(facts_of(raster)), raster.source.get("flavour")
    if ".ome." in path.name.lower() or given == "ome":
        return "ome"
    if given == "imagej" and imagej.can_hold(raster):
        return "imagej"
    is_in_order = order_like(raster.axes, imagej.ORDER) == list(range(len(raster.axes)))
    is_unchanged = original.is_repeatable and raster.is_as_read and raster.steps == original.steps
    if (is_unchanged and given != "imagej") or facts & _FOR_GIS or not is_in_order:
        return "plain"
    is_stack = len(raster.axes.replace("S", "")) > 2
    says_more = raster.is_calibrated or facts & _FOR_DISPLAY or is_stack
    if says_more and imagej.can_hold(raster):
        return "imagej"
    needs_named_axes = raster.steps.keys() & {"Z", "T"} or (is_stack and given == "imagej")
    fits_ome = "Q" not in raster.axes and raster.data.dtype.name not in _OME_SUBSTITUTES
    return "ome" if needs_named_axes and fits_ome else "plain"


def _common_tags(raster: Raster, original: Original) -> list[tags.Tag]:
    stale: set[int] = set()
    if raster.picture_shape != original.picture_shape:
        stale |= {*geo.POSITION_TAGS, _SENSOR_MODEL}
    if raster.steps != original.steps:
        stale |= set(instruments.SIZE_TAGS)
    result = [tag for tag in original.tags if tag[0] not in stale]
    where = raster.map_position
    is_placed = any(tag[0] in geo.POSITION_TAGS for tag in result)
    if where and where.shape == raster.picture_shape and not is_placed:
        result += geo.position_tags(where)
    if raster.nodata is not None:
        result.append(geo.nodata_tag(raster.nodata))
    return [*result, (tags.NOTES, tags.ASCII, 0, json.dumps(notes_on(raster)))]


def _page_options(raster: Raster, original: Original, *, is_imagej: bool = False) -> dict[str, Any]:
    if raster.axes[-1] == "S":
        return photometric.sample_options(raster, original.extrasamples)
    return photometric.grey_options(raster, is_imagej=is_imagej)


def _colours_kept(raster: Raster, keywords: dict[str, Any]) -> set[Fact]:
    stated = {"rgb": luts.PRIMARIES, "separated": luts.INKS, "miniswhite": (luts.INVERTED,)}
    shown = {channel.lut for channel in raster.channels} - {None, luts.GREY}
    is_kept = "colormap" in keywords or shown <= set(stated.get(keywords["photometric"], ()))
    return {Fact.COLOURS, Fact.LUTS} if is_kept else set()


def _as_ome(raster: Raster, original: Original) -> Plan:
    layout = (raster.axes, raster.steps, raster.is_as_read)
    has_own_planes = not original.has_samples or raster.axes[-1] == "S"
    if not (original.ome and layout == (original.axes, original.steps, True) and has_own_planes):
        raster = replace(raster, axes=named_axes(raster.axes))
    raster = in_true_values(raster)
    if dtype := _OME_SUBSTITUTES.get(raster.data.dtype.name):
        warn(f"OME-TIFF has no {raster.data.dtype}, so the values were written as {dtype}")
        raster = replace(raster, data=raster.data.astype(dtype))
    raster = raster.transposed(order_like(raster.axes, "YXS"))
    keywords = _page_options(raster, original) | _resolution(raster, original)
    if keywords.pop("colormap", None) is not None:  # OME's readers would take it for a palette
        keywords["photometric"] = "minisblack"
    keywords |= {"description": ome.description(raster, original.ome), "metadata": None}
    return raster, keywords, {Fact.NAMES, Fact.COLOURS, Fact.DPI} | _colours_kept(raster, keywords)


def _as_imagej(raster: Raster, original: Original) -> Plan:
    if raster.data.dtype.kind == "f":  # ImageJ calibrates only whole numbers
        raster = in_true_values(raster)
    raster = raster.transposed(order_like(raster.axes, imagej.ORDER))
    keywords = _page_options(raster, original, is_imagej=True)
    keywords |= imagej.options(raster, original.imagej)
    if original.imagej and raster.steps == original.steps:
        keywords |= original.resolution
    return raster, keywords, _OF_BANDS | _FOR_DISPLAY | ({Fact.DPI} if original.imagej else set())


def _as_plain(raster: Raster, original: Original) -> Plan:
    """GIS programs read only the first page, so for them the bands are its samples."""
    is_for_gis = set(facts_of(raster)) & (_FOR_GIS | _OF_BANDS) or original.has_samples
    has_samples = raster.axes[-1] == "S" or (
        raster.num_channels > 1
        and (raster.axes.endswith("YXC") or (raster.axes.endswith("CYX") and bool(is_for_gis)))
    )
    if raster.axes == "YXC" and raster.num_channels == 1:
        raster = _without_last_axis(raster)
    is_one_page = len(raster.axes) == 2 + has_samples
    kept = {Fact.DPI, Fact.MASK} if is_one_page else {Fact.DPI}
    if has_samples:
        keywords = photometric.sample_options(raster, original.extrasamples)
        kept.add(Fact.ALPHA)
    else:
        keywords = photometric.grey_options(raster)
    if has_samples or raster.num_channels == 1:
        others = geo.other_items(original.gdal) if raster.is_as_read else []
        keywords["extratags"] = geo.metadata_tags(raster, others)
        kept |= _OF_BANDS
    else:
        raster = in_true_values(raster)
    # The notes hold the axes too, but only tifffile's description can hold a stack's shape.
    metadata = {**(original.shaped or {}), "axes": raster.axes}
    metadata.pop("shape", None)
    is_bare = original.is_repeatable and original.shaped is None and raster.is_as_read
    is_bare |= is_one_page and (raster.valid is not None or raster.map_position is not None)
    keywords |= {"description": original.description, "metadata": None if is_bare else metadata}
    return raster, keywords | _resolution(raster, original), kept | _colours_kept(raster, keywords)


def _without_last_axis(raster: Raster) -> Raster:
    fields: dict[str, Any] = {
        name: getattr(raster, name)[:-1] for name in ("axes", "spacing", "origin", "units")
    }
    return replace(raster, data=raster.data[..., 0], **fields)


def _resolution(raster: Raster, original: Original) -> dict[str, Any]:
    steps = raster.steps
    if original.is_repeatable and steps == original.steps and not original.imagej:
        return original.resolution
    if not raster.map_position and all(steps.get(letter, (1, None))[1] for letter in "XY"):
        to_cm = unit_ratios([steps["X"][1], steps["Y"][1], "cm"])
        per_cm = (1 / (steps["X"][0] * to_cm[0]), 1 / (steps["Y"][0] * to_cm[1]))
        return {"resolution": per_cm, "resolutionunit": "centimeter"}
    dpi = raster.source.get("dpi")
    return {"resolution": dpi, "resolutionunit": "inch"} if dpi else {}
