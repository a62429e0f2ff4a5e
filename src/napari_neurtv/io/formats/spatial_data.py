"""The tables of a SpatialData store, which are AnnData in Zarr."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from napari_neurtv.io.errors import choose
from napari_neurtv.io.formats import h5ad
from napari_neurtv.io.formats.signatures import tables_in
from napari_neurtv.io.formats.zarr_store import images_in
from napari_neurtv.io.records import PointTable, ReadOptions


def read(path: Path, options: ReadOptions) -> PointTable:
    tables = tables_in(path)
    if tables == ["."]:
        return h5ad.read(path, options)
    images = [] if options.wants_points else images_in(path)
    names = tables + [image.relative_to(path).as_posix() for image in images]
    wanted = next(
        (name for name in tables if Path(name).name == options.variable), options.variable
    )
    name = choose(names, wanted, "table or image" if images else "table")
    return h5ad.read(path / name, replace(options, variable=None))
