"""Solving one batch of tiles: the phases, each a run of the solver loop."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import cast

import torch
from torch import Tensor

from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.grid_terms import Fidelity, Guided, Observed, mix_channels, pixels
from napari_neurtv.core.local_noise import LocalNoise
from napari_neurtv.core.nl_ridge import SMALLEST_SIDE
from napari_neurtv.core.penalty import REFRESH_PERIOD
from napari_neurtv.core.regularizers import Scale
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.core.solver import Momentum, Step, cosine_decay, solve
from napari_neurtv.core.spots import restore_spots
from napari_neurtv.grid import frames, guides
from napari_neurtv.grid.backbones import adam_for, is_linear
from napari_neurtv.grid.batch import Batch, View, as_planes, as_volumes
from napari_neurtv.grid.penalties import PhasePenalty
from napari_neurtv.grid.plan import Plan
from napari_neurtv.grid.recipes import KAPPA, ComponentGuide, PatchGuide, Phase
from napari_neurtv.settings import Resolved

_BREGMAN_RATE = 0.13
_FIRST_BLUR = 1.5


def solve_by_plan(batch: Batch, plan: Plan) -> Iterator[tuple[Step | None, int]]:
    """As `solve_batch`, with the number of steps in all. Unrelated planes are solved apart."""
    phases, steps = plan.phases, solve_batch(batch, plan.phases, plan.resolved)
    if plan.apart and not frames.are_related(batch, phases[-1].unit):
        phases = plan.apart
        if batch.is_run:
            steps = solve_batch(replace(batch, is_run=False), phases, plan.resolved)
        else:
            planes = as_planes(batch, pixels(batch.field, batch.grid))
            steps = _solve_view(batch, planes, phases, plan.resolved)
    total = sum(phase.steps for phase in phases)
    for step in steps:
        yield step, total


def solve_batch(batch: Batch, phases: list[Phase], settings: Resolved) -> Iterator[Step | None]:
    """Yields each step, and None between the pieces of other work."""
    field = batch.field
    for phase in phases:
        if phase.fills and batch.is_run:
            # In a volume whose depth is time, the penalty's directions follow the motion.
            start = frames.with_gaps_guessed(batch.data, pixels(field, batch.grid), batch.grid)
            yield from _solve_view(batch, as_volumes(batch, start), [phase], settings)
            continue
        fit = pixels(field, batch.grid) if phase.guide else None
        noise = _noise(batch, phase, fit)
        penalty = PhasePenalty(settings, phase, batch.grid, noise.level, batch.slopes)
        data = _fidelity(batch, phase, settings, is_first=phase is phases[0])
        if isinstance(field, TensorField) and field.is_orthonormal:
            guide = yield from _guide(batch, fit, noise, phase, phases, settings)
            yield from _solve_linear(field, phase, data, penalty, guide)
        else:
            yield from solve(field, data, penalty.term(), adam_for(field, settings), phase.steps)


def _solve_view(
    batch: Batch, view: View, phases: list[Phase], settings: Resolved
) -> Iterator[Step | None]:
    """Solve the view, while the batch's own field follows it."""
    field = cast(TensorField, batch.field)

    def follow() -> None:
        fit = view.back(pixels(view.batch.field, view.batch.grid))
        field.weights = {"core": field.analyse(fit)}

    left = sum(phase.steps for phase in phases)
    for step in solve_batch(view.batch, phases, settings):
        left -= step is not None
        if step is not None and left % REFRESH_PERIOD == 0:
            follow()
        yield step


def _noise(batch: Batch, phase: Phase, fit: Tensor | None) -> LocalNoise:
    """Noise follows the fit once there is one, and until then the blurred data."""
    if phase.fills:
        return LocalNoise(batch.data.values.new_ones((1,) * batch.data.values.ndim))
    if fit is not None and not isinstance(phase.guide, ComponentGuide):
        return batch.noise(lambda: fit)
    return batch.noise(partial(_blurred, batch, phase.pulse_weight))


def _blurred(batch: Batch, pulse_weight: float) -> Tensor:
    data = batch.data.components()
    smooth = smooth_grid(batch.grid, data, _FIRST_BLUR)
    # A large pulse raises its own variance, or the penalty would spare it as an edge.
    own = mix_channels(batch.data.basis, data - smooth).clamp_(min=0)
    return smooth + pulse_weight * mix_channels(batch.data.basis.T, own)


def _fidelity(batch: Batch, phase: Phase, settings: Resolved, *, is_first: bool) -> Fidelity:
    channels, components = batch.data.basis.shape
    period = REFRESH_PERIOD if channels > components and not phase.fills else 1
    bregman_rate = _BREGMAN_RATE if phase.fills and is_linear(settings) else 0.0
    # While the field is far from the data, every value would count as an outlier.
    starts_far = settings.random_start or settings.backbone != "tensor"
    warm_up = phase.steps // 2 if starts_far else int(is_first)
    return Fidelity(batch.data, batch.grid, period, bregman_rate, warm_up)


def _solve_linear(
    field: TensorField, phase: Phase, data: Fidelity, penalty: PhasePenalty, guide: Tensor | None
) -> Iterator[Step | None]:
    """Preconditioned momentum steps. A phase with a guide restarts from that guide."""
    term, frequencies, guide_stiffness = penalty.term(), field.squared_frequencies(), None
    if phase.guide and guide is not None:
        field.weights, guide_stiffness = {"core": guide}, phase.guide.weight * frequencies
        term = Guided(term, guide, guide_stiffness)
    others = (
        phase.data_stiffness if guide_stiffness is None else phase.data_stiffness + guide_stiffness
    )
    rates = lru_cache(1)(partial(_rates, phase, penalty.noise, frequencies, others))

    def precondition(gradient: Tensor) -> Tensor:
        # The weights are replaced only every few steps, and tensors are hashed by identity.
        return gradient.mul_(rates(penalty.neurtv.channel_weights, penalty.lam))

    schedule = _late_decay if phase.fills else cosine_decay
    yield from solve(
        field, data, term, Momentum(precondition, phase.momentum), phase.steps, schedule
    )


def _late_decay(done: float) -> float:
    return min(1.0, 4 * (1 - done))


def _rates(
    phase: Phase, noise: Tensor, squared: Tensor, others: Scale, weights: Tensor, lam: float
) -> Scale:
    """The rate over the loss's curvature, which is diagonal in the cosine basis for even `weights`.

    `squared` is |ω|², and `others` is the curvature of all terms but the penalty.
    """
    if not lam:
        return (phase.rate / 2) / others
    weights = weights.flatten(2)
    if phase.fills:
        by_channel = weights.amax(2) ** 0.66
    else:
        by_channel = (weights / noise.flatten(2).square()).mean(2).sqrt_()
    by_channel = by_channel.view(*by_channel.shape, *(1,) * squared.ndim)
    rough = phase.stiffness + phase.curvature_stiffness * max(phase.kappa / KAPPA, 1) * squared
    strength = lam / (2 * phase.unit)
    curvature = ((strength * by_channel) * (rough * squared)).add_(others)
    return curvature.reciprocal_().mul_(phase.rate / 2)


def _guide(
    batch: Batch,
    estimate: Tensor | None,
    noise: LocalNoise,
    phase: Phase,
    phases: list[Phase],
    settings: Resolved,
) -> Generator[None, None, Tensor | None]:
    """The core of the phase's guide, if it has one."""
    if phase.guide is None or estimate is None:
        return None
    field = cast(TensorField, batch.field)
    guide, core, unit = phase.guide, field.weights["core"], phase.unit
    if batch.is_run and phase is phases[0]:
        estimate = frames.with_gaps_guessed(batch.data, estimate, batch.grid)
    data = batch.data.cleaned(estimate)
    if isinstance(guide, PatchGuide):
        return (yield from guides.from_similar_patches(field, estimate, data, noise, guide, unit))
    filtered = partial(
        guides.wiener_filtered, noise=noise, rule=guide.shrinkage, unit=unit, series=batch.series
    )
    if isinstance(guide, ComponentGuide):
        return field.analyse((yield from filtered(data)))
    # At half the resolution, a single step's curvature term changes nothing that can be measured.
    earlier = [each for each in phases if each is not phase and each.runs_coarse]
    earlier = [replace(each, kappa=0.0) if each.steps == 1 else each for each in earlier]
    target = batch.data.core(field, data)
    coarse = yield from _solve_coarser(batch, field, target, noise, earlier, settings)
    if coarse is not None:
        core = guides.with_coarse_fit(field, coarse, noise, guide, unit)
    estimate = yield from filtered(field.synthesise(core))
    if batch.is_run:
        estimate += frames.lasting_part(data - estimate, batch.grid)
    return restore_spots(
        field, field.analyse(estimate), target, batch.noise, unit, guide.spot_evidence
    )


def _solve_coarser(
    batch: Batch,
    field: TensorField,
    target: Tensor,
    noise: LocalNoise,
    phases: list[Phase],
    settings: Resolved,
) -> Generator[None, None, Tensor | None]:
    """The core's lower half in rows and columns, solved for that of the data's, `target`.

    Its patches and its penalty reach twice as far. The basis is orthonormal at both sizes, so
    white noise keeps its level and the phases apply as they are.
    """
    *others, rows, columns = batch.grid.axes
    halves = [replace(axis, count=(axis.count + 1) // 2) for axis in (rows, columns)]
    core = field.weights["core"]
    if min(axis.count for axis in halves) < SMALLEST_SIDE or core.shape[2:] != batch.grid.shape:
        return None
    grid = Grid((*others, *halves))
    low = ..., slice(halves[0].count), slice(halves[1].count)
    coarse = TensorField(grid, {"core": core[low].contiguous()})
    values = coarse.synthesise(target[low].contiguous())
    identity = torch.eye(core.shape[1], device=core.device)
    coarse_noise = noise.on_coarser(grid.shape, 0.5)
    observed = Observed(values, identity)
    smaller = replace(batch, field=coarse, grid=grid, data=observed, noise=lambda _: coarse_noise)
    for _ in solve_batch(smaller, phases, settings):
        yield None
    return coarse.weights["core"]
