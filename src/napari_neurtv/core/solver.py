"""The one solver loop: it minimises a data term plus a penalty over a field's weights."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Parameters, add_gradients
from napari_neurtv.core.regularizers import Regularizer
from napari_neurtv.core.sites import Sites


class Term(Protocol):
    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Parameters]:
        """The term's value and its gradient by each trained weight."""


class Optimizer(Protocol):
    def updates(self, gradients: Parameters) -> Parameters:
        """What to take off each weight at the full rate."""


class Step(NamedTuple):
    """One step's outcome. The losses stay on the device until they are read."""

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
    """A regularizer on each of `sites` in turn, or averaged over all of them if `dense`.

    `regularizer(field, step)` may return the same one for several steps, or None for no penalty.
    """

    regularizer: Callable[[Field, int], Regularizer | None]
    sites: Sequence[Sites]
    dense: bool = False
    view: Callable[[Field], Field] = lambda field: field  # what is penalised in the field's place

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Parameters]:
        field = self.view(field)
        regularizer = self.regularizer(field, step)
        if regularizer is None:
            return next(iter(field.weights.values())).new_zeros(()), {}
        values, gradients = [], Parameters()
        for sites in self.sites if self.dense else [self.sites[step % len(self.sites)]]:
            derivatives, pull_back = field.linearize(sites, regularizer.orders)
            value, cotangents = regularizer.evaluate(derivatives)
            values.append(value)
            gradients = add_gradients(gradients, pull_back(cotangents))
        if len(values) == 1:
            return value, gradients
        return torch.stack(values).mean(), {name: g / len(values) for name, g in gradients.items()}


@dataclass
class Momentum:
    """Preconditioned heavy-ball steps on the core. Any other weights are left to `rest`.

    `precondition` applies the rate times an approximate inverse of the loss's curvature. It may
    overwrite the gradient, and its result is overwritten in turn.
    """

    precondition: Callable[[Tensor], Tensor]
    momentum: float
    rest: Optimizer | None = None
    _velocity: Tensor | None = None

    def updates(self, gradients: Parameters) -> Parameters:
        direction = self.precondition(gradients["core"])
        if self._velocity is not None:
            direction.add_(self._velocity, alpha=self.momentum)
        self._velocity = direction
        others = {name: value for name, value in gradients.items() if name != "core"}
        return {"core": direction} | (self.rest.updates(others) if self.rest else {})


@dataclass
class Adam:
    """Adam with a rate for each weight. torch.optim would spend seconds loading torch._dynamo."""

    rates: Mapping[str, float]
    betas: tuple[float, float] = (0.9, 0.99)
    _moments: dict[str, tuple[Tensor, Tensor]] = dataclasses.field(default_factory=dict)
    _count: int = 0

    def updates(self, gradients: Parameters) -> Parameters:
        self._count += 1
        first_bias, second_bias = (1 - beta**self._count for beta in self.betas)
        updates = {}
        for name, gradient in gradients.items():
            if name not in self._moments:
                self._moments[name] = torch.zeros_like(gradient), torch.zeros_like(gradient)
            mean, square = self._moments[name]
            mean.lerp_(gradient, 1 - self.betas[0])
            square.lerp_(gradient * gradient, 1 - self.betas[1])
            spread = (square / second_bias).sqrt_().add_(1e-8)
            updates[name] = mean * (self.rates[name] / first_bias) / spread
        return updates
