"""Products of small float32 matrices, for processors with AVX-512.

The MKL in torch leaves half of AMD's vector width unused. A tile fits in the second-level cache,
so one block of sums in registers is all that is needed, with no packing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.lanes import compiled, spread

_ROWS, _COLUMNS = 8, 16  # of a block, and so the least that a product may have
_LONGEST = 1024  # beyond this a strip leaves the cache, and a library's packing pays
_ROW = ir.VectorType(ir.FloatType(), _COLUMNS)


def along(matrix: Array, values: Array, axis: int) -> Array | None:
    """`values` with one axis multiplied by `matrix`, or None where the sizes do not suit.

    The shapes are worked out in NumPy, since each of torch's views hands over the GIL.
    """
    shape = values.shape
    if axis == len(shape) - 1 and values.size < matrix.size and matrix.flags.c_contiguous:
        # The values are the cheaper to transpose.
        turned = along(matrix, values.reshape(-1, shape[axis]).T, 0)
        return None if turned is None else np.ascontiguousarray(turned.T).reshape(*shape[:-1], -1)
    if axis == len(shape) - 1:
        left, right = values.reshape(-1, shape[axis]), matrix.T[None]
    else:
        left, right = matrix, values.reshape(math.prod(shape[:axis]), shape[axis], -1)
    if len(left) < _ROWS or right.shape[2] < _COLUMNS or shape[axis] > _LONGEST:
        return None
    result = np.empty((len(right), len(left), right.shape[2]), np.float32)
    _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), result)
    return result.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


@compiled
def _multiply(left: Array, right: Array, result: Array) -> None:
    """result[t] = left @ right[t], for contiguous arrays."""
    rows, inner = left.shape
    count, _, columns = right.shape
    for t in range(count):
        for column in range(0, columns, _COLUMNS):
            # The last blocks overlap their neighbours, so that none is partial.
            j = min(column, columns - _COLUMNS)
            for row in range(0, rows, _ROWS):
                i = min(row, rows - _ROWS)
                starts = i * inner, t * inner * columns + j, (t * rows + i) * columns + j
                _block((left, right, result), starts, inner, columns)


def _typed_block(_: Any, arrays: Any, starts: Any, inner: Any, columns: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        given, firsts = (cgutils.unpack_tuple(builder, each) for each in arguments[:2])
        left, right, result = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [first])
            for kind, array, first in zip(arrays, given, firsts, strict=True)
        )
        inner, columns = arguments[2:]
        kind = ir.FunctionType(_ROW, [_ROW] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v16f32")

        def line(matrix: Any, index: Any) -> Any:
            address = builder.gep(matrix, [builder.mul(index, columns)])
            return builder.bitcast(address, _ROW.as_pointer())

        sums = [cgutils.alloca_once_value(builder, _ROW([0] * _COLUMNS)) for _ in range(_ROWS)]
        with cgutils.for_range(builder, inner) as loop:
            values = builder.load(line(right, loop.index), align=4)
            for row, total in enumerate(sums):
                at = builder.add(builder.mul(inner, inner.type(row)), loop.index)
                factor = spread(builder, builder.load(builder.gep(left, [at])), _COLUMNS)
                builder.store(builder.call(fused, [factor, values, builder.load(total)]), total)
        for row, total in enumerate(sums):
            builder.store(builder.load(total), line(result, columns.type(row)), align=4)

    return types.void(arrays, starts, types.intp, types.intp), build


_block = intrinsic(_typed_block)
