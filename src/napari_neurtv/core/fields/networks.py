"""Plain coordinate networks: a sine network, and positional encoding followed by ReLU layers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from napari_neurtv.core.fields.field import Field, Parameters
from napari_neurtv.core.sites import Derivatives, Grid, Order, Sites, order_along


class NetworkSize(NamedTuple):
    tiles: int
    ndim: int
    channels: int
    width: int
    depth: int  # nonlinear layers


class Network(Field):
    """A multilayer perceptron for each tile, with derivatives carried forward analytically.

    Both kinds begin with sin(x · frequency + phase). In "siren" that layer is trained and sine
    layers follow. In "fourier" it is a fixed encoding and ReLU layers follow.
    """

    def __init__(self, kind: str, weights: Parameters) -> None:
        self.kind = kind
        self.weights = weights
        fixed = () if kind == "siren" else ("frequency", "phase")
        self.trained = tuple(name for name in weights if name not in fixed)

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        weights = self.weights
        frequency = weights["frequency"]
        ndim = frequency.shape[1]
        x = sites.coordinates(frequency) if isinstance(sites, Grid) else sites.coordinates
        # Derivatives are keyed by the axes they are taken along: (), (i,) or (i, j).
        wanted = {o: tuple(i for i, k in enumerate(o) for _ in range(k)) for o in orders}
        pairs = [axes for axes in wanted.values() if len(axes) == 2]
        singles = sorted({i for axes in wanted.values() for i in axes})

        jet: dict[tuple[int, ...], Tensor] = {(): x @ frequency + weights["phase"]}
        jet |= {(i,): frequency[:, i : i + 1] for i in singles}
        jet = _sine(jet | {pair: frequency.new_zeros(()) for pair in pairs})
        for matrix, bias in zip(weights["hidden"], weights["bias"], strict=True):
            jet = _affine(jet, matrix, bias)
            jet = _sine(jet) if self.kind == "siren" else _relu(jet)
        jet = _affine(jet, weights["output"], weights["offset"])

        shape = sites.shape if isinstance(sites, Grid) else (x.shape[1],)
        return {
            order_along(ndim, *axes): torch.unflatten(jet[axes].mT, 2, shape)
            for axes in wanted.values()
        }


_ByAxes = dict[tuple[int, ...], Tensor]


def _affine(jet: _ByAxes, matrix: Tensor, bias: Tensor) -> _ByAxes:
    return {axes: part @ matrix if axes else part @ matrix + bias for axes, part in jet.items()}


def _sine(jet: _ByAxes) -> _ByAxes:
    sine, cosine = jet[()].sin(), jet[()].cos()
    result = {axes: cosine * part if axes else sine for axes, part in jet.items()}
    for axes in jet:
        if len(axes) == 2:
            result[axes] = result[axes] - sine * jet[axes[:1]] * jet[axes[1:]]
    return result


def _relu(jet: _ByAxes) -> _ByAxes:
    active = jet[()] > 0
    return {axes: part * active for axes, part in jet.items()}


def random_network(kind: str, size: NetworkSize, bandwidth: float, random: Generator) -> Network:
    """A network with zero output, on the CPU.

    First-layer frequencies reach `bandwidth` radians per unit of length and favour low ones, as
    images do.
    """
    tiles, ndim, channels, width, depth = size
    direction = torch.randn(tiles, ndim, width, generator=random)
    radius = bandwidth * torch.rand(tiles, 1, width, generator=random) ** 2
    spread = math.sqrt((1 if kind == "siren" else 2) / width)
    weights = {
        "frequency": radius * direction / direction.norm(dim=1, keepdim=True),
        "phase": 2 * math.pi * torch.rand(tiles, 1, width, generator=random),
        "hidden": spread * torch.randn(depth - 1, tiles, width, width, generator=random),
        "bias": torch.zeros(depth - 1, tiles, 1, width),
        "output": torch.zeros(tiles, width, channels),
        "offset": torch.zeros(tiles, 1, channels),
    }
    return Network(kind, weights)
