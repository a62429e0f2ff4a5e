"""The table of file formats. Each has a module in this package and an entry here."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from napari_neurtv.io.atomic import is_zarr
from napari_neurtv.io.formats import envi, signatures
from napari_neurtv.io.records import PointTable, Raster, ReadOptions

R = TypeVar("R", Raster, PointTable)
Test = Callable[[Path, ReadOptions], bool]


@dataclass(frozen=True)
class Codec(Generic[R]):
    read: Callable[[Path, ReadOptions], R]
    write: Callable[[Path, R], list[str]] | None = None  # returns names for what it left out
    check: Callable[[R], None] | None = None  # raises if the format cannot hold the record


@dataclass(frozen=True)
class Format(Generic[R]):
    name: str  # a record's source["format"]
    title: str  # for messages
    kind: type[R]
    load: Callable[[], Codec[R]]  # imports the format's module and its libraries
    written: tuple[str, ...] = ()  # suffixes both read and written; the first is the usual one
    read_only: tuple[str, ...] = ()
    claims: Test | None = None  # by contents, whatever the suffix
    detect: Test | None = None  # for folders, and files of unknown suffix
    companions: Callable[[Path], list[Path]] | None = None  # other files that writing creates
    result_suffix: Callable[[R], str | None] | None = None  # overrides the source's suffix
    holds_floats: bool = True


class _LazyModules:
    def __getattr__(self, name: str) -> Any:
        return import_module(f"{__name__}.{name}")


# `_lazy.tiff` imports that module on first use, and mypy sees the module itself.
if TYPE_CHECKING:
    from .. import formats as _lazy
    from . import (  # noqa: F401
        h5ad,
        hdf5,
        mat,
        mrc,
        npy,
        parquet,
        pictures,
        ply,
        spatial_data,
        spot_folders,
        tables,
        tiff,
        vendors,
        zarr_store,
    )
else:
    _lazy = _LazyModules()


def _tiff_for_16_bit_colour(raster: Raster) -> str | None:
    return ".tif" if raster.data.ndim == 3 and raster.source["dtype"] == "uint16" else None


# Not annotated, so that mypy checks each codec against its own `kind`. Detection is in this order.
_ENTRIES = (
    Format("tiff", "TIFF", Raster, lambda: Codec(_lazy.tiff.read, _lazy.tiff.write),
           written=(".tif", ".tiff"), claims=signatures.is_tiff,
           read_only=(".btf", ".tf8", ".lsm", ".stk", ".svs", ".ndpi", ".qptiff", ".gtiff")),
    Format("pictures", "PNG, JPEG or BMP", Raster,
           lambda: Codec(_lazy.pictures.read, _lazy.pictures.write, _lazy.pictures.check),
           written=(".png",), read_only=(".jpg", ".jpeg", ".bmp"), claims=signatures.is_picture,
           result_suffix=_tiff_for_16_bit_colour, holds_floats=False),
    Format("npy", "NPY", Raster, lambda: Codec(_lazy.npy.read, _lazy.npy.write), written=(".npy",)),
    Format("zarr_store", "Zarr", Raster,
           lambda: Codec(_lazy.zarr_store.read, _lazy.zarr_store.write), written=(".zarr",),
           detect=lambda path, _: is_zarr(path) or path.suffix.lower() == ".zarr"),
    Format("mat", "MAT", Raster, lambda: Codec(_lazy.mat.read, _lazy.mat.write, _lazy.mat.check),
           written=(".mat",)),
    Format("envi", "ENVI", Raster, lambda: Codec(envi.read, envi.write, envi.check),
           written=(".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip"),
           detect=lambda path, _: not path.is_dir() and envi.header_beside(path) is not None,
           companions=lambda path: [envi.companion_for(path)], result_suffix=lambda _: ".hdr"),
    Format("hdf5", "HDF5", Raster, lambda: Codec(_lazy.hdf5.read, _lazy.hdf5.write),
           written=(".h5", ".hdf5"), read_only=(".he5", ".nc"), detect=signatures.is_hdf5),
    Format("mrc", "MRC", Raster, lambda: Codec(_lazy.mrc.read, _lazy.mrc.write, _lazy.mrc.check),
           written=(".mrc", ".mrcs", ".rec", ".st", ".ali", ".map", ".ccp4"),
           read_only=(".mrc.gz", ".map.gz")),
    Format("vendors", "a microscope's file", Raster, lambda: Codec(_lazy.vendors.read),
           read_only=(".czi", ".nd2", ".lif", ".dv", ".r3d"), result_suffix=lambda _: ".ome.tif",
           detect=lambda path, _: _lazy.vendors.plugin_for(path) is not None),
    Format("parquet", "Parquet", PointTable,
           lambda: Codec(_lazy.parquet.read, _lazy.parquet.write, _lazy.parquet.check),
           written=(".parquet",)),
    Format("tables", "a table", PointTable, lambda: Codec(_lazy.tables.read, _lazy.tables.write),
           written=(".csv", ".tsv"), read_only=(".txt", ".tab", ".csv.gz", ".tsv.gz")),
    Format("ply", "PLY", PointTable,
           lambda: Codec(_lazy.ply.read, _lazy.ply.write, _lazy.ply.check), written=(".ply",)),
    Format("h5ad", "h5ad", PointTable,
           lambda: Codec(_lazy.h5ad.read, _lazy.h5ad.write, _lazy.h5ad.check), written=(".h5ad",),
           claims=signatures.is_anndata),
    Format("spatial_data", "SpatialData", PointTable, lambda: Codec(_lazy.spatial_data.read),
           claims=signatures.has_wanted_table),
    Format("spot_folders", "spatial transcriptomics output", PointTable,
           lambda: Codec(_lazy.spot_folders.read), claims=signatures.is_spot_output),
)  # fmt: skip
FORMATS: tuple[Format[Any], ...] = _ENTRIES
WRITERS = {suffix: entry for entry in FORMATS for suffix in entry.written}
READERS = WRITERS | {suffix: entry for entry in FORMATS for suffix in entry.read_only}
READABLE_SUFFIXES = tuple(READERS)


def known_suffix(path: Path) -> str:
    return next((suffix for suffix in READERS if path.name.lower().endswith(suffix)), "")


def base_name(source: str | os.PathLike[str]) -> str:
    """What to call a file's layer or result."""
    path = Path(os.path.normpath(Path(source).absolute()))
    if path.is_dir() and path.name == "outs":  # every Space Ranger run has this name
        return path.parent.name
    return path.name[: len(path.name) - len(known_suffix(path))]
