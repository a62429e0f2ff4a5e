"""Which module reads or writes which file. Each is imported when it is first needed."""

from __future__ import annotations

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io import envi, limits
from napari_neurtv.io.atomic import is_zarr, require_free, staged
from napari_neurtv.io.casting import cast_with_warning
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.records import PointTable, Raster, ReadOptions, Record

_RASTER_WRITERS = {
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    ".png": "pictures",
    ".npy": "npy",
    ".zarr": "zarr_store",
    ".mat": "mat",
    **dict.fromkeys((".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip"), "envi"),
}
_POINT_WRITERS = {".csv": "tables", ".tsv": "tables", ".ply": "ply", ".h5ad": "h5ad"}
_READERS = {
    **_RASTER_WRITERS,
    **_POINT_WRITERS,
    **dict.fromkeys((".btf", ".tf8", ".lsm"), "tiff"),
    **dict.fromkeys((".jpg", ".jpeg"), "pictures"),
    **dict.fromkeys((".txt", ".tab", ".csv.gz", ".tsv.gz"), "tables"),
    ".h5": "space_ranger",
}
READABLE_SUFFIXES = tuple(_READERS)
_NAMES = {
    "tiff": "TIFF", "pictures": "PNG or JPEG", "npy": "NPY", "zarr_store": "Zarr", "mat": "MAT",
    "envi": "ENVI", "tables": "a table", "ply": "PLY", "h5ad": "h5ad",
    "space_ranger": "Space Ranger output",
}  # fmt: skip
_USUAL_SUFFIXES = {"pictures": ".png", "envi": ".hdr", "zarr_store": ".zarr", "tables": ".csv"}

PathLike = str | os.PathLike[str]


def _module(name: str) -> Any:
    return import_module(f"napari_neurtv.io.{name}")


def read(path: PathLike, options: ReadOptions | None = None) -> Record:
    """Read an image, cube, stack or set of points. Large rasters stay on disk until sliced.

    Raises
    ------
    FileError
        With the cause and the remedy, but not the file's name, which the caller knows.
        `AmbiguousFileError` also tells which of the options settles the matter.
    """
    file, options = Path(os.path.normpath(Path(path).absolute())), options or ReadOptions()
    name = _reader_for(file)
    try:
        record: Record = _module(name).read(file, options)
    except (FileError, MemoryError):
        raise
    except PermissionError as error:
        raise FileError(
            "it may not be read: check its permissions, or close it elsewhere"
        ) from error
    except Exception as error:  # each library has its own ways to fail on a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        remedy = "install imagecodecs" if "imagecodecs" in cause else "copy or export it again"
        raise FileError(f"it cannot be read as {_NAMES[name]} ({cause}): {remedy}") from error
    source = {"format": name, "path": str(file), **record.source}
    if isinstance(record, PointTable):
        return replace(record, source=source)
    source["dtype"] = record.data.dtype.name
    return replace(record, axes=options.axes or record.axes, source=source)


def _reader_for(path: Path) -> str:
    if not path.exists():
        raise FileError("there is no such file or folder: check the name")
    if path.is_dir():
        return "zarr_store" if is_zarr(path) or path.suffix.lower() == ".zarr" else "space_ranger"
    if path.stat().st_size == 0:
        raise FileError("it is empty: copy or export it again")
    for suffix, name in _READERS.items():
        if path.name.lower().endswith(suffix):
            return name
    if envi.header_beside(path):
        return "envi"
    raise FileError(
        "its format is not known: use TIFF, PNG, JPEG, NPY, Zarr, ENVI, MAT, PLY, CSV, TSV, h5ad "
        "or a Space Ranger folder"
    )


def base_name(source: PathLike) -> str:
    """What to call a file's layer or result."""
    path = Path(os.path.normpath(Path(source).absolute()))
    if path.is_dir() and path.name == "outs":  # every Space Ranger run has this name
        return path.parent.name
    suffix = next((end for end in _READERS if path.name.lower().endswith(end)), "")
    return path.name[: len(path.name) - len(suffix)]


def _writers(record: Record) -> dict[str, str]:
    return _RASTER_WRITERS if isinstance(record, Raster) else _POINT_WRITERS


def suffix_for(record: Record) -> str:
    """The extension under which a result is most like its source."""
    name = record.source.get("format", "")
    suffix = Path(record.source.get("path", "")).suffix.lower()
    is_colour = isinstance(record, Raster) and record.data.ndim == 3
    if name == "pictures" and is_colour and record.source["dtype"] == "uint16":
        return ".tif"
    if name != "envi" and _writers(record).get(suffix) == name:
        return suffix
    return _USUAL_SUFFIXES.get(name, ".tif" if isinstance(record, Raster) else ".h5ad")


def check_writable(path: PathLike, record: Record, *, overwrite: bool = False) -> None:
    """Raise now what `write` would raise about the name and the format, before any long work."""
    file, writers = Path(path), _writers(record)
    if file.suffix.lower() not in writers:
        kind = "an image" if isinstance(record, Raster) else "points"
        raise FileError(
            f"{kind} cannot be written as {file.name!r}: end the name in {', '.join(writers)}"
        )
    require_free(file, overwrite=overwrite)
    module = _module(writers[file.suffix.lower()])
    if module is envi:
        is_header = file.suffix.lower() == ".hdr"
        companion = envi.data_file_for(file) if is_header else file.with_suffix(".hdr")
        require_free(companion, overwrite=overwrite and file.exists())
    if hasattr(module, "check"):
        module.check(record)
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise FileError(f"{folder} is not a folder that may be written to: choose another")


def write(
    path: PathLike, record: Record, *, overwrite: bool = False, keep_dtype: bool = True
) -> None:
    """Write a record in the format that the extension names, whole or not at all.

    With `keep_dtype`, values are rounded and clipped to the type that the source file had.
    """
    file = Path(path)
    check_writable(file, record, overwrite=overwrite)
    if isinstance(record, Raster):
        limits.checked_size(record.data.shape, record.data.dtype, limits.MAX_WHOLE_BYTES)
        data = np.asarray(record.data)
        dtype = record.source.get("dtype", data.dtype.name) if keep_dtype else data.dtype.name
        record = replace(record, data=cast_with_warning(data, dtype, record.nodata), coarser=())
    else:
        record = _module("point_columns").ready_to_write(record, keep_dtype=keep_dtype)
    try:
        with staged(file, overwrite=overwrite) as stand_in:
            _module(_writers(record)[file.suffix.lower()]).write(stand_in, record)
    except OSError as error:
        raise FileError(
            f"{file} cannot be written ({error.strerror or error}): check the free space and "
            "permissions, and that no other program has it open"
        ) from error
