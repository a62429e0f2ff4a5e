"""The regularizer that the settings ask for, on a batch of patches."""

from __future__ import annotations

import math
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from napari_neurtv.arrays import Array
from napari_neurtv.core.adaptive_weights import Rule, Smooth
from napari_neurtv.core.penalty import NeurTV
from napari_neurtv.core.point_terms import site_smoother
from napari_neurtv.core.regularizers import Matrix
from napari_neurtv.core.sites import Points, subpixel_offsets
from napari_neurtv.core.solver import Penalty, Term
from napari_neurtv.points.patches import Patches
from napari_neurtv.settings import Resolved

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
)
_ACROSS = 0.2


def patch_penalty(
    patches: Patches, sites: Points, settings: Resolved, slope: float
) -> tuple[Term, NeurTV]:
    """The penalty at `sites`, on a field of typical gradient `slope`."""
    x = sites.coordinates
    ndim, site_weight = x.shape[-1], patches.site_weight(x)
    spacing = site_weight ** (1 / patches.point_set.spanned)
    surroundings = _shared_surroundings if sites.is_mirrored else _surroundings
    smooth, moved = surroundings(sites, spacing, settings.oversampling)
    neurtv = NeurTV(
        kind=settings.regularizer,
        kappa=settings.kappa,
        theta=settings.theta,
        ndim=ndim,
        sites=sites,
        rule=_RULE.with_options(settings.directions, settings.alpha_rule),
        smooth=smooth,
        unit=slope,
        smoothing=(_SMOOTHING, _SMOOTHING),
        across=_ACROSS,
        to_local_axes=partial(_in_frames, patches.cover.frames, x),
    )
    # At this scale the penalty's curvature at `slope` is that of a spline of strength λ.
    lam = settings.lam * slope * math.hypot(1, _SMOOTHING) * site_weight
    return Penalty(partial(neurtv.regularizer, lam=lam), moved, settings.dense_grid), neurtv


def _surroundings(sites: Points, spacing: float, oversampling: int) -> tuple[Smooth, list[Points]]:
    """Local means over the sites, and the sites moved about within their own spacing."""
    x = sites.coordinates
    offsets = x.new_tensor(subpixel_offsets(oversampling, x.shape[-1]))
    return site_smoother(x), [sites.shifted(spacing * offset) for offset in offsets]


_shared_surroundings = lru_cache(maxsize=2)(_surroundings)


def _in_frames(frames: Array, like: Tensor, metric: Matrix) -> Matrix:
    """`metric`, scaled to the identity's trace and rotated into each patch's own frame."""
    matrix = np.array(metric)
    matrix *= len(matrix) / np.trace(matrix)
    local = torch.from_numpy(frames.mT @ matrix @ frames).float().to(like.device)
    return [[entry[:, None, None] for entry in row.unbind(1)] for row in local.unbind(1)]
