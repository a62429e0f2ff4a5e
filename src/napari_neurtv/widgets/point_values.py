"""The values that a Points layer offers for restoring."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Points

from napari_neurtv.tasks import Task
from napari_neurtv.widgets.inputs import COLOURS, PointInput
from napari_neurtv.widgets.placement import Placement

_STYLE = (
    "antialiasing", "blending", "border_width_is_relative", "canvas_size_limits", "opacity",
    "projection_mode", "shading",
)  # fmt: skip
_STYLE_PER_POINT = ("border_color", "border_width", "shown", "size")


def has_gene_matrix(layer: Points) -> bool:
    return "expression" in layer.metadata and "genes" in layer.metadata


def column_names(layer: Points, origin: str) -> list[str]:
    """The names of the numeric columns in one of the layer's three stores of values."""
    if origin == "colours":
        return list(COLOURS)
    if origin == "expression":
        return list(layer.metadata["genes"])
    return [str(name) for name, dtype in layer.features.dtypes.items() if dtype.kind in "fiu"]


def likely_origin(layer: Points) -> str:
    if has_gene_matrix(layer):
        return "expression"
    colours = layer.face_color
    is_coloured = layer.face_color_mode == "direct" and (colours != colours[:1]).any()
    return "colours" if is_coloured or not column_names(layer, "features") else "features"


def likely_columns(layer: Points, origin: str, task: Task) -> list[str]:
    """All genes; or the features with gaps, or else the first that is a measurement."""
    names = column_names(layer, origin)
    if origin != "features" or task == "restore_expression":
        return names
    table = layer.features.rename(columns=str)[names]
    with_gaps = [name for name, has_gaps in table.isna().any().items() if has_gaps]
    real = [name for name, dtype in table.dtypes.items() if dtype.kind == "f"]
    return with_gaps or (real or names)[:1]


def read_points(layer: Points, task: Task, origin: str, names: Sequence[str]) -> PointInput:
    """The columns `names` of a layer, which later edits to it do not change."""
    if layer.ndim not in (2, 3):
        raise ValueError(f"the points have {layer.ndim} coordinates: NeurTV needs 2 or 3")
    if not len(layer.data):
        raise ValueError(f"'{layer.name}' has no points: add some, or choose another layer")
    if not names:
        raise ValueError("no values are ticked: tick at least one numeric feature or gene")
    features = layer.features.rename(columns=str)
    values: Callable[[], Any]
    if origin == "colours":
        values = layer.face_color[:, :3].astype(np.float32).copy
    elif origin == "features":
        values = partial(_feature_values, features, list(names))
    else:
        values = _gene_values(layer, names)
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
        values=values,
        features=features,
        style=style,
    )


def _feature_values(features: Any, names: list[str]) -> Any:
    return features[names].to_numpy(dtype=float, na_value=np.nan)


def _gene_values(layer: Points, names: Sequence[str]) -> Callable[[], Any]:
    matrix, genes = layer.metadata["expression"], list(layer.metadata["genes"])
    if matrix.shape != (len(layer.data), len(genes)):
        raise ValueError(
            f"the gene matrix has shape {matrix.shape}, but the layer has {len(layer.data)} points "
            f"and {len(genes)} genes: open the file again if points were added or deleted"
        )
    if list(names) == genes:
        return lambda: matrix
    index_of = {gene: index for index, gene in enumerate(genes)}
    return lambda: matrix[:, [index_of[name] for name in names]]
