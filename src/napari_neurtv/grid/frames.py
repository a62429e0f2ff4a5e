"""What the frames of a run say about each other. Tensors are (frames, components, *grid)."""

from __future__ import annotations

from itertools import pairwise, product

import torch
from torch import Tensor

from napari_neurtv.core.grid_terms import Observed, mix_channels
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.grid.batch import Batch

# Frames are compared between these blurs, at every second pixel, and moved by up to `_REACH` such.
_BAND, _REACH = (1.5, 4.0), 3
_NOISE_IN_BAND = 0.023  # the share of white noise's variance that passes
# Frames are unrelated if this much of that band is signal, and less than this of it is shared.
# Slices need more, since a scene that moves gains from its frames and seems to share less.
_CLEAR_SIGNAL, _LEAST_SHARED, _LEAST_SHARED_BY_SLICES = 0.15, 0.55, 0.7

_LASTING_RADIUS, _LASTING_MARGIN = 5.0, 1.05

_FALL = 4  # a frame's say in another falls with this power of the time between them
_FILLED_SAY = 0.003  # of a value that was filled in, against 1 for a measured one
_BLURS = (1.0, 3.0, 9.0, 27.0)  # between which a prediction's weight is fitted
_PRIOR_PIXELS = 30  # with fewer known pixels than about this, a prediction is taken as it is


def are_related(batch: Batch, unit: float) -> bool:
    """False only where it is clear that consecutive frames, or else slices, show other scenes."""

    def planes(values: Tensor) -> Tensor:
        """Of the first component: the middle slice of each frame, or the slices of a volume."""
        values = values[:, 0].reshape(len(values), -1, 1, *values.shape[-2:])
        return values[:, values.shape[1] // 2] if batch.is_run else values[0]

    data, plane = batch.data.components(), Grid(batch.grid.axes[-2:])
    fine, coarse = (smooth_grid(plane, planes(data), blur) for blur in _BAND)
    band = (fine - coarse)[:, 0, ::2, ::2]
    level = batch.noise(lambda: smooth_grid(batch.grid, data, _BAND[0])).level
    level = planes(level.expand_as(data))
    noise = (unit * level).square().mean((1, 2, 3)) * _NOISE_IN_BAND
    power = band.square().mean((1, 2)) + 1e-20
    signal = (1 - noise / power).clamp(min=0).mean()
    band = band / power.sqrt()[:, None, None]
    later = torch.nn.functional.pad(band[1:], (_REACH,) * 4)
    rows, columns = band.shape[1:]
    shared = [
        (band[:-1] * later[:, down : down + rows, right : right + columns]).mean((1, 2))
        for down, right in product(range(2 * _REACH + 1), repeat=2)
    ]
    best = torch.stack(shared).amax(0).mean()
    least = _LEAST_SHARED if batch.is_run else _LEAST_SHARED_BY_SLICES
    return data.is_meta or bool((signal < _CLEAR_SIGNAL) | (best > least * signal))


def lasting_part(residual: Tensor, grid: Grid) -> Tensor:
    """The residual's mean over time, as far as it exceeds what its scatter leaves by chance.

    Fine detail that stands still is too faint for any one frame's patches, and clear in the mean.
    """
    mean, chance = residual.mean(0, keepdim=True), residual.var(0, keepdim=True) / len(residual)
    power, chance = (smooth_grid(grid, each, _LASTING_RADIUS) for each in (mean.square(), chance))
    return mean * (1 - _LASTING_MARGIN * chance / (power + 1e-20)).clamp_(min=0)


def with_gaps_guessed(data: Observed, fit: Tensor, grid: Grid) -> Tensor:
    """The data's components, with gaps from the nearest values in time as far as those agree.

    Each scale of that guess is weighted by its regression on the known pixels, so that motion is
    not copied. What it leaves is filled in smoothly. `fit` stands in for gaps that last.
    """
    if (known := data.known) is None:
        return data.components()
    values = torch.lerp(mix_channels(data.basis, fit), data.values, known)
    axes = tuple(range(2, values.ndim))
    say = known + _FILLED_SAY * known.amax(axes, keepdim=True) + 1e-20
    time = torch.arange(len(values), device=values.device)
    gap = (time[:, None] - time).abs().to(values.dtype)
    nearness = gap.clamp(min=1).pow(-_FALL) * (gap > 0)
    guess = (nearness @ (say * values).flatten(1)) / (nearness @ say.flatten(1))
    guess = guess.view(values.shape)

    def completed(prediction: Tensor) -> Tensor:
        for blur in reversed(_BLURS):
            parts = known * (values - prediction), known
            total, weight = (smooth_grid(grid, each, blur) for each in parts)
            prediction = prediction + total / (weight + 0.02)
        return torch.lerp(prediction, values, known)

    def scales(picture: Tensor) -> list[Tensor]:
        blurred = [picture, *(smooth_grid(grid, picture, blur) for blur in _BLURS[:-1])]
        return [*(fine - coarse for fine, coarse in pairwise(blurred)), blurred[-1]]

    prediction = torch.zeros_like(values)
    for seen, part in zip(scales(completed(guess)), scales(guess), strict=True):
        prior = _PRIOR_PIXELS * part.square().mean(axes, keepdim=True) + 1e-20
        shared, power = ((known * part * each).sum(axes, keepdim=True) for each in (seen, part))
        prediction += part * ((shared + prior) / (power + prior)).clamp(0, 1.5)
    return mix_channels(data.basis.T, completed(prediction))
