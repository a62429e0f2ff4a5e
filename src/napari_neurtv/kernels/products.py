"""Products of small float32 matrices, for processors with AVX-512.

The MKL in torch leaves half of AMD's vector width unused. A tile fits in the second-level cache,
so one block of sums in registers is all that is needed.
"""

from __future__ import annotations

import math

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.blocks import ROWS, set_product, strip
from napari_neurtv.kernels.lanes import WIDE, aligned_empty, aligned_zeros, compiled

_LONGEST = 1024  # beyond this a strip leaves the cache, and a library's packing pays


class Packed:
    """A matrix stored column by column, and the span of each row outside which it is zero."""

    def __init__(self, matrix: Array) -> None:
        self._rows, inner = matrix.shape
        # An odd number of cache lines apart, the columns do not evict each other.
        stride = (-(-self._rows // 16) | 1) * 16
        self._columns = aligned_zeros(inner * stride).reshape(inner, stride)
        self._columns[:, : self._rows] = matrix.T
        used = matrix != 0
        self._spans = np.array([used.argmax(1), inner - used[:, ::-1].argmax(1)])

    def along(self, values: Array, axis: int) -> Array | None:
        """`values` with one axis multiplied, or None where the sizes do not suit.

        The shapes are worked out in NumPy, since each of torch's views hands over the GIL.
        """
        before, (inner, *after) = values.shape[:axis], values.shape[axis:]
        if inner != len(self._columns):
            raise ValueError(f"an axis of {inner} values meets {len(self._columns)} columns")
        count, values = math.prod(before), np.ascontiguousarray(values)
        shape = (count, self._rows, math.prod(after)) if after else (1, count, self._rows)
        if shape[1] < ROWS or shape[2] < WIDE or inner > _LONGEST:
            return None
        result = aligned_empty((*before, self._rows, *after))
        _multiply(self._columns, self._spans, values.ravel(), result.reshape(shape), bool(after))
        return result


@compiled
def _multiply(packed: Array, spans: Array, values: Array, result: Array, is_left: bool) -> None:
    """result[t] = matrix @ values[t] if `is_left`, and else values @ matrixᵀ."""
    (inner, stride), (count, rows, columns) = packed.shape, result.shape
    matrix, flat = packed.reshape(-1), result.reshape(-1)
    arrays = (matrix, values, flat) if is_left else (values, matrix, flat)
    strides = (1, stride, columns, columns) if is_left else (inner, 1, stride, columns)
    for t in range(count):
        j = width = first = last = 0
        while j + width < columns:
            j, width = strip(columns, j + width)
            for row in range(0, rows, ROWS):
                i = min(row, rows - ROWS)  # the last block overlaps, so that none is partial
                if is_left or not row:
                    first, last = inner, 0
                    for at in range(i, i + ROWS) if is_left else range(j, j + width):
                        first, last = min(first, spans[0, at]), max(last, spans[1, at])
                starts = (
                    i * strides[0] + first * strides[1],
                    (t * inner + first) * strides[2] + j,
                    (t * rows + i) * columns + j,
                )
                set_product(arrays, starts, strides, (last - first, width))
