"""Plain, ImageJ and OME-TIFF, through tifffile."""

from __future__ import annotations

import json
import math
import struct
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tifffile
import zarr

from napari_neurtv.io import limits
from napari_neurtv.io.axes import named_axes, order_like
from napari_neurtv.io.errors import FileError, choose
from napari_neurtv.io.formats.notes import notes_on, with_notes
from napari_neurtv.io.lazy import OnDisk, raw_array
from napari_neurtv.io.records import Raster, ReadOptions
from napari_neurtv.io.units import unit_ratios, unit_symbol

_NOTES_TAG = 65123  # in the range that TIFF leaves for private use
_NODATA_TAG = 42113  # GDAL_NODATA
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737)
_PREVIEWS = ("thumbnail", "label", "macro", "overview")
_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "µm"}  # inches are a print size, not a pixel size
_OME_STEPS = {
    "X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"
}  # fmt: skip

Steps = dict[str, tuple[float, str | None]]


def read(path: Path, options: ReadOptions) -> Raster:
    with _open(path) as file:
        _require_every_page(file)
        index = _series_index(file, options.variable)
        series: Any = file.series[index]
        _require_whole(file, series)
        axes, tags = _axes(series), series.keyframe.tags
        steps = _ome_steps(file, index) if series.kind == "ome" else _tag_steps(file, series)
        steps = {letter: step for letter, step in steps.items() if 0 < step[0] < math.inf}
        nodata = tags.valueof(_NODATA_TAG)
        raster = Raster(
            data=_values(path, file, index, 0),
            coarser=tuple(_values(path, file, index, n) for n in range(1, len(series.levels))),
            axes=axes,
            spacing=tuple(steps.get(letter, (1.0, None))[0] for letter in axes),
            units=tuple(steps.get(letter, (1.0, None))[1] for letter in axes),
            nodata=None if nodata is None else float(nodata),
            source={
                "flavour": series.kind,
                "geo_tags": [
                    (code, int(tags[code].dtype), tags[code].count, tags[code].value)
                    for code in _GEO_TAGS
                    if code in tags
                ],
            },
        )
        return with_notes(raster, json.loads(tags.valueof(_NOTES_TAG, "null")))


def _open(path: Path) -> Any:
    file = tifffile.TiffFile(path)
    try:
        kinds = {(series.kind, series.shape, len(series)) for series in file.series}
        # Planes that were appended one by one are each recorded as a separate series.
        if len(file.series) == 1 or kinds != {("shaped", file.pages.first.shape, 1)}:
            return file
    except BaseException:
        file.close()
        raise
    file.close()
    return tifffile.TiffFile(path, is_shaped=False)


def _require_every_page(file: Any) -> None:
    """Each page points to the next and the last to 0, unless the file was cut off."""
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    if struct.unpack(file.tiff.offsetformat, pointer)[0] >= file.filehandle.size:
        raise FileError("it ends before its last plane: copy it again")


def _series_index(file: Any, wanted: str | None) -> int:
    """Series are numbered from 1, since their names are often absent or all alike."""
    numbers = [
        str(index + 1)
        for index, series in enumerate(file.series)
        if index == 0 or not (series.keyframe.is_reduced or series.name.lower() in _PREVIEWS)
    ]
    return int(choose(numbers, wanted if len(numbers) > 1 else None, "image series")) - 1


def _require_whole(file: Any, series: Any) -> None:
    """tifffile reads what it can of a cut-off stack, and only logs that the rest is missing."""
    page, size = series.keyframe, file.filehandle.size
    limits.checked_size(series.shape, series.dtype)
    limits.checked_size(page.chunks, series.dtype, limits.MAX_WHOLE_BYTES)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    limits.require_length(size, max(ends, default=0))
    if page.compression == 1 and not page.is_tiled:
        limits.require_length(size, page.size * page.bitspersample // 8)
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise FileError("its header claims more pixels than it lists data for: export it again")
    promised = (file.imagej_metadata or {}).get("images", 1) * page.size
    has_gaps = series.dataoffset is None and any(plane is None for plane in series.pages)
    if has_gaps or (series.kind != "ome" and series.size < promised):
        raise FileError(
            "it holds fewer planes than its header says: copy it again, with any companion files"
        )


def _values(path: Path, file: Any, index: int, level: int) -> Any:
    series = file.series[index].levels[level]
    if series.dataoffset is not None and not series.is_multifile and series.transform is None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return raw_array(path, dtype, series.shape, series.dataoffset, tuple(range(series.ndim)))
    if series.nbytes <= limits.LAZY_ABOVE_BYTES:
        return series.asarray()
    return OnDisk(partial(_read_part, path, index, level), series.shape, series.dtype)


def _read_part(path: Path, index: int, level: int, key: Any) -> Any:
    with _open(path) as file, file.series[index].aszarr(level=level) as store:
        return zarr.open_array(store, mode="r")[key]


def _axes(series: Any) -> str:
    axes = "".join(letter if letter in "TZYXCS" else "Q" for letter in series.axes)
    # Some writers store any three planes as separate RGB samples, so only interleaved ones count.
    is_colour = series.keyframe.photometric in (2, 6) and axes[-1] == "S" and series.shape[-1] <= 4
    return axes if is_colour else axes.replace("S", "Q" if "C" in axes else "C")


def _ome_steps(file: Any, index: int) -> Steps:
    images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    pixels = (images[index] if isinstance(images, list) else images)["Pixels"]
    steps: Steps = {}
    for letter, key in _OME_STEPS.items():
        if key in pixels:
            unit = pixels.get(key + "Unit", "s" if letter == "T" else "µm")
            steps[letter] = (float(pixels[key]), unit_symbol(unit))
    return steps


def _tag_steps(file: Any, series: Any) -> Steps:
    imagej, page = file.imagej_metadata or {}, series.keyframe
    unit = unit_symbol(imagej.get("unit")) or _RESOLUTION_UNITS.get(page.resolutionunit)
    steps: Steps = {}
    if unit or imagej:
        for letter, per_unit in zip("XY", page.resolution, strict=True):
            steps[letter] = (1 / per_unit if per_unit else 0.0, unit)
    if imagej:
        steps["Z"] = (abs(float(imagej.get("spacing", 1))), unit_symbol(imagej.get("zunit", unit)))
        steps["Y"] = (steps["Y"][0], unit_symbol(imagej.get("yunit", unit)))
        steps["T"] = (float(imagej.get("finterval", 0)), unit_symbol(imagej.get("tunit", "s")))
    return steps


def write(path: Path, raster: Raster) -> None:
    flavour = raster.source.get("flavour")
    if ".ome." in path.name.lower() or flavour == "ome":
        raster = replace(raster, axes=named_axes(raster.axes))
        raster = raster.transposed(order_like(raster.axes, "YXS"))
        keywords = _ome_options(raster)
    elif (flavour == "imagej" or raster.is_calibrated) and _suits_imagej(raster):
        keywords = _imagej_options(raster)
    else:
        keywords = _plain_options(raster)
    tags: list[Any] = [(_NOTES_TAG, "s", 0, json.dumps(notes_on(raster)), True)]
    tags += [(*tag, True) for tag in raster.source.get("geo_tags", ())]
    if raster.nodata is not None:
        tags.append((_NODATA_TAG, "s", 0, f"{raster.nodata:.17g}", True))
    photometric = "rgb" if raster.axes[-1] == "S" else "minisblack"
    tifffile.imwrite(path, raster.data, photometric=photometric, extratags=tags, **keywords)


def _steps(raster: Raster) -> Steps:
    pairs = zip(raster.spacing, raster.units, strict=True)
    return {k: pair for k, pair in zip(raster.axes, pairs, strict=True) if pair != (1, None)}


def _ome_options(raster: Raster) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": raster.axes}
    for letter, (step, unit) in _steps(raster).items():
        if letter in _OME_STEPS:
            metadata[_OME_STEPS[letter]] = step
            no_unit = "s" if letter == "T" else "pixel"
            metadata[_OME_STEPS[letter] + "Unit"] = {None: no_unit, "inch": "in"}.get(unit, unit)
    return {"ome": True, "metadata": metadata}


def _suits_imagej(raster: Raster) -> bool:
    types = ("uint8",) if "S" in raster.axes else ("uint8", "uint16", "int16", "float32")
    in_order = "".join(letter for letter in "TZCYXS" if letter in raster.axes)
    return raster.axes == in_order and raster.data.dtype.name in types


def _imagej_options(raster: Raster) -> dict[str, Any]:
    steps = _steps(raster)
    lengths, units = zip(*(steps.get(letter, (1.0, None)) for letter in "ZYX"), strict=True)
    depth, height, width = (a * b for a, b in zip(lengths, unit_ratios(units), strict=True))
    metadata: dict[str, Any] = {"axes": raster.axes}
    if units[-1]:
        metadata["unit"] = {"µm": "micron", "Å": "angstrom"}.get(units[-1], units[-1])
    if "Z" in steps:
        metadata["spacing"] = depth
    if "T" in steps:
        metadata |= {"finterval": steps["T"][0], "tunit": steps["T"][1] or "frame"}
    return {"imagej": True, "metadata": metadata, "resolution": (1 / width, 1 / height)}


def _plain_options(raster: Raster) -> dict[str, Any]:
    keywords: dict[str, Any] = {"ome": False, "metadata": {"axes": raster.axes}}
    if raster.axes.endswith("YXC") and raster.data.shape[-1] > 1:
        keywords["planarconfig"] = "contig"
    steps = _steps(raster)
    if "X" in steps and "Y" in steps and steps["X"][1] and steps["Y"][1]:
        to_cm = unit_ratios([steps["X"][1], steps["Y"][1], "cm"])
        per_cm = (1 / (steps["X"][0] * to_cm[0]), 1 / (steps["Y"][0] * to_cm[1]))
        keywords |= {"resolution": per_cm, "resolutionunit": "centimeter"}
    return keywords
