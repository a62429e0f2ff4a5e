"""The noise model on a batch's device, evaluated at an estimate of the signal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from napari_neurtv.arrays import Array
from napari_neurtv.core.grid_terms import Observed, mix_channels
from napari_neurtv.core.local_noise import LocalNoise, interpolate, reference_power
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.noise.model import field_at

# Relative to the calibration's level. Below these the solver's steps would be ill-conditioned.
_LEAST_COMPONENT_LEVEL, _LEAST_LOCAL_LEVEL = 0.25, 0.14
_LEAST_RARE_LEVEL = 0.1
_LEAST_POWER = 0.02  # at any frequency, over the mean. The spectrum is not measured below it.


def tile_noise(
    calibration: Calibration,
    data: Observed,
    grid: Grid,
    places: tuple[Array, Array],
    placed: Callable[[Array], Tensor],
) -> Callable[[Tensor], LocalNoise]:
    """A function from an estimate of the components to their noise, over the calibration's level.

    `places` are the tiles' rows and columns, each (tiles, length), from 0 to 1 across the field.
    """
    ones = (1,) * len(grid.axes)
    channels, powers = calibration.channel_noise, calibration.noise.powers
    levels, usual = np.ones(data.basis.shape[1]), len(powers)
    if calibration.noise_level:
        relative = calibration.component_noise / calibration.noise_level
        levels[:usual] = np.maximum(relative, _LEAST_COMPONENT_LEVEL)
    level = placed(levels).view(1, -1, *ones)
    if len(levels) > usual:
        # Rare signatures come last. Their penalty falls where they exceed the noise.
        presence = smooth_grid(grid, data.components()[:, usual:] ** 2, 1.0)
        rare = 1 / (1 + presence / (3 * max(calibration.noise_level, 1e-4)) ** 2)
        common = level[:, :usual].expand(len(rare), -1, *grid.shape)
        level = torch.cat([common, rare.clamp(min=_LEAST_RARE_LEVEL)], 1)

    spectrum = None
    if np.ptp(powers, axis=(1, 2)).any() and len(grid.axes) > 1:
        spectrum = placed(calibration.noise.spectrum + _LEAST_POWER)
        spectrum = spectrum / reference_power(spectrum)[:, None, None]
    if all(each.law == "constant" and each.field.size == 1 for each in channels):
        return lambda estimate: LocalNoise(level, spectrum)

    count = max(2, *(len(each.signal) for each in channels))
    knots, heights = (
        placed(np.array([np.pad(row, (0, count - len(row)), "edge") for row in rows]))
        for rows in ([each.signal for each in channels], [each.variance for each in channels])
    )
    field: Tensor | float = 1.0
    if any(each.field.size > 1 for each in channels):
        down, across = places[0][:, :, None], places[1][:, None]
        maps = np.stack([field_at(each.field, down, across) for each in channels], 1)
        field = placed(maps).view(*maps.shape[:2], *ones[2:], *maps.shape[2:])
    squares = data.basis.square().T
    mean = squares @ placed(np.array([each.sigma**2 for each in channels]))
    shares = squares / mean.clamp(min=1e-20)[:, None]

    def at(estimate: Tensor) -> LocalNoise:
        variance = interpolate(mix_channels(data.basis, estimate), knots, heights) * field
        local = mix_channels(shares, variance).sqrt_().clamp_(min=_LEAST_LOCAL_LEVEL)
        return LocalNoise(level * local, spectrum)

    return at
