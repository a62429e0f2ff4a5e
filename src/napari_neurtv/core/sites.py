"""Where a field is evaluated, and how its partial derivatives are named.

Values have the shape (tiles, channels, *sites), where sites is a grid's shape or (n,).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product

import torch
from torch import Tensor

# How often to differentiate along each axis: (1, 0) is ∂/∂row and (0, 0) is the value.
Order = tuple[int, ...]
Derivatives = dict[Order, Tensor]


def order_along(ndim: int, *axes: int) -> Order:
    """The derivative taken once along each of `axes`; with none, the value."""
    return tuple(axes.count(axis) for axis in range(ndim))


def gradient_orders(ndim: int) -> list[Order]:
    return [order_along(ndim, axis) for axis in range(ndim)]


def axis_pairs(ndim: int) -> list[tuple[int, int]]:
    """The (i, j), i ≤ j, of a symmetric matrix."""
    return [(i, j) for i, j in combinations_with_replacement(range(ndim), 2)]


def hessian_orders(ndim: int) -> list[Order]:
    return [order_along(ndim, i, j) for i, j in axis_pairs(ndim)]


@dataclass(frozen=True)
class Axis:
    """`count` evenly spaced positions. Plain numbers, so that factors can be cached by axis."""

    count: int
    start: float = 0.0
    step: float = 1.0

    def positions(self, like: Tensor) -> Tensor:
        return self.start + self.step * torch.arange(
            self.count, dtype=like.dtype, device=like.device
        )


@dataclass(frozen=True)
class Grid:
    """The same regular grid in every tile."""

    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    def shifted(self, steps: tuple[float, ...]) -> Grid:
        """The grid moved by a number of its own steps along each axis."""
        pairs = zip(self.axes, steps, strict=True)
        return Grid(tuple(Axis(a.count, a.start + by * a.step, a.step) for a, by in pairs))

    def coordinates(self, like: Tensor) -> Tensor:
        """(1, n, d), in row-major order."""
        mesh = torch.meshgrid(*(axis.positions(like) for axis in self.axes), indexing="ij")
        return torch.stack(mesh, -1).reshape(1, -1, len(self.axes))


@dataclass(frozen=True)
class Points:
    """Scattered coordinates (tiles, n, d). If mirrored, the second half is minus the first."""

    coordinates: Tensor
    is_mirrored: bool = False

    @classmethod
    def mirrored(cls, half: Tensor) -> Points:
        return cls(torch.cat([half, -half], 1), is_mirrored=True)

    @property
    def first_half(self) -> Tensor:
        return self.coordinates.chunk(2, 1)[0]

    def shifted(self, offset: Tensor) -> Points:
        """The points moved by `offset`, and any mirror images the other way."""
        if self.is_mirrored:
            return Points.mirrored(self.first_half + offset)
        return Points(self.coordinates + offset)

    def to(self, device: str) -> Points:
        return Points(self.coordinates.to(device), self.is_mirrored)


Sites = Grid | Points


@cache
def subpixel_offsets(factor: int, ndim: int) -> tuple[tuple[float, ...], ...]:
    """The centres of a pixel's factor**ndim cells, ordered so that any run of them is balanced.

    Each cell is followed by its mirror image, and the next is the furthest from those so far.
    """
    ticks = [(2 * i + 1 - factor) / (2 * factor) for i in range(factor)]
    gaps = dict.fromkeys(product(ticks, repeat=ndim), float(ndim))
    ordered: list[tuple[float, ...]] = []
    while gaps:
        furthest = max(gaps, key=gaps.__getitem__)
        for cell in dict.fromkeys((furthest, tuple(-x for x in furthest))):
            ordered.append(cell)
            del gaps[cell]
            for other in gaps:
                apart = (abs(x - y) for x, y in zip(cell, other, strict=True))
                gaps[other] = min(gaps[other], sum(min(x, 1 - x) ** 2 for x in apart))
    return tuple(ordered)
