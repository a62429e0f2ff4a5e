"""Turning the settings into the penalty of one phase."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from napari_neurtv.core.differences import Differences
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.penalty import REFRESH_PERIOD, NeurTV
from napari_neurtv.core.regularizers import Regularizer, SpatialSpectral, Sum
from napari_neurtv.core.sites import Grid, gradient_orders, subpixel_offsets
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.core.solver import Penalty, Term
from napari_neurtv.grid.recipes import Phase
from napari_neurtv.settings import Resolved, Settings

_ACROSS_DIRECTION = 0.1
_BANDS_PER_STEP = 8
_BAND_TERM_SHARE = 0.2
_START_LAM_FACTOR = 4.0


def is_space_variant(settings: Settings | Resolved) -> bool:
    with_spatial = settings.regularizer == "spatial-spectral" and settings.spatial_weight != 0
    return with_spatial or settings.regularizer == "space-variant"


class PhasePenalty:
    """The regularizer of each step, with its weights refreshed every few steps.

    `noise` is the relative noise level, (tiles or 1, components, *grid or 1s). `slopes` is
    ∂loading/∂band at every oversampled band, (bands, components).
    """

    def __init__(
        self, settings: Resolved, phase: Phase, grid: Grid, noise: Tensor, slopes: Tensor | None
    ) -> None:
        self._settings, self._phase, self._grid = settings, phase, grid
        self.noise, self._slopes, self.lam = noise, slopes, phase.lam
        self.neurtv = NeurTV(
            kind="space-variant" if is_space_variant(settings) else settings.regularizer,
            kappa=phase.kappa,
            theta=settings.theta,
            ndim=len(grid.axes),
            sites=grid,
            rule=phase.rule,
            smooth=partial(smooth_grid, grid),
            unit=phase.unit,
            smoothing=phase.smoothing,
            across=_ACROSS_DIRECTION,
            noise=noise,
            period=phase.refresh_period,
        )

    def term(self) -> Term:
        settings, grid = self._settings, self._grid
        grids = [grid.shifted(by) for by in subpixel_offsets(settings.oversampling, len(grid.axes))]
        penalty = Penalty(self._regularizer, grids, settings.dense_grid)
        if settings.regularizer == "difference":
            penalty.view = partial(Differences, fraction=1 / settings.oversampling)
        return penalty

    def _regularizer(self, field: Field, step: int) -> Regularizer | None:
        phase = self._phase
        if not phase.lam:
            return None
        if phase.fills and step % REFRESH_PERIOD == 0:
            self.lam = phase.lam * _START_LAM_FACTOR ** ((1 - step / phase.steps) ** 2)
        if self._slopes is None:
            return self.neurtv.regularizer(field, step, self.lam)
        lam = self.lam * self._settings.spatial_weight
        spatial = self.neurtv.regularizer(field, step, lam) if lam else None
        return Sum([*(spatial.terms if spatial else ()), self._band_term(self._slopes, step)])

    def _band_term(self, slopes: Tensor, step: int) -> SpatialSpectral:
        """NeurSSTV on evenly spaced bands, which are shifted in each step."""
        share = _BAND_TERM_SHARE if self._settings.spatial_weight else 1.0
        term = SpatialSpectral(
            gradient_orders(len(self._grid.axes)),
            slopes,
            share * self.lam / self._settings.oversampling,
            self._phase.smoothing[0] * self._phase.unit,
        )
        if self._settings.dense_grid or len(slopes) <= _BANDS_PER_STEP:
            return term
        golden = (step * (math.sqrt(5) - 1) / 2) % 1
        places = torch.arange(_BANDS_PER_STEP, device=slopes.device) + golden
        chosen = (places * (len(slopes) / _BANDS_PER_STEP)).long()
        scale = term.scale * len(slopes) / _BANDS_PER_STEP
        return replace(term, slopes=slopes.index_select(0, chosen), scale=scale)
