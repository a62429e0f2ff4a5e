"""Arrays that stay on disk until they are sliced."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io import limits
from napari_neurtv.io.records import Array, Raster

_CHUNK_SIDE = 2048


class OnDisk:
    """Opens its file for each read, so it holds no handle and can be sent to another process."""

    def __init__(self, read: Callable[[Any], Any], shape: tuple[int, ...], dtype: Any) -> None:
        self._read = read
        self.shape = tuple(int(side) for side in shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
        self.ndim = len(shape)

    def __getitem__(self, key: Any) -> Array:
        return np.require(self._read(key), self.dtype, ["C", "O", "W", "E"])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


def loaded_if_small(array: Any) -> Any:
    small = limits.checked_size(array.shape, array.dtype) <= limits.LAZY_ABOVE_BYTES
    return array[...] if small else array


def full_index(key: Any, ndim: int) -> list[Any]:
    """An index with an entry for every axis."""
    parts = list(key) if isinstance(key, tuple) else [key]
    at = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    given = parts[:at] + parts[at + 1 :]
    return given[:at] + [slice(None)] * (ndim - len(given)) + given[at:]


def arraylike(array: Any, axes: str) -> Any:
    """A numpy array as it is, and any other as a dask array."""
    if isinstance(array, np.ndarray) or hasattr(array, "compute"):
        return array
    import dask.array as da

    sides = [{"Y": _CHUNK_SIDE, "X": _CHUNK_SIDE, "S": 4}.get(letter, 1) for letter in axes]
    chunks = getattr(array, "chunks", tuple(sides))
    meta = np.empty((0,) * len(axes), array.dtype)
    return da.from_array(array, chunks, name=False, meta=meta, fancy=False)


def mapped(
    raster: Raster,
    function: Callable[[Array], Array],
    *,
    whole_axis: int | None = None,
    samples: int = 0,
    dtype: Any = None,
) -> Raster:
    """A function of each pixel, applied to every level. It may add a last axis of RGB bytes."""

    def applied(level: Any) -> Any:
        if isinstance(level, np.ndarray):
            return function(level)
        array = arraylike(level, raster.axes)
        if samples:
            options = {"new_axis": array.ndim, "chunks": (*array.chunks, (samples,))}
            return array.map_blocks(function, dtype=np.uint8, **options)
        if whole_axis is not None:
            array = array.rechunk({whole_axis: -1})
        return array.map_blocks(function, dtype=dtype or array.dtype)

    added = bool(samples)
    return replace(
        raster,
        data=applied(raster.data),
        coarser=tuple(map(applied, raster.coarser)),
        axes=raster.axes + "S" * added,
        spacing=raster.spacing + (1.0,) * added,
        origin=raster.origin + (0.0,) * added,
        units=raster.units + (None,) * added,
    )


def raw_array(
    path: Path,
    dtype: Any,
    stored_shape: tuple[int, ...],
    offset: int,
    order: tuple[int, ...],
    strides: tuple[int, ...] | None = None,
) -> Any:
    """Uncompressed values from `offset` on, with the stored axes transposed by `order`.

    `strides` are the steps in bytes along the stored axes, if there are gaps between values.
    """
    kind, length = np.dtype(dtype), limits.checked_size(stored_shape, dtype)
    if strides:
        length = int(np.dot(np.subtract(stored_shape, 1), strides)) + kind.itemsize
    limits.require_length(path.stat().st_size, offset + length)
    layout = {"shape": stored_shape, "dtype": kind, "offset": offset, "strides": strides}
    read = partial(_read_raw, path, layout, order)
    return loaded_if_small(OnDisk(read, tuple(stored_shape[axis] for axis in order), dtype))


def _read_raw(path: Path, layout: dict[str, Any], order: tuple[int, ...], key: Any) -> Any:
    return np.ndarray(buffer=np.memmap(path, np.uint8, "r"), **layout).transpose(order)[key]
