"""Limits on the sizes that headers declare, checked before anything is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_neurtv.io.errors import FileError

LAZY_ABOVE_BYTES = 2**28
MAX_WHOLE_BYTES = 2**33  # for what must be decoded in one piece
MAX_LAZY_BYTES = 2**44
MAX_TEXT_BYTES = 2**30
MAX_AXES = 8
_MAX_COMPRESSION = 4096  # deflate cannot pass 1032, nor LZW 2731
_ALWAYS_PLAUSIBLE_BYTES = 2**26


def checked_size(shape: Sequence[int], dtype: Any, limit: int = MAX_LAZY_BYTES) -> int:
    """The bytes in an array, if it holds real numbers and its size is within `limit`."""
    sides = tuple(int(side) for side in shape)
    if np.dtype(dtype).kind not in "biuf":
        raise FileError(f"it holds values of type {np.dtype(dtype)}: save it as real numbers")
    if any(side < 1 for side in sides):
        raise FileError(f"it holds no values, as its shape is {sides}: export it again")
    if len(sides) > MAX_AXES:
        raise FileError(f"it has {len(sides)} axes and the limit is {MAX_AXES}: split it")
    size = math.prod(sides) * int(np.dtype(dtype).itemsize)
    if size > limit:
        remedy = "split it" if limit == MAX_LAZY_BYTES else "save it as chunked Zarr or tiled TIFF"
        raise FileError(
            f"it claims {' × '.join(map(str, sides))} values, or {in_bytes(size)}, and the limit "
            f"is {in_bytes(limit)}: if its header is not damaged, {remedy}"
        )
    return size


def require_length(present: int, needed: int) -> None:
    if present < needed:
        raise FileError(
            f"its data is shorter than its header says ({present:,} of {needed:,} bytes): "
            "copy the file again, or correct the header"
        )


def require_plausible(claimed: int, stored: int, gain: int = 1) -> None:
    """Refuse a size that so few bytes cannot hold, even compressed `gain` times better than LZW."""
    if claimed > max(stored * gain * _MAX_COMPRESSION, _ALWAYS_PLAUSIBLE_BYTES):
        raise FileError(
            f"its header claims {in_bytes(claimed)} of values and it holds only "
            f"{in_bytes(stored)}: copy or export it again"
        )


def in_bytes(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"
