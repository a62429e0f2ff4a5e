"""A raster's description as JSON, for formats that can store text but lack these fields."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from napari_neurtv.io.records import Raster

_SCALARS = ("axes", "wavelength_units", "nodata")
_LISTS = ("spacing", "origin", "units", "wavelengths", "bad_bands")


def notes_on(raster: Raster) -> dict[str, Any]:
    has_nodata = raster.nodata is not None and math.isfinite(raster.nodata)
    return {
        "shape": list(raster.data.shape),
        "axes": raster.axes,
        **{name: list(getattr(raster, name) or ()) for name in _LISTS},
        "wavelength_units": raster.wavelength_units,
        "nodata": raster.nodata if has_nodata else None,
        "restoration": raster.source.get("restoration"),
    }


def with_notes(raster: Raster, notes: Any) -> Raster:
    """`raster` as the notes describe it, unless another program has reshaped it since."""
    if not isinstance(notes, dict) or notes.get("shape") != list(raster.data.shape):
        return raster
    known: dict[str, Any] = {name: tuple(notes[name]) for name in _LISTS if notes.get(name)}
    known |= {name: notes[name] for name in _SCALARS if notes.get(name) is not None}
    return replace(raster, **known)
