"""Fitting every patch's network, in batches of patches that the workers share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.field import Field, Parameters
from napari_neurtv.core.penalty import NeurTV
from napari_neurtv.core.point_terms import Decayed
from napari_neurtv.core.sites import Points
from napari_neurtv.core.solver import Adam, Momentum, Optimizer, Step, solve
from napari_neurtv.devices import is_out_of_memory
from napari_neurtv.points import crew
from napari_neurtv.points.blend import Blend
from napari_neurtv.points.maps import WeightMaps
from napari_neurtv.points.networks import Architecture, put_patches, take_patches
from napari_neurtv.points.patches import DECAY, LAM_PER_STRENGTH, Patches
from napari_neurtv.points.penalty import patch_penalty
from napari_neurtv.points.progress import Work, slices, within
from napari_neurtv.settings import Resolved

_LEAST_LAM = 1e-4  # the closed form needs some penalty to have a unique solution
_NEAR = 3.0
_MOMENTUM = 0.65
_STIFFNESS = 2.0  # the penalty's curvature where the field is flat, over that of the spline
_ACTIVATIONS_PER_BATCH = 2**17
_GPU_BATCHES = 16
_MOST_SITES = 4096


def are_near(first: float, second: float) -> bool:
    """Whether a few steps lead from the solution for one λ to that for the other."""
    return max(first, second) <= _NEAR * min(first, second)


@dataclass
class _ActiveBatch:
    """Patches that the solver is working on. Their weights and losses are on the device."""

    patches: slice
    network: Field
    sites: torch.Tensor
    neurtv: NeurTV
    steps: list[Step] = field(default_factory=list)


class Fitting:
    """The weights of all patches, kept on the CPU, and their blend at the points of interest."""

    def __init__(self, patches: Patches, network: Architecture, blend: Blend) -> None:
        self.patches, self.network, self.blend = patches, network, blend
        levels = patches.levels()
        self.weights = network.constant_weights(levels, patches.cover.centres.shape[1])
        blend.reset(levels)
        self._site_count = min(2 * patches.members.shape[1], _MOST_SITES)
        self.maps: WeightMaps | None = None
        self.started_at: float | None = None  # the λ that the weights suit
        # Both by a batch's first patch.
        self._active: dict[int, _ActiveBatch] = {}
        self._losses: dict[int, Array] = {}

    def adopt(self, weights: Parameters, lam: float) -> None:
        """Carry on from other weights of the same shapes, which were fitted under `lam`."""
        self.started_at = lam
        self.weights = {name: value.clone() for name, value in weights.items()}
        self.blend.read_all(self.network, self.weights)

    def start(self, lam: float, kappa: float) -> Work[None]:
        """Put a wave field at the spline for `lam`, unless it is near enough to get there in steps.

        Other networks start where they are.
        """
        waves = self.network.waves
        if waves is None:
            self.started_at = lam
        if waves is None or (self.started_at is not None and are_near(lam, self.started_at)):
            return
        strength = max(lam / LAM_PER_STRENGTH, _LEAST_LAM)

        def start_batch(some: slice) -> None:
            guess = self.patches.take(some).centred_guess()
            core = self.patches.spline(some, waves, kappa).core(guess, strength)
            put_patches(self.weights, some, {"core": core})
            if "detuning" in self.weights:
                self.weights["detuning"][some] = 0
            self.blend.read(self.network, self.weights, some)

        yield from crew.each(start_batch, self._batches())
        self.started_at = lam

    def refine(self, settings: Resolved, slope: float) -> Work[None]:
        """Run the solver on each batch."""
        batches = (self._refine_batch(some, settings, slope) for some in self._batches())
        yield from crew.together(batches, settings.device)
        self.started_at = settings.lam

    def _refine_batch(self, some: slice, settings: Resolved, slope: float) -> Work[None]:
        """A batch that does not fit on the device is solved in halves."""
        middle = (some.start + some.stop) // 2
        try:
            for step in self._solve(some, settings, slope):
                yield (step.number + 1) / settings.max_num_iter
            self._collect(self._active[some.start])
            return
        except RuntimeError as error:
            if not is_out_of_memory(error) or middle == some.start:
                raise
        finally:
            self._active.pop(some.start, None)
        yield from within(self._refine_batch(slice(some.start, middle), settings, slope), 0, 0.5)
        yield from within(self._refine_batch(slice(middle, some.stop), settings, slope), 0.5, 1)

    def _solve(self, some: slice, settings: Resolved, slope: float) -> Iterator[Step]:
        part, device, waves = self.patches.take(some), settings.device, self.network.waves
        weights = take_patches(self.weights, np.arange(some.start, some.stop))
        network = self.network.field(weights).to(device)
        sites = self._own_sites(part).to(device) if waves is None else part.shared_sites(device)
        term, neurtv = patch_penalty(part, sites, settings, slope)
        optimizer: Optimizer = Adam(self.network.rates(network))
        if waves is not None:
            lam = max(settings.lam, _LEAST_LAM)
            spline = self.patches.spline(some, waves, settings.kappa)
            precondition = spline.preconditioner(lam * _STIFFNESS, device)
            optimizer = Momentum(precondition, _MOMENTUM, rest=optimizer)
            term = Decayed(term, lam * DECAY)
        self._active[some.start] = batch = _ActiveBatch(some, network, sites.coordinates, neurtv)
        self._losses[some.start] = np.zeros((0, 2))
        data, steps = part.data_term(device), settings.max_num_iter
        for step in solve(network, data, term, optimizer, steps):
            batch.steps.append(step)
            yield step

    def collect(self) -> None:
        """Copy the active batches from the device into weights, blend, maps and losses."""
        batches, device = list(self._active.values()), self.network.settings.device
        list(workers.each(self._collect, batches, device=device))

    def losses(self) -> Array:
        """The data term and the penalty (steps, 2), summed over the batches that took each step."""
        total = np.zeros((max(map(len, self._losses.values()), default=0), 2))
        for _, losses in sorted(self._losses.items()):
            total[: len(losses)] += losses
        return total

    def _collect(self, batch: _ActiveBatch) -> None:
        if not batch.steps:
            return
        put_patches(self.weights, batch.patches, batch.network.weights)
        self.blend.read(self.network, self.weights, batch.patches)
        if self.maps is not None and batch.neurtv.latest is not None:
            self.maps.read(batch.patches, batch.sites, batch.neurtv.latest, batch.neurtv.rule)
        losses = torch.stack([torch.stack([step.data, step.penalty]) for step in batch.steps])
        first = batch.patches.start
        self._losses[first] = np.concatenate([self._losses[first], losses.cpu().numpy()])
        batch.steps.clear()

    def _batches(self) -> Iterator[slice]:
        settings = self.network.settings
        times = 1 if settings.device == "cpu" else _GPU_BATCHES
        if self.network.waves is not None and not settings.train_factors:
            return self.patches.batches(times)
        size = _ACTIVATIONS_PER_BATCH // (self._site_count * settings.width)
        return slices(len(self.patches), max(1, times * size))

    @cached_property
    def _all_points(self) -> KDTree:
        return KDTree(self.patches.point_set.places.positions)

    def _own_sites(self, part: Patches) -> Points:
        """Points of each patch, known or not: a large patch is too curved for shared sites."""
        cover, random = part.cover, np.random.default_rng(self.network.settings.seed)
        inside = self._all_points.query_ball_point(cover.centres, cover.radii)
        chosen: Array = np.stack(
            [np.resize(random.permutation(i), self._site_count) for i in inside]
        )
        return Points(torch.from_numpy(cover.local(self._all_points.data[chosen])))
