"""The default network for points: one layer of fixed plane waves under a trained linear core.

A plane wave is a product of one sine factor per axis, so this is the tensor network with a
diagonal core. Each of its derivatives is the same core times another matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Parameters, PullBack
from napari_neurtv.core.fields.wave_designs import Design, MirroredDesign, PlainDesign
from napari_neurtv.core.products import is_plain
from napari_neurtv.core.sites import Derivatives, Grid, Order, Points, Sites

# Frequencies are in radians per spacing of the known points.
_LOWEST, _HIGHEST, _CORNER = 0.15, 6.0, 0.3
# Across a patch's radius. Beyond this the waves would lie too far apart in frequency.
_MOST_RADIANS = {2: 21.5, 3: 10.0}
_RADIAL_POWER = 1.5
_ACROSS_SHEET = 0.36
_MOST_CACHED = 32

Designs = dict[tuple[Sites, tuple[Order, ...]], Design]


def even_directions(count: int, ndim: int, *, half: bool = False) -> Tensor:
    """(count, ndim) unit vectors spread over the circle or sphere, or over half of it."""
    # Multiples of the golden ratio, or of the plastic number's powers, fill [0, 1)ⁿ evenly.
    ratio = {2: (1 + math.sqrt(5)) / 2, 3: 1.324717957244746}[ndim]
    strides = ratio ** -torch.arange(1, ndim, dtype=torch.float64)
    fractions = (0.5 + torch.arange(count)[:, None] * strides) % 1
    angle = fractions[:, 0] * (math.pi if half else 2 * math.pi)
    circle = torch.stack([angle.cos(), angle.sin()], 1)
    if ndim == 2:
        return circle
    height = 2 * fractions[:, 1:] - 1
    return torch.cat([circle * (1 - height**2).sqrt(), height], 1)


@dataclass(frozen=True, eq=False)
class Waves:
    """The units amplitude · cos(x · frequency), followed by the same with sin."""

    frequency: Tensor  # (d, waves)
    amplitude: Tensor  # (waves,)

    def designs(
        self, x: Tensor, orders: Sequence[Order], detuning: Tensor | None = None
    ) -> Derivatives:
        """Each derivative of each unit at x (tiles, n, d), as (tiles, n, 2 · waves)."""
        if detuning is None and is_plain(x) and list(orders) == [(0,) * x.shape[-1]]:
            from napari_neurtv.kernels import waves

            units = waves.units(x.numpy(), self.frequency.numpy(), self.amplitude.numpy())
            return {orders[0]: torch.from_numpy(units)}
        frequency = self.frequency.to(x) if detuning is None else self.frequency.to(x) + detuning
        angle = x @ frequency
        cosine, sine = angle.cos(), angle.sin()
        # Each derivative turns (cos, sin) by a quarter; the signs go into the gain.
        shapes = {
            odd: torch.cat([sine, cosine] if odd else [cosine, sine], -1)
            for odd in {sum(order) % 2 for order in orders}
        }
        result = {}
        for order in orders:
            gain = self.amplitude.to(x) * (-1) ** (sum(order) // 2)
            for axis, power in enumerate(order):
                if power:
                    gain = gain * frequency[..., axis, :] ** power
            odd = sum(order) % 2
            result[order] = (
                shapes[odd] * torch.cat([-gain if odd else gain, gain], -1)[..., None, :]
            )
        return result

    def units(self, x: Tensor) -> Tensor:
        """The units themselves at x (tiles, n, d), as (tiles, n, 2 · waves)."""
        (values,) = self.designs(x, [(0,) * x.shape[-1]]).values()
        return values


@lru_cache(maxsize=8)
def matern_waves(count: int, ndim: int, spanned: int, reach: float) -> Waves:
    """Waves whose sum, with unit normal weights, has a power density that falls as a power law.

    The points span `spanned` dimensions, in a ball of radius `reach`. On a sheet in 3-D the last
    axis is its normal, and the waves vary slowly along it: scanners scatter their points in depth.
    """
    highest = min(_HIGHEST, _MOST_RADIANS[spanned] / reach)
    share = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    low, high = _LOWEST**_RADIAL_POWER, highest**_RADIAL_POWER
    radius = (low + share * (high - low)) ** (1 / _RADIAL_POWER)
    direction = even_directions(count, spanned, half=True)
    if spanned < ndim:
        across = 2 * (torch.arange(count, dtype=torch.float64) * math.sqrt(2) % 1) - 1
        direction = torch.cat([direction, _ACROSS_SHEET * across[:, None]], 1)
    density = (_CORNER**2 + radius**2) ** (-(spanned + 1) / 2)
    power = density * radius ** (spanned - _RADIAL_POWER) / count
    return Waves((direction * radius[:, None]).T.float().contiguous(), power.sqrt().float())


class WaveField(Field):
    """f(x) = offset + core · units(x), with core (tiles, channels, 2 · waves).

    `weights` may hold a "detuning" (tiles, d, waves) that is added to the frequencies and trained
    with the core. Without it the field is linear, and its designs are kept: those at mirrored
    sites, which all tiles share, in one `shared` for all fields of the same waves.
    """

    def __init__(self, waves: Waves, weights: Parameters, shared: Designs | None = None) -> None:
        self.waves = waves
        self.weights = weights
        self.trained = tuple(name for name in weights if name != "offset")
        self._own: Designs = {}
        self._shared = {} if shared is None else shared

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        return self._contract(self._design_at(sites, orders, keep=False))

    def linearize(self, sites: Sites, orders: Sequence[Order]) -> tuple[Derivatives, PullBack]:
        if "detuning" in self.weights:
            return super().linearize(sites, orders)
        design = self._design_at(sites, orders, keep=True)
        return self._contract(design), lambda parts: {"core": design.adjoint(parts)}

    def _design_at(self, sites: Sites, orders: Sequence[Order], *, keep: bool) -> Design:
        core, detuning = self.weights["core"], self.weights.get("detuning")
        key = sites, tuple(orders)
        design: Design | None = self._own.get(key) or self._shared.get(key)
        if design is not None:
            return design
        if isinstance(sites, Points) and sites.is_mirrored and detuning is None:
            design = MirroredDesign(self.waves.designs(sites.first_half, orders))
            kept = self._shared
        else:
            x = sites.coordinates(core) if isinstance(sites, Grid) else sites.coordinates
            design = PlainDesign(self.waves.designs(x, orders, detuning))
            kept = self._own if keep else {}
        if len(kept) < _MOST_CACHED:
            kept[key] = design
        return design

    def _contract(self, design: Design) -> Derivatives:
        found, offset = design(self.weights["core"]), self.weights["offset"]
        return {order: part if any(order) else part + offset for order, part in found.items()}
