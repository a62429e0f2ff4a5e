"""The layers into which one source's results stream."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from napari_neurtv.analysis import orientation, pictures
from napari_neurtv.arrays import Array
from napari_neurtv.tasks import TASKS
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.inputs import GridInput, PointInput
from napari_neurtv.widgets.results import RESULTS, LayerSet, Result, add_output

RESTORED = "restored"
OBSERVED = "observed"
MAPS = (OBSERVED, "α", "θ", "sparse noise")
_MOST_MARKED_COLUMNS = 32
_MOST_GLYPHS = 5000
_FRAMES_PER_HIDDEN_UPDATE = 4


class Outputs:
    """A result, with its maps hidden above it. `title` starts the name of each."""

    def __init__(self, viewer: ViewerModel, title: str, suffix: str) -> None:
        self._viewer, self.title, self._suffix = viewer, title, suffix
        self.layers = LayerSet(viewer, RESTORED)
        self._num_frames = self._num_layers_before = 0
        self.column = 0
        self._origin: str | None = None

    @property
    def restored(self) -> Layer | None:
        return self.layers.get(RESTORED)

    def show(self, result: Result, column: int) -> None:
        """Update every layer. Points are coloured by their `column`-th value."""
        origin, self._origin = self._origin, getattr(result.source, "origin", None)
        if origin != self._origin:  # a layer coloured by a feature ignores direct colours
            self.layers.remove(RESTORED)
        self.column = column
        self._num_frames += 1
        self._num_layers_before = len(self.layers)
        kind, data, options = _layer_for(result)
        name = f"{self.title}{self._suffix}"
        placement = result.source.placement
        layer = self.layers.show(RESTORED, kind, data, placement, name=name, **options)
        if layer is not None:
            _fill(layer, result, column)
        if isinstance(result.source, GridInput):
            self._show_grid_maps(result.source, result)
        else:
            self._show_observed(result.source, result)
            self._show_point_maps(result.source, result)

    def bring_forward(self) -> None:
        """Make the result visible, before a solve changes it."""
        observed = self.layers.get(OBSERVED)
        if observed is not None and self.restored is not None and not self.restored.visible:
            observed.visible = False
        self.layers.bring_forward(RESTORED)

    def keep(self, result: Result, column: int) -> Layer:
        """Add the result as a layer that later runs leave alone, just under the live one."""
        kind, data, options = _layer_for(result)
        used = result.restoration.settings
        name = f"{self.title} λ={used.lam or 0:.3g} {used.regularizer}"
        layer = kind(data.copy(), name=name, **result.source.placement.options(), **options)
        _fill(layer, Result(result.source, result.restoration), column)
        add_output(self._viewer, layer)
        if self.restored is not None:
            layers = self._viewer.layers
            layers.move(layers.index(layer), layers.index(self.restored))
        return layer

    def _hidden(self, key: str) -> dict[str, Any]:
        return {"name": f"{self.title} {key}", "visible": False}

    def _show_grid_maps(self, source: GridInput, result: Result) -> None:
        restoration = result.restoration
        if restoration.alpha is None:
            self.layers.remove("α", "θ")
        for symbol, values in (("α", restoration.alpha), ("θ", restoration.theta)):
            if values is not None and self._is_due(symbol, result):
                arranged = maps.without_channels(source, values)
                maps.show_image_map(self.layers, symbol, *arranged, **self._hidden(symbol))
        if not TASKS[source.task].has_bands or restoration.sparse is None:
            self.layers.remove("sparse noise")
        elif self._is_due("sparse noise", result):
            low, high = source.style["contrast_limits"]
            style = signed_style(source, (high - low) / 2) | self._hidden("sparse noise")
            self.layers.show("sparse noise", Image, restoration.sparse, source.placement, **style)

    def _show_observed(self, source: PointInput, result: Result) -> None:
        """A layer of the shown column's input values, unless the source is coloured by them."""
        name = source.names[self.column]
        is_first = self.column == source.likely_column and name in source.table.columns
        is_in_source = is_first and "face_colormap" in source.style
        if source.origin == "colours":
            self.layers.remove(OBSERVED)
        elif result.is_settled and (not is_in_source or self.layers.get(OBSERVED) is not None):
            options = source.style | self._hidden(OBSERVED)
            layer = self.layers.show(
                OBSERVED, Points, source.positions, source.placement, **options
            )
            if layer is not None:
                limits = pictures.display_limits(result.restoration.restored[:, self.column])
                maps.colour_points(layer, {name: source.observed_column(self.column)}, name, limits)

    def _show_point_maps(self, source: PointInput, result: Result) -> None:
        alpha, directions = result.restoration.alpha, maps.point_directions(result.restoration)
        if alpha is None:
            self.layers.remove("α")
        elif self._is_due("α", result):
            maps.show_point_map(self.layers, "α", source, alpha, **self._hidden("α"))
        if directions is None:
            self.layers.remove("θ")
        elif self._is_due("θ", result):
            stride = 1 + len(directions) // _MOST_GLYPHS
            chosen, gap = slice(None, None, stride), source.gap * stride**0.5
            segments = orientation.glyphs(source.coordinates[chosen], directions[chosen], 0.8 * gap)
            maps.show_glyphs(
                self.layers, "θ", segments, source.unscaled, gap / 7, **self._hidden("θ")
            )

    def _is_due(self, key: str, result: Result) -> bool:
        """Layers are slow to add and update, so a frame adds one and skips most hidden ones."""
        layer = self.layers.get(key)
        if result.is_settled:
            return True
        if layer is None:
            return len(self.layers) == self._num_layers_before
        return bool(layer.visible or self._num_frames % _FRAMES_PER_HIDDEN_UPDATE == 0)


def as_layer_data(source: GridInput, restored: Array) -> Array:
    """An 8-bit colour picture stays one: as floats, napari could not save it as PNG or JPEG."""
    if source.is_rgb and source.data.dtype == np.uint8:
        return (restored + 0.5).clip(0, 255).astype(np.uint8)
    return restored


def signed_style(source: GridInput, reach: float) -> dict[str, Any]:
    """Display options for differences, with zero in the middle."""
    return {"rgb": source.is_rgb, "colormap": "gray", "contrast_limits": (-reach, reach)}


def _layer_for(result: Result) -> tuple[type[Layer], Array, dict[str, Any]]:
    if isinstance(result.source, GridInput):
        return Image, as_layer_data(result.source, result.restoration.restored), result.source.style
    return Points, result.source.positions, result.source.style


def _fill(layer: Layer, result: Result, column: int) -> None:
    source, metadata = result.source, result.metadata()
    if isinstance(source, PointInput):
        _fill_points(layer, source, result, column)
        if source.origin == "expression":
            metadata["restored_expression"] = result.restoration.restored
            metadata["restored_genes"] = list(source.names)
    RESULTS[layer] = result
    layer.metadata = metadata


def _fill_points(layer: Points, source: PointInput, result: Result, column: int) -> None:
    restored, filled = result.restoration.restored, result.restoration.filled
    filled = np.broadcast_to(False, restored.shape) if filled is None else filled
    if source.origin == "colours":
        layer.face_color = pictures.as_rgba(restored)
        if result.is_settled:
            layer.features = source.table.columns.assign(filled=filled.any(axis=1))
        return
    name = source.names[column]
    is_few = len(source.names) <= _MOST_MARKED_COLUMNS
    marked = range(len(source.names)) if is_few and result.is_settled else [column]
    features = {name: restored[:, column]}
    # napari goes through every column at each change, so the full table is set only at the end.
    if result.is_settled:
        features = dict(source.table.columns.items()) | features
        if is_few or source.origin == "features":
            features |= dict(zip(source.names, restored.T, strict=True))
    features |= {f"{source.names[index]} filled": filled[:, index] for index in marked}
    maps.colour_points(layer, features, name, pictures.display_limits(restored[:, column]))
