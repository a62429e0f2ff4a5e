"""Eight floats as one value in numba code, so that sums stay in vector registers.

LLVM maps the type onto whatever the processor has. Nothing here checks bounds: an array needs
`LANES` − 1 spare values after the last place that is loaded or stored.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compiled on first use, kept on disk if that can be written, and run without the GIL."""
    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def spread(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """The instructions that put one float in every lane."""
    empty = ir.VectorType(ir.FloatType(), lanes)(ir.Undefined)
    first = builder.insert_element(empty, value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes)([0] * lanes))


def _load(_: Any, array: Any, index: Any) -> Any:
    """The values from a flat index on, in a contiguous float32 array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return _LANES(array, types.intp), build


def _store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return types.void(array, types.intp, _LANES), build


def _repeat(_: Any, array: Any, index: Any) -> Any:
    """The value at a flat index, in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return spread(builder, builder.load(_address(context, builder, signature, arguments)))

    return _LANES(array, types.intp), build


def _constant(_: Any, value: Any) -> Any:
    return _LANES(types.float32), lambda _, builder, __, arguments: spread(builder, arguments[0])


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""

    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f32")
        return builder.call(function, arguments)

    return _LANES(_LANES, _LANES, _LANES), build


def _total(_: Any, values: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for shift in (4, 2, 1):
            order = ir.VectorType(_INDEX, LANES)([i ^ shift for i in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, _INDEX(0))

    return types.float32(_LANES), build


def _binary(instruction: str) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _LANES(_LANES, _LANES), build

    return intrinsic(typed)


load, store, repeat, constant = map(intrinsic, (_load, _store, _repeat, _constant))
multiply_add, total = map(intrinsic, (_multiply_add, _total))
add, subtract, multiply = map(_binary, ("fadd", "fsub", "fmul"))
