"""The tensor network with deep factors, for points: a diagonal core and a sine network per axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from napari_neurtv.core.fields.field import Field, Parameters
from napari_neurtv.core.fields.networks import Network, NetworkSize, random_network
from napari_neurtv.core.sites import Derivatives, Grid, Order, Points, Sites


class FactorField(Field):
    """f(x) = offset + Σ_r core_r · Π_i g_i(x_i)_r, with core (tiles, channels, width).

    A full Tucker core would cost width³ for each point. The weights of g_i are named "name:i".
    """

    def __init__(self, weights: Parameters, *, train_factors: bool) -> None:
        self.weights = weights
        self.trained = tuple(weights) if train_factors else ("core",)

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        core = self.weights["core"]
        x = sites.coordinates(core) if isinstance(sites, Grid) else sites.coordinates
        factors = [
            self._factor(axis, x[..., axis : axis + 1], {order[axis] for order in orders})
            for axis in range(x.shape[-1])
        ]
        result = {}
        for order in orders:
            first, *rest = (factor[k,] for factor, k in zip(factors, order, strict=True))
            values = core @ math.prod(rest, start=first)
            result[order] = values if any(order) else values + self.weights["offset"]
        return result

    def _factor(self, axis: int, positions: Tensor, powers: set[int]) -> Derivatives:
        suffix = f":{axis}"
        own = {k.removesuffix(suffix): v for k, v in self.weights.items() if k.endswith(suffix)}
        return Network("siren", own).derivatives(Points(positions), [(k,) for k in sorted(powers)])


def random_factor_weights(size: NetworkSize, bandwidth: float, random: Generator) -> Parameters:
    """Random factor networks under a zero core, on the CPU."""
    tiles, ndim, channels, width, _ = size
    weights = {
        "core": torch.zeros(tiles, channels, width),
        "offset": torch.zeros(tiles, channels, 1),
    }
    one_axis = size._replace(ndim=1, channels=width)
    for axis in range(ndim):
        factor = random_network("siren", one_axis, bandwidth, random).weights
        factor["output"] = torch.randn(tiles, width, width, generator=random) * math.sqrt(2 / width)
        weights |= {f"{name}:{axis}": value for name, value in factor.items()}
    return weights
