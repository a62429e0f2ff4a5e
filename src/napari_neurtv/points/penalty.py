"""The regularizer that the settings ask for, on a batch of patches."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from napari_neurtv.core import regularizers
from napari_neurtv.core.adaptive_weights import LocalWeights, Rule, local_weights
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.point_terms import SiteSmoother
from napari_neurtv.core.regularizers import Matrix, Regularizer
from napari_neurtv.core.sites import Points, subpixel_offsets
from napari_neurtv.core.solver import Penalty
from napari_neurtv.points.patches import Patches
from napari_neurtv.settings import Settings

# Slopes are in units of the data's mean slope, and radii in spacings of the known points.
_SMOOTHING = 0.5
_RULE = Rule(
    edge=4.0,
    edge_power=0.25,
    curvature_edge=4.0,
    curvature_power=0.25,
    alpha_radius=1.0,
    direction_radius=1.25,
    direction_floor=0.1,
    isotropy=0.12,
    channel_power=0.0,
    channel_radius=1.0,
    channel_floor=1.0,
)
_ACROSS = 0.2
_REFRESH = 4


def rule_for(settings: Settings) -> Rule:
    return replace(
        _RULE,
        directions=bool(settings.directions),
        alpha_from_curvature=settings.alpha_rule == "second-order",
    )


class PatchPenalty:
    """NeurTV at `sites` (patches or 1, n, d), on a field whose typical gradient is `slope`."""

    def __init__(self, patches: Patches, sites: Tensor, settings: Settings, slope: float) -> None:
        self.sites = Points(sites)
        self.weights: LocalWeights | None = None
        self._patches, self._settings, self._slope = patches, settings, slope
        self._smooth = SiteSmoother(sites)
        self._ndim = sites.shape[-1]
        # With these a slope of `slope` is as stiff as in a spline of strength λ.
        self._lam = (
            (settings.lam or 0) * slope * math.hypot(1, _SMOOTHING) * patches.site_weight(sites)
        )
        self._smoothing = _SMOOTHING * slope
        self._current = self._fixed_regularizer()

    def term(self) -> Penalty:
        """For the solver. Oversampling moves the sites about within their own spacing."""
        settings, sites = self._settings, self.sites.coordinates
        spacing = self._patches.site_weight(sites) ** (1 / self._patches.layout.spanned)
        offsets = sites.new_tensor(subpixel_offsets(settings.oversampling or 1, self._ndim))
        visits = (
            [self.sites] if len(offsets) == 1 else [Points(sites + spacing * o) for o in offsets]
        )
        return Penalty(
            self._regularizer,
            lambda step: visits if settings.dense_grid else [visits[step % len(visits)]],
        )

    def _regularizer(self, field: Field, step: int) -> Regularizer | None:
        if self._settings.regularizer == "space-variant" and step % _REFRESH == 0:
            rule = rule_for(self._settings)
            derivatives = field.derivatives(self.sites, rule.orders(self._ndim))
            self.weights = local_weights(derivatives, rule, self._smooth, self._slope)
            terms = self.weights.terms(self._lam, self._settings.kappa or 0, self._smoothing)
            self._current = regularizers.Sum(terms)
        return self._current

    def _fixed_regularizer(self) -> Regularizer | None:
        name, kappa = self._settings.regularizer, self._settings.kappa
        if name in ("none", "space-variant"):
            return None
        identity = regularizers.identity_metric(self._ndim)
        metric = self._directional_metric() if name == "directional" else identity
        terms = [regularizers.first_order(metric, self._lam, self._smoothing)]
        if name == "second-order" and kappa:
            terms.append(regularizers.curvature(identity, self._lam * kappa, self._smoothing))
        return regularizers.Sum(terms)

    def _directional_metric(self) -> Matrix:
        """The metric of θ in the last two axes, turned into each patch's own frame."""
        angle, frames = math.radians(self._settings.theta), self._patches.cover.frames
        along = [0.0, -math.sin(angle), math.cos(angle)][-self._ndim :]
        metric = np.array(regularizers.directional_metric(along, _ACROSS))
        metric *= self._ndim / np.trace(metric)
        local = (
            torch.from_numpy(frames.mT @ metric @ frames).float().to(self.sites.coordinates.device)
        )
        return [[entry[:, None, None] for entry in row.unbind(1)] for row in local.unbind(1)]
