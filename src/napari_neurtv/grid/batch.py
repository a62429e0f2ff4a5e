"""Solving one batch of tiles: the phases, each a run of the solver loop."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from napari_neurtv.core import nl_ridge
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.grid_terms import Fidelity, Guided, Observed, mix_channels, pixels
from napari_neurtv.core.penalty import REFRESH_PERIOD
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.core.solver import Momentum, Step, cosine_decay, solve
from napari_neurtv.grid.backbones import adam_for, is_linear
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.penalties import PhasePenalty
from napari_neurtv.grid.recipes import KAPPA, Guide, Phase
from napari_neurtv.settings import Resolved

_BREGMAN_RATE = 0.13


@dataclass(frozen=True)
class Batch:
    """Everything about a batch, on its device. `noise` and `slopes` are as in `PhasePenalty`."""

    field: Field
    grid: Grid
    data: Observed
    noise: Tensor
    slopes: Tensor | None


def relative_noise(data: Observed, grid: Grid, calibration: Calibration) -> Tensor:
    """Each component's noise over the calibration's level, by place if it follows the signal."""
    values, basis = data.values, data.basis
    ones = (1,) * len(grid.axes)
    levels = values.new_ones(basis.shape[1])
    if calibration.noise_level:
        measured = calibration.component_noise / calibration.noise_level
        levels[: len(measured)] = values.new_tensor(measured).clamp(min=0.25)
    usual = len(calibration.component_noise)
    if len(levels) > usual:
        # Rare signatures come last. Their penalty falls where they exceed the noise.
        presence = smooth_grid(grid, data.components()[:, usual:] ** 2, 1.0)
        rare = 1 / (1 + presence / (3 * max(calibration.noise_level, 1e-4)) ** 2)
        common = levels[:usual].view(1, -1, *ones).expand(len(values), -1, *grid.shape)
        return torch.cat([common, rare.clamp(min=0.1)], 1)
    if not any(noise.slope for noise in calibration.channel_noise):
        return levels.view(1, -1, *ones)
    table = [(noise.slope, noise.centre, noise.floor) for noise in calibration.channel_noise]
    slope, centre, floor = values.new_tensor(table).T.reshape(3, 1, -1, *ones)
    variance = torch.maximum(1 + slope * (smooth_grid(grid, values, 1.5) - centre), floor)
    return levels.view(1, -1, *ones) * mix_channels((basis * basis).T, variance).sqrt()


def solve_batch(batch: Batch, phases: list[Phase], settings: Resolved) -> Iterator[Step | None]:
    """Yields each step, and None between the pieces of other work."""
    field = batch.field
    for phase in phases:
        noise = batch.noise.new_ones((1,) * batch.noise.ndim) if phase.fills else batch.noise
        penalty = PhasePenalty(settings, phase, batch.grid, noise, batch.slopes)
        data = _fidelity(batch, phase, settings, is_first=phase is phases[0])
        if isinstance(field, TensorField) and field.is_orthonormal:
            yield from _solve_linear(batch, field, phase, data, penalty)
        else:
            yield from solve(field, data, penalty.term(), adam_for(field, settings), phase.steps)


def _fidelity(batch: Batch, phase: Phase, settings: Resolved, *, is_first: bool) -> Fidelity:
    channels, components = batch.data.basis.shape
    period = REFRESH_PERIOD if channels > components and not phase.fills else 1
    bregman_rate = _BREGMAN_RATE if phase.fills and is_linear(settings) else 0.0
    # While the field is far from the data, every value would count as an outlier.
    starts_far = settings.random_start or settings.backbone != "tensor"
    warm_up = phase.steps // 2 if starts_far else int(is_first)
    return Fidelity(batch.data, batch.grid, period, bregman_rate, warm_up)


def _solve_linear(
    batch: Batch, field: TensorField, phase: Phase, data: Fidelity, penalty: PhasePenalty
) -> Iterator[Step | None]:
    """Preconditioned momentum steps. A phase with a guide restarts from that guide."""
    term, frequencies, guide_stiffness = penalty.term(), field.squared_frequencies(), None
    if phase.guide:
        guide = field.analyse((yield from _guide(batch, phase.guide, phase.unit)))
        field.weights, guide_stiffness = {"core": guide}, phase.guide.weight * frequencies
        term = Guided(term, guide, guide_stiffness)
    precondition = partial(_precondition, phase, penalty, frequencies, guide_stiffness)
    schedule = _late_decay if phase.fills else cosine_decay
    yield from solve(
        field, data, term, Momentum(precondition, phase.momentum), phase.steps, schedule
    )


def _late_decay(done: float) -> float:
    return min(1.0, 4 * (1 - done))


def _precondition(
    phase: Phase, penalty: PhasePenalty, squared: Tensor, guide: Tensor | None, gradient: Tensor
) -> Tensor:
    """Divide by the loss's curvature, which with constant weights is diagonal in the cosine basis.

    `squared` is |ω|², and `guide` is the curvature of the guide's term.
    """
    weights = cast(Tensor, penalty.neurtv.channel_weights).flatten(2)  # grids always have noise
    if phase.fills:
        by_channel = weights.amax(2) ** 0.66
    else:
        by_channel = (weights / penalty.noise.flatten(2) ** 2).mean(2).sqrt()
    by_channel = by_channel.view(*by_channel.shape, *(1,) * squared.ndim)
    rough = phase.stiffness + phase.curvature_stiffness * max(phase.kappa / KAPPA, 1) * squared
    strength = penalty.lam / (2 * phase.unit)
    curvature = (strength * by_channel) * (rough * squared) + phase.data_stiffness
    if guide is not None:
        curvature += guide
    return gradient * (phase.rate / 2) / curvature


def _guide(batch: Batch, guide: Guide, unit: float) -> Generator[None, None, Tensor]:
    """The pixels of the non-local guide, built plane by plane."""
    pilot = pixels(batch.field, batch.grid)
    noisy = torch.lerp(pilot, batch.data.cleaned(pilot), guide.residual_share)
    variance = (guide.variance * (unit * batch.noise) ** 2).expand_as(pilot)
    shape = pilot.movedim(1, -3).shape
    result = []
    for planes in zip(
        *(each.movedim(1, -3).flatten(0, -4) for each in (pilot, noisy, variance)), strict=True
    ):
        groups = nl_ridge.find_groups(
            planes[0], guide.patch, guide.stride, guide.members, guide.search
        )
        for channel in zip(*planes, strict=True):
            result.append(nl_ridge.rebuild(channel[0], channel[1], channel[2], groups, guide.patch))
            yield None
    return torch.stack(result).view(shape).movedim(-3, 1)
