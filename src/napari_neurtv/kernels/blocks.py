"""The innermost loops of matrix products, each with as many sums as there are registers.

Arrays are flat and float32, and `starts` holds the first index in each.
"""

from __future__ import annotations

from typing import Any

from numba.core import cgutils, types
from numba.core.types.containers import UniTuple
from numba.extending import intrinsic

from napari_neurtv.kernels.lanes import (
    WIDE,
    address,
    compiled,
    fused,
    read,
    shuffled,
    spread,
    vector,
    write,
)

ROWS = WIDE // 2  # of a block; processors with wider vectors also have twice the registers
_VECTORS = 3  # side by side in a block
DOTS_ACROSS, DOTS_DOWN = 4, WIDE // 4
_PAIR, _THREE, _FOUR = (UniTuple(types.intp, count) for count in (2, 3, 4))


@compiled
def strip(columns: int, first: int) -> tuple[int, int]:
    """The start and the width of the next block from column `first` on.

    The last one reaches back, so that it is at least a vector wide.
    """
    vectors = -((first - columns) // WIDE)
    start = min(first, columns - WIDE)
    return start, min((2 if vectors == _VECTORS + 1 else _VECTORS) * WIDE, columns - start)


def _places(context: Any, builder: Any, kinds: Any, arrays: Any, starts: Any) -> list[Any]:
    given = (cgutils.unpack_tuple(builder, each) for each in (arrays, starts))
    return [address(context, builder, *each) for each in zip(kinds, *given, strict=True)]


def _product(*, adds: bool) -> Any:
    def typed(_: Any, arrays: Any, starts: Any, strides: Any, sizes: Any) -> Any:
        """`ROWS` rows of left @ right, for `arrays` (left, right, result).

        `strides` are down and across left, down right and down result. `sizes` are the inner
        length and a width from `strip`. To add to the result, that must be whole vectors.
        """

        def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            left, right, result = _places(context, builder, arrays, *arguments[:2])
            down, across, down_right, down_result = cgutils.unpack_tuple(builder, arguments[2])
            inner, width = cgutils.unpack_tuple(builder, arguments[3])
            number = width.type

            def at(matrix: Any, row: Any, stride: Any, column: Any) -> Any:
                return builder.gep(matrix, [builder.add(builder.mul(row, stride), column)])

            def block(columns: list[Any]) -> None:
                targets = [
                    at(result, number(row), down_result, column)
                    for row in range(ROWS)
                    for column in columns
                ]
                firsts = (read(builder, t, WIDE) if adds else vector(WIDE)(None) for t in targets)
                sums = [cgutils.alloca_once_value(builder, each) for each in firsts]
                with cgutils.for_range(builder, inner) as loop:
                    line = [
                        read(builder, at(right, loop.index, down_right, c), WIDE) for c in columns
                    ]
                    for row in range(ROWS):
                        place = at(left, number(row), down, builder.mul(loop.index, across))
                        factor = spread(builder, builder.load(place), WIDE)
                        for values, total in zip(line, sums[row * len(line) :], strict=False):
                            builder.store(
                                fused(builder, factor, values, builder.load(total)), total
                            )
                for target, total in zip(targets, sums, strict=True):
                    write(builder, target, builder.load(total))

            count = builder.udiv(builder.add(width, number(WIDE - 1)), number(WIDE))
            for vectors in range(1, _VECTORS + 1):
                with builder.if_then(builder.icmp_signed("==", count, number(vectors))):
                    whole = [number(WIDE * each) for each in range(vectors - 1)]
                    block([*whole, builder.sub(width, number(WIDE))])

        return types.void(arrays, _THREE, _FOUR, _PAIR), build

    return intrinsic(typed)


def _dots(_: Any, arrays: Any, starts: Any, strides: Any, length: Any) -> Any:
    """A block of rows · rowsᵀ and its mirror image, for `arrays` (rows, rows, result, result).

    It is `DOTS_DOWN` by `DOTS_ACROSS`. `strides` are down the rows and down the result, and
    `length` is in whole vectors.
    """

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        first, second, block, mirror = _places(context, builder, arrays, *arguments[:2])
        down, down_result = cgutils.unpack_tuple(builder, arguments[2])
        number = down.type

        def row(matrix: Any, index: int, stride: Any) -> Any:
            return builder.gep(matrix, [builder.mul(number(index), stride)])

        slots = [cgutils.alloca_once_value(builder, vector(WIDE)(None)) for _ in range(WIDE)]
        with cgutils.for_range_slice(builder, number(0), arguments[3], number(WIDE)) as (at, _):
            ones, others = (
                [read(builder, builder.gep(row(rows, i, down), [at]), WIDE) for i in range(count)]
                for rows, count in ((first, DOTS_DOWN), (second, DOTS_ACROSS))
            )
            for index, slot in enumerate(slots):
                one, other = ones[index // DOTS_ACROSS], others[index % DOTS_ACROSS]
                builder.store(fused(builder, one, other, builder.load(slot)), slot)
        # Adding neighbouring lanes, pair by pair, leaves each vector's total in a lane of its own.
        sums = [builder.load(slot) for slot in slots]
        even, odd = (list(range(k, 2 * WIDE, 2)) for k in (0, 1))
        while len(sums) > 1:
            sums = [
                builder.fadd(shuffled(builder, a, b, even), shuffled(builder, a, b, odd))
                for a, b in zip(sums[::2], sums[1::2], strict=True)
            ]
        lanes, (totals,) = list(range(WIDE)), sums
        for i in range(DOTS_DOWN):
            part = shuffled(builder, totals, totals, lanes[i * DOTS_ACROSS :][:DOTS_ACROSS])
            write(builder, row(block, i, down_result), part)
        for j in range(DOTS_ACROSS):
            part = shuffled(builder, totals, totals, lanes[j::DOTS_ACROSS])
            write(builder, row(mirror, j, down_result), part)

    return types.void(arrays, _FOUR, _PAIR, types.intp), build


set_product, add_product, set_dots = _product(adds=False), _product(adds=True), intrinsic(_dots)
