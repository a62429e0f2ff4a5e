"""Turning the settings into the penalty of one phase."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from napari_neurtv.core import regularizers
from napari_neurtv.core.adaptive_weights import LocalWeights, Rule, local_weights
from napari_neurtv.core.differences import OnDifferences
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.regularizers import Regularizer, SpatialSpectral, Sum, WeightedNorm
from napari_neurtv.core.sites import Grid, gradient_orders, subpixel_offsets
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.core.solver import Penalty, Term
from napari_neurtv.grid.recipes import Phase
from napari_neurtv.settings import Settings

REFRESH_PERIOD = 4
_ACROSS_DIRECTION = 0.1
_BANDS_PER_STEP = 8
_SPECTRAL_SHARE = 0.2
_STIFF_START = 4.0


def is_space_variant(settings: Settings) -> bool:
    spectral = settings.regularizer == "spatial-spectral" and bool(settings.spatial_weight)
    return spectral or settings.regularizer == "space-variant"


def weights_of(
    field: Field, grid: Grid, rule: Rule, unit: float, noise: Tensor | None = None
) -> LocalWeights:
    derivatives = field.derivatives(grid, rule.orders(len(grid.axes)))
    return local_weights(derivatives, rule, partial(smooth_grid, grid), unit, noise)


class PhasePenalty:
    """The regularizer of each step, with its weights refreshed every few steps.

    `noise` is the relative noise level, (tiles or 1, components, *grid or 1s). `slopes` is
    ∂spectrum/∂band at every oversampled band, (bands, components).
    """

    def __init__(
        self, settings: Settings, phase: Phase, grid: Grid, noise: Tensor, slopes: Tensor | None
    ) -> None:
        self._settings, self._phase, self._grid = settings, phase, grid
        self.noise, self._slopes = noise, slopes
        self._oversampling = settings.oversampling or 1
        self._spatial: list[WeightedNorm] = []
        self.lam = phase.lam
        self.channel_weights: Tensor = noise * noise

    def term(self) -> Term:
        penalty = Penalty(self._regularizer, self._sites)
        if self._settings.regularizer == "difference":
            return OnDifferences(penalty, 1 / self._oversampling)
        return penalty

    def _sites(self, step: int) -> list[Grid]:
        offsets = subpixel_offsets(self._oversampling, len(self._grid.axes))
        visited = offsets if self._settings.dense_grid else [offsets[step % len(offsets)]]
        return [self._grid.shifted(offset) for offset in visited]

    def _regularizer(self, field: Field, step: int) -> Regularizer | None:
        phase = self._phase
        if self._settings.regularizer == "none" or not phase.lam:
            return None
        if step % REFRESH_PERIOD == 0:
            if phase.fills:
                self.lam = phase.lam * _STIFF_START ** ((1 - step / phase.steps) ** 2)
            self._spatial = self._spatial_terms(field)
        if self._slopes is None:
            return Sum(self._spatial)
        return Sum([*self._spatial, self._spectral_term(self._slopes, step)])

    def _spatial_terms(self, field: Field) -> list[WeightedNorm]:
        settings, phase, ndim = self._settings, self._phase, len(self._grid.axes)
        smoothing, rounding = phase.smoothing * phase.unit, phase.curvature_smoothing * phase.unit
        lam = self.lam * (1.0 if self._slopes is None else settings.spatial_weight or 0.0)
        if not lam:
            return []
        if is_space_variant(settings):
            weights = weights_of(field, self._grid, phase.rule, phase.unit, self.noise)
            if weights.channels is not None:
                self.channel_weights = weights.channels
            return weights.terms(lam, phase.kappa, smoothing, rounding)
        metric = regularizers.identity_metric(ndim)
        if settings.regularizer == "directional" and ndim > 1:
            theta = math.radians(settings.theta)
            direction = (0.0, -math.sin(theta), math.cos(theta))[-ndim:]
            metric = regularizers.directional_metric(direction, _ACROSS_DIRECTION)
        terms = [regularizers.first_order(metric, lam, smoothing, self.channel_weights)]
        if settings.regularizer == "second-order" and phase.kappa:
            scale = lam * phase.kappa
            terms.append(regularizers.curvature(metric, scale, rounding, self.channel_weights))
        return terms

    def _spectral_term(self, slopes: Tensor, step: int) -> SpatialSpectral:
        """NeurSSTV on an even spread of the bands, which moves on each step."""
        share = _SPECTRAL_SHARE if self._settings.spatial_weight else 1.0
        term = SpatialSpectral(
            gradient_orders(len(self._grid.axes)),
            slopes,
            share * self.lam / self._oversampling,
            self._phase.smoothing * self._phase.unit,
        )
        if self._settings.dense_grid or len(slopes) <= _BANDS_PER_STEP:
            return term
        golden = (step * (math.sqrt(5) - 1) / 2) % 1
        places = torch.arange(_BANDS_PER_STEP, device=slopes.device) + golden
        chosen = (places * (len(slopes) / _BANDS_PER_STEP)).long()
        scale = term.scale * len(slopes) / _BANDS_PER_STEP
        return replace(term, slopes=slopes.index_select(0, chosen), scale=scale)
