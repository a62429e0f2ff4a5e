"""The values that a Points layer offers for restoring."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from napari.layers import Points

from napari_neurtv.analysis.pictures import display_limits
from napari_neurtv.arrays import Array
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
    colours, source = layer.face_color.astype(np.float32), layer.metadata.get("source")
    return PointTable(
        coordinates=layer.data * layer.scale,
        coordinate_names=tuple(map(_axis_name, range(layer.ndim), layer.axis_labels)),
        units=tuple(map(unit_symbol, layer.units)),
        columns=layer.features.rename(columns=str),
        colours=np.where(colours[:, 3:] > 0, colours[:, :3], np.nan),
        expression=layer.metadata.get("expression"),
        genes=tuple(layer.metadata.get("genes", ())),
        source=source if isinstance(source, dict) else {},
    )


def _axis_name(axis: int, label: str) -> str:
    """napari numbers the axes that nobody has named."""
    return f"axis-{axis}" if re.fullmatch(r"(axis ?)?-?\d*", label) else label


def colour_limits(before: Array, after: Array) -> tuple[float, float]:
    """One scale for the measured and the restored values, on which a flat result looks flat."""
    varying = [each for each in (before, after) if np.fmax.reduce(each) > np.fmin.reduce(each)]
    limits = [display_limits(each) for each in varying or [after]]
    return min(low for low, _ in limits), max(high for _, high in limits)


def section_call(source: PointInput) -> tuple[list[str], list[str]]:
    """Lines of Python that give the sections of `layer`, and the argument that passes them."""
    axes = source.table.coordinate_names[: source.time_axes]
    parts = [f"layer.data[:, {axis}] * layer.scale[{axis}]" for axis in range(len(axes))]
    features = "layer.features.rename(columns=str)"
    parts += [f"{features}[{name!r}]" for name in source.sections if name not in axes]
    if not parts:
        return [], []
    joined = f"[' / '.join(map(str, labels)) for labels in zip({', '.join(parts)})]"
    return [f"sections = {joined if len(parts) > 1 else parts[0]}"], ["sections=sections"]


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
    if layer.ndim < 2:
        raise ValueError(f"the points have {layer.ndim} coordinates: NeurTV needs at least 2")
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
