"""Space-variant weights: how strongly, and along which direction, to smooth at each site."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_neurtv.core.regularizers import (
    Matrix,
    identity_metric,
)
from napari_neurtv.core.sites import (
    Derivatives,
    Order,
    axis_pairs,
    gradient_orders,
    hessian_orders,
)

# A local mean of (tiles, channels, *sites) over a radius, with weights that are never negative.
Smooth = Callable[[Tensor, float], Tensor]


@dataclass(frozen=True)
class Rule:
    """How weights follow the field. Slopes are in the `unit` given to `local_weights`."""

    edge: float  # α = (1 + slope / edge) ** -edge_power
    edge_power: float
    curvature_edge: float  # the same, for the weight of the second-order term
    curvature_power: float
    alpha_radius: float
    direction_radius: float
    direction_floor: float  # squared slope under which the metric tends to the identity
    isotropy: float  # share of the structure tensor's trace added to each eigenvalue
    channel_power: float = 0.0  # w_c = (all channels' energy / this channel's) ** channel_power
    channel_radius: float = 1.0
    channel_floor: float = 1.0
    directions: bool = True
    alpha_from_curvature: bool = False

    def with_options(self, directions: bool, alpha_rule: str) -> Rule:
        """This rule under the two settings of the same names."""
        from_curvature = alpha_rule == "second-order"
        return replace(self, directions=directions, alpha_from_curvature=from_curvature)

    def orders(self, ndim: int) -> list[Order]:
        return gradient_orders(ndim) + (hessian_orders(ndim) if self.alpha_from_curvature else [])


@dataclass(frozen=True)
class LocalWeights:
    """Maps (tiles, 1, *sites), except `channels`, which has a map for each channel."""

    rule: Rule
    size: Tensor  # of the slope or the curvature, which α follows
    structure: list[list[Tensor]]
    channels: Tensor | None

    @property
    def alpha(self) -> Tensor:
        return _power((self.size / self.rule.edge).add_(1), -self.rule.edge_power)

    @property
    def curvature_alpha(self) -> Tensor:
        return _power((self.size / self.rule.curvature_edge).add_(1), -self.rule.curvature_power)

    @property
    def metric(self) -> Matrix:
        ndim = len(self.structure)
        has_directions = self.rule.directions and ndim > 1
        return _metric(self.structure, self.rule) if has_directions else identity_metric(ndim)


def local_weights(
    derivatives: Derivatives, rule: Rule, smooth: Smooth, unit: float, noise: Tensor | None = None
) -> LocalWeights:
    """Weights from the field's own derivatives, which must include `rule.orders`.

    `noise` is the noise level relative to `unit`, where it differs by site or channel. Slopes are
    divided by it and the penalty grows with it.
    """
    ndim = len(next(iter(derivatives)))
    inverse = 1 / unit if noise is None else 1 / (unit * noise)
    slopes = [derivatives[order] * inverse for order in gradient_orders(ndim)]
    products = {(i, j): slopes[i] * slopes[j] for i, j in axis_pairs(ndim)}

    summed = {pair: product.sum(1, keepdim=True) for pair, product in products.items()}
    entries = {pair: smooth(each, rule.direction_radius) for pair, each in summed.items()}
    structure = [[entries[min(i, j), max(i, j)] for j in range(ndim)] for i in range(ndim)]

    if rule.alpha_from_curvature:
        pairs = zip(axis_pairs(ndim), hessian_orders(ndim), strict=True)
        squares = [(1 + (i != j)) * (derivatives[o] * inverse) ** 2 for (i, j), o in pairs]
        activity = _total(squares).sum(1, keepdim=True)
    else:
        activity = _total([summed[i, i] for i in range(ndim)])
    size = smooth(activity, rule.alpha_radius).sqrt_()

    channels = None if noise is None else noise * noise
    if slopes[0].shape[1] > 1 and rule.channel_power:
        local = smooth(_total([products[i, i] for i in range(ndim)]), rule.channel_radius)
        ratio = (local.sum(1, keepdim=True) + rule.channel_floor) / (local + rule.channel_floor)
        by_energy = _power(ratio, rule.channel_power)
        channels = by_energy if channels is None else by_energy.mul_(channels)

    return LocalWeights(rule, size, structure, channels)


def _metric(structure: list[list[Tensor]], rule: Rule) -> Matrix:
    """The inverse of the structure tensor, scaled to the identity's trace.

    It is small across an edge and large along it. The adjugate gives it with no eigenvectors.
    """
    ndim = len(structure)
    trace = _total([structure[i][i] for i in range(ndim)])
    floor = rule.isotropy * trace + rule.direction_floor
    t = [[a + floor if i == j else a for j, a in enumerate(row)] for i, row in enumerate(structure)]
    if ndim == 2:
        adjugate = {(0, 0): t[1][1], (0, 1): -t[0][1], (1, 1): t[0][0]}
    else:
        inverse = 1 / (trace + floor)  # or the products could overflow
        t = [[entry * inverse for entry in row] for row in t]
        adjugate = {
            (i, j): t[i - 2][j - 2] * t[i - 1][j - 1] - t[i - 2][j - 1] * t[i - 1][j - 2]
            for i, j in axis_pairs(3)
        }
    scale = ndim / _total([adjugate[i, i] for i in range(ndim)])
    scaled = {pair: entry * scale for pair, entry in adjugate.items()}
    return [[scaled[min(i, j), max(i, j)] for j in range(ndim)] for i in range(ndim)]


def doubled_direction(structure: Sequence[Sequence[Tensor]], rule: Rule) -> tuple[Tensor, Tensor]:
    """anisotropy · (cos 2θ, sin 2θ) in the last two axes: unlike θ, it can be averaged."""
    (rows, cross), (_, columns) = (row[-2:] for row in structure[-2:])
    trace = rows + columns + 2 * rule.direction_floor
    return (rows - columns) / trace, 2 * cross / trace


def angle_maps(cosine: Tensor, sine: Tensor, rule: Rule) -> tuple[Tensor, Tensor, Tensor]:
    """θ in degrees, a, and the anisotropy, from `doubled_direction`."""
    theta = torch.atan2(sine, cosine).rad2deg_().div_(2).add_(180).fmod_(180)
    anisotropy = torch.hypot(cosine, sine).clamp_(max=1)
    contrast = anisotropy * (rule.directions / (1 + 2 * rule.isotropy))
    ratio = (1 - contrast).div_(contrast.add_(1)).sqrt_()
    return theta, ratio.div_(ratio + 1).mul_(2), anisotropy


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def _power(base: Tensor, exponent: float) -> Tensor:
    """In place, and several times faster than pow on the CPU."""
    return base.log_().mul_(exponent).exp_()
