"""The files that GIS programs keep beside a picture."""

from __future__ import annotations

import re
from pathlib import Path

from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.records import MapPosition

# QGIS leaves statistics beside each picture that it shows, and restoring outdates them.
_MORE_THAN_STATISTICS = re.compile(
    rb'<(?![/?]|PAM|Metadata|Hist|BucketCount|IncludeOutOfRange|Approximate|MDI key="STATISTICS_)'
)


def position_beside(path: Path, shape: tuple[int, ...]) -> MapPosition | None:
    """From a world file, such as .tfw, with the coordinate system of a .prj file."""
    ending = path.suffix[1:].lower()
    for suffix in (f".{ending[:1]}{ending[-1:]}w", f".{ending}w", ".wld"):
        if (file := path.with_suffix(suffix)).is_file():
            try:
                a, d, b, e, x, y = map(float, read_text(file).replace(",", ".").split())
            except ValueError:
                continue
            prj = path.with_suffix(".prj")
            wkt = read_text(prj).strip() if prj.is_file() else None
            # A world file places the centre of the first pixel.
            return MapPosition((a, b, x - (a + b) / 2, d, e, y - (d + e) / 2), shape, wkt=wkt)
    return None


def unread_beside(path: Path, *, reads_mask: bool = False) -> list[str]:
    """Names, for a warning, of the sidecars that are not read."""
    files = [path.with_suffix(".rpb"), path.with_suffix(".RPB")]
    files += [path.with_name(path.name + ".msk")] * (not reads_mask)
    notes = path.with_name(path.name + ".aux.xml")
    if notes.is_file() and _MORE_THAN_STATISTICS.search(notes.read_bytes()):
        files.append(notes)
    return [f"what {file.name} says" for file in files if file.is_file()]
