"""Loss terms for grids: fidelity to pixels, and closeness to a non-local guide."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_neurtv.core.fields.field import Field, Parameters, add_gradients
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.sites import Grid
from napari_neurtv.core.solver import Term


def pixels(field: Field, grid: Grid) -> Tensor:
    value = (0,) * len(grid.axes)
    return field.derivatives(grid, [value])[value]


def mix_channels(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply the channel axis of (tiles, channels, *sites) by `matrix`."""
    return torch.unflatten(matrix @ values.flatten(2), 2, values.shape[2:])


def sparse_part(residual: Tensor, threshold: float) -> Tensor:
    """Soft thresholding, reweighted so that a large outlier is taken out whole.

    The threshold γ becomes γ (γ / |r|)³ where |r| > γ. The plain one would leave γ behind.
    """
    kept = (threshold / residual.abs().clamp_(min=threshold)).square_().square_()
    return kept.neg_().add_(1).mul_(residual)


@dataclass(frozen=True)
class Observed:
    """Tiles of data (tiles, channels, *grid), modelled as `basis` (channels, components) · field.

    The basis has orthonormal columns. `known` is 1 where there is a measurement and 0 elsewhere.
    """

    values: Tensor
    basis: Tensor
    known: Tensor | None = None
    outlier_threshold: float | None = None
    _kept: dict[str, Tensor] = dataclasses.field(default_factory=dict, init=False)

    @property
    def is_complete(self) -> bool:
        return self.known is None and self.outlier_threshold is None

    def components(self) -> Tensor:
        """They are shared, and must not be changed."""
        if "components" not in self._kept:
            self._kept["components"] = mix_channels(self.basis.T, self.values)
        return self._kept["components"]

    def core(self, field: TensorField, cleaned: Tensor) -> Tensor:
        """`cleaned` in the basis of an orthonormal field. That of complete data is kept."""
        if not self.is_complete:
            return field.analyse(cleaned)
        if "core" not in self._kept:
            self._kept["core"] = field.analyse(cleaned)
        return self._kept["core"]

    def cleaned(self, estimate: Tensor) -> Tensor:
        """The data's components, with gaps and sparse noise replaced from `estimate`."""
        if self.is_complete:
            return self.components()
        residual = self.values - mix_channels(self.basis, estimate)
        if self.outlier_threshold is not None:
            residual -= sparse_part(residual, self.outlier_threshold)
        if self.known is not None:
            residual *= self.known
        return estimate + mix_channels(self.basis.T, residual)


@dataclass
class Fidelity:
    """Σ (field − data + S)² over known values, for any field.

    The gaps and the sparse noise S are updated every `period` steps; S stays zero for the first
    `warm_up` steps. Each step adds `bregman_rate` times the residual to the Bregman variable,
    which makes the fit pass through the data whatever the penalty.
    """

    data: Observed
    grid: Grid
    period: int
    bregman_rate: float = 0.0
    warm_up: int = 0
    _target: Tensor | None = None
    _bregman: Tensor | float = 0.0

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Parameters]:
        stale = step % self.period == 0 and not self.data.is_complete
        data = self.data
        if step < self.warm_up and data.outlier_threshold is not None:
            data = replace(data, outlier_threshold=None)
        if isinstance(field, TensorField) and field.is_orthonormal:
            # The transform keeps lengths, so the core can be compared with the data's transform.
            if self._target is None or stale:
                fit = None if data.is_complete else pixels(field, self.grid)
                cleaned = data.components() if fit is None else data.cleaned(fit)
                self._target = data.core(field, cleaned)
            loss, gradient = self._compare(field.weights["core"], self._target)
            return loss, {"core": gradient}
        value = (0,) * len(self.grid.axes)
        values, pull_back = field.linearize(self.grid, [value])
        if self._target is None or stale:
            self._target = data.cleaned(values[value])
        loss, gradient = self._compare(values[value], self._target)
        return loss, pull_back({value: gradient})

    def _compare(self, estimate: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        residual = estimate - target
        flat = residual.flatten()
        loss = torch.dot(flat, flat)
        if self.bregman_rate:
            self._bregman = self._bregman + self.bregman_rate * residual
            residual += self._bregman
        return loss, residual.mul_(2)


@dataclass(frozen=True)
class Guided:
    """`penalty` plus μ ∫|∇f − ∇g|², for an orthonormal field and a guide g with core `guide`.

    That integral is Σ μ|ω|² (core − guide)², and `stiffness` is μ|ω|².
    """

    penalty: Term
    guide: Tensor
    stiffness: Tensor

    def evaluate(self, field: Field, step: int) -> tuple[Tensor, Parameters]:
        value, gradients = self.penalty.evaluate(field, step)
        gap = field.weights["core"] - self.guide
        weighted = self.stiffness * gap
        value = value + torch.dot(weighted.flatten(), gap.flatten())
        return value, add_gradients(gradients, {"core": weighted.mul_(2)})
