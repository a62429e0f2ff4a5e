"""Gaussian smoothing of grids as a matrix product per axis, which beats convolution on a tile."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Grid


@lru_cache(maxsize=64)
def _kernel(count: int, sigma: float, dtype: torch.dtype, device: torch.device) -> LinearMap:
    index = torch.arange(count, dtype=torch.float64)
    distance = (index[:, None] - index).abs() / sigma
    # Cut the tails, whose denormal products would be very slow.
    kernel = torch.exp(-(distance**2) / 2) * (distance < 5)
    return LinearMap((kernel / kernel.sum(1, keepdim=True)).to(dtype).to(device))


def smooth_grid(grid: Grid, values: Tensor, radius: float) -> Tensor:
    """The local mean of (tiles, channels, *grid), with σ = `radius` units of length."""
    for index, axis in enumerate(grid.axes):
        kernel = _kernel(axis.count, radius / axis.step, values.dtype, values.device)
        values = kernel(values, index + 2)
    return values
