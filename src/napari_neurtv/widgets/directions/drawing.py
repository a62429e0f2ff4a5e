"""From a view to numbers and pictures, on a worker, and from those to layers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from napari_neurtv.analysis import pictures
from napari_neurtv.analysis.directions.field import Criteria, DirectionField
from napari_neurtv.analysis.directions.summary import Summary, rose_of, summarise
from napari_neurtv.analysis.directions.survey import Row
from napari_neurtv.analysis.orientation import Rose
from napari_neurtv.arrays import Array
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.directions.selection import Selection
from napari_neurtv.widgets.directions.view import PointView, View
from napari_neurtv.widgets.results import LayerSet

GLYPHS, HUES, ALPHA, A = "directions", "orientation", "α", "a"
ANGLE, ELEVATION, COHERENCY, ENERGY = "angle", "elevation", "coherency", "energy"
_WEIGHTS = {ALPHA: "alpha", A: "a"}
_NUMERIC = (ALPHA, A, ENERGY, COHERENCY, ELEVATION, ANGLE)
_OVERLAID = {"blending": "translucent_no_depth"}  # or volumes in one place cut through each other
_KEYS = (*_NUMERIC, HUES, GLYPHS)


@dataclass(frozen=True)
class Display:
    """What to draw. `spacing` is in pixels or neighbour distances, and `length` in spacings."""

    layers: frozenset[str] = frozenset({GLYPHS})
    spacing: float = 8
    length: float = 0.9
    criteria: Criteria = field(default_factory=Criteria)

    def shows(self, key: str) -> bool:
        return (ANGLE if key == ELEVATION else key) in self.layers


@dataclass(frozen=True, eq=False)
class Tally:
    """A view's numbers: `rows` for each region, and the summary and rose of them all together."""

    view: View
    criteria: Criteria
    selection: Selection | None
    field: DirectionField
    counted: Array
    rows: list[Row]
    summary: Summary
    rose: Rose

    @classmethod
    def of(cls, view: View, criteria: Criteria, selection: Selection | None) -> Tally:
        measured = view.field(criteria.scale)
        counted = measured.counted(criteria)
        regions = view.regions(selection) if selection else None
        inside = np.full(counted.size, regions is None)
        for places in (regions or {}).values():
            inside[places] = True
        union = np.flatnonzero(inside)
        summary = summarise(measured, counted, union)
        rows = view.rows(measured, counted, regions)
        rose = rose_of(measured, counted, union, summary)
        return cls(view, criteria, selection, measured, counted, rows, summary, rose)


def draw(tally: Tally, display: Display, depth: int | None) -> dict[str, Any]:
    """The data of each layer that is wanted and has something to show."""
    view, drawn = tally.view, dict[str, Any]()
    for key in filter(display.shows, _NUMERIC):
        values = view.weight(_WEIGHTS[key]) if key in _WEIGHTS else getattr(tally.field, key)
        if values is not None:
            drawn[key] = view.arranged(values)
    if display.shows(HUES):
        drawn[HUES] = view.arranged(view.hues(tally.field, tally.counted))
    if display.shows(GLYPHS):
        glyphs = view.glyphs(tally.field, tally.counted, display.spacing, display.length, depth)
        if len(glyphs.segments):  # napari cannot draw an empty Vectors layer in 3-D
            drawn[GLYPHS] = glyphs
    return drawn


class DirectionLayers(LayerSet):
    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(viewer)
        self._list = viewer.layers

    def keep_only(self, display: Display) -> None:
        for key in _KEYS:
            if not display.shows(key):
                self.remove(key)

    def present(self, drawn: dict[str, Any], view: View, display: Display, source: Layer) -> None:
        for key in _KEYS:
            if key not in drawn or not display.shows(key):
                self.remove(key)
                continue
            self._put(key, drawn[key], view)
            name = f"{source.name} {key}{' map' * (key in _WEIGHTS)}"
            if (layer := self.get(key)) is not None and not layer.name.startswith(name):
                layer.name = name
        self._raise_above(source)

    def _put(self, key: str, drawn: Any, view: View) -> None:
        if key == GLYPHS:
            maps.show_glyphs(self, key, drawn.segments, drawn.placement, drawn.width, **_OVERLAID)
        elif key in _NUMERIC and isinstance(view, PointView):
            maps.show_point_map(self, key, view.source, drawn)
        elif key in _NUMERIC:
            maps.show_image_map(self, key, drawn, view.placement, **_OVERLAID)
        elif isinstance(view, PointView):
            layer = self.show(
                key, Points, view.source.positions, view.placement, **view.source.style
            )
            if layer is not None:
                layer.face_color = pictures.as_rgba(drawn)
        else:
            self.show(
                key, Image, drawn, view.placement, rgb=True, contrast_limits=(0, 1), **_OVERLAID
            )

    def _raise_above(self, source: Layer) -> None:
        """Keep the pictures above the layer they describe, and the glyphs above them all."""
        layers = self._list
        under = [source] if source in layers else []
        for key in _KEYS:
            if (layer := self.get(key)) is not None:
                top = max(map(layers.index, under if key == GLYPHS else under[:1]), default=0)
                if layers.index(layer) < top:
                    layers.move(layers.index(layer), top + 1)
                under.append(layer)
