"""The pixel size and the channels, where an instrument keeps them in a tag of its own."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from napari_neurtv.io import luts
from napari_neurtv.io.formats.tiff.tags import raw_value
from napari_neurtv.io.records import Channel, Steps
from napari_neurtv.io.units import unit_ratios, unit_symbol

_FEI, _FEI_OLD, _FEI_XML, _ZEISS, _ATLAS, _TESCAN = 34682, 34680, 34683, 34118, 51023, 50431
_GATAN_UNITS, _GATAN_SIZES = (65003, 65004), (65009, 65010)
SIZE_TAGS = (_FEI, _FEI_OLD, _FEI_XML, _ZEISS, _ATLAS, _TESCAN, *_GATAN_UNITS, *_GATAN_SIZES)
_ZEISS_SCREEN = 1024  # pixels across
_PER_METRE = {2: 1 / 0.0254, 3: 100}  # by TIFF's resolution unit

Sizes = tuple[Any, ...]  # x, y and perhaps z, in metres


def steps(file: Any, page: Any) -> Steps:
    electron = (_fei, _fei_xml, _zeiss_sem, _zeiss_atlas, _tescan, _gatan, _jeol)
    for find in (*electron, _olympus, _zeiss_lsm, _metamorph, _aperio):
        with suppress(LookupError, TypeError, ValueError, ZeroDivisionError):  # another's file
            sizes = [float(size) for size in find(file, page)]
            if sizes[0] > 0:
                unit, factor = ("nm", 1e9) if sizes[0] < 1e-8 else ("µm", 1e6)
                pairs = zip("XYZ", sizes, strict=False)
                return {letter: (float(f"{size * factor:.12g}"), unit) for letter, size in pairs}
    return {}


def states_camera_pixels(page: Any) -> bool:
    """JEOL's resolution tags describe the camera, and not the specimen."""
    return "<TemReporter" in page.description


def channels(file: Any) -> list[Channel]:
    stated = (file.lsm_metadata or {}).get("ChannelColors", {})
    pairs = zip(stated.get("ColorNames", ()), stated.get("Colors", ()), strict=False)
    return [Channel(name=name or None, lut=luts.ramp(colour[:3])) for name, colour in pairs]


def _in_metres(size: Any, unit: object) -> float:
    if (symbol := unit_symbol(unit)) is None:
        raise ValueError(unit)
    return float(size) * unit_ratios([symbol, "m"])[0]


def _fei(file: Any, page: Any) -> Sizes:
    scan = file.fei_metadata["Scan"]
    return scan["PixelWidth"], scan.get("PixelHeight", scan["PixelWidth"])


def _length(xml: str, name: str) -> float:
    unit, size = re.findall(rf'<{name} units?="([^"]+)"[^>]*>([^<]+)', xml)[0]
    return _in_metres(size, unit)


def _fei_xml(file: Any, page: Any) -> Sizes:
    xml = raw_value(page.tags[_FEI_XML]).decode(errors="replace")
    if "<pixelWidth" in xml:  # Phenom
        return (_length(xml, "pixelWidth"),) * 2
    return tuple(_length(xml.partition("<PixelSize>")[2], axis) for axis in "XY")


def _zeiss_sem(file: Any, page: Any) -> Sizes:
    entries = file.sem_metadata
    if "ap_image_pixel_size" in entries:
        return (_in_metres(*entries["ap_image_pixel_size"][1:]),) * 2
    # Older files give only the size of a pixel on the screen, the fourth of their unnamed numbers.
    if len(entries.get("", ())) > 3:
        return (entries[""][3] * _ZEISS_SCREEN / page.imagewidth,) * 2
    return (_in_metres(*entries["ap_pixel_size"][1:]),) * 2


def _zeiss_atlas(file: Any, page: Any) -> Sizes:
    xml = raw_value(page.tags[_ATLAS]).decode("latin-1")
    return (_length(xml, "FOV_X") / int(re.findall(r"<Width>(\d+)", xml)[0]),) * 2


def _jeol(file: Any, page: Any) -> Sizes:
    optics = page.description.partition("<ImageFormingSystem")[2]
    if "eosTEM" not in page.description or not re.search(r"<ModeString>\s*MAG\s*<", optics):
        raise ValueError("not a magnified image")
    magnification = float(re.findall(r"<SelectorValue>([^<]+)", optics)[0])
    per_metre = _PER_METRE[page.resolutionunit] * magnification
    return tuple(1 / (per_unit * per_metre) for per_unit in page.resolution)


def _tescan(file: Any, page: Any) -> Sizes:
    text = raw_value(page.tags[_TESCAN])
    return tuple(re.findall(rb"PixelSize%b=([-+.\deE]+)" % axis, text)[0] for axis in (b"X", b"Y"))


def _gatan(file: Any, page: Any) -> Sizes:
    pairs = zip(_GATAN_SIZES, _GATAN_UNITS, strict=True)
    return tuple(_in_metres(page.tags[size].value, page.tags[unit].value) for size, unit in pairs)


def _olympus(file: Any, page: Any) -> Sizes:
    return file.sis_metadata["pixelsizex"], file.sis_metadata["pixelsizey"]


def _zeiss_lsm(file: Any, page: Any) -> Sizes:
    return tuple(file.lsm_metadata[f"VoxelSize{letter}"] for letter in "XYZ")


def _metamorph(file: Any, page: Any) -> Sizes:
    entries = file.stk_metadata
    return tuple(_in_metres(entries[f"{a}Calibration"], entries["CalibrationUnits"]) for a in "XY")


def _aperio(file: Any, page: Any) -> Sizes:
    return (_in_metres(re.findall(r"\|MPP = ([\d.]+)", page.description)[0], "µm"),) * 2
