"""Difference-based NeurTV: the usual regularizer, on a field whose slopes are differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from napari_neurtv.core.fields.field import Field, Weights
from napari_neurtv.core.sites import Derivatives, Grid, Order, Sites
from napari_neurtv.core.solver import Term


class Differences(Field):
    """Answers for ∂f/∂x with (f(x + h) − f(x)) / h, where h is `fraction` of the grid's step."""

    def __init__(self, field: Field, fraction: float) -> None:
        self._field = field
        self._fraction = fraction
        self.weights = field.weights
        self.trained = field.trained

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        if not isinstance(sites, Grid) or any(sum(order) != 1 for order in orders):
            raise ValueError("differences stand in for first derivatives on a grid only")
        field, value = self._field.with_weights(self.weights), (0,) * len(sites.axes)
        here = field.derivatives(sites, [value])[value]
        result = {}
        for order in orders:
            ahead = sites.shifted(tuple(self._fraction * k for k in order))
            length = self._fraction * sites.spacing[order.index(1)]
            result[order] = (field.derivatives(ahead, [value])[value] - here) / length
        return result


@dataclass(frozen=True)
class OnDifferences:
    """A penalty that sees differences where it asks for derivatives."""

    penalty: Term
    fraction: float

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Weights]:
        return self.penalty.evaluate(Differences(field, self.fraction), step)
