"""Regularizers name the derivatives they need and turn them into a penalty.

They work on (tiles, channels, *sites), so each serves grids and points alike. Each returns its
own gradient with respect to the derivatives, so the solver needs no autograd graph.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import torch
from torch import Tensor

from napari_neurtv.core.products import is_plain
from napari_neurtv.core.sites import (
    Derivatives,
    Order,
    axis_pairs,
    gradient_orders,
    hessian_orders,
)

# A number, or a map that broadcasts against (tiles, channels, *sites).
if TYPE_CHECKING:
    from napari_neurtv.kernels.norms import PackedNorm

Scale = Tensor | float
# A symmetric matrix, row by row. Entries that are the number 0 cost nothing.
Matrix = Sequence[Sequence[Scale]]
_FEWEST_SITES = 16  # of the compiled form, whose vectors may be this wide


class Regularizer(Protocol):
    @property
    def orders(self) -> Sequence[Order]: ...

    def evaluate(self, derivatives: Derivatives) -> tuple[Tensor, Derivatives]:
        """The penalty summed over sites, and its gradient by each derivative."""


@dataclass(eq=False)
class WeightedNorm:
    """Σ_x scale · √(Σ_c w_c · v_cᵀ form v_c + smoothing²), where v_c holds channel c's `orders`.

    One root over all channels makes them share their edges.
    """

    orders: Sequence[Order]
    form: Matrix
    scale: Scale
    smoothing: float
    channel_weights: Tensor | None = None
    _packed: PackedNorm | None = field(default=None, init=False)

    def evaluate(self, derivatives: Derivatives) -> tuple[Tensor, Derivatives]:
        parts = [derivatives[order] for order in self.orders]
        suits_kernel = is_plain(parts[0]) and math.prod(parts[0].shape[2:]) >= _FEWEST_SITES
        value, cotangents = (self.compiled if suits_kernel else self.in_torch)(parts)
        return value, dict(zip(self.orders, cotangents, strict=True))

    def in_torch(self, parts: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        weighted = [_combine(row, parts) for row in self.form]
        energy = _combine(weighted, parts)
        if self.channel_weights is not None:
            energy.mul_(self.channel_weights)
        total = energy.sum(1, keepdim=True) if energy.shape[1] > 1 else energy
        norm = total.clamp_(min=0).add_(self.smoothing**2).sqrt_()
        factor = self.scale / norm
        if self.channel_weights is not None:
            factor = factor * self.channel_weights
        return (self.scale * norm).sum(), [part.mul_(factor) for part in weighted]

    def compiled(self, parts: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        if self._packed is None or self._packed.shape != parts[0].shape:
            from napari_neurtv.kernels.norms import PackedNorm

            self._packed = PackedNorm(
                parts[0].shape, self.form, self.scale, self.channel_weights, self.smoothing
            )
        value, cotangents = self._packed.evaluate([part.numpy() for part in parts])
        return torch.from_numpy(value), [torch.from_numpy(part) for part in cotangents]


def _combine(factors: Sequence[Scale], parts: Sequence[Tensor]) -> Tensor:
    """Σ factor · part, in one new tensor."""
    total = parts[0] * factors[0]
    for factor, part in zip(factors[1:], parts[1:], strict=True):
        if isinstance(factor, Tensor):
            total.addcmul_(factor, part)
        elif factor:
            total.add_(part, alpha=factor)
    return total


@dataclass(frozen=True)
class SpatialSpectral:
    """NeurSSTV: scale · Σ_x Σ_axes Σ_b |∂²f/∂x∂band|, for f = Σ_c loading_c(band) · field_c(x).

    `slopes` (bands, channels) is ∂loading/∂band at the bands to visit.
    """

    orders: Sequence[Order]
    slopes: Tensor
    scale: float
    smoothing: float

    def evaluate(self, derivatives: Derivatives) -> tuple[Tensor, Derivatives]:
        total, cotangents = self.slopes.new_zeros(()), {}
        for order in self.orders:
            part = derivatives[order]
            mixed = self.slopes @ part.flatten(2)
            size = mixed.square().add_(self.smoothing**2).sqrt_()
            total = total + self.scale * size.sum()
            cotangents[order] = (self.scale * self.slopes.T @ mixed.div_(size)).view(part.shape)
        return total, cotangents


@dataclass(frozen=True)
class Sum:
    """Several regularizers added up."""

    terms: Sequence[Regularizer]

    @property
    def orders(self) -> Sequence[Order]:
        return list(dict.fromkeys(order for term in self.terms for order in term.orders))

    def evaluate(self, derivatives: Derivatives) -> tuple[Tensor, Derivatives]:
        values, total = [], dict[Order, Tensor]()
        for term in self.terms:
            value, cotangents = term.evaluate(derivatives)
            values.append(value)
            for order, part in cotangents.items():
                total[order] = total[order].add_(part) if order in total else part
        return sum(values[1:], values[0]), total


def identity_metric(ndim: int) -> Matrix:
    return [[float(i == j) for j in range(ndim)] for i in range(ndim)]


def directional_metric(direction: Sequence[float], across: float) -> Matrix:
    """Weighs the derivative along the unit vector `direction` by 1 and the others by `across`."""
    return [
        [(1 - across**2) * a * b + across**2 * (i == j) for j, b in enumerate(direction)]
        for i, a in enumerate(direction)
    ]


def first_order(
    metric: Matrix, scale: Scale, smoothing: float, channel_weights: Tensor | None = None
) -> WeightedNorm:
    """The length of the gradient g under the metric M: √(gᵀ M g)."""
    return WeightedNorm(gradient_orders(len(metric)), metric, scale, smoothing, channel_weights)


def curvature(
    metric: Matrix, scale: Scale, smoothing: float, channel_weights: Tensor | None = None
) -> WeightedNorm:
    """The Frobenius norm of the Hessian H under the metric M: √tr(H M H M)."""
    pairs = axis_pairs(len(metric))
    form: list[list[Scale]] = [[0.0] * len(pairs) for _ in pairs]
    for row, column in axis_pairs(len(pairs)):
        (i, j), (k, m) = pairs[row], pairs[column]
        # An off-diagonal entry of H stands in it twice.
        copies = (1 + (i != j)) * (1 + (k != m)) / 2
        entry = metric[i][k] * metric[j][m] + metric[i][m] * metric[j][k]
        form[row][column] = form[column][row] = entry * copies
    return WeightedNorm(hessian_orders(len(metric)), form, scale, smoothing, channel_weights)
