"""Products of a few rows with a matrix for each tile, where a library spends its time setting up.

Three rows at a time share each load from the matrix.
"""

from __future__ import annotations

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.lanes import aligned_empty, reordered


def by_tile(matrices: Array, values: Array) -> Array | None:
    """values[t] @ matrices[t]ᵀ, or None unless the matrices' longer axis is contiguous."""
    (tiles, rows, inner), is_wide = matrices.shape, matrices.shape[2] >= matrices.shape[1]
    stored = matrices if is_wide else matrices.mT
    if values.ndim != 3 or values.shape[::2] != (tiles, inner) or not stored.flags.c_contiguous:
        return None
    result = aligned_empty(tiles * values.shape[1] * rows).reshape(tiles, -1, rows)
    (_dot_rows if is_wide else _add_rows)(np.ascontiguousarray(values), stored, result)
    return result


@reordered
def _dot_rows(values: Array, matrices: Array, result: Array) -> None:
    last = values.shape[1] - 1
    for t in range(len(values)):
        for i in range(0, last + 1, 3):
            j, k = min(i + 1, last), min(i + 2, last)
            first, second, third = values[t, i], values[t, j], values[t, k]
            for row in range(matrices.shape[1]):
                line, a, b, c = matrices[t, row], np.float32(0), np.float32(0), np.float32(0)
                for at in range(len(line)):
                    a += first[at] * line[at]
                    b += second[at] * line[at]
                    c += third[at] * line[at]
                result[t, i, row], result[t, j, row], result[t, k, row] = a, b, c


@reordered
def _add_rows(values: Array, matrices: Array, result: Array) -> None:
    last, length = values.shape[1] - 1, matrices.shape[2]
    first, second, third = np.empty((3, length), np.float32)
    for t in range(len(values)):
        for i in range(0, last + 1, 3):
            j, k = min(i + 1, last), min(i + 2, last)
            first[:] = second[:] = third[:] = 0
            for row in range(matrices.shape[1]):
                line, a, b, c = (
                    matrices[t, row],
                    values[t, i, row],
                    values[t, j, row],
                    values[t, k, row],
                )
                for at in range(length):
                    first[at] += a * line[at]
                    second[at] += b * line[at]
                    third[at] += c * line[at]
            for at in range(length):
                result[t, i, at], result[t, j, at] = first[at], second[at]
                result[t, k, at] = third[at]
