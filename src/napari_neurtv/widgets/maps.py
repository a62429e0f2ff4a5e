"""The per-place maps of a result, as layers."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer, Points, Vectors

from napari_neurtv.analysis import orientation, pictures
from napari_neurtv.arrays import Array
from napari_neurtv.result import Restoration
from napari_neurtv.widgets.inputs import GridInput, PointInput
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.results import LayerSet

# Each map's colormap, and its contrast limits unless they follow the values.
_LOOKS: dict[str, tuple[str, tuple[float, float] | None]] = {
    "α": ("magma", None),
    "θ": ("twilight", (0, 180)),
    "a": ("viridis", (0, 1)),
    "energy": ("magma", None),
    "coherency": ("gray", (0, 1)),
    "elevation": ("turbo", (-90, 90)),
    "angle": ("hsv", (0, 180)),
}
_FLAT_ALPHA = (0.9, 1.1)
_COLOURED_BY: WeakKeyDictionary[Layer, str] = WeakKeyDictionary()


def without_channels(source: GridInput, values: Array) -> tuple[Array, Placement]:
    """Data that lacks the channel axis, arranged to show at every channel."""
    axis = source.roles.channel
    if axis is None or source.is_rgb:
        return values, source.placement
    if axis == 0:
        return values, source.placement.trailing(source.placement.ndim - 1)
    shape = (*values.shape[:axis], source.shape[axis], *values.shape[axis:])
    return np.broadcast_to(np.expand_dims(values, axis), shape), source.placement


def show_image_map(
    layers: LayerSet, symbol: str, values: Array, placement: Placement, **options: Any
) -> None:
    limits = _limits(symbol, values)
    style = {"colormap": _LOOKS[symbol][0], "contrast_limits": limits, "rgb": False}
    layer = layers.show(symbol, Image, values, placement, **style, **options)
    if layer is not None and _LOOKS[symbol][1] is None:
        layer.contrast_limits = limits


def _limits(symbol: str, values: Array) -> tuple[float, float]:
    low, high = _LOOKS[symbol][1] or pictures.display_limits(values)
    if symbol == "α":  # or a map that is all but flat would show convincing clusters
        return min(low, _FLAT_ALPHA[0]), max(high, _FLAT_ALPHA[1])
    return low, high


def show_point_map(
    layers: LayerSet, symbol: str, source: PointInput, values: Array, **options: Any
) -> None:
    style = source.style | {"face_colormap": _LOOKS[symbol][0]}
    layer = layers.show(symbol, Points, source.positions, source.placement, **style, **options)
    if layer is not None:
        colour_points(layer, {symbol: values}, symbol, _limits(symbol, values))


def colour_points(
    layer: Layer, features: dict[str, Any], name: str, limits: tuple[float, float]
) -> None:
    """Replace a Points layer's features, and colour it by the one called `name`."""
    if layer.face_contrast_limits != limits:  # first, or napari computes NaN limits
        layer.face_contrast_limits = limits
    if _COLOURED_BY.get(layer) == name and layer.face_color_mode != "direct":
        layer.features = features
    else:
        # napari warns if the feature in use disappears, so the old ones stay for the switch.
        is_dropping = bool(set(layer.features) - set(features))
        layer.features = dict(layer.features.items()) | features if is_dropping else features
        layer.face_color = _COLOURED_BY[layer] = name
        if is_dropping:
            layer.features = features


def point_directions(restoration: Restoration) -> Array | None:
    """Unit vectors along the structure in 2-D, and across it in 3-D, where it is a sheet."""
    normals = restoration.normals
    if normals is not None and normals.shape[1] == 3:
        return normals
    return None if restoration.theta is None else orientation.along(restoration.theta)


def show_glyphs(
    layers: LayerSet, key: str, segments: Array, placement: Placement, width: float, **options: Any
) -> None:
    style = {"vector_style": "line", "edge_color": "yellow", "edge_width": width, "opacity": 1}
    layer = layers.show(key, Vectors, segments, placement, **style, **options)
    if layer is not None and layer.edge_width != width:
        layer.edge_width = width
