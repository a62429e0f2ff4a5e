"""The fields of an ENVI header that place a cube on a map."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.io.records import MapPosition
from napari_neurtv.io.units import is_length, unit_symbol

_GEOGRAPHIC = "Geographic Lat/Lon"
_DATUMS = {"WGS-84": 4326, "North America 1983": 4269, "North America 1927": 4267}
# The EPSG code of a UTM zone is this plus the zone, up to the last zone given.
_UTM = {
    ("North", "WGS-84"): (32600, 60),
    ("South", "WGS-84"): (32700, 60),
    ("North", "North America 1983"): (26900, 23),
    ("North", "North America 1927"): (26700, 22),
}
_WKT = "coordinate system string"


def _parts(header: Mapping[str, Any]) -> tuple[list[str], dict[str, str]]:
    """The entries of "map info" that go by position, and those that go by name."""
    parts = [part.strip().lower() for part in header.get("map info", "").strip("{}").split(",")]
    pairs = (part.partition("=") for part in parts if "=" in part)
    return [part for part in parts if "=" not in part], {k.strip(): v.strip() for k, _, v in pairs}


def position(header: Mapping[str, Any], shape: tuple[int, ...]) -> MapPosition | None:
    parts, named = _parts(header)
    try:
        column, row, x, y, width, height = map(float, parts[1:7])
        angle = math.radians(float(named.get("rotation", 0)))
    except ValueError:
        return None
    cos, sin = math.cos(angle), math.sin(angle)
    x, y = x - (column - 1) * width, y + (row - 1) * height  # it counts pixel corners from 1
    wkt = header.get(_WKT, "").strip("{} \n") or None
    transform = (width * cos, width * sin, x, height * sin, -height * cos, y)
    where = MapPosition.from_wkt(transform, tuple(shape), wkt)
    is_geographic = where.is_geographic or parts[0] == _GEOGRAPHIC.lower()
    return replace(where, epsg=where.epsg or _epsg(parts, named), is_geographic=is_geographic)


def _epsg(parts: list[str], named: dict[str, str]) -> int | None:
    if parts[0] == _GEOGRAPHIC.lower():
        return next((code for name, code in _DATUMS.items() if parts[7:8] == [name.lower()]), None)
    if parts[0] == "utm" and named.get("units", "meters") == "meters":
        for names, (base, last) in _UTM.items():
            if parts[8:10] == [name.lower() for name in names] and float(parts[7]) <= last:
                return base + int(float(parts[7]))
    return None


def has_own_crs(header: Mapping[str, Any], where: MapPosition | None) -> bool:
    """Whether it names a coordinate system that only ENVI can then hold."""
    return bool(where and not where.has_crs and _parts(header)[0][0] != "arbitrary")


def pixel_size(header: Mapping[str, Any]) -> dict[str, Any]:
    if "map info" in header:
        parts, named = _parts(header)
        is_projected = parts[0] not in (_GEOGRAPHIC.lower(), "arbitrary", "pixel based")
        sizes, unit = parts[5:7], named.get("units", "meters" * is_projected)
    else:
        sizes = header.get("pixel size", "").strip("{}").split(",")[:2]
        unit = header.get("pixel size", "").lower().strip("{} ").rpartition("=")[2].strip()
    try:
        width, height = (abs(float(size)) for size in sizes)
    except ValueError:
        return {}
    symbol = unit_symbol(unit)
    if not (symbol and is_length(symbol) and width and height):
        return {}
    return {"spacing": (height, width, 1.0), "units": (symbol, symbol, None)}


def fields(where: MapPosition, unit: str | None) -> dict[str, str]:
    """Empty for a sheared or mirrored grid, which ENVI cannot describe."""
    a, b, x, d, e, y = where.transform
    width, height, angle = math.hypot(a, b), math.hypot(d, e), math.atan2(b, a)
    if not np.allclose([d / height, e / height], [math.sin(angle), -math.cos(angle)], atol=1e-9):
        return {}
    name, rest = "Arbitrary", ["units=Meters"] * (unit == "m")
    for datum, code in _DATUMS.items():
        if where.epsg == code:
            name, rest = _GEOGRAPHIC, [datum, "units=Degrees"]
    for names, (base, last) in _UTM.items():
        if where.epsg and base < where.epsg <= base + last:
            name, rest = "UTM", [str(where.epsg - base), *names, "units=Meters"]
    rest += [f"rotation={math.degrees(angle)!r}"] * bool(angle)
    entries = ", ".join(map(str, [name, 1, 1, x, y, width, height, *rest]))
    return {"map info": f"{{{entries}}}"} | ({_WKT: f"{{{where.wkt}}}"} if where.wkt else {})
