"""Arrays that stay on disk until they are sliced."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io import limits
from napari_neurtv.io.records import Array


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


def raw_array(
    path: Path, dtype: Any, stored_shape: tuple[int, ...], offset: int, order: tuple[int, ...]
) -> Any:
    """Uncompressed values from `offset` on, with the stored axes transposed by `order`."""
    limits.require_length(path.stat().st_size, offset + limits.checked_size(stored_shape, dtype))
    read = partial(_read_raw, path, np.dtype(dtype), stored_shape, offset, order)
    return loaded_if_small(OnDisk(read, tuple(stored_shape[axis] for axis in order), dtype))


def _read_raw(
    path: Path, dtype: Any, shape: tuple[int, ...], offset: int, order: tuple[int, ...], key: Any
) -> Any:
    return np.memmap(path, dtype, "r", offset, shape).transpose(order)[key]
