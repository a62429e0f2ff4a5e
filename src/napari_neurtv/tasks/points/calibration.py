"""How rough and how noisy the values are, from a spline's leave-one-out errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from napari_neurtv.core.points_waves import Waves, matern_waves
from napari_neurtv.core.sites import gradient_orders
from napari_neurtv.tasks.points.evidence import Evidence
from napari_neurtv.tasks.points.networks import WAVE_UNITS
from napari_neurtv.tasks.points.patches import Patches
from napari_neurtv.tasks.points.progress import Work, slices
from napari_neurtv.tasks.restoration import Array

_KAPPAS = (0.125, 0.5, 2.0, 8.0)
_STRENGTHS = torch.logspace(-3.5, 2, 23, dtype=torch.float64)
_MOST_PATCHES = 256
_VALUES_PER_PASS = 256
_FACTOR_KAPPA, _FACTOR_STRENGTH = 0.125, 0.5
_WIDEST_BALANCE = 100.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """The best spline's `kappa` and `strength`, and the mean length `slope` of its gradient.

    `balance` (r,) weighs each component's data so that one strength suits them all, and `noise`
    (r,) is each one's variance about the spline. Factors of genes come already weighed.
    """

    kappa: float
    strength: float
    slope: float
    balance: Array | None = None
    noise: Array | None = None

    def weigh(self, patches: Patches, evidence: Evidence | None = None) -> Patches:
        """`patches` with balanced evidence: their own, or a trial's."""
        merged = patches.evidence if evidence is None else patches.layout.merge(evidence)
        if self.balance is not None:
            merged = replace(merged, precision=merged.precision * self.balance)
        return replace(patches, evidence=merged)


def calibrate(patches: Patches, kappa: float | None) -> Work[Calibration]:
    """Measure on a sample of the patches. A `kappa` of None is chosen too."""
    patches = patches.take(patches.sample(_MOST_PATCHES))
    waves = matern_waves(WAVE_UNITS // 2, patches.cover.centres.shape[1], patches.layout.spanned)
    if patches.evidence.coupling is not None:
        best = Calibration(_FACTOR_KAPPA if kappa is None else kappa, _FACTOR_STRENGTH, 1.0)
    else:
        kappas, tried = _KAPPAS if kappa is None else (kappa,), []
        for index, candidate in enumerate(kappas):
            errors, noise = np.zeros((2, patches.evidence.guess.shape[1], len(_STRENGTHS)))
            inverse, counts = patches.penalty_inverse(waves, candidate), np.full((1, 1), 1e-12)
            for some in slices(len(patches), max(1, _VALUES_PER_PASS // len(errors))):
                sums = _leave_one_out(patches.take(some), waves, inverse)
                errors, noise, counts = errors + sums[0], noise + sums[1], counts + sums[2]
                yield (index + some.stop / len(patches)) / len(kappas)
            tried.append(_best_strengths(candidate, errors / counts, noise / counts))
        best = min(tried, key=lambda each: each[0])[1]
    return replace(best, slope=_mean_slope(best.weigh(patches), waves, best))


def _leave_one_out(patches: Patches, waves: Waves, inverse: torch.Tensor) -> list[Array]:
    """Sums of squared errors and of noise variances (r, strengths), and of their weights."""
    inside, outside = patches.spline(waves, inverse).residuals(patches.centred_guess(), _STRENGTHS)
    # Errors count as much as the patch does in the blend.
    depth = 1 - patches.coordinates().square().sum(-1) / patches.cover.reach**2
    weight = (depth[:, None].square() * (patches.gather(patches.evidence.precision) > 0))[..., None]
    parts = weight * outside.square(), weight * inside * outside, weight
    return [part.sum((0, 2)).numpy() for part in parts]


def _best_strengths(kappa: float, errors: Array, noise: Array) -> tuple[float, Calibration]:
    strengths = _STRENGTHS.numpy()
    common, own = strengths[errors.sum(0).argmin()], errors.argmin(1)
    balance = np.clip(common / strengths[own], 1 / _WIDEST_BALANCE, _WIDEST_BALANCE)
    variances = noise[np.arange(len(own)), own]
    calibration = Calibration(kappa, float(common), 1.0, balance.astype(np.float32), variances)
    return float(errors.min(1).sum()), calibration


def _mean_slope(patches: Patches, waves: Waves, calibration: Calibration) -> float:
    sites = patches.shared_sites()
    spline = patches.spline(waves, patches.penalty_inverse(waves, calibration.kappa))
    core = spline.core(patches.centred_guess(), calibration.strength)
    slopes = [core @ waves.design(sites, order)[0] for order in gradient_orders(sites.shape[-1])]
    return max(float(torch.cat(slopes, 1).square().sum(1).sqrt().mean()), 1e-4)
