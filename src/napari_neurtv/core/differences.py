"""Difference-based NeurTV: the usual regularizer, on a field whose slopes are differences."""

from __future__ import annotations

from collections.abc import Sequence

from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.grid_terms import pixels
from napari_neurtv.core.sites import Derivatives, Grid, Order, Sites


class Differences(Field):
    """Gives ∂f/∂x as (f(x + h) − f(x)) / h, where h is `fraction` of the grid's step."""

    def __init__(self, field: Field, fraction: float) -> None:
        self._field = field
        self._fraction = fraction
        self.weights = field.weights
        self.trained = field.trained

    def derivatives(self, sites: Sites, orders: Sequence[Order]) -> Derivatives:
        if not isinstance(sites, Grid) or any(sum(order) != 1 for order in orders):
            raise ValueError("differences stand in for first derivatives on a grid only")
        field = self._field.with_weights(self.weights)
        here, result = pixels(field, sites), {}
        for order in orders:
            ahead = sites.shifted(tuple(self._fraction * k for k in order))
            length = self._fraction * sites.axes[order.index(1)].step
            result[order] = (pixels(field, ahead) - here) / length
        return result
