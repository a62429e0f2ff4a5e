"""What the solver needs for scattered points: a data term, weight decay, sites and local means."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from napari_neurtv.core.adaptive_weights import Smooth
from napari_neurtv.core.fields.field import Field, Parameters, add_gradients
from napari_neurtv.core.fields.waves import even_directions
from napari_neurtv.core.products import LinearMap
from napari_neurtv.core.sites import Points
from napari_neurtv.core.solver import Term

_SHEET_THICKNESS = 0.12


@dataclass(frozen=True)
class PointData:
    """½ Σ_points rᵀ P r, where r is the field minus `targets` (tiles, channels, k).

    `precision` is P's diagonal (tiles, channels or 1, k), or all of it (tiles, k, channels,
    channels) when each point constrains only some mixtures of the channels.
    """

    sites: Points
    targets: Tensor
    precision: Tensor

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Parameters]:
        value = (0,) * self.sites.coordinates.shape[-1]
        fitted, pull_back = field.linearize(self.sites, [value])
        residual = fitted[value] - self.targets
        if self.precision.ndim == 3:
            gradient = self.precision * residual
        else:
            gradient = (residual.mT[..., None, :] @ self.precision)[..., 0, :].mT
        return (gradient * residual).sum() / 2, pull_back({value: gradient})


@dataclass(frozen=True)
class Decayed:
    """`term` plus ½ · rate · |core|², which keeps the field from oscillating between the sites."""

    term: Term
    rate: float

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Parameters]:
        value, gradients = self.term.evaluate(field, step)
        core = field.weights["core"]
        gradient = self.rate * core
        return value + (gradient * core).sum() / 2, add_gradients(gradients, {"core": gradient})


def ball_sites(pairs: int, ndim: int, spanned: int, radius: float) -> Points:
    """Pairs of opposite sites spread evenly through a ball, or through a thin disc in 3-D."""
    index = torch.arange(pairs, dtype=torch.float64)[:, None]
    sites = even_directions(pairs, spanned, half=True) * ((index + 0.5) / pairs) ** (1 / spanned)
    if spanned < ndim:
        sites = torch.cat([sites, _SHEET_THICKNESS * (2 * (index * math.sqrt(2) % 1) - 1)], 1)
    return Points.mirrored((radius * sites).float()[None])


def gaussian_means(sites: Tensor, at: Tensor, radius: float) -> Tensor:
    """The matrix (tiles, n, m) that takes values on n sites to their local means at m places."""
    # −|at|² is the same for every site, so the softmax does not need it.
    closeness = (sites @ at.mT - sites.square().sum(-1, keepdim=True) / 2) / radius**2
    # The floor avoids denormal numbers, which slow every later product.
    return closeness.sub_(closeness.amax(-2, keepdim=True)).clamp_(min=-30).softmax(-2)


def site_smoother(sites: Tensor) -> Smooth:
    """Gaussian local means over sites (tiles or 1, n, d), with one matrix kept for each radius."""
    matrix = cache(lambda radius: LinearMap(gaussian_means(sites, sites, radius).squeeze(0).mT))
    return lambda values, radius: matrix(radius)(values)
