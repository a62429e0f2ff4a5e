"""The pixel size, where an instrument keeps it in a tag of its own."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from napari_neurtv.io.formats.tiff.tags import raw_value
from napari_neurtv.io.records import Steps
from napari_neurtv.io.units import unit_ratios, unit_symbol

_FEI, _FEI_OLD, _ZEISS, _TESCAN = 34682, 34680, 34118, 50431
_GATAN_UNITS, _GATAN_SIZES = (65003, 65004), (65009, 65010)
SIZE_TAGS = (_FEI, _FEI_OLD, _ZEISS, _TESCAN, *_GATAN_UNITS, *_GATAN_SIZES)

Sizes = tuple[Any, ...]  # x, y and perhaps z, in metres


def steps(file: Any, page: Any) -> Steps:
    for find in (_fei, _zeiss_sem, _tescan, _gatan, _olympus, _zeiss_lsm, _metamorph, _aperio):
        with suppress(LookupError, TypeError, ValueError):  # not this instrument's file
            sizes = [float(size) for size in find(file, page)]
            if sizes[0] > 0:
                unit, factor = ("nm", 1e9) if sizes[0] < 1e-8 else ("µm", 1e6)
                pairs = zip("XYZ", sizes, strict=False)
                return {letter: (float(f"{size * factor:.12g}"), unit) for letter, size in pairs}
    return {}


def _in_metres(size: Any, unit: object) -> float:
    if (symbol := unit_symbol(unit)) is None:
        raise ValueError(unit)
    return float(size) * unit_ratios([symbol, "m"])[0]


def _fei(file: Any, page: Any) -> Sizes:
    scan = file.fei_metadata["Scan"]
    return scan["PixelWidth"], scan.get("PixelHeight", scan["PixelWidth"])


def _zeiss_sem(file: Any, page: Any) -> Sizes:
    entries = file.sem_metadata
    _, size, unit = entries[
        "ap_image_pixel_size" if "ap_image_pixel_size" in entries else "ap_pixel_size"
    ]
    return (_in_metres(size, unit),) * 2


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
