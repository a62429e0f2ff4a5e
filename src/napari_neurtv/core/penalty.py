"""The NeurTV penalty that a `regularizer` setting names, for grids and points alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from napari_neurtv.core import regularizers
from napari_neurtv.core.adaptive_weights import LocalWeights, Rule, Smooth, local_weights
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.regularizers import Matrix, Sum, WeightedNorm, curvature, first_order
from napari_neurtv.core.sites import Sites

REFRESH_PERIOD = 4  # steps between updates of the weights


@dataclass(kw_only=True, eq=False)
class NeurTV:
    """λ (α √(gᵀMg) + κ α₂ √tr(HMHM)). Unless `kind` is space-variant, α = α₂ = 1 and M is fixed."""

    kind: str
    kappa: float
    theta: float
    ndim: int
    sites: Sites  # where the space-variant weights are computed
    # Grids and points differ in the rest.
    rule: Rule
    smooth: Smooth
    unit: float  # the slope that `rule` and `smoothing` are relative to
    smoothing: tuple[float, float]  # of the first-order and the second-order root
    across: float  # the directional form's weight across θ, against 1 along it
    noise: Tensor | None = None  # as in `local_weights`
    to_local_axes: Callable[[Matrix], Matrix] = lambda metric: metric
    period: int = REFRESH_PERIOD
    latest: LocalWeights | None = None  # as of the last refresh
    _current: Sum | None = None

    def regularizer(self, field: Field, step: int, lam: float) -> Sum | None:
        """The regularizer of a step. It follows `field` and `lam` every few steps."""
        if self.kind != "none" and step % self.period == 0:
            self._current = Sum(self._terms(field, lam))
        return self._current

    def _terms(self, field: Field, lam: float) -> list[WeightedNorm]:
        now = None
        if self.kind == "space-variant":
            derivatives = field.derivatives(self.sites, self.rule.orders(self.ndim))
            now = local_weights(derivatives, self.rule, self.smooth, self.unit, self.noise)
            self.latest = now
        metric = now.metric if now else self._fixed_metric
        first, second = (each * self.unit for each in self.smoothing)
        terms = [first_order(metric, lam * now.alpha if now else lam, first, self.channel_weights)]
        if self.kappa and self.kind in ("space-variant", "second-order"):
            scale = lam * self.kappa * (now.curvature_alpha if now else 1.0)
            terms.append(curvature(metric, scale, second, self.channel_weights))
        return terms

    @property
    def channel_weights(self) -> Tensor | None:
        return self._variance if self.latest is None else self.latest.channels

    @cached_property
    def _variance(self) -> Tensor | None:
        return None if self.noise is None else self.noise * self.noise

    @cached_property
    def _fixed_metric(self) -> Matrix:
        if self.kind != "directional" or self.ndim == 1:
            return regularizers.identity_metric(self.ndim)
        angle = math.radians(self.theta)
        along = (0.0, -math.sin(angle), math.cos(angle))[-self.ndim :]
        return self.to_local_axes(regularizers.directional_metric(along, self.across))
