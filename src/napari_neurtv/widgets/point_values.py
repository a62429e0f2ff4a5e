"""The values that a Points layer offers for restoring."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from napari.layers import Points

from napari_neurtv.io import PointTable
from napari_neurtv.io.point_columns import numeric_columns
from napari_neurtv.io.units import unit_symbol
from napari_neurtv.tasks import Task
from napari_neurtv.widgets.inputs import PointInput
from napari_neurtv.widgets.placement import Placement

_STYLE = (
    "antialiasing", "blending", "border_width_is_relative", "canvas_size_limits", "opacity",
    "projection_mode", "shading",
)  # fmt: skip
_STYLE_PER_POINT = ("border_color", "border_width", "shown", "size")


def layer_table(layer: Points) -> PointTable:
    """A copy of the layer's points and values. A transparent point's colour is unknown."""
    colours = layer.face_color.astype(np.float32)
    return PointTable(
        coordinates=layer.data * layer.scale,
        units=tuple(map(unit_symbol, layer.units)),
        columns=layer.features.rename(columns=str),
        colours=np.where(colours[:, 3:] > 0, colours[:, :3], np.nan),
        expression=layer.metadata.get("expression"),
        genes=tuple(layer.metadata.get("genes", ())),
    )


def likely_origin(layer: Points) -> str:
    table, colours = layer_table(layer), layer.face_color
    if table.expression is not None and table.genes:
        return "expression"
    is_coloured = layer.face_color_mode == "direct" and (colours != colours[:1]).any()
    return "colours" if is_coloured or not numeric_columns(table) else "features"


def likely_task(origin: str) -> Task:
    return "restore_expression" if origin == "expression" else "restore_points"


def read_points(layer: Points, task: Task, origin: str, names: Sequence[str]) -> PointInput:
    """The columns `names` of a layer, which later edits to it do not change."""
    if layer.ndim not in (2, 3):
        raise ValueError(f"the points have {layer.ndim} coordinates: NeurTV needs 2 or 3")
    if not len(layer.data):
        raise ValueError(f"'{layer.name}' has no points: add some, or choose another layer")
    if not names:
        raise ValueError("no values are ticked: tick at least one numeric feature or gene")
    table = layer_table(layer)
    if origin == "expression" and table.expression.shape != (len(layer.data), len(table.genes)):
        raise ValueError(
            f"the gene matrix has shape {table.expression.shape}, but the layer has "
            f"{len(layer.data)} points and {len(table.genes)} genes: open the file again if points "
            "were added or deleted"
        )
    style = {name: getattr(layer, name) for name in _STYLE}
    style |= {name: np.array(getattr(layer, name)) for name in _STYLE_PER_POINT}
    style |= {"symbol": layer.current_symbol}
    if layer.face_color_mode == "colormap":
        style |= {"face_colormap": layer.face_colormap}
    return PointInput(
        task=task,
        name=layer.name,
        metadata=dict(layer.metadata),
        placement=Placement.of(layer),
        positions=np.array(layer.data),
        origin=origin,
        names=list(names),
        table=table,
        style=style,
    )
