"""A field is a network that gives the requested partial derivatives at the requested sites."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from napari_neurtv.core.sites import Derivatives, Order, Sites

Parameters = dict[str, Tensor]
# Turns ∂loss/∂derivative, for each derivative, into ∂loss/∂weight, for each trained weight.
PullBack = Callable[[Derivatives], Parameters]


class Field(ABC):
    """A batch of networks, one for each tile.

    The solver replaces the tensors in `weights` and never writes into them, so a shallow copy
    is a snapshot. `trained` names the ones that it updates.
    """

    weights: Parameters
    trained: tuple[str, ...]

    @abstractmethod
    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        """Each of `orders` as (tiles, channels, *sites)."""

    def linearize(self, sites: Sites, orders: Sequence[Order]) -> tuple[Derivatives, PullBack]:
        """The derivatives and their pull-back, which may be called once."""
        leaves = {name: self.weights[name].detach().requires_grad_() for name in self.trained}
        with torch.enable_grad():
            values = self.with_weights(leaves).derivatives(sites, orders)

        def pull_back(cotangents: Derivatives) -> Parameters:
            gradients = torch.autograd.grad(
                [values[order] for order in cotangents],
                list(leaves.values()),
                list(cotangents.values()),
                materialize_grads=True,
            )
            return dict(zip(leaves, gradients, strict=True))

        return {order: value.detach() for order, value in values.items()}, pull_back

    def with_weights(self, weights: Parameters) -> Self:
        """A copy with some of its weights replaced."""
        twin = copy.copy(self)
        twin.weights = self.weights | weights
        return twin

    def to(self, device: torch.device | str) -> Self:
        """A copy on `device` that later steps do not change."""
        return self.with_weights({name: value.to(device) for name, value in self.weights.items()})


def add_gradients(first: Parameters, second: Parameters) -> Parameters:
    return first | {
        name: first[name] + value if name in first else value for name, value in second.items()
    }
