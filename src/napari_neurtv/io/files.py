"""Reading and writing a file of any format."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io import limits
from napari_neurtv.io.atomic import require_free, require_writable_folder, staged
from napari_neurtv.io.casting import (
    as_stored,
    cast_with_warning,
    dtype_for,
    harm_of_rounding,
    should_round,
)
from napari_neurtv.io.errors import FileError, warn
from napari_neurtv.io.formats import FORMATS, READERS, WRITERS, Format, known_suffix
from napari_neurtv.io.formats.sidecars import warn_if_outdated
from napari_neurtv.io.formats.signatures import CAMERA_RAW
from napari_neurtv.io.losses import is_incomplete, warn_of_losses
from napari_neurtv.io.records import PointTable, Raster, ReadOptions, Record

PathLike = str | os.PathLike[str]


def read(path: PathLike, options: ReadOptions | None = None) -> Record:
    """Read an image, cube, stack or set of points. Large rasters stay on disk until sliced.

    Raises
    ------
    FileError
        With the cause and the remedy, but not the file's name, which the caller knows.
        `AmbiguousFileError` also tells which of the options settles the matter.
    """
    file, options = Path(os.path.normpath(Path(path).absolute())), options or ReadOptions()
    title = "the format that it seems to be"
    try:
        entry = _format_of(file, options)
        title = entry.title
        record: Record = entry.load().read(file, options)
    except (FileError, MemoryError):
        raise
    except PermissionError as error:
        raise FileError(
            "it may not be read: check its permissions, or close it elsewhere"
        ) from error
    except Exception as error:  # each library has its own ways to fail on a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        remedy = "install imagecodecs" if "imagecodecs" in cause else "copy or export it again"
        raise FileError(f"it cannot be read as {title} ({cause}): {remedy}") from error
    if is_incomplete(record):
        warn("it is the result of a run that was stopped before its end")
    source = {"format": entry.name, "path": str(file), **record.source}
    if isinstance(record, PointTable):
        return replace(record, source=source)
    source |= {"dtype": record.data.dtype.name, "sides": record.sides}
    return replace(record, axes=options.axes or record.axes, source=source)


def _format_of(path: Path, options: ReadOptions) -> Format[Any]:
    if not path.exists():
        raise FileError("there is no such file or folder: check the name")
    if not path.is_dir() and path.stat().st_size == 0:
        raise FileError("it is empty: copy or export it again")
    if entry := next((e for e in FORMATS if e.claims and e.claims(path, options)), None):
        return entry
    if not path.is_dir() and (suffix := known_suffix(path)):
        return READERS[suffix]
    if path.suffix.lower() in CAMERA_RAW:
        raise FileError("it is a camera's raw file: develop it, and export it as 16-bit TIFF")
    if entry := next((e for e in FORMATS if e.detect and e.detect(path, options)), None):
        return entry
    if path.is_dir():
        raise FileError(
            "it is a folder, and neither a Zarr store nor a spatial transcriptomics run: open the "
            f"files in it, such as {path.name}/*.tif"
        )
    raise FileError(
        "its format is not known: export an image as TIFF or OME-TIFF (Fiji or QGIS can), or "
        "points as CSV; a microscope's file may also open once its BioIO plugin is installed"
    )


def suffix_for(record: Record) -> str:
    """The extension under which a result is most like its source."""
    suffix = Path(record.source.get("path", "")).suffix.lower()
    for entry in FORMATS:
        if entry.name == record.source.get("format"):
            if forced := entry.result_suffix and entry.result_suffix(record):
                return forced
            if entry.written:
                return suffix if suffix in entry.written else entry.written[0]
    return ".tif" if isinstance(record, Raster) else ".h5ad"


def check_writable(path: PathLike, record: Record, *, overwrite: bool = False) -> None:
    """Raise now what `write` would raise about the name and the format, before any long work."""
    file = Path(path)
    writers = {end: entry for end, entry in WRITERS.items() if isinstance(record, entry.kind)}
    if file.suffix.lower() not in writers:
        kind = "an image" if isinstance(record, Raster) else "points"
        raise FileError(
            f"{kind} cannot be written as {file.name!r}: end the name in {', '.join(writers)}"
        )
    require_free(file, overwrite=overwrite)
    entry = writers[file.suffix.lower()]
    for companion in files_written(file)[1:]:
        require_free(companion, overwrite=overwrite and file.exists())
    if check := entry.load().check:
        check(record)
    require_writable_folder(file)


def files_written(path: Path) -> list[Path]:
    """The files that writing to `path` creates."""
    entry = WRITERS.get(path.suffix.lower())
    return [path, *(entry.companions(path) if entry and entry.companions else ())]


def write(
    path: PathLike, record: Record, *, overwrite: bool = False, keep_dtype: bool | None = None
) -> None:
    """Write a record in the format that the extension names, whole or not at all.

    With `keep_dtype`, values are rounded and clipped to the type that the source file had. None
    does so unless it would change their total or leave few grey levels.
    """
    file = Path(path)
    check_writable(file, record, overwrite=overwrite)
    entry = WRITERS[file.suffix.lower()]
    if isinstance(record, Raster):
        record = _cast_raster(record, entry, keep_dtype)
    else:
        record = _cast_table(record, keep_dtype)
    write_record = entry.load().write
    assert write_record is not None
    try:
        with staged(file, overwrite=overwrite) as temporary:
            losses = write_record(temporary, record)
    except OSError as error:
        raise FileError(
            f"{file} cannot be written ({error.strerror or error}): check the free space and "
            "permissions, and that no other program has it open"
        ) from error
    warn_of_losses(losses)
    warn_if_outdated(file)


def _cast_raster(raster: Raster, entry: Format[Any], keep_dtype: bool | None) -> Raster:
    limits.checked_size(raster.data.shape, raster.data.dtype, limits.MAX_WHOLE_BYTES)
    data = np.asarray(raster.data)
    dtype = dtype_for(raster, [data], keep_dtype, holds_floats=entry.holds_floats)
    return replace(
        raster,
        data=cast_with_warning(data, dtype, raster.nodata),
        nodata=None if raster.nodata is None else as_stored(raster.nodata, dtype),
        coarser=(),
    )


def _cast_table(table: PointTable, keep_dtype: bool | None) -> PointTable:
    from napari_neurtv.io.point_columns import ready_to_write  # imports pandas

    dtypes = dict(table.source.get("dtypes", {}))
    for name in [name for name in dtypes if name in table.columns and keep_dtype is not False]:
        harm = harm_of_rounding([table.columns[name].to_numpy()], dtypes[name])
        if not should_round(harm and f"{harm} in {name!r}", dtypes[name], keep_dtype):
            del dtypes[name]
    table = replace(table, source={**table.source, "dtypes": dtypes})
    return ready_to_write(table, keep_dtype=keep_dtype is not False)
