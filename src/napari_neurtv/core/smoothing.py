"""Gaussian smoothing of grids as a matrix product per axis, which beats convolution on a tile."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.separable import Factor, transform
from napari_neurtv.core.sites import Grid


@lru_cache(maxsize=64)
def _kernel(count: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Factor:
    index = torch.arange(count, dtype=torch.float64)
    distance = (index[:, None] - index).abs() / sigma
    # Cut the tails, whose denormal products would be very slow.
    kernel = torch.exp(-(distance**2) / 2) * (distance < 5)
    return Factor((kernel / kernel.sum(1, keepdim=True)).to(dtype).to(device))


def smooth_grid(grid: Grid, values: Tensor, radius: float) -> Tensor:
    """The local mean of (tiles, channels, *grid), with σ = `radius` units of length."""
    kernels = [_kernel(a.count, radius / a.step, values.dtype, values.device) for a in grid.axes]
    return transform(kernels, values)
