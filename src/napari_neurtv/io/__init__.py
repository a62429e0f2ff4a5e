"""Files to records and back: `read` gives a `Raster` or a `PointTable`, and `write` takes one."""

from napari_neurtv.io.errors import AmbiguousFileError, FileError, FileWarning
from napari_neurtv.io.files import check_writable, read, suffix_for, write
from napari_neurtv.io.records import PointTable, Raster, ReadOptions, Record

__all__ = [
    "AmbiguousFileError",
    "FileError",
    "FileWarning",
    "PointTable",
    "Raster",
    "ReadOptions",
    "Record",
    "check_writable",
    "read",
    "suffix_for",
    "write",
]
