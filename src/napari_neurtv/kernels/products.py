"""Products of small float32 matrices.

A plane of a tile fits in the second-level cache, so one block of sums in registers is all that is
needed. Shapes are worked out in NumPy, since each of torch's views hands over the GIL.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.blocks import ROWS, set_product, strip
from napari_neurtv.kernels.lanes import WIDE, aligned_empty, aligned_zeros, compiled

_LONGEST = 1024  # beyond this a strip leaves the cache, and a library's packing pays
# Which input, through which matrix down and which across, is added to which result.
Term = tuple[int, int, int, int]


class Packed:
    """Matrices of one shape, column by column, and each row's span outside which it is zero."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.rows, self.inner = matrices[0].shape
        # An odd number of cache lines apart, the columns do not evict each other.
        shape = len(matrices), self.inner, (-(-self.rows // 16) | 1) * 16
        self.columns = aligned_zeros(math.prod(shape)).reshape(shape)
        self.columns[..., : self.rows] = [each.T for each in matrices]
        used = np.any([each != 0 for each in matrices], 0)
        self.spans = np.array([used.argmax(1), self.inner - used[:, ::-1].argmax(1)])

    def takes(self, length: int) -> bool:
        """Whether the sizes suit the kernels, for an axis of `length` values."""
        if length != self.inner:
            raise ValueError(f"an axis of {length} values meets {self.inner} columns")
        return length <= _LONGEST

    def along(self, values: Array, axis: int) -> Array | None:
        """`values` with one axis multiplied by the first matrix, unless the sizes do not suit."""
        before, (inner, *after) = values.shape[:axis], values.shape[axis:]
        count = math.prod(before)
        shape = (count, self.rows, math.prod(after)) if after else (1, count, self.rows)
        if not self.takes(inner) or shape[1] < ROWS or shape[2] < WIDE:
            return None
        result = _along(self.columns[0], self.spans, values.ravel(), shape, bool(after))
        return result.reshape(*before, self.rows, *after)


def on_planes(
    down: Packed, across: Packed, inputs: list[Array], terms: tuple[Term, ...]
) -> Array | None:
    """Sums of down @ input @ acrossᵀ, stacked along a first axis, unless the sizes do not suit."""
    *before, rows, columns = inputs[0].shape
    is_small = min(rows, down.rows) < ROWS or across.rows < WIDE
    if not (down.takes(rows) and across.takes(columns)) or is_small:
        return None
    values = inputs[0].ravel() if len(inputs) == 1 else np.array(inputs).ravel()
    matrices = down.columns, down.spans, across.columns, across.spans
    result = _on_planes(*matrices, values, math.prod(before), *_stages(terms))
    return result.reshape(-1, *before, down.rows, across.rows)


@lru_cache(maxsize=64)
def _stages(terms: tuple[Term, ...]) -> tuple[Array, Array]:
    """The products across and then down, as rows of source, matrix and target.

    Terms share the product across if they have one input, and else the product down.
    """
    if len({term[0] for term in terms}) == 1:
        shared = list(dict.fromkeys(across for _, _, across, _ in terms))
        first = [(0, across, index) for index, across in enumerate(shared)]
        second = [(shared.index(across), down, result) for _, down, across, result in terms]
    else:
        sums = list(dict.fromkeys((down, result) for _, down, _, result in terms))
        first = [(at, across, sums.index((down, result))) for at, down, across, result in terms]
        second = [(index, *each) for index, each in enumerate(sums)]
    return np.array(first), np.array(second)


@compiled
def _on_planes(
    down: Array,
    down_spans: Array,
    across: Array,
    across_spans: Array,
    values: Array,
    planes: int,
    first: Array,
    second: Array,
) -> Array:
    """The planes between the stages have padded rows, so that each vector lies on a cache line."""
    (_, rows, _), (_, columns, stride) = down.shape, across.shape
    high, wide = down_spans.shape[1], across_spans.shape[1]
    given, padded, made = rows * columns, rows * stride, high * wide
    used = -(-wide // WIDE) * WIDE
    between = aligned_zeros((_count_targets(first) + 1) * padded)
    results, spare = aligned_empty(_count_targets(second) * planes * made), aligned_empty(made)
    for plane in range(planes):
        for step, (source, matrix, index) in enumerate(first):
            target, adds = between[index * padded :], _is_revisited(first, step)
            product = between[-padded:] if adds else target
            part = values[(source * planes + plane) * given :]
            _multiply(across[matrix], across_spans, part, columns, product, stride, (rows, used, 0))
            if adds:
                _add(product, target)
        for step, (source, matrix, index) in enumerate(second):
            target, adds = results[(index * planes + plane) * made :], _is_revisited(second, step)
            product, part = spare if adds else target, between[source * padded :]
            _multiply(down[matrix], down_spans, part, stride, product, wide, (high, wide, 1))
            if adds:
                _add(product, target)
    return results


@compiled
def _count_targets(stage: Array) -> int:
    count = 0
    for step in range(len(stage)):
        count = max(count, stage[step, 2] + 1)
    return count


@compiled
def _is_revisited(stage: Array, step: int) -> bool:
    found = False
    for earlier in range(step):
        found |= stage[earlier, 2] == stage[step, 2]
    return found


@compiled
def _add(values: Array, sums: Array) -> None:
    for index in range(len(values)):
        sums[index] += values[index]


@compiled
def _along(
    packed: Array, spans: Array, values: Array, shape: tuple[int, int, int], is_left: bool
) -> Array:
    count, rows, columns = shape
    results, stride = aligned_empty(count * rows * columns), columns if is_left else len(packed)
    for t in range(count):
        part, result = values[t * len(packed) * columns :], results[t * rows * columns :]
        _multiply(packed, spans, part, stride, result, columns, (rows, columns, int(is_left)))
    return results


@compiled
def _multiply(
    packed: Array,
    spans: Array,
    values: Array,
    down_values: int,
    result: Array,
    down_result: int,
    form: tuple[int, int, int],
) -> None:
    """`form` is the result's size, then 1 for matrix @ values or 0 for values @ matrixᵀ."""
    (inner, stride), (rows, columns, is_left), matrix = packed.shape, form, packed.reshape(-1)
    arrays = (matrix, values, result) if is_left else (values, matrix, result)
    strides = (1, stride, down_values) if is_left else (down_values, 1, stride)
    j = width = first = last = 0
    while j + width < columns:
        j, width = strip(columns, j + width)
        for row in range(0, rows, ROWS):
            i = min(row, rows - ROWS)  # the last block overlaps, so that none is partial
            if is_left or not row:
                first, last = inner, 0
                for at in (
                    range(i, i + ROWS) if is_left else range(j, min(j + width, spans.shape[1]))
                ):
                    first, last = min(first, spans[0, at]), max(last, spans[1, at])
            starts = (
                i * strides[0] + first * strides[1],
                first * strides[2] + j,
                i * down_result + j,
            )
            set_product(arrays, starts, (*strides, down_result), (last - first, width))
