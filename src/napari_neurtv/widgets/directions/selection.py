"""The regions that a Shapes or Labels layer marks, copied out so that a worker can read them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer, Shapes

from napari_neurtv.analysis.directions import regions
from napari_neurtv.analysis.outlines import Outline
from napari_neurtv.arrays import Array
from napari_neurtv.widgets.inputs import full_resolution
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.regions import current_index, outlines_of


@dataclass(frozen=True, eq=False)
class DrawnShapes:
    """Outlines in the coordinates of the data that is measured."""

    outlines: list[Outline]

    def on_grid(self, placement: Placement) -> regions.Regions:
        return regions.shapes(self.outlines)

    def at_points(self, positions: Array, placement: Placement) -> dict[int, Array]:
        return {
            number: np.flatnonzero(outline.covers(positions[:, -2:]))
            for number, outline in enumerate(self.outlines, 1)
        }


@dataclass(frozen=True, eq=False)
class PaintedLabels:
    labels: Any
    placement: Placement

    def on_grid(self, placement: Placement) -> regions.Regions:
        return regions.placed_labels(self.labels, placement.matrix_to(self.placement))

    def at_points(self, positions: Array, placement: Placement) -> dict[int, Array]:
        return regions.labels_at(self.labels, placement.transfer(positions, self.placement))


Selection = DrawnShapes | PaintedLabels


def selection_of(viewer: ViewerModel, layer: Layer, measured: Placement) -> Selection:
    """Labels with more axes than the data that is measured count as they are on screen."""
    if isinstance(layer, Shapes):
        return DrawnShapes(outlines_of(layer, measured))
    labels, placement = full_resolution(layer), Placement.of(layer)
    if (extra := layer.ndim - measured.ndim) > 0:
        index = current_index(viewer, layer)[:extra].clip(0, np.array(labels.shape[:extra]) - 1)
        labels, placement = labels[tuple(map(int, index))], placement.trailing(measured.ndim)
    return PaintedLabels(labels, placement)
