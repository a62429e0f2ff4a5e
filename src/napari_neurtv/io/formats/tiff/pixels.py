"""A TIFF's values: checked against what its header claims, and read whole or in parts."""

from __future__ import annotations

import itertools
import math
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_neurtv.io import limits
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.formats.tiff import ome
from napari_neurtv.io.lazy import OnDisk, full_index, raw_array
from napari_neurtv.io.records import Array

_BOUNDED_CODECS = (5, 7, 8, 32773, 32946)  # LZW, JPEG, deflate and PackBits
_OTHER_CODECS_GAIN = 16  # over those, on blank data; Zstandard reaches 1 in 32,768


def open_tiff(path: Path) -> Any:
    flags: dict[str, Any] = {}
    if path.suffix.lower() == ".ndpi":  # by that name alone, tifffile expects longer offsets
        with path.open("rb") as stream:
            flags["is_ndpi"] = (
                0 < int.from_bytes(stream.read(12)[4:], "little") < path.stat().st_size
            )
    file = tifffile.TiffFile(path, **flags)
    try:
        if file.is_ome:
            ome.require_planes(file, path)
        kinds = {(series.kind, series.shape, len(series)) for series in file.series}
        # Planes that were appended one by one are each recorded as a separate series.
        if len(file.series) == 1 or kinds != {("shaped", file.pages.first.shape, 1)}:
            return file
    except BaseException:
        file.close()
        raise
    file.close()
    return tifffile.TiffFile(path, is_shaped=False, **flags)


def require_every_page(file: Any) -> None:
    """Each page points to the next and the last to 0, unless the file was cut off."""
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize)
    if struct.unpack(file.tiff.offsetformat, pointer)[0] >= file.filehandle.size:
        raise FileError("it ends before its last plane: copy it again")


def require_whole(file: Any, series: Any) -> None:
    """tifffile reads what it can of a cut-off stack, and only logs that the rest is missing."""
    page, size = series.keyframe, file.filehandle.size
    limits.checked_size(series.shape, series.dtype)
    chunk_bytes = limits.checked_size(page.chunks, series.dtype, limits.MAX_WHOLE_BYTES)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    limits.require_length(size, max(ends, default=0))
    if page.compression == 1 and not page.is_tiled:
        limits.require_length(size, page.size * page.bitspersample // 8)
    else:
        gain = 1 if page.compression in _BOUNDED_CODECS else _OTHER_CODECS_GAIN
        limits.require_plausible(chunk_bytes, size, gain)
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise FileError("its header claims more pixels than it lists data for: export it again")
    promised = (file.imagej_metadata or {}).get("images", 1) * page.size
    has_gaps = series.dataoffset is None and any(plane is None for plane in series.pages)
    if has_gaps or (series.kind != "ome" and series.size < promised and not page.is_mask):
        raise FileError(
            "it holds fewer planes than its header says: copy it again, with any companion files"
        )


def values(path: Path, file: Any, index: int, level: int = 0) -> Any:
    series = file.series[index].levels[level]
    if series.dataoffset is not None and not series.is_multifile and series.transform is None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return raw_array(path, dtype, series.shape, series.dataoffset, tuple(range(series.ndim)))
    if series.nbytes <= limits.LAZY_ABOVE_BYTES or _page_axes(series) is None:
        limits.checked_size(series.shape, series.dtype, limits.MAX_WHOLE_BYTES)
        return series.asarray()
    return OnDisk(partial(_read_part, path, index, level), series.shape, series.dtype)


def _page_axes(series: Any) -> list[int] | None:
    """The series' axes that lie within a page, if it is a plain stack of pages."""
    inner = [side for side in series.keyframe.shaped if side > 1]
    axes = [axis for axis, side in enumerate(series.shape) if side > 1][-len(inner) :]
    is_stack = [series.shape[axis] for axis in axes] == inner and series.transform is None
    return axes if is_stack else None


def _read_part(path: Path, index: int, level: int, key: Any) -> Array:
    """Not through tifffile's Zarr store, which works only with certain releases of zarr."""
    with open_tiff(path) as file:
        series = file.series[index].levels[level]
        parts = full_index(key, series.ndim)
        wanted = [np.arange(side)[part] for side, part in zip(series.shape, parts, strict=True)]
        picks = [np.atleast_1d(indices) for indices in wanted]
        inner = _page_axes(series) or []
        outer = [axis for axis in range(series.ndim) if axis not in inner]
        in_page = iter(picks[axis] for axis in inner)
        window = [next(in_page) if side > 1 else np.arange(1) for side in series.keyframe.shaped]
        sides = [series.shape[axis] for axis in outer]
        planes = [
            _read_window(series[int(np.ravel_multi_index(at, sides)) if at else 0], window)
            for at in itertools.product(*(picks[axis] for axis in outer))
        ]
    return np.reshape(planes, [len(indices) for indices in wanted if np.ndim(indices)])


def _read_window(page: Any, window: list[Array]) -> Array:
    """Indices along a page's (planes, depth, rows, columns, samples), from its strips or tiles."""
    first, handle = page.keyframe, page.parent.filehandle
    sides = (1, 1, first.rowsperstrip, first.imagewidth)
    if first.is_tiled:
        sides = (1, first.tiledepth, first.tilelength, first.tilewidth)
    counts = [math.ceil(whole / side) for whole, side in zip(first.shaped, sides, strict=False)]
    cells = [indices // side for indices, side in zip(window, sides, strict=False)]
    result = np.full([len(indices) for indices in window], first.nodata, first.dtype)
    was_closed = handle.closed  # a companion file
    handle.open()
    try:
        for cell in itertools.product(*map(np.unique, cells)):
            number = int(np.ravel_multi_index(cell, counts))
            if not page.databytecounts[number]:
                continue
            handle.seek(page.dataoffsets[number])
            encoded = handle.read(page.databytecounts[number])
            tables = {"jpegtables": page.jpegtables, "jpegheader": first.jpegheader}
            segment = first.decode(encoded, number, **tables)[0][None]
            inside = [np.flatnonzero(c == at) for c, at in zip(cells, cell, strict=True)]
            local = [w[i] % side for w, i, side in zip(window, inside, sides, strict=False)]
            result[np.ix_(*inside)] = segment[np.ix_(*local)][..., window[4]]
    finally:
        if was_closed:
            handle.close()
    return result
