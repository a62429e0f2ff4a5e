"""The noise model on a batch's device, evaluated at an estimate of the signal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from napari_neurtv.arrays import Array
from napari_neurtv.core.grid_terms import Observed, mix_channels
from napari_neurtv.core.local_noise import LocalNoise, NoiseAt, interpolate, reference_power
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.hyperspectral.rare import spared
from napari_neurtv.noise.model import ChannelNoise, field_at

# Relative to the calibration's level. Below these the solver's steps would be ill-conditioned.
_LEAST_COMPONENT_LEVEL, _LEAST_LOCAL_LEVEL = 0.25, 0.14
_MANY_CHANNELS = 8
_LEAST_POWER = 0.02  # at any frequency, over the mean. The spectrum is not measured below it.


def tile_noise(
    calibration: Calibration,
    data: Observed,
    grid: Grid,
    places: tuple[Array, Array],
    placed: Callable[[Array], Tensor],
) -> NoiseAt:
    """The components' noise, over the calibration's level.

    `places` are the tiles' rows and columns, each (tiles, length), from 0 to 1 across the field.
    """
    powers = calibration.noise.powers
    levels, usual = np.ones(data.basis.shape[1]), len(powers)
    if calibration.noise_level:
        relative = calibration.component_noise / calibration.noise_level
        levels[:usual] = np.maximum(relative, _LEAST_COMPONENT_LEVEL)
    level = placed(levels).view(1, -1, *(1,) * len(grid.axes))
    local = _local_level(calibration.channel_noise, data.basis, places, placed)
    if len(levels) > usual:
        # Rare signatures come last.
        components = data.components()
        sigma = max(calibration.noise_level, 1e-4) * torch.ones_like(components)
        sigma = sigma if local is None else sigma * local(smooth_grid(grid, components, 1.5))
        common = level[:, :usual].expand(len(components), -1, *grid.shape)
        level = torch.cat([common, spared(grid, components[:, usual:], sigma[:, usual:])], 1)

    spectrum = None
    if np.ptp(powers, axis=(1, 2)).any() and len(grid.axes) > 1:
        tables = calibration.noise.spectrum[np.minimum(np.arange(len(levels)), usual - 1)]
        spectrum = placed(tables + _LEAST_POWER)
        spectrum = spectrum / reference_power(spectrum)[:, None, None]
    return lambda estimate: LocalNoise(
        level if local is None else level * local(estimate()), spectrum
    )


def _local_level(
    channels: list[ChannelNoise],
    basis: Tensor,
    places: tuple[Array, Array],
    placed: Callable[[Array], Tensor],
) -> Callable[[Tensor], Tensor] | None:
    """From an estimate to each component's noise over its mean level. None if that is even."""
    if all(each.is_even for each in channels):
        return None
    count = max(2, *(len(each.signal) for each in channels))
    knots, heights = (
        placed(np.array([row[np.minimum(np.arange(count), len(row) - 1)] for row in rows]))
        for rows in ([each.signal for each in channels], [each.variance for each in channels])
    )
    field = None
    if any(each.field.size > 1 for each in channels):
        down, across = places[0][:, :, None], places[1][:, None]
        field = placed(np.stack([field_at(each.field, down, across) for each in channels], 1))
    squares = basis.square().T
    mean = squares @ placed(np.array([each.sigma**2 for each in channels]))
    shares = squares / mean.clamp(min=1e-20)[:, None]

    def through_channels(estimate: Tensor) -> Tensor:
        variance = interpolate(mix_channels(basis, estimate), knots, heights)
        if field is not None:
            variance = variance * field.view(
                *field.shape[:2], *(1,) * (estimate.ndim - 4), *field.shape[2:]
            )
        return mix_channels(shares, variance).sqrt_().clamp_(min=_LEAST_LOCAL_LEVEL)

    if count > 2 or field is not None or len(channels) <= _MANY_CHANNELS:
        return through_channels
    # Straight lines add up to a straight line, so a cube's bands need not be visited.
    slopes = heights.diff() / knots.diff().clamp(min=1e-12)
    start, rise = shares @ (heights - slopes * knots)[:, :1], shares @ (slopes * basis)

    def on_line(estimate: Tensor) -> Tensor:
        variance = (rise @ estimate.flatten(2) + start).view(estimate.shape)
        return variance.clamp_(min=_LEAST_LOCAL_LEVEL**2).sqrt_()

    return on_line
