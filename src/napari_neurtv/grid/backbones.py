"""Building each kind of field for a batch of tiles, and the optimizer for the trained ones."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Parameters
from napari_neurtv.core.fields.networks import Network, NetworkSize, random_network
from napari_neurtv.core.fields.tensor import TensorField, factor_weights
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.core.solver import Adam
from napari_neurtv.defaults import fill
from napari_neurtv.settings import Resolved, Settings

_START_RADIUS = 0.6
_BANDWIDTH = 1.5


def is_linear(settings: Settings | Resolved) -> bool:
    """Whether the field is a core over fixed cosine factors, which the fast solver needs."""
    plain = not settings.train_factors and settings.depth in (None, 1)
    return settings.backbone == "tensor" and plain


def with_network_defaults(settings: Settings, ndim: int) -> tuple[Settings, int]:
    """`settings` with the network's size, its steps and the tile size; and that tile size."""
    if settings.random_start and settings.backbone == "tensor":
        settings = fill(settings, max_num_iter=400)
    if is_linear(settings):
        settings, sizes = fill(settings, depth=1), (1024, 144, 48)
    elif settings.non_local:
        raise ValueError(
            "non_local needs the tensor backbone with its fixed one-layer factors: "
            "turn non_local off, or leave backbone, depth and train_factors alone"
        )
    elif settings.backbone == "tensor":
        settings = fill(settings, non_local=False, depth=2, max_num_iter=100)
        sizes = (1024, 256, 48)
    else:
        if settings.regularizer != "second-order":
            settings = fill(settings, kappa=0.0)  # curvature would double the cost
        settings = fill(settings, non_local=False, width=128, depth=2, max_num_iter=150)
        sizes = (256, 48, 16)
    size = sizes[ndim - 1] if settings.tile_size is None else settings.tile_size
    return fill(settings, tile_size=size), size


def new_field(settings: Resolved, domain: Grid, pixels: Tensor, blur: float) -> Field:
    """A field on the CPU for `pixels` (tiles, components, *domain), started at them if possible.

    The start is slightly blurred, by at most `blur` in value so that clear edges stay sharp.
    """
    random = torch.Generator().manual_seed(settings.seed)
    if settings.backbone != "tensor":
        tiles, channels = pixels.shape[:2]
        size = NetworkSize(tiles, len(domain.axes), channels, settings.width, settings.depth)
        network = random_network(settings.backbone, size, _BANDWIDTH, random)
        return network.with_weights({"offset": pixels.flatten(2).mean(2)[:, None]})

    # More units than pixels would let the field fit the noise between the penalty's sites.
    widths = [min(settings.width, n) for n in domain.shape]
    cosines = TensorField(domain, {"core": pixels.new_zeros(1, 1, *widths)})
    if blur:
        change = smooth_grid(domain, pixels, _START_RADIUS) - pixels
        pixels = pixels + change.clamp(-blur, blur)
    core = cosines.analyse(pixels)
    # Factors that are not trained stay at the cosine basis.
    random_factors = settings.random_start and settings.train_factors
    if settings.random_start:
        core = 0.01 * torch.randn(core.shape, generator=random)
    if is_linear(settings):
        return cosines.with_weights({"core": core})
    factors = factor_weights(widths, settings.depth, random if random_factors else None)
    return restored_field(settings, domain, {"core": core} | factors)


def restored_field(settings: Resolved, domain: Grid, weights: Parameters) -> Field:
    if settings.backbone == "tensor":
        return TensorField(domain, weights, train_factors=settings.train_factors)
    return Network(settings.backbone, weights)


def adam_for(field: Field, settings: Resolved) -> Adam:
    if settings.backbone != "tensor":
        rate = 0.04 / math.sqrt(settings.width)
        return Adam(dict.fromkeys(field.trained, rate))
    core, factors = (0.1, 1e-3) if settings.random_start else (0.02, 1e-5)
    return Adam({name: core if name == "core" else factors for name in field.trained}, (0.8, 0.99))
