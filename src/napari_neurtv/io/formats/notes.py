"""A raster's description as JSON, for formats that can store text but lack these fields."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from napari_neurtv.io.records import Raster
from napari_neurtv.io.units import unit_ratios

_LISTS = ("spacing", "origin", "units", "wavelengths", "bad_bands")
_SAME_LENGTH = 1e-5  # relative; TIFF holds a resolution as a fraction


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


def with_notes(
    raster: Raster, notes: Any, stated: Collection[str] = (), *, stated_steps: str = ""
) -> Raster:
    """`raster` with its gaps filled from the notes, unless it has been reshaped since.

    Another program may have edited the standard metadata, so that wins: the fields `stated` and the
    steps along the axes `stated_steps` even where blank, and all others where they are given.
    """
    if not isinstance(notes, dict) or notes.get("shape") != list(raster.data.shape):
        return raster
    known: dict[str, Any] = {"source": {**raster.source, "restoration": notes.get("restoration")}}
    for name in ("axes", "origin", "wavelengths", "wavelength_units", "bad_bands", "nodata"):
        noted, own = notes.get(name), getattr(raster, name)
        is_blank = name in ("axes", "origin") or own is None or own == ()
        if name not in stated and is_blank and noted not in (None, []):
            known[name] = tuple(noted) if isinstance(noted, list) else noted
    steps = list(zip(raster.spacing, raster.units, strict=True))
    for axis, noted in enumerate(zip(notes["spacing"], notes["units"], strict=True)):
        is_blank = steps[axis] == (1, None) and raster.axes[axis] not in stated_steps
        if is_blank or _is_same_length(noted, steps[axis]):
            steps[axis] = noted
    known["spacing"], known["units"] = zip(*steps, strict=True)
    return replace(raster, **known)


def _is_same_length(first: tuple[float, Any], second: tuple[float, Any]) -> bool:
    ratio = unit_ratios([first[1], second[1]])[0]
    is_comparable = first[1] == second[1] or ratio != 1
    return is_comparable and math.isclose(first[0] * ratio, second[0], rel_tol=_SAME_LENGTH)
