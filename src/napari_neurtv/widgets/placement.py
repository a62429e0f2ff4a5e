"""Where a layer's data lies in the world, so that results can line up with their source."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.transforms import Affine
from numpy.typing import ArrayLike

from napari_neurtv.arrays import Array


@dataclass(frozen=True, eq=False)
class Placement:
    """A copy of a layer's transform and calibration. It is safe to use on any thread."""

    scale: Array
    translate: Array
    rotate: Array
    shear: Array
    affine: Array
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Layer) -> Placement:
        parts = layer.scale, layer.translate, layer.rotate, layer.shear, layer.affine.affine_matrix
        scale, translate, rotate, shear, affine = (np.array(part, float) for part in parts)
        return cls(scale, translate, rotate, shear, affine, layer.units, layer.axis_labels)

    @property
    def ndim(self) -> int:
        return len(self.scale)

    def options(self) -> dict[str, Any]:
        """Keywords for making a layer in this place."""
        return dict(vars(self))

    def matches(self, other: Placement) -> bool:
        return self.ndim == other.ndim and np.array_equal(self._to_world(), other._to_world())

    def spacing(self, axes: tuple[int, ...]) -> tuple[float, ...]:
        """The size of a pixel along each of `axes`, in the unit of the last."""
        unit = self.units[axes[-1]]
        return tuple(float(abs(self.scale[a]) * _ratio(self.units[a], unit)) for a in axes)

    def subgrid(self, origin: ArrayLike, step: ArrayLike = 1.0) -> Placement:
        """For data whose index j lies at this data's index `origin` + j × `step`."""
        physical = self._to_physical()
        translate = physical[:-1, :-1] @ np.broadcast_to(origin, self.ndim) + self.translate
        return replace(self, scale=self.scale * step, translate=translate)

    def trailing(self, ndim: int) -> Placement:
        """For data with only the last `ndim` axes, which napari repeats along the others."""
        return self._with_axes(ndim, self.units[-ndim:], self.axis_labels[-ndim:])

    def stacked(self, label: str) -> Placement:
        """For data with one more axis in front."""
        return self._with_axes(self.ndim + 1, ("pixel", *self.units), (label, *self.axis_labels))

    def matrix_to(self, other: Placement) -> Array:
        """The homogeneous matrix from these data coordinates to `other`'s, on the shared axes."""
        ndim = min(self.ndim, other.ndim)
        here, there = self.trailing(ndim), other.trailing(ndim)
        ratios = [_ratio(*pair) for pair in zip(here.units, there.units, strict=True)]
        world = np.diag([*ratios, 1]) @ here._to_world()
        return np.asarray(np.linalg.solve(there._to_world(), world))

    def transfer(self, points: ArrayLike, other: Placement) -> Array:
        """Points in these data coordinates, in `other`'s, on the shared axes."""
        matrix = self.matrix_to(other)
        shared = np.asarray(points)[..., 1 - len(matrix) :]
        return np.asarray(shared @ matrix[:-1, :-1].T + matrix[:-1, -1])

    def _to_physical(self) -> Array:
        parts = Affine(self.scale, self.translate, rotate=self.rotate, shear=self.shear)
        return np.asarray(parts.affine_matrix)

    def _to_world(self) -> Array:
        return np.asarray(self.affine @ self._to_physical())

    def _with_axes(self, ndim: int, units: tuple[Any, ...], labels: tuple[str, ...]) -> Placement:
        if ndim == self.ndim:
            return self
        shear = self.shear
        if shear.ndim == 1:  # napari's short form of an upper triangle
            shear = np.eye(self.ndim)
            shear[np.triu_indices(self.ndim, 1)] = self.shear
        added = max(ndim - self.ndim, 0)
        return Placement(
            np.pad(self.scale[-ndim:], (added, 0), constant_values=1),
            np.pad(self.translate[-ndim:], (added, 0)),
            _resized(self.rotate, ndim),
            _resized(shear, ndim),
            _resized(self.affine, ndim + 1),
            units,
            labels,
        )


def _resized(matrix: Array, size: int) -> Array:
    """A square matrix cut, or extended by the identity, at its top left."""
    kept = min(size, len(matrix))
    resized = np.eye(size)
    resized[-kept:, -kept:] = matrix[-kept:, -kept:]
    return resized


def _ratio(unit: Any, target: Any) -> float:
    """How many `target`s make a `unit`; 1 if they measure different things, as in napari."""
    if unit == target or isinstance(unit, str) or not unit.is_compatible_with(target):
        return 1.0
    return float((1 * unit).to(target).magnitude)
