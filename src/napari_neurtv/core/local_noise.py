"""The noise of a batch of tiles, as the solver and the guides ask for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.fields.tensor import TensorField

# Noise and scene meet below about this frequency, in radians a pixel, so the power there sets
# the strength for a spectrum that is not flat.
REFERENCE_FREQUENCY = 0.5


@lru_cache(maxsize=64)
def _interpolation(source: int, target: int, reach: float, device: torch.device) -> Tensor:
    """(target, source): linear interpolation between cosine frequencies, up to `reach` · π."""
    places = (torch.arange(target) * (reach * source / target)).clamp(max=source - 1)
    return (1 - (places[:, None] - torch.arange(source)).abs()).clamp(min=0).to(device)


def power_at(table: Tensor, shape: tuple[int, ...], reach: float = 1.0) -> Tensor:
    """A table (..., side, side) of power from 0 to π, at the frequencies of a picture's cosines."""
    down, across = (_interpolation(table.shape[-1], n, reach, table.device) for n in shape[-2:])
    return down @ table @ across.T


def reference_power(table: Tensor) -> Tensor:
    """(...): the mean power at low frequencies."""
    frequency = torch.arange(table.shape[-1], device=table.device) * (math.pi / table.shape[-1])
    weights = torch.softmax(-((frequency / REFERENCE_FREQUENCY) ** 2) / 2, 0).to(table.dtype)
    return table @ weights @ weights


@dataclass(frozen=True)
class LocalNoise:
    """Power at a place and a frequency is (unit · level)² · spectrum.

    `level` is (tiles or 1, components, *grid or 1s). `spectrum` is a table (components, side,
    side) over the last two axes with a reference power of 1, or None for white noise.
    """

    level: Tensor
    spectrum: Tensor | None = None

    def power(self, field: TensorField) -> Tensor:
        """The spectrum at the frequencies of a field's core, shaped to broadcast against it."""
        core = field.weights["core"]
        if self.spectrum is None:
            return core.new_ones((1,) * core.ndim)
        power = power_at(self.spectrum, field.domain.shape)[:, : core.shape[-2], : core.shape[-1]]
        return power.view(1, len(power), *(1,) * (core.ndim - 4), *power.shape[1:])

    def on_coarser(self, shape: tuple[int, ...], reach: float) -> LocalNoise:
        """The noise of the picture of `shape` that holds the lowest `reach` of the frequencies."""
        level = self.level
        if level.shape[-2:] != (1, 1):
            planes = level.square().flatten(1, -3)
            planes = torch.nn.functional.interpolate(planes, shape[-2:], mode="bilinear")
            level = planes.sqrt().view(*level.shape[:-2], *shape[-2:])
        if self.spectrum is None:
            return replace(self, level=level)
        table = power_at(self.spectrum, self.spectrum.shape, reach)
        power = reference_power(table)
        level = level * power.sqrt().view(1, -1, *(1,) * (level.ndim - 2))
        return LocalNoise(level, table / power[:, None, None])


# The noise at an estimate of the components, which is made only if the noise follows the signal.
NoiseAt = Callable[[Callable[[], Tensor]], LocalNoise]


def interpolate(values: Tensor, knots: Tensor, heights: Tensor) -> Tensor:
    """Each channel of (tiles, channels, *grid) through its own curve, (channels, knots)."""
    rows = values.transpose(0, 1).flatten(1).clamp(knots[:, :1], knots[:, -1:]).contiguous()
    below = (torch.searchsorted(knots, rows) - 1).clamp_(0, knots.shape[1] - 2)
    slopes = heights.diff() / knots.diff().clamp(min=1e-12)
    result = heights.gather(1, below) + slopes.gather(1, below) * (rows - knots.gather(1, below))
    return result.view(values.transpose(0, 1).shape).transpose(0, 1)
