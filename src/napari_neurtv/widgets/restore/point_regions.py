"""The part of a Points layer on which to try settings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from napari.components import ViewerModel
from napari.layers import Points, Shapes

from napari_neurtv.arrays import Array
from napari_neurtv.widgets import regions
from napari_neurtv.widgets.inputs import PointInput
from napari_neurtv.widgets.restore.preview import DRAWN, VISIBLE, PreviewArea
from napari_neurtv.widgets.results import is_offered

_FEWEST_POINTS = 4
_MOST_IN_VIEW = 10_000  # of a fuller view, only the middle is previewed


def crop(
    viewer: ViewerModel, area: PreviewArea, layer: Points, source: PointInput
) -> PointInput | None:
    """The chosen points of `source`; or None, after offering the tool to draw around them."""
    positions, axes = source.positions, regions.displayed_axes(viewer, layer)
    inside, name = _at_current_time(viewer, layer, source), "the view"
    if area.choice.value == DRAWN:
        shapes = viewer.layers.selection.active
        if not is_offered(shapes, Shapes) or not shapes.nshapes:
            shapes = area.sketch.layer
        if shapes is None or not shapes.nshapes:
            area.sketch.begin(layer)
            return None
        corners = regions.outlines_of(shapes, source.placement)[-1].vertices
        corners = np.pad(corners, ((0, 0), (layer.ndim - corners.shape[1], 0)))
        inside, name = inside & _in_box(positions, corners, axes), "the rectangle"
    elif area.choice.value == VISIBLE and viewer.dims.ndisplay == 2:
        inside &= _in_box(positions, _view_corners(viewer, layer), axes)
    rows = np.flatnonzero(inside)
    if len(rows) < _FEWEST_POINTS:
        raise ValueError(f"{name} holds {len(rows)} points of '{source.name}': move it onto more")
    if area.choice.value == VISIBLE and len(rows) > _MOST_IN_VIEW:
        shown = source.coordinates[rows][:, axes]
        distances = abs(shown - np.median(shown, 0)).max(1)
        rows = np.sort(rows[np.argsort(distances, kind="stable")[:_MOST_IN_VIEW]])
    return subset(source, rows)


def subset(source: PointInput, rows: Array) -> PointInput:
    table, count = source.table, len(source.positions)
    table = replace(
        table,
        coordinates=table.coordinates[rows],
        columns=table.columns.iloc[rows].reset_index(drop=True),
        colours=None if table.colours is None else table.colours[rows],
        expression=table.expression[rows] if source.origin == "expression" else None,
    )
    # What the metadata holds for every point would no longer line up.
    metadata = {
        key: value
        for key, value in source.metadata.items()
        if key not in ("expression", "restored_expression", "restored_genes", "spatial_gains")
    }
    if table.expression is not None:
        metadata["expression"] = table.expression
    style = {
        key: value[rows] if isinstance(value, np.ndarray) and value.shape[:1] == (count,) else value
        for key, value in source.style.items()
    }
    return replace(
        source,
        table=table,
        metadata=metadata,
        style=style,
        positions=source.positions[rows],
        unknown_rows=np.flatnonzero(np.isin(rows, source.unknown_rows)).tolist(),
        region=rows,
    )


def _at_current_time(viewer: ViewerModel, layer: Points, source: PointInput) -> Array:
    """The points of the time point that is nearest to the sliders."""
    times = source.positions[:, : source.time_axes]
    now = np.asarray(layer.world_to_data(viewer.dims.point))[: source.time_axes]
    return np.asarray((times == times[abs(times - now).sum(1).argmin()]).all(1))


def _view_corners(viewer: ViewerModel, layer: Points) -> Array:
    """The canvas's corners in the layer's data coordinates."""
    camera = viewer.scene.camera
    half = np.asarray(viewer.canvas.size) / camera.zoom / 2
    world = np.tile(np.asarray(viewer.dims.point, float), (4, 1))
    signs = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    world[:, list(viewer.dims.displayed)] = camera.center[-2:] + signs * half
    return np.array([layer.world_to_data(corner) for corner in world])


def _in_box(positions: Array, corners: Array, axes: list[int]) -> Array:
    low, high = corners.min(0), corners.max(0)
    axes = [axis for axis in axes if high[axis] > low[axis]]
    return np.asarray(((positions >= low) & (positions <= high))[:, axes].all(1))
