"""Several floats as one value in numba code, so that sums stay in vector registers.

LLVM maps the types onto whatever the processor has. Nothing here checks bounds: an array needs
spare values for all the lanes of the last place that is loaded or stored.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from napari_neurtv.arrays import Array

LANES = 8  # for a patch's lines, which are short and start anywhere
# For whole rows of a matrix. Numba keeps its cache apart for each set of processor features.
WIDE = 16 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 8
_INDEX = ir.IntType(32)
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, *, reordering: bool = False) -> Function:
    """Compiled on first use, kept on disk if that can be written, and run without the GIL.

    Only a function that no kernel calls may have its sums reordered. Each caller would get a copy
    that rounds in its own way, and which copy runs depends on whether it came from the disk.
    """
    options = {"nogil": True, "fastmath": reordering, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


reordered = partial(compiled, reordering=True)


@compiled
def aligned_empty(count: int) -> Array:
    """Flat float32 values that start on a cache line, so that no wide load straddles two.

    Torch's own start there too, and MKL's rounding depends on that.
    """
    spare = np.empty(count + 16, np.float32)
    start = -(np.int64(spare.ctypes.data) // 4) % 16
    return spare[start : start + count]


@compiled
def aligned_zeros(count: int) -> Array:
    values = aligned_empty(count)
    for index in range(count):
        values[index] = 0
    return values


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes{count}")


def vector(lanes: int) -> Any:
    return ir.VectorType(ir.FloatType(), lanes)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, vector(kind.count))


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def read(builder: Any, place: Any, lanes: int) -> Any:
    return builder.load(builder.bitcast(place, vector(lanes).as_pointer()), align=4)


def write(builder: Any, place: Any, values: Any) -> None:
    builder.store(values, builder.bitcast(place, values.type.as_pointer()), align=4)


def shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """The lanes `order` of both vectors, numbered one after the other."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def spread(builder: Any, value: Any, lanes: int) -> Any:
    """The instructions that put one float in every lane."""
    first = builder.insert_element(vector(lanes)(ir.Undefined), value, _INDEX(0))
    return shuffled(builder, first, first, [0] * lanes)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature, name = ir.FunctionType(kind, [kind] * len(vectors)), f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """The instruction for a · b + c."""
    return _call(builder, "fmuladd", a, b, c)


def _sources(lanes: int) -> tuple[Any, Any, Any]:
    kind = _Lanes(lanes)

    def load(_: Any, array: Any, index: Any) -> Any:
        """The values from a flat index on, in a contiguous float32 array."""

        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return read(builder, address(context, builder, array, *arguments), lanes)

        return kind(array, types.intp), build

    def repeat(_: Any, array: Any, index: Any) -> Any:
        """The value at a flat index, in every lane."""

        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            value = builder.load(address(context, builder, array, *arguments))
            return spread(builder, value, lanes)

        return kind(array, types.intp), build

    def constant(_: Any, value: Any) -> Any:
        return kind(types.float32), lambda _, builder, __, given: spread(builder, given[0], lanes)

    return intrinsic(load), intrinsic(repeat), intrinsic(constant)


def _store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        write(builder, address(context, builder, array, *arguments[:2]), arguments[2])

    return types.void(array, types.intp, values), build


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, a, a), lambda _, builder, __, arguments: fused(builder, *arguments)


def _total(_: Any, values: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        sums, shift = arguments[0], values.count
        while shift := shift // 2:
            order = [i ^ shift for i in range(values.count)]
            sums = builder.fadd(sums, shuffled(builder, sums, sums, order))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(values), build


def _positive_root(_: Any, values: Any, floor: Any) -> Any:
    """√(max(values, 0) + floor)."""

    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        given, zero = arguments[0], vector(values.count)(None)
        kept = builder.select(builder.fcmp_ordered("<", given, zero), zero, given)
        return _call(builder, "sqrt", builder.fadd(kept, arguments[1]))

    return values(values, values), build


def _binary(instruction: str) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return a(a, a), build

    return intrinsic(typed)


load, repeat, constant = _sources(LANES)
load_wide, repeat_wide, constant_wide = _sources(WIDE)
store, multiply_add, total, positive_root = map(
    intrinsic, (_store, _multiply_add, _total, _positive_root)
)
add, subtract, multiply, divide = map(_binary, ("fadd", "fsub", "fmul", "fdiv"))
