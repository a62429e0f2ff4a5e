"""Building each kind of field for a batch of tiles, and the optimizer for the trained ones."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Weights
from napari_neurtv.core.fields.networks import Network, random_network
from napari_neurtv.core.fields.tensor import TensorField, factor_weights
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.core.solver import Adam
from napari_neurtv.defaults import fill
from napari_neurtv.settings import Settings

_START_RADIUS = 0.6


def is_linear(settings: Settings) -> bool:
    """Whether the field is a core over fixed cosine factors, which the fast solver needs."""
    plain = not settings.train_factors and settings.depth in (None, 1)
    return settings.backbone == "tensor" and plain


def with_network_defaults(settings: Settings, ndim: int) -> Settings:
    if settings.random_start and settings.backbone == "tensor":
        settings = fill(settings, max_num_iter=400)
    if is_linear(settings):
        return fill(settings, depth=1, tile_size=(1024, 144, 48)[ndim - 1])
    if settings.non_local:
        raise ValueError(
            "non_local needs the tensor backbone with its fixed one-layer factors: "
            "turn non_local off, or leave backbone, depth and train_factors alone"
        )
    if settings.backbone != "tensor":
        if settings.regularizer != "second-order":
            settings = fill(settings, kappa=0.0)  # curvature would double the cost
        size = (256, 48, 16)[ndim - 1]
        return fill(settings, non_local=False, width=128, depth=2, max_num_iter=150, tile_size=size)
    size = (1024, 256, 48)[ndim - 1]
    return fill(settings, non_local=False, depth=2, max_num_iter=100, tile_size=size)


def new_field(settings: Settings, domain: Grid, pixels: Tensor, blur: float) -> Field:
    """A field on the CPU for `pixels` (tiles, components, *domain), started at them if possible.

    The start is slightly blurred, by at most `blur` in value so that clear edges stay sharp.
    """
    random = torch.Generator().manual_seed(settings.seed)
    depth = settings.depth or 1
    if settings.backbone != "tensor":
        network = random_network(
            settings.backbone,
            tiles=len(pixels),
            ndim=len(domain.axes),
            channels=pixels.shape[1],
            width=settings.width or 128,
            depth=depth,
            bandwidth=1.5,
            random=random,
        )
        return network.with_weights({"offset": pixels.flatten(2).mean(2)[:, None]})

    # More units than pixels would let the field fit the noise between the penalty's sites.
    widths = [min(settings.width or n, n) for n in domain.shape]
    cosines = TensorField(domain, {"core": pixels.new_zeros(1, 1, *widths)})
    if blur:
        change = smooth_grid(domain, pixels, _START_RADIUS) - pixels
        pixels = pixels + change.clamp(-blur, blur)
    core = cosines.analyse(pixels)
    # Only what is trained can recover from a random start.
    random_factors = settings.random_start and settings.train_factors
    if settings.random_start:
        core = 0.01 * torch.randn(core.shape, generator=random)
    if is_linear(settings):
        return cosines.with_weights({"core": core})
    factors = factor_weights(widths, depth, random if random_factors else None)
    return restored_field(settings, domain, {"core": core} | factors)


def restored_field(settings: Settings, domain: Grid, weights: Weights) -> Field:
    if settings.backbone == "tensor":
        return TensorField(domain, weights, train_factors=bool(settings.train_factors))
    return Network(settings.backbone, weights)


def adam_for(field: Field, settings: Settings) -> Adam:
    if settings.backbone != "tensor":
        rate = 0.04 / math.sqrt(settings.width or 128)
        return Adam(dict.fromkeys(field.trained, rate))
    core, factors = (0.1, 1e-3) if settings.random_start else (0.02, 1e-5)
    return Adam({name: core if name == "core" else factors for name in field.trained}, (0.8, 0.99))
