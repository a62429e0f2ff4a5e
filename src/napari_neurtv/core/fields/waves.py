"""The default network for points: one layer of fixed plane waves under a trained linear core.

A plane wave is a product of one sine factor per axis, so this is the tensor network with a
diagonal core. Each of its derivatives is the same core times another matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Parameters, PullBack
from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Derivatives, Grid, Order, Sites

# Frequencies are in radians per spacing of the known points.
_LOWEST, _HIGHEST, _CORNER = 0.15, 6.0, 0.3
# Across a patch's radius. Beyond this the waves would lie too far apart in frequency.
_MOST_RADIANS = {2: 21.5, 3: 10.0}
_RADIAL_POWER = 1.5
_ACROSS_SHEET = 0.36
_MOST_CACHED = 96

Designs = dict[tuple[Sites, Order], LinearMap]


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
    with the core. Without it the field is linear, and sites (1, n, d) that all tiles share cost
    one matrix product for each derivative. Fields of the same waves may keep those in one `shared`.
    """

    def __init__(self, waves: Waves, weights: Parameters, shared: Designs | None = None) -> None:
        self.waves = waves
        self.weights = weights
        self.trained = tuple(name for name in weights if name != "offset")
        self._own: Designs = {}
        self._shared = {} if shared is None else shared

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        return self._contract(self._designs_at(sites, orders, keep=False))

    def linearize(self, sites: Sites, orders: Sequence[Order]) -> tuple[Derivatives, PullBack]:
        if "detuning" in self.weights:
            return super().linearize(sites, orders)
        designs = self._designs_at(sites, orders, keep=True)

        def pull_back(cotangents: Derivatives) -> Parameters:
            parts = (designs[order].adjoint(part) for order, part in cotangents.items())
            return {"core": reduce(Tensor.add_, parts)}

        return self._contract(designs), pull_back

    def _designs_at(
        self, sites: Sites, orders: Sequence[Order], *, keep: bool
    ) -> dict[Order, LinearMap]:
        core, detuning = self.weights["core"], self.weights.get("detuning")
        x = sites.coordinates(core) if isinstance(sites, Grid) else sites.coordinates
        is_shared = len(x) < len(core) and detuning is None
        kept, keep = (self._shared, True) if is_shared else (self._own, keep)
        if all((sites, order) in kept for order in orders):
            return {order: kept[sites, order] for order in orders}
        # Without its tile axis a shared matrix folds the batch into one large product.
        designs = self.waves.designs(x, orders, detuning)
        maps = {order: LinearMap(design.squeeze(0)) for order, design in designs.items()}
        if keep and len(kept) < _MOST_CACHED:
            kept.update({(sites, order): each for order, each in maps.items()})
        return maps

    def _contract(self, designs: dict[Order, LinearMap]) -> Derivatives:
        core, offset = self.weights["core"], self.weights["offset"]
        return {
            order: design(core) if any(order) else design(core) + offset
            for order, design in designs.items()
        }
