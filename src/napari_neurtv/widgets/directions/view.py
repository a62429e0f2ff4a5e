"""One slice of a result's direction field, and the pictures of it. Use these on a worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_neurtv.analysis import orientation, pictures
from napari_neurtv.analysis.outlines import Outline, rasterize
from napari_neurtv.arrays import Array
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.inputs import GridInput, PointInput
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.results import Result

_MOST_GLYPHS = 20_000


@dataclass(frozen=True)
class Glyphs:
    """Segments with equal units on every axis, which keeps their width even."""

    segments: Array
    placement: Placement
    width: float


def has_directions(result: Result) -> bool:
    restoration = result.restoration
    has_angles = restoration.theta is not None or restoration.normals is not None
    return has_angles and restoration.anisotropy is not None


class GridView:
    """The plane of θ through `index`, a position in the result's array.

    Its arrays leave out the axes before that plane, so napari shows them on every slice.
    """

    def __init__(self, source: GridInput, result: Result, index: Array) -> None:
        self._source, self._restoration = source, result.restoration
        self._plane, ndim = source.roles.plane, source.placement.ndim
        first = self._plane[0]
        sizes = source.shape[:ndim]
        self._at = [
            slice(None) if axis in self._plane else int(np.clip(index[axis], 0, sizes[axis] - 1))
            for axis in range(ndim)
        ]
        self._origin = np.array([0 if isinstance(i, slice) else i for i in self._at])
        self._shape = tuple(sizes[a] if a in self._plane else 1 for a in range(first, ndim))
        self._axes = [axis - first for axis in self._plane]
        self.placement = source.placement.subgrid(self._origin).trailing(ndim - first)
        self.theta, self.anisotropy = self.map("theta"), self.map("anisotropy")

    def map(self, name: str) -> Array:
        at = tuple(i for axis, i in enumerate(self._at) if axis != self._source.roles.channel)
        values: Array = getattr(self._restoration, name)[at]
        return values.reshape(self._shape)

    def hues(self) -> Array:
        """Orientation as hue and anisotropy as saturation, shaded by the restored slice."""
        shade = self._restoration.restored[tuple(self._at)]
        shade = shade[..., :3].mean(axis=-1) if self._source.is_rgb else shade
        shade = pictures.stretched(shade, self._source.missing_value).reshape(self._shape)
        return orientation.hue_picture(self.theta, self.anisotropy, 0.35 + 0.65 * shade)

    def glyphs(self, spacing: float, length: float, threshold: float) -> Glyphs:
        pixel = np.ones(len(self._shape))
        pixel[self._axes] = np.divide(self._source.spacing[-2:], min(self._source.spacing[-2:]))
        spacing = max(spacing, (self.theta.size * pixel.prod() / _MOST_GLYPHS) ** 0.5)
        sites = orientation.lattice(self._shape, pixel, spacing)
        theta, anisotropy = orientation.pooled(self.theta, self.anisotropy, spacing / pixel)
        kept = anisotropy[sites] >= threshold
        directions = np.zeros((kept.sum(), len(pixel)))
        directions[:, self._axes] = orientation.along(theta[sites][kept])
        centres = np.column_stack(sites)[kept] * pixel
        segments = orientation.glyphs(centres, directions, length * spacing)
        return Glyphs(segments, self.placement.subgrid(0, 1 / pixel), spacing / 10)

    def inside(self, outlines: list[Outline]) -> Array:
        """Which places the shapes cover, on whatever slice they were drawn."""
        ndim = self._source.placement.ndim
        plane = [axis - ndim for axis in self._plane]
        flat = [
            Outline(each.kind, each.vertices[:, plane], each.width)
            for each in outlines
            if each.vertices.shape[1] >= -plane[0]
        ]
        sizes = tuple(self._shape[axis] for axis in self._axes)
        return rasterize(flat, sizes).reshape(self._shape)


class PointView:
    """All the points of a result."""

    def __init__(self, source: PointInput, result: Result) -> None:
        self.source, self._restoration = source, result.restoration
        self.placement = source.placement
        self.anisotropy = self.map("anisotropy")

    @cached_property
    def theta(self) -> Array:
        if self._restoration.theta is not None:
            return self._restoration.theta
        return np.asarray((orientation.angle_of(self.map("normals")[:, -2:]) + 90) % 180)

    def map(self, name: str) -> Array:
        return np.asarray(getattr(self._restoration, name))

    def hues(self) -> Array:
        return orientation.hue_picture(self.theta, self.anisotropy)

    def glyphs(self, spacing: float, length: float, threshold: float) -> Glyphs:
        coordinates, directions = self.source.coordinates, maps.point_directions(self._restoration)
        assert directions is not None
        gap = self.source.gap * max(spacing, (len(coordinates) / _MOST_GLYPHS) ** 0.5)
        sites = orientation.thinned(coordinates, gap)
        sites = sites[self.anisotropy[sites] >= threshold]
        segments = orientation.glyphs(coordinates[sites], directions[sites], length * gap)
        return Glyphs(segments, self.source.unscaled, gap / 10)

    def inside(self, outlines: list[Outline]) -> Array:
        covered = np.zeros(len(self.theta), bool)
        for outline in outlines:
            covered |= outline.covers(self.source.positions[:, -2:])
        return covered
