"""The directions of one slice or of some points, and their pictures. Use these on a worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from napari_neurtv.analysis import orientation, pictures
from napari_neurtv.analysis.directions.field import DirectionField, direction_field
from napari_neurtv.analysis.directions.stack import Index, Stack
from napari_neurtv.analysis.directions.summary import summarise
from napari_neurtv.analysis.directions.survey import Row, position, rows_of
from napari_neurtv.arrays import Array
from napari_neurtv.result import Restoration
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.directions.selection import Selection
from napari_neurtv.widgets.inputs import PointInput
from napari_neurtv.widgets.placement import Placement

_MOST_GLYPHS = 20_000
_POINTS_PER_ESTIMATE = 8.0  # about how many neighbours share one direction
_DARKEST_SHADE = 0.15


@dataclass(frozen=True)
class Glyphs:
    """Segments with equal units on every spatial axis, which keeps their width even."""

    segments: Array
    placement: Placement
    width: float


class GridView:
    """One slice and its fit. Its pictures keep the layer's axes, so they show on that slice only.

    `placement` is that of `stack`, and `weights` has the fit's own maps for the slice.
    """

    def __init__(
        self,
        stack: Stack,
        index: Index,
        placement: Placement,
        observed: Array,
        fitted: Array,
        weights: dict[str, Array],
    ) -> None:
        self._stack, self._index, self._whole_placement = stack, index, placement
        self._observed, self._fitted = observed, fitted
        self._weights, self._fields = weights, dict[float, DirectionField]()
        self.placement = placement.subgrid([part.start for part in stack.box(index)])

    def field(self, scale: float) -> DirectionField:
        if scale not in self._fields:
            made = direction_field(self._fitted, self._observed, self._stack.spacing, scale)
            self._fields = {scale: made}
        return self._fields[scale]

    def regions(self, selection: Selection) -> dict[int, Array]:
        return selection.on_grid(self._whole_placement)(self._stack, self._index)

    def rows(
        self, field: DirectionField, counted: Array, regions: dict[int, Array] | None
    ) -> list[Row]:
        return rows_of(field, counted, regions, position(self._stack, self._index))

    def weight(self, name: str) -> Array | None:
        return self._weights.get(name)

    def arranged(self, values: Array) -> Array:
        return self._stack.expanded(values)

    def hues(self, field: DirectionField, counted: Array) -> Array:
        """Angle as hue and coherency as saturation, shaded by the fit. What is left out is grey."""
        shade = _DARKEST_SHADE + (1 - _DARKEST_SHADE) * pictures.stretched(self._fitted)
        saturation = np.where(counted, field.coherency, 0)
        return orientation.hue_picture(np.nan_to_num(field.angle), saturation, shade)

    def glyphs(
        self,
        field: DirectionField,
        counted: Array,
        spacing: float,
        length: float,
        depth: int | None,
    ) -> Glyphs:
        """With a `depth`, only that plane of a volume, and the directions as seen along Z."""
        stack = self._stack
        pixel = np.divide(stack.spacing, min(stack.spacing[-2:]))
        shown = slice(0 if depth is None else 1, None)
        shape, sides = counted.shape[shown], pixel[shown]
        spacing = max(spacing, (float(np.prod(sides * shape)) / _MOST_GLYPHS) ** (1 / len(shape)))
        sites = np.column_stack(orientation.lattice(shape, sides, spacing))
        if depth is not None:
            sites = np.insert(sites, 0, depth, axis=1)[: len(sites) * (0 <= depth < len(counted))]
        sites = sites[counted[tuple(sites.T)]]
        directions = field.vectors(np.ravel_multi_index(tuple(sites.T), counted.shape))
        directions[:, : shown.start] = 0
        columns = [stack.axes.index(axis) for axis in stack.spatial]
        segments, step = np.zeros((len(sites), 2, len(stack.axes))), np.ones(len(stack.axes))
        segments[..., columns] = orientation.glyphs(sites * pixel, directions, length * spacing)
        step[columns] = 1 / pixel
        if depth is not None:  # napari picks a plane's vectors by their index
            segments[:, 0, columns[0]], step[columns[0]] = depth, 1
        return Glyphs(segments, self.placement.subgrid(0, step), spacing / 10)


class PointView:
    """All the points of a result, with the directions that their fit found."""

    def __init__(self, source: PointInput, restoration: Restoration) -> None:
        self.source, self._restoration = source, restoration
        self.placement = source.placement
        self.is_cloud = source.placement.ndim - source.time_axes == 3

    @cached_property
    def _field(self) -> DirectionField:
        angle, anisotropy = self._restoration.theta, self._restoration.anisotropy
        if angle is None:
            normals = np.asarray(self._restoration.normals)
            angle = orientation.wrapped(orientation.angle_of(normals[:, -2:]) + 90)
        return DirectionField(angle, np.asarray(anisotropy), None, window_size=_POINTS_PER_ESTIMATE)

    def field(self, scale: float) -> DirectionField:
        return self._field

    def regions(self, selection: Selection) -> dict[int, Array]:
        return selection.at_points(self.source.positions, self.placement)

    def rows(
        self, field: DirectionField, counted: Array, regions: dict[int, Array] | None
    ) -> list[Row]:
        """Each section has rows of its own."""
        if self.source.section_labels is None:
            return rows_of(field, counted, regions, {})
        (numbers, names), rows = self._sections, []
        for number, name in enumerate(names):
            where, is_in = {"section": str(name)}, numbers == number
            if regions is None:
                rows.append(
                    where | summarise(field, counted, np.flatnonzero(is_in)).row(is_volume=False)
                )
            else:
                parts = {region: places[is_in[places]] for region, places in regions.items()}
                rows += rows_of(field, counted, parts, where)
        return rows

    @cached_property
    def _sections(self) -> tuple[Array, Array]:
        """Each point's section as a number, and their names."""
        labels = self.source.section_labels
        numbers, names = pd.factorize(
            np.zeros(len(self.source.positions)) if labels is None else labels,
            use_na_sentinel=False,
        )
        return numbers, names

    def weight(self, name: str) -> Array | None:
        values: Array | None = getattr(self._restoration, name)
        return values

    def arranged(self, values: Array) -> Array:
        return values

    def hues(self, field: DirectionField, counted: Array) -> Array:
        return orientation.hue_picture(field.angle, np.where(counted, field.coherency, 0))

    def glyphs(
        self,
        field: DirectionField,
        counted: Array,
        spacing: float,
        length: float,
        depth: int | None,
    ) -> Glyphs:
        coordinates, directions = self.source.coordinates, maps.point_directions(self._restoration)
        assert directions is not None
        gap = self.source.gap * max(spacing, (len(coordinates) / _MOST_GLYPHS) ** 0.5)
        directions = self.source.along_all_axes(directions)
        sites = orientation.thinned(
            np.column_stack([2 * gap * self._sections[0], coordinates]), gap
        )
        sites = sites[counted[sites]]
        segments = orientation.glyphs(coordinates[sites], directions[sites], length * gap)
        return Glyphs(segments, self.source.unscaled, gap / 10)


View = GridView | PointView
