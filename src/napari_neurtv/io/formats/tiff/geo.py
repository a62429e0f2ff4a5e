"""GeoTIFF's tags, and GDAL's for no-data values and band descriptions."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape, unescape

import numpy as np

from napari_neurtv.io.casting import marker_from, marker_text
from napari_neurtv.io.errors import warn
from napari_neurtv.io.formats.tiff.tags import ASCII, DOUBLE, SHORT, Tag
from napari_neurtv.io.lazy import arraylike
from napari_neurtv.io.records import Channel, MapPosition, Raster, Steps

METADATA, NODATA = 42112, 42113
_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _NUMBERS, _TEXTS = 33550, 33922, 34264, 34735, 34736, 34737
POSITION_TAGS = (_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _NUMBERS, _TEXTS)
_MODEL, _RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _CITATION, _UNIT = (
    1024, 1025, 2048, 3072, 3073, 3076
)  # fmt: skip
_PROJECTED, _GEOGRAPHIC, _USER_DEFINED = 1, 2, 32767
_AREA, _POINT = 1, 2
_METRES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937, 9036: 1000.0}  # in EPSG's linear units
_METRIC_CRS = (range(32601, 32661), range(32701, 32761), range(25828, 25839), range(26901, 26924))
_WKT_PREFIX = "ESRI PE String = "
_ROLES = {"description": "name", "scale": "scale", "offset": "offset", "unittype": "unit"}
_SPECTRAL = ("wavelength", "wavelength_units")

Item = tuple[dict[str, str], str]  # attributes and text


def _keys(tags: Any) -> dict[int, int]:
    """The keys whose value is one number."""
    directory = tags.valueof(_KEYS, ())
    entries = zip(*[iter(directory[4:])] * 4, strict=False)
    return {key: value for key, place, _, value in entries if place == 0}


def position(tags: Any, shape: tuple[int, ...]) -> MapPosition | None:
    matrix, scale, tie = (tags.valueof(code, ()) for code in (_MATRIX, _SCALE, _TIEPOINTS))
    if len(matrix) == 16:
        a, b, _, c, d, e, _, f = matrix[:8]
    elif len(scale) >= 2 and scale[0] and scale[1]:
        column, row, _, x, y = tie[:5] if len(tie) >= 6 else (0,) * 5
        a, b, d, e = scale[0], 0, 0, -scale[1]
        c, f = x - column * a, y - row * e
    else:
        return None
    keys = _keys(tags)
    if keys.get(_RASTER_TYPE) == _POINT:
        c, f = c - (a + b) / 2, f - (d + e) / 2
    is_geographic = keys.get(_MODEL) == _GEOGRAPHIC
    code = keys.get(_GEOGRAPHIC_CRS if is_geographic else _PROJECTED_CRS, _USER_DEFINED)
    wkt = re.search(_WKT_PREFIX + r"([^|]+)", str(tags.valueof(_TEXTS, "")))
    return MapPosition(
        (a, b, c, d, e, f),
        shape,
        epsg=code if 0 < code < _USER_DEFINED else None,
        wkt=wkt[1] if wkt else None,
        is_geographic=is_geographic,
    )


def has_own_crs(tags: Any, where: MapPosition | None) -> bool:
    """Whether the keys spell out a coordinate system, which only GeoTIFF can then hold."""
    return _MODEL in _keys(tags) and not (where and where.has_crs)


def steps(tags: Any, where: MapPosition) -> Steps:
    """Degrees are given no unit, nor is one guessed where only a registry could tell it."""
    is_metric = where.epsg == 3857 or any(where.epsg in codes for codes in _METRIC_CRS)
    metres = _METRES.get(_keys(tags).get(_UNIT, 0), 1.0 if is_metric else None)
    factor, unit = (1.0, None) if where.is_geographic or not metres else (metres, "m")
    a, b, _, d, e, _ = where.transform
    return {"X": (math.hypot(a, d) * factor, unit), "Y": (math.hypot(b, e) * factor, unit)}


def position_tags(where: MapPosition) -> list[Tag]:
    a, b, c, d, e, f = where.transform
    tags: list[Tag] = [(_MATRIX, DOUBLE, 16, (a, b, 0, c, d, e, 0, f, *[0] * 7, 1))]
    if not (b or d) and a > 0 > e:
        tags = [(_SCALE, DOUBLE, 3, (a, -e, 0)), (_TIEPOINTS, DOUBLE, 6, (0, 0, 0, c, f, 0))]
    keys = [(_RASTER_TYPE, 0, 1, _AREA)]
    if where.epsg:
        keys.append((_MODEL, 0, 1, _GEOGRAPHIC if where.is_geographic else _PROJECTED))
        keys.append((_GEOGRAPHIC_CRS if where.is_geographic else _PROJECTED_CRS, 0, 1, where.epsg))
    elif where.wkt:
        text = (_WKT_PREFIX + where.wkt + "|").encode()
        keys += [(_MODEL, 0, 1, _USER_DEFINED), (_CITATION, _TEXTS, len(text), 0)]
        tags.append((_TEXTS, ASCII, 0, text))
    directory = (1, 1, 0, len(keys), *(number for key in sorted(keys) for number in key))
    return [*tags, (_KEYS, SHORT, len(directory), directory)]


def nodata(tags: Any, dtype: Any) -> float | None:
    text = str(tags.valueof(NODATA, "")).strip().lower().replace(",", ".")
    text = re.sub(r"1\.#(inf).*|1\.#(?:q?nan|ind).*", lambda match: match[1] or "nan", text)
    with suppress(ValueError):
        return marker_from(text, dtype)
    if text:
        warn(f"its no-data value {text!r} is not a number, and was ignored")
    return None


def nodata_tag(value: float) -> Tag:
    return NODATA, ASCII, 0, marker_text(value)


def items(tags: Any) -> list[Item]:
    """GDAL's metadata, without the statistics that restoring outdates. GDAL escapes it twice."""
    try:
        root = ElementTree.fromstring(tags.valueof(METADATA, "<GDALMetadata/>"))
    except ElementTree.ParseError:
        warn("its GDAL metadata is damaged, so any scale and offset of the values is unknown")
        return []
    return [
        (dict(item.attrib), unescape(item.text or ""))
        for item in root
        if not item.get("name", "").startswith("STATISTICS_")
        and item.get("domain") != "IMAGE_STRUCTURE"
    ]


def _field(attributes: Mapping[str, str]) -> str | None:
    """The field of a raster or of its channels that an item holds."""
    name = attributes.get("name", "").lower()
    if "sample" not in attributes:
        return None
    return name if name in _SPECTRAL else _ROLES.get(attributes.get("role", ""))


def other_items(all_items: list[Item]) -> list[Item]:
    return [item for item in all_items if not _field(item[0])]


def described(raster: Raster, all_items: list[Item]) -> Raster:
    bands: list[dict[str, Any]] = [{} for _ in range(raster.num_channels)]
    for attributes, text in all_items:
        if (field := _field(attributes)) and int(attributes["sample"]) < len(bands):
            value = float(text) if field in ("scale", "offset") else text
            bands[int(attributes["sample"])][field] = value
    wavelengths, units = ([band.pop(name, None) for band in bands] for name in _SPECTRAL)
    with suppress(TypeError, ValueError):
        spectrum = tuple(map(float, wavelengths))
        raster = replace(raster, wavelengths=spectrum, wavelength_units=units[0])
    raster = raster.with_channels([Channel(**band) for band in bands])
    return _with_blank_colour(raster, all_items)


def _with_blank_colour(raster: Raster, all_items: list[Item]) -> Raster:
    """GDAL's other kind of no-data: a pixel is blank if every band has its listed value."""
    texts = (text for attributes, text in all_items if attributes.get("name") == "NODATA_VALUES")
    markers = [marker_from(text, raster.data.dtype) for text in next(texts, "").split()]
    fits = len(raster.axes) == 3 and len(markers) == raster.num_channels
    if raster.valid is not None or raster.channel_axis is None or not fits:
        return raster
    pixels = np.moveaxis(arraylike(raster.data, raster.axes), raster.channel_axis, -1)
    return replace(raster, valid=(pixels != np.array(markers)).any(axis=-1))


def metadata_tags(raster: Raster, others: list[Item]) -> list[Tag]:
    """For a raster whose channels are the samples of one page."""
    all_items, blank = list(others), Channel()
    for sample, channel in enumerate(raster.channels):
        for role, field in _ROLES.items():
            is_scaling = channel.is_scaled and field in ("scale", "offset")
            if (value := getattr(channel, field)) != getattr(blank, field) or is_scaling:
                attributes = {"name": role.upper(), "sample": str(sample), "role": role}
                all_items.append((attributes, str(value)))
    for sample, wavelength in enumerate(raster.wavelengths or ()):
        for name, value in zip(_SPECTRAL, (wavelength, raster.wavelength_units), strict=True):
            if value is not None:
                all_items.append(({"name": name, "sample": str(sample)}, str(value)))
    root = ElementTree.Element("GDALMetadata")
    for attributes, text in all_items:
        ElementTree.SubElement(root, "Item", attributes).text = escape(text)
    text = ElementTree.tostring(root, "unicode")
    return [(METADATA, ASCII, 0, text.encode())] if all_items else []
