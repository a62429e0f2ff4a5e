"""The one solver loop: it minimises a data term plus a penalty over a field's weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Weights, add_gradients
from napari_neurtv.core.regularizers import Regularizer
from napari_neurtv.core.sites import Sites


class Term(Protocol):
    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Weights]:
        """The term's value and its gradient by each trained weight."""


class Optimizer(Protocol):
    def updates(self, gradients: Weights) -> Weights:
        """What to take off each weight at the full rate."""


class Step(NamedTuple):
    """One step's outcome. The losses stay on the device until someone reads them."""

    number: int
    data: Tensor
    penalty: Tensor


def cosine_decay(done: float) -> float:
    return (1 + math.cos(math.pi * done)) / 2


def solve(
    field: Field,
    data: Term,
    penalty: Term,
    optimizer: Optimizer,
    num_steps: int,
    schedule: Callable[[float], float] = cosine_decay,
) -> Iterator[Step]:
    """Update `field`, yielding after each step. Nothing here waits for the device.

    The rate falls to zero, which averages out the sub-pixel offsets that the penalty visits.
    """
    for step in range(num_steps):
        data_loss, data_gradients = data.evaluate(field, step)
        penalty_loss, penalty_gradients = penalty.evaluate(field, step)
        updates = optimizer.updates(add_gradients(data_gradients, penalty_gradients))
        rate = schedule(step / num_steps)
        field.weights = field.weights | {
            name: torch.sub(field.weights[name], update, alpha=rate)
            for name, update in updates.items()
        }
        yield Step(step, data_loss, penalty_loss)


@dataclass
class Penalty:
    """A regularizer, averaged over the site sets of each step.

    `regularizer(field, step)` may return the same one for several steps, or None for no penalty.
    """

    regularizer: Callable[[Field, int], Regularizer | None]
    sites: Callable[[int], Sequence[Sites]]

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Weights]:
        total, gradients = next(iter(field.weights.values())).new_zeros(()), Weights()
        regularizer = self.regularizer(field, step)
        if regularizer is None:
            return total, gradients
        visits = self.sites(step)
        for sites in visits:
            derivatives, pull_back = field.linearize(sites, regularizer.orders)
            value, cotangents = regularizer.evaluate(derivatives)
            total, gradients = total + value, add_gradients(gradients, pull_back(cotangents))
        if len(visits) > 1:
            gradients = {name: value / len(visits) for name, value in gradients.items()}
        return total / len(visits), gradients


class Momentum:
    """Preconditioned heavy-ball steps, for a field that is linear in its core.

    `precondition` applies the rate times an approximate inverse of the loss's curvature.
    """

    def __init__(self, precondition: Callable[[Tensor], Tensor], momentum: float) -> None:
        self._precondition = precondition
        self._momentum = momentum
        self._velocity: Weights = {}

    def updates(self, gradients: Weights) -> Weights:
        for name, gradient in gradients.items():
            direction = self._precondition(gradient)
            if name in self._velocity:
                direction = torch.add(direction, self._velocity[name], alpha=self._momentum)
            self._velocity[name] = direction
        return self._velocity


class Adam:
    """Adam with a rate for each weight. torch.optim would spend seconds loading torch._dynamo."""

    def __init__(
        self, rates: Mapping[str, float], betas: tuple[float, float] = (0.9, 0.99)
    ) -> None:
        self._rates = rates
        self._betas = betas
        self._moments: dict[str, tuple[Tensor, Tensor]] = {}
        self._count = 0

    def updates(self, gradients: Weights) -> Weights:
        self._count += 1
        first_bias, second_bias = (1 - beta**self._count for beta in self._betas)
        updates = {}
        for name, gradient in gradients.items():
            if name not in self._moments:
                self._moments[name] = torch.zeros_like(gradient), torch.zeros_like(gradient)
            mean, square = self._moments[name]
            mean.lerp_(gradient, 1 - self._betas[0])
            square.lerp_(gradient * gradient, 1 - self._betas[1])
            spread = (square / second_bias).sqrt_().add_(1e-8)
            updates[name] = mean * (self._rates[name] / first_bias) / spread
        return updates
