"""Sparing a rare signature where it is present, so that its counts are not smoothed away."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid

_LEAST_SHARE = 0.1
_BRIGHT = 3.0  # noise levels at which a pixel's penalty is halved
_RADII, _FAINT = (1.5, 3.0), 3.5  # the same for the mean over a wider area
_WHOLLY = 30.0  # enough that an area keeps the least share out to its rim
_MARGIN = 1.0  # radii; an area's rim is spared with it


def spared(grid: Grid, components: Tensor, sigma: Tensor) -> Tensor:
    """The share of `sigma` that the solver is told of. Both are (tiles, components, *grid)."""
    white = components / sigma
    presence = smooth_grid(grid, white**2, 1.0) / _BRIGHT**2
    for radius in _RADII:
        area = math.prod(max(2 * math.sqrt(math.pi) * radius / a.step, 1) for a in grid.axes)
        power = smooth_grid(grid, white, radius).square_() * (area / _FAINT**2)
        found = smooth_grid(grid, (power - 1).clamp_(0, 1), _MARGIN * radius)
        presence = torch.maximum(presence, _WHOLLY * found)
    return (1 / (1 + presence)).clamp_(min=_LEAST_SHARE)
