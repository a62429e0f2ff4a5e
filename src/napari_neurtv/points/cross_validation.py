"""How rough and how noisy the values are, from a spline's leave-one-out errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.wave_designs import MirroredDesign
from napari_neurtv.core.fields.waves import Waves
from napari_neurtv.core.sites import gradient_orders
from napari_neurtv.core.spline import Spline
from napari_neurtv.points import crew
from napari_neurtv.points.networks import WAVE_UNITS
from napari_neurtv.points.patches import LAM_PER_STRENGTH, Patches
from napari_neurtv.points.progress import Work, within

_DENSE_KAPPAS, _SPARSE_KAPPA = (0.25, 4.0), 1.0
# Squaring the norms penalises edges more, which favours a high κ beyond what suits NeurTV.
_CURVATURE_MARGIN = 0.05
_STRENGTHS = torch.logspace(-3.5, 2, 23, dtype=torch.float64)
_MOST_MEMBERS = 6144
_FACTOR_KAPPA, _FACTOR_STRENGTH = 0.25, 0.08
_WIDEST_BALANCE = 100.0
_LEAST_SLOPE = 1e-4


@dataclass(frozen=True, eq=False)
class SplineChoice:
    """The best spline's `kappa` and `strength`, and the mean length `slope` of its gradient.

    `balance` (r,) weighs each component's data so that one strength suits them all, and `noise`
    (r,) is each one's variance about the spline. Factors of genes come already weighed.
    """

    kappa: float
    strength: float
    slope: float
    balance: Array | None = None
    noise: Array | None = None

    @property
    def lam(self) -> float:
        return float(f"{LAM_PER_STRENGTH * self.strength:.2g}")

    def weigh(self, patches: Patches) -> Patches:
        """`patches` with balanced evidence."""
        if self.balance is None:
            return patches
        precision = patches.evidence.precision * self.balance
        return replace(patches, evidence=replace(patches.evidence, precision=precision))


def cross_validate(patches: Patches, kappa: float | None) -> Work[SplineChoice]:
    """Measure on a sample of the patches. A `kappa` of None is chosen too."""
    patches = patches.take(patches.sample(_MOST_MEMBERS // patches.members.shape[1]))
    waves = patches.waves(WAVE_UNITS)
    if patches.evidence.coupling is not None:
        best = SplineChoice(_FACTOR_KAPPA if kappa is None else kappa, _FACTOR_STRENGTH, 1.0)
    elif kappa is not None or not patches.point_set.dense:
        work = _best_strength(patches, waves, _SPARSE_KAPPA if kappa is None else kappa)
        best, _, _ = yield from within(work, 0, 0.7)
    else:
        low, high = (_best_strength(patches, waves, each) for each in _DENSE_KAPPAS)
        best, error, noise = yield from within(low, 0, 0.35)
        smoother, its_error, _ = yield from within(high, 0.35, 0.7)
        if error - its_error > _CURVATURE_MARGIN * (error - noise):
            best = smoother
    slope = yield from within(_mean_slope(best.weigh(patches), waves, best), 0.7, 1)
    return replace(best, slope=slope)


def _best_strength(
    patches: Patches, waves: Waves, kappa: float
) -> Work[tuple[SplineChoice, float, float]]:
    """The best strengths under `kappa`, their leave-one-out error, and how much of it is noise."""
    batches = yield from crew.each(
        lambda some: _leave_one_out(patches.take(some), patches.spline(some, waves, kappa)),
        patches.batches(),
    )
    errors, noise, weights = (np.sum(part, 0) for part in zip(*batches, strict=True))
    errors, noise = errors / (weights + 1e-12), noise / (weights + 1e-12)

    strengths = _STRENGTHS.numpy()
    common, own = strengths[errors.sum(0).argmin()], errors.argmin(1)
    balance = np.clip(common / strengths[own], 1 / _WIDEST_BALANCE, _WIDEST_BALANCE)
    variances = noise[np.arange(len(own)), own]
    choice = SplineChoice(kappa, float(common), 1.0, balance.astype(np.float32), variances)
    return choice, float(errors.min(1).sum()), float(variances.sum())


def _leave_one_out(patches: Patches, spline: Spline) -> list[Array]:
    """Sums of squared errors and of noise variances (r, strengths), and of their weights."""
    inside, outside = spline.residuals(patches.centred_guess(), _STRENGTHS)
    # Errors count as much as the patch does in the blend.
    depth = 1 - patches.coordinates().square().sum(-1) / patches.cover.reach**2
    weight = (depth[:, None].square() * (patches.precision() > 0))[..., None]
    parts = weight * outside.square(), weight * inside * outside, weight
    return [part.sum((0, 2)).numpy() for part in parts]


def _mean_slope(patches: Patches, waves: Waves, choice: SplineChoice) -> Work[float]:
    sites = patches.shared_sites().first_half
    slopes = MirroredDesign(waves.designs(sites, gradient_orders(sites.shape[-1])))

    def summed_slopes(some: slice) -> float:
        guess = patches.take(some).centred_guess()
        core = patches.spline(some, waves, choice.kappa).core(guess, choice.strength)
        energy = torch.stack(list(slopes(core).values())).square_().sum((0, 2))
        return float(energy.sqrt().mean(1).sum())

    sums = yield from crew.each(summed_slopes, patches.batches())
    return max(sum(sums) / len(patches), _LEAST_SLOPE)
