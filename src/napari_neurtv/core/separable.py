"""Multiplying each of a grid's axes by a matrix of its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from napari_neurtv.core.products import LinearMap, is_plain
from napari_neurtv.core.sites import Derivatives, Order

if TYPE_CHECKING:
    from napari_neurtv.kernels.products import Packed, Term


class Factor:
    """One axis's matrices, all of one shape. An order picks one of them for each axis."""

    def __init__(self, *matrices: Tensor) -> None:
        self.maps = [LinearMap(matrix) for matrix in matrices]
        self._packed: Packed | None = None
        self._adjoint: Factor | None = None

    @property
    def adjoint(self) -> Factor:
        self._adjoint = self._adjoint or Factor(*(each.matrix.mT for each in self.maps))
        return self._adjoint

    @property
    def packed(self) -> Packed:
        if self._packed is None:
            from napari_neurtv.kernels.products import Packed

            self._packed = Packed([each.matrix.numpy() for each in self.maps])
        return self._packed


def transform(factors: Sequence[Factor], values: Tensor) -> Tensor:
    """The last axes of `values`, each through the first matrix of its factor."""
    order = (0,) * len(factors)
    return expand(factors, values, [order])[order]


def expand(factors: Sequence[Factor], values: Tensor, orders: Sequence[Order]) -> Derivatives:
    """`values` under each order. Orders that agree on the first axes share those products."""
    if len(factors) == 2:
        terms = tuple((0, down, across, index) for index, (down, across) in enumerate(orders))
        if (results := _compiled(factors, [values], terms)) is not None:
            return dict(zip(orders, results, strict=True))
    if not factors:
        return {(): values}
    found: Derivatives = {}
    for k in dict.fromkeys(order[0] for order in orders):
        part = factors[0].maps[k](values, -len(factors))
        rest = expand(factors[1:], part, [order[1:] for order in orders if order[0] == k])
        found |= {(k, *order): each for order, each in rest.items()}
    return found


def gather(factors: Sequence[Factor], parts: Derivatives) -> Tensor:
    """The adjoint of `expand`."""
    if len(factors) == 2:
        terms = tuple((index, down, across, 0) for index, (down, across) in enumerate(parts))
        adjoints = [factor.adjoint for factor in factors]
        if (results := _compiled(adjoints, list(parts.values()), terms)) is not None:
            return results[0]
    if not factors:
        return parts[()]
    total = None
    for k in dict.fromkeys(order[0] for order in parts):
        rest = {order[1:]: part for order, part in parts.items() if order[0] == k}
        product = factors[0].adjoint.maps[k](gather(factors[1:], rest), -len(factors))
        total = product if total is None else total.add_(product)
    assert total is not None
    return total


def _compiled(
    factors: Sequence[Factor], inputs: list[Tensor], terms: tuple[Term, ...]
) -> list[Tensor] | None:
    """Both axes in one call, which takes each plane through them while it is in the cache."""
    down, across = factors
    if not (down.maps[0].suits_kernel and across.maps[0].suits_kernel and is_plain(inputs[0])):
        return None
    from napari_neurtv.kernels.products import on_planes

    results = on_planes(down.packed, across.packed, [each.numpy() for each in inputs], terms)
    return None if results is None else [torch.from_numpy(each) for each in results]
