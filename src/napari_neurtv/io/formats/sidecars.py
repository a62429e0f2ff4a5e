"""The files that GIS programs keep beside a picture."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_neurtv.io.casting import marker_from
from napari_neurtv.io.errors import warn
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.records import Channel, MapPosition, Raster

_NOTES = ".aux.xml"
_READ = ("SRS", "GeoTransform", "NoDataValue", "Description", "Scale", "Offset", "UnitType")
# QGIS leaves statistics beside each picture that it shows, and restoring outdates them.
_OUTDATED = ("Histograms", "STATISTICS_", "IMAGE_STRUCTURE")
_SENSOR_MODELS = (".rpb", ".rpc", "_rpc.txt", ".imd")


def with_sidecars(raster: Raster, path: Path) -> Raster:
    """As in GDAL, an .aux.xml file overrides the picture, and a world file only fills in."""
    notes, shape = _notes(path), raster.picture_shape
    where = raster.map_position or _from_world_file(path, shape)
    if text := notes.findtext("GeoTransform"):
        c, a, b, f, d, e = map(float, text.split(","))
        where = replace(where or MapPosition((), shape), transform=(a, b, c, d, e, f))
    if where and (wkt := notes.findtext("SRS")):
        where = MapPosition.from_wkt(where.transform, shape, wkt)
    bands = {band.get("band"): band for band in notes.findall("PAMRasterBand")}
    numbers = range(1, raster.num_channels + 1)
    raster = raster.with_channels([_channel(bands.get(str(n), Element(""))) for n in numbers])
    markers = [marker.text for marker in notes.findall("*/NoDataValue") if marker.text]
    if len(set(markers)) > 1:
        warn(f"its bands have different no-data values, and {markers[0]} was taken for all")
    nodata = marker_from(markers[0], raster.data.dtype) if markers else raster.nodata
    return replace(raster, map_position=where, nodata=nodata)


def _notes(path: Path) -> Element:
    try:
        return ElementTree.parse(path.with_name(path.name + _NOTES)).getroot()
    except FileNotFoundError:
        pass
    except ElementTree.ParseError:
        warn(f"{path.name}{_NOTES} is damaged, and was ignored")
    return Element("PAMDataset")


def _channel(band: Element) -> Channel:
    return Channel(
        name=band.findtext("Description") or None,
        scale=float(band.findtext("Scale") or 1),
        offset=float(band.findtext("Offset") or 0),
        unit=band.findtext("UnitType") or None,
    )


def _from_world_file(path: Path, shape: tuple[int, ...]) -> MapPosition | None:
    """Such as .tfw, with the coordinate system of a .prj file."""
    ending = path.suffix[1:].lower()
    for file in _beside(path, (f".{ending[:1]}{ending[-1:]}w", f".{ending}w", ".wld")):
        try:
            a, d, b, e, x, y = map(float, read_text(file).replace(",", ".").split())
        except ValueError:
            continue
        wkt = next((read_text(prj).strip() for prj in _beside(path, (".prj",))), None)
        # A world file places the centre of the first pixel.
        return MapPosition.from_wkt((a, b, x - (a + b) / 2, d, e, y - (d + e) / 2), shape, wkt)
    return None


def _beside(path: Path, endings: tuple[str, ...]) -> list[Path]:
    """The files with these endings, in either case, in place of the picture's suffix."""
    spellings = ([path.with_name(path.stem + e) for e in (end, end.upper())] for end in endings)
    return [file for pair in spellings for file in [*filter(Path.is_file, pair)][:1]]


def _entries(parent: Element) -> set[str]:
    """The names of all that an .aux.xml file states and that restoring does not outdate."""
    names = set()
    for child in parent:
        name = child.get("key") or child.get("domain") or child.tag
        if not name.startswith(_OUTDATED):
            is_group = child.tag in ("PAMRasterBand", "Metadata")
            names |= _entries(child) if is_group else {name}
    return names


def unread_beside(path: Path, *, reads_mask: bool = False) -> list[str]:
    """Names, for a warning, of what the sidecars say that is not read."""
    files = _beside(path, _SENSOR_MODELS + (path.suffix + ".msk",) * (not reads_mask))
    others = _entries(_notes(path)) - set(_READ)
    rest = [f"the rest of {path.name}{_NOTES}"] * bool(others)
    return [f"what {file.name} says" for file in files] + rest


def warn_if_outdated(path: Path) -> None:
    """GIS programs would apply an earlier file's sidecars to the one just written."""
    names = [file.name for file in _beside(path, (path.suffix + ".ovr", path.suffix + ".msk"))]
    if names := names + [path.name + _NOTES] * bool(_entries(_notes(path))):
        warn(
            f"GIS programs will apply {' and '.join(names)}, left from an earlier {path.name}, to "
            "the result: delete what no longer holds"
        )
