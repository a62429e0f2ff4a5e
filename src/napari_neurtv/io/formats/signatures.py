"""Telling formats by their contents, where a name does not or may mislead."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from napari_neurtv.io.atomic import is_zarr
from napari_neurtv.io.formats import envi
from napari_neurtv.io.records import ReadOptions

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_OR_JPEG = (b"\x89PNG", b"\xff\xd8\xff")
_HDF5 = b"\x89HDF"
# They are TIFF inside, but the picture in it is a preview or an undeveloped mosaic.
CAMERA_RAW = (
    ".arw", ".cr2", ".cr3", ".dng", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".srw",
)  # fmt: skip
_SPOT_PARTS = ("feature_bc_matrix", "cell_feature_matrix", "cell_by_gene", "matrix.mtx")
_SPOT_FOLDERS = ("spatial", "outs", "binned_outputs")


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(4)


def _starts_with(path: Path, marks: tuple[bytes, ...]) -> bool:
    """ENVI's raw values can begin with any bytes."""
    if not _start(path).startswith(marks):
        return False
    return not (path.suffix.lower() in envi.DATA_SUFFIXES and envi.header_beside(path))


def is_tiff(path: Path, options: ReadOptions) -> bool:
    return path.suffix.lower() not in CAMERA_RAW and _starts_with(path, _TIFF)


def is_picture(path: Path, options: ReadOptions) -> bool:
    return _starts_with(path, _PNG_OR_JPEG)


def is_hdf5(path: Path, options: ReadOptions) -> bool:
    import h5py

    return bool(path.is_file() and h5py.is_hdf5(path))  # it may begin with a user's own block


def _hdf5_has(path: Path, *names: str) -> bool:
    if _start(path) != _HDF5:
        return False
    import h5py

    with h5py.File(path, "r") as file:
        return all(name in file for name in names)


def is_anndata(path: Path, options: ReadOptions) -> bool:
    return _hdf5_has(path, "obs", "var")


def is_spot_output(path: Path, options: ReadOptions) -> bool:
    if not path.is_dir():
        is_table = "cell_by_gene" in path.name.lower() and not options.coordinates
        return is_table or path.suffix == ".xenium" or _hdf5_has(path, "matrix/barcodes")
    names = [item.name.lower() for item in (path, *path.iterdir())]
    has_part = any(part in name for name in names for part in _SPOT_PARTS)
    return not is_zarr(path) and (has_part or any(name in _SPOT_FOLDERS for name in names))


def zarr_document(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes())) if path.is_file() else {}


def zarr_attributes(folder: Path) -> dict[str, Any]:
    newer = zarr_document(folder / "zarr.json")
    return newer.get("attributes") or zarr_document(folder / ".zattrs")


def is_zarr_table(folder: Path) -> bool:
    return is_zarr(folder) and zarr_attributes(folder).get("encoding-type") == "anndata"


def tables_in(store: Path) -> list[str]:
    """The AnnData tables of a SpatialData store, by their paths in it."""
    folders = [store, *sorted(store.glob("tables/*")), *sorted(store.glob("table/*"))]
    return [folder.relative_to(store).as_posix() for folder in folders if is_zarr_table(folder)]


def has_wanted_table(path: Path, options: ReadOptions) -> bool:
    if not is_zarr(path) or options.wants_points is False:
        return False
    return bool(tables_in(path)) and not (options.variable or "").startswith(("images/", "labels/"))
