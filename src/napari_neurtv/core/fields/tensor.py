"""The tensor-factorization network: a Tucker core contracted with a sine network per axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Parameters, PullBack
from napari_neurtv.core.separable import Factor, expand, gather, transform
from napari_neurtv.core.sites import Axis, Derivatives, Grid, Order, Points, Sites

# A factor's value, slope and curvature, each (positions, width).
Jet = tuple[Tensor, Tensor, Tensor]


def cosine_frequencies(domain: Axis, width: int, like: Tensor) -> Tensor:
    """The DCT-II frequencies πk/n, per unit of length."""
    return Axis(width, 0, math.pi / (domain.count * domain.step)).positions(like)


def _first_layer(domain: Axis, positions: Tensor, frequency: Tensor, phase: Tensor) -> Jet:
    angle = (positions[..., None] - domain.start + domain.step / 2) * frequency + phase
    amplitude = torch.full_like(frequency, math.sqrt(2 / domain.count))
    amplitude[:1] /= math.sqrt(2)
    value = amplitude * angle.cos()
    return value, -amplitude * frequency * angle.sin(), -frequency * frequency * value


def cosine_jet(domain: Axis, width: int, positions: Tensor) -> Jet:
    """The orthonormal DCT-II basis of `domain`, as functions of a continuous position."""
    frequency = cosine_frequencies(domain, width, positions)
    return _first_layer(domain, positions, frequency, torch.zeros_like(frequency))


@lru_cache(maxsize=64)
def _cosine_jet_on(
    domain: Axis, width: int, axis: Axis, dtype: torch.dtype, device: torch.device
) -> Factor:
    # Angles reach hundreds of radians, so they are formed in float64.
    jet = cosine_jet(domain, width, axis.positions(torch.empty(0, dtype=torch.float64)))
    return Factor(*(part.to(dtype).to(device) for part in jet))


@lru_cache(maxsize=8)
def _squared_frequencies(
    domain: Grid, widths: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    total = torch.zeros((), dtype=dtype, device=device)
    for axis, width in zip(domain.axes, widths, strict=True):
        total = total[..., None] + cosine_frequencies(axis, width, total) ** 2
    return total


class TensorField(Field):
    """f(x) = core ×₁ g₁(x₁) ⋯ ×_d g_d(x_d), with core (tiles, channels, *widths).

    Each g is a sine network, evaluated once per axis and differentiated analytically. With only
    a core in `weights`, each g is one layer fixed at the DCT basis of `domain`: the field is then
    linear in its core, and the core is the orthonormal transform of the field's pixels.
    """

    def __init__(self, domain: Grid, weights: Parameters, *, train_factors: bool = False) -> None:
        self.domain = domain
        self.weights = weights
        self.trained = tuple(weights) if train_factors else ("core",)

    @property
    def is_orthonormal(self) -> bool:
        return len(self.weights) == 1

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        if isinstance(sites, Points):
            return self._at_points(sites, orders)
        return expand(self._factors(sites), self.weights["core"], orders)

    def linearize(self, sites: Sites, orders: Sequence[Order]) -> tuple[Derivatives, PullBack]:
        if isinstance(sites, Points) or self.trained != ("core",):
            return super().linearize(sites, orders)
        factors = self._factors(sites)
        derivatives = expand(factors, self.weights["core"], orders)
        return derivatives, lambda parts: {"core": gather(factors, parts)}

    def analyse(self, pixels: Tensor) -> Tensor:
        """The core that best gives these pixels, for factors at or near the DCT basis."""
        return gather(self._factors(self.domain), {(0,) * len(self.domain.axes): pixels})

    def synthesise(self, core: Tensor) -> Tensor:
        """The pixels that these factors give with another core."""
        return transform(self._factors(self.domain), core)

    def squared_frequencies(self) -> Tensor:
        """|ω|² of each entry of the core, (*widths). It is shared, and must not be changed."""
        core = self.weights["core"]
        return _squared_frequencies(self.domain, core.shape[2:], core.dtype, core.device)

    def _factors(self, grid: Grid) -> list[Factor]:
        core = self.weights["core"]
        if not self.is_orthonormal:
            jets = (self._jet(i, axis.positions(core)) for i, axis in enumerate(grid.axes))
            return [Factor(*jet) for jet in jets]
        axes = zip(self.domain.axes, core.shape[2:], grid.axes, strict=True)
        return [_cosine_jet_on(*each, core.dtype, core.device) for each in axes]

    def _jet(self, axis: int, positions: Tensor) -> Jet:
        domain, weights = self.domain.axes[axis], self.weights
        if self.is_orthonormal:
            return cosine_jet(domain, weights["core"].shape[axis + 2], positions)
        frequency = weights[f"cycles{axis}"] * (math.pi / (domain.count * domain.step))
        value, slope, curvature = _first_layer(
            domain, positions, frequency, weights[f"phase{axis}"]
        )
        for matrix in weights[f"hidden{axis}"]:
            angle, slope, curvature = value @ matrix, slope @ matrix, curvature @ matrix
            value, cosine = angle.sin(), angle.cos()
            slope, curvature = cosine * slope, cosine * curvature - value * slope * slope
        return value, slope, curvature

    def _at_points(self, points: Points, orders: Sequence[Order]) -> Derivatives:
        jets = [self._jet(i, x) for i, x in enumerate(points.coordinates.unbind(-1))]
        core, result = self.weights["core"], {}
        for order in orders:
            first, *rest = (
                jet[k].expand(len(core), -1, -1) for jet, k in zip(jets, order, strict=True)
            )
            values = torch.einsum("bnr,bcr...->bcn...", first, core)
            for factor in rest:
                values = torch.einsum("bnr,bcnr...->bcn...", factor, values)
            result[order] = values
        return result


def factor_weights(
    widths: Sequence[int], depth: int, random: torch.Generator | None = None
) -> Parameters:
    """Factor networks at the DCT basis, or at random when given a generator.

    The basis is small, so sin(h) ≈ h and hidden layers that start at the identity keep it.
    """
    weights: Parameters = {}
    for axis, width in enumerate(widths):
        cycles, phase = torch.arange(float(width)), torch.zeros(width)
        hidden = torch.eye(width).repeat(depth - 1, 1, 1)
        if random is not None:
            cycles = cycles + torch.rand(width, generator=random) - 0.5
            phase = 2 * math.pi * torch.rand(width, generator=random)
            hidden = torch.linalg.qr(torch.randn(hidden.shape, generator=random)).Q.contiguous()
        weights |= {f"cycles{axis}": cycles, f"phase{axis}": phase, f"hidden{axis}": hidden}
    return weights
