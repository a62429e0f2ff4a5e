"""Giving small spots back the light that smoothing took from them.

A point source holds too little evidence against a penalty on slopes, and has no similar patches
to speak for it. Yet a matched filter finds it at once.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.local_noise import LocalNoise, NoiseAt
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid

_WIDTHS = (0.7, 1.6)  # of the matched filters, in pixels. Wider spots survive the penalty.
# The rest of the lengths are in those widths.
_SURROUND, _CENTRE, _MASK, _RESIDUAL_BLUR = 3.0, 0.5, 1.4, 0.6
# In standard deviations. Each test is passed by degrees, fully at one more than this.
_IN_DATA = 4.0
_IN_NEIGHBOURS = 1.0  # optics spread a spot's light, and a noisy pixel's spike has none beside it
# A spot has at most this share of its filtered power in its surround. Ridges and edges have more.
_MOST_AROUND, _AROUND_RAMP = 0.22, 0.05
_DILUTION_IN_DEPTH = 2.5  # of that share by a volume's larger surround, or tubes would get spots
_MASK_HEIGHT = 2.5  # before it is cut off at 1, which gives it a flat top


def restore_spots(
    field: TensorField,
    core: Tensor,
    target: Tensor,
    noise_at: NoiseAt,
    unit: float,
    evidence: float,
) -> Tensor:
    """`core`, plus its residual around each spot that the data's core `target` shows and it lacks.

    The residual must show the spot too, by `evidence` standard deviations.
    """
    # Optics stretch a spot along Z about as much as its steps are longer, so voxels are the unit.
    grid = Grid(tuple(replace(axis, step=1.0) for axis in field.domain.axes))
    field = TensorField(grid, field.weights)
    for width in _WIDTHS:
        core = _with_spots(field, core, target, noise_at, unit, evidence, width)
    return core


def _with_spots(
    field: TensorField,
    core: Tensor,
    target: Tensor,
    noise_at: NoiseAt,
    unit: float,
    evidence: float,
    width: float,
) -> Tensor:
    grid, residual = field.domain, target - core
    blur, matched, beside, residual_blur = _filters(field.squared_frequencies(), width)
    # A spot brings photon noise of its own, which keeps single pulses from passing for one.
    noise = noise_at(lambda: field.synthesise(torch.addcmul(core, blur, residual, value=0.5)))
    spread = unit * noise.level * _passed(matched, noise, field)
    seen, lacking = (field.synthesise(matched * each).div_(spread) for each in (target, residual))
    sure = (seen - _IN_DATA).clamp_(0, 1).mul_(lacking.sub_(evidence).clamp_(0, 1))
    if (some := _channels_with(sure)) is None:
        return core

    seen, sure = seen[:, some], sure[:, some]
    energy, dilution = seen.clamp(min=0).square_(), _DILUTION_IN_DEPTH if len(grid.axes) == 3 else 1
    around, centre = (smooth_grid(grid, energy, k * width) for k in (_SURROUND, _CENTRE))
    share = dilution * around / centre.clamp_(min=1e-6)
    sure = ((_MOST_AROUND - share) / _AROUND_RAMP).clamp_(0, 1).mul_(sure).mul_(_is_peak(seen))
    if _channels_with(sure) is None:
        return core

    spread = (unit * noise.level * _passed(beside, noise, field)).expand_as(core)[:, some]
    sure *= (field.synthesise(beside * target[:, some]) / spread - _IN_NEIGHBOURS).clamp_(0, 1)
    # Smoothing spreads a peak over this many pixels.
    area = (math.sqrt(2 * math.pi) * _MASK * width) ** len(grid.axes)
    mask = smooth_grid(grid, sure, _MASK * width).mul_(_MASK_HEIGHT * area).clamp_(max=1)
    core = core.clone()
    core[:, some] += field.analyse(mask * field.synthesise(residual_blur * residual[:, some]))
    return core


@lru_cache(maxsize=2 * len(_WIDTHS))
def _filters(squared: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """At |ω|²: a spot's blur, its matched filter, that without its centre, the residual's blur."""
    blur, surround, residual_blur = (
        torch.exp((-((k * width) ** 2) / 2 * squared).clamp(min=-20))
        for k in (1, _SURROUND, _RESIDUAL_BLUR)
    )
    own = blur.mean()
    return blur, blur - surround, blur - own - (1 - own) * surround, residual_blur


def _channels_with(sure: Tensor) -> slice | None:
    """From the first channel that may have a spot to the last. Asking a GPU would stall it."""
    if not sure.is_cpu:
        return slice(None)
    found = [c for c, most in enumerate(sure.amax((0, *range(2, sure.ndim))).tolist()) if most]
    return slice(found[0], found[-1] + 1) if found else None


def _passed(kernel: Tensor, noise: LocalNoise, field: TensorField) -> Tensor:
    """The standard deviation of unit noise after a filter."""
    return (kernel.square() * noise.power(field)).mean(tuple(range(-kernel.ndim, 0)), True).sqrt()


def _is_peak(values: Tensor) -> Tensor:
    """Where (tiles, channels, *grid) is no lower than its neighbours along any axis."""
    is_peak = torch.ones_like(values, dtype=torch.bool)
    for axis, length in list(enumerate(values.shape))[2:]:
        rises = values.diff(dim=axis)
        is_peak.narrow(axis, 1, length - 1).logical_and_(rises >= 0)
        is_peak.narrow(axis, 0, length - 1).logical_and_(rises <= 0)
    return is_peak
