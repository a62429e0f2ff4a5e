"""The structure tensor of one image or volume, as maps of angle, coherency and energy.

Lengths are in pixels; where pixels are not square, in their longest side.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement

import numpy as np

from napari_neurtv.analysis import orientation
from napari_neurtv.arrays import Array

# The sampled derivative of a narrower Gaussian turns fine structure towards the axes.
GRADIENT_SIGMA = 0.8
SMALLEST_SCALE, LARGEST_SCALE = 0.5, 64.0
_RADIUS = 4.0  # of a Gaussian, in sigmas
_BORDER = 2  # gradients this near to an edge or a gap depend on values that were made up
_LIGHT_REACH = 32  # in scales; the mean slope within this distance is taken for uneven light
_FAINTEST_CHANGE = 0.2  # in noise levels over one `scale`; few fits to pure noise reach it
_LIGHT_LEFT = 0.01  # of the slope of uneven light; the border and the fit leave up to this behind
_ROUNDING = 100  # in machine epsilons of the largest value
_MAD_TO_SIGMA = 1.4826
_STRONG_PERCENTILE = 99
_VOXELS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Criteria:
    """The window's standard deviation, and what a place needs in order to be counted."""

    scale: float = 2.0
    min_energy: float = 0.01
    min_coherency: float = 0.0

    def __post_init__(self) -> None:
        if not SMALLEST_SCALE <= self.scale <= LARGEST_SCALE:
            raise ValueError(
                f"the scale {self.scale} is out of range: "
                f"use {SMALLEST_SCALE:g} to {LARGEST_SCALE:g} pixels"
            )
        for name, value in (("energy", self.min_energy), ("coherency", self.min_coherency)):
            if not 0 <= value <= 1:
                raise ValueError(f"the least {name} {value} is out of range: use 0 to 1")


@dataclass(frozen=True, eq=False)
class DirectionField:
    """Maps of one shape, NaN where the data is unknown. Only a volume has `elevation`.

    Points have no `energy`, and all weigh the same.
    """

    angle: Array
    coherency: Array
    energy: Array | None
    elevation: Array | None = None
    noise_floor: float = 0.0  # the energy that noise can leave behind
    window_size: float = 1.0  # how many places share one independent estimate

    def counted(self, criteria: Criteria) -> Array:
        """Where there is a direction that meets the criteria."""
        is_clear = (self.coherency >= criteria.min_coherency) & (self.coherency > 0)
        if self.energy is None:
            return np.asarray(is_clear)
        is_strong = self.energy >= criteria.min_energy * self._strong_energy
        return np.asarray(is_clear & is_strong & (self.energy > self.noise_floor))

    def vectors(self, places: Array) -> Array:
        """Unit vectors along the structure at flat indices, as (y, x) or (z, y, x)."""
        elevation = None if self.elevation is None else self.elevation.ravel()[places]
        return orientation.along(self.angle.ravel()[places], elevation)

    @cached_property
    def _strong_energy(self) -> float:
        assert self.energy is not None
        known = self.energy[np.isfinite(self.energy)]
        return float(np.percentile(known, _STRONG_PERCENTILE)) if known.size else 0.0


def direction_field(
    fitted: Array, observed: Array, spacing: Sequence[float], scale: float
) -> DirectionField:
    """Measure `fitted`, the fit to `observed`, wherever it is not NaN.

    Their difference tells how much noise there was. They may be the same array.
    """
    known = np.isfinite(fitted)
    pixel = np.divide(spacing, max(spacing))
    # Centred and scaled, so that the squares fit float32 whatever the data's range.
    values = fitted[known] if known.any() else np.zeros(1, fitted.dtype)
    centre, reach = values.mean(dtype=np.float64), float(np.ptp(values)) or 1.0
    scaled = ((fitted - centre) / reach).astype(np.float32)
    tensor, light = _structure_tensor(scaled, known, pixel, scale)
    energy = sum(tensor[axis, axis] for axis in range(fitted.ndim)) * np.ones((), fitted.dtype)
    energy *= reach**2
    angle, elevation, coherency = (_in_plane if fitted.ndim == 2 else _in_volume)(tensor)
    for part in (angle, elevation):
        if part is not None:
            part[~known | (coherency == 0)] = np.nan
    coherency[~known] = energy[~known] = np.nan
    rounding = _ROUNDING * float(np.finfo(fitted.dtype).eps * np.abs(values).max())
    floor = (_FAINTEST_CHANGE * max(_noise_level(observed - fitted), rounding) / scale) ** 2
    floor = max(floor, (_LIGHT_LEFT * light * reach) ** 2)
    width = math.sqrt(4 * math.pi * (scale**2 + GRADIENT_SIGMA**2))
    window = float(np.minimum(width / pixel, fitted.shape).prod())
    return DirectionField(angle, coherency, energy, elevation, floor, window)


def _noise_level(residual: Array) -> float:
    known = np.abs(residual[np.isfinite(residual)])
    return _MAD_TO_SIGMA * float(np.median(known)) if known.size else 0.0


def _structure_tensor(
    image: Array, known: Array, pixel: Array, scale: float
) -> tuple[dict[tuple[int, int], Array], float]:
    """The upper triangle of the windowed mean of ∇f ∇fᵀ, and the typical slope of uneven light.

    The filters are round in physical space, or white noise would seem to have a direction.
    """
    from scipy import ndimage  # slow to import, so not with the dock

    margins = np.minimum(np.rint(_BORDER / pixel).astype(int), (np.array(image.shape) - 1) // 2)
    trusted = ndimage.minimum_filter(known, 2 * margins + 1, mode="constant").astype(np.float32)
    # Wide enough to reach across the border at the smallest scale.
    radius = np.ceil(max(_RADIUS * scale, 2 * _BORDER) / pixel).astype(int).tolist()
    window = partial(ndimage.gaussian_filter, sigma=scale / pixel, mode="constant", radius=radius)
    # Two boxes make a tent, at a cost that does not grow with its width.
    size = 2 * np.rint(_LIGHT_REACH * scale / pixel / 2).astype(int) + 1
    box = partial(ndimage.uniform_filter, size=size)
    nearby, far_around = _mean(window, trusted), _mean(lambda part: box(box(part)), trusted)
    gradient = _gradient(image, known, pixel)
    # Uneven light adds a slope that is the same far around, while that of fibres averages out.
    # Ground that is much flatter than this slope does not have it, and must not be given one.
    light = [far_around(part) for part in gradient]
    has_slope = nearby(_squared(gradient)) >= _squared(light) / 2
    gradient = [part - has_slope * slope for part, slope in zip(gradient, light, strict=True)]
    pairs = combinations_with_replacement(range(image.ndim), 2)
    tensor = {(i, j): nearby(gradient[i] * gradient[j]) for i, j in pairs}
    return tensor, math.sqrt(np.mean(has_slope * _squared(light)))


def _gradient(image: Array, known: Array, pixel: Array) -> list[Array]:
    from scipy import ndimage

    if not known.any():
        image = np.zeros_like(image)
    elif not known.all():
        nearest = ndimage.distance_transform_edt(
            ~known, pixel, return_distances=False, return_indices=True
        )
        image = image[tuple(nearest)]
    return [
        ndimage.gaussian_filter(
            image, GRADIENT_SIGMA / pixel, order, mode="nearest", truncate=_RADIUS
        )
        / np.float32(step)
        for order, step in zip(np.eye(image.ndim, dtype=int), pixel, strict=True)
    ]


def _mean(blur: Callable[[Array], Array], trusted: Array) -> Callable[[Array], Array]:
    """`blur` as a weighted mean over the trusted places alone."""
    total = np.maximum(blur(trusted), np.finfo(np.float32).eps)
    return lambda values: blur(trusted * values) / total


def _squared(vector: list[Array]) -> Array:
    return np.asarray(sum(part**2 for part in vector))


def _ratio(part: Array, whole: Array) -> Array:
    return np.asarray(np.divide(part, whole, out=np.zeros_like(part), where=whole > 0).clip(0, 1))


def _in_plane(tensor: dict[tuple[int, int], Array]) -> tuple[Array, Array | None, Array]:
    yy, yx, xx = tensor.values()
    angle = orientation.wrapped(np.degrees(np.arctan2(2 * yx, yy - xx)) / 2)
    return angle, None, _ratio(np.hypot(yy - xx, 2 * yx), yy + xx)


def _in_volume(tensor: dict[tuple[int, int], Array]) -> tuple[Array, Array | None, Array]:
    """A fibre runs along the least eigenvector. In a sheet two are least, and coherency is 0."""
    shape = tensor[0, 0].shape
    maps = np.empty((3, math.prod(shape)), np.float32)
    for start in range(0, maps.shape[1], _VOXELS_AT_ONCE):
        some = slice(start, start + _VOXELS_AT_ONCE)
        matrices = np.zeros((maps[0, some].size, 3, 3), np.float32)
        for (i, j), part in tensor.items():
            matrices[:, i, j] = part.ravel()[some]
        eigenvalues, eigenvectors = np.linalg.eigh(matrices, UPLO="U")
        least, middle, greatest = eigenvalues.T
        maps[:2, some] = orientation.angle_and_elevation(eigenvectors[:, :, 0])
        maps[2, some] = _ratio(middle - least, greatest + least)
    angle, elevation, coherency = maps.reshape(3, *shape)
    return angle, elevation, coherency
