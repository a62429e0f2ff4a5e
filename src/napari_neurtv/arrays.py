"""The array types that every package shares."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Region = tuple[slice, ...]


def result_dtype(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    """float64 for float64 input in either byte order, and float32 for the rest."""
    return np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32
