"""Arrays that are not in memory: reading them so that Stop can end it, and showing them."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_neurtv.arrays import Region
from napari_neurtv.io.lazy import OnDisk

_CHUNK_SIDE = 2048
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class ReadStoppedError(Exception):
    """Nobody waits for the data any more."""


@contextmanager
def reading_until(stop: threading.Event) -> Iterator[None]:
    """In this thread, let `read` give up once `stop` is set."""
    token = _STOP.set(stop)
    try:
        yield
    finally:
        _STOP.reset(token)


def as_dask(array: Any, letters: str) -> Any:
    """`array` in its own chunks, or else in parts of one slice. Nothing is copied or read."""
    if isinstance(array, da.Array):
        return array
    sides = tuple(_CHUNK_SIDE if letter in "YXS" else 1 for letter in letters)
    chunks = getattr(array, "chunks", None) or sides
    # Wrapped, because dask would copy a numpy array.
    wrapped = OnDisk(array.__getitem__, array.shape, array.dtype)
    meta = np.empty((0,) * len(letters), wrapped.dtype)
    return da.from_array(wrapped, chunks, name=False, meta=meta, fancy=False)


def read(array: Any, key: Any) -> Any:
    """The values of `array[key]`. A dask array is checked for a stop before each chunk."""
    part, stop = array[key], _STOP.get()
    if stop is None or not isinstance(part, da.Array):
        return np.asanyarray(part)

    def before_task(*_: object) -> None:
        if stop.is_set():
            raise ReadStoppedError

    callbacks = [(None, None, before_task, None, None)]
    return np.asanyarray(part.compute(scheduler="threads", callbacks=callbacks))


def stoppable(array: Any, letters: str) -> Any:
    """An array whose slices go through `read`, unless it is in memory."""
    if isinstance(array, np.ndarray):
        return array
    return OnDisk(partial(read, as_dask(array, letters)), array.shape, array.dtype)


def with_hole(array: Any, letters: str, hole: Region, fill: float) -> Any:
    """A lazy copy of `array` that holds `fill` in the region `hole`."""
    array, inside = as_dask(array, letters), True
    for axis, part in enumerate(hole):
        index = da.arange(array.shape[axis], chunks=(array.chunks[axis],))
        index = index[(slice(None), *[None] * (array.ndim - axis - 1))]
        inside = inside & (index >= part.start) & (index < part.stop)
    return da.where(inside, np.float32(fill) if np.isnan(fill) else array.dtype.type(fill), array)
