"""The layers into which one source's results stream."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from napari_neurtv.analysis import orientation, pictures
from napari_neurtv.arrays import Array, Region
from napari_neurtv.tasks import TASKS
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput, image_style, levels_of
from napari_neurtv.widgets.point_values import colour_limits
from napari_neurtv.widgets.results import RESULTS, LayerSet, Result, add_output, mark_name
from napari_neurtv.widgets.stage import Stage, copy_looks, looks_alike, set_visible

RESTORED = "restored"
OBSERVED = "observed"
WIPE = "wipe"
COMPOSITE = "false colour"
COMPOSITE_BEFORE = "false colour before"
COMPOSITE_WIPE = "false colour wipe"
RESIDUAL = "residual"
MAPS = ("α", "θ", "sparse noise")
_MOST_MARKED_COLUMNS = 32
_MOST_GLYPHS = 5000
_FRAMES_PER_HIDDEN_UPDATE = 4


class Outputs:
    """A result in the place of its `source`, and its hidden maps. `title` starts each name."""

    def __init__(self, viewer: ViewerModel, source: Layer, is_preview: bool) -> None:
        self._viewer, self._stage, self.source = viewer, Stage.of(viewer), source
        self.title = f"{source.name} preview" if is_preview else str(source.name)
        self._name = self.title if is_preview else f"{self.title} {RESTORED}"
        self.layers = LayerSet(viewer, RESTORED)
        self._num_frames = self._num_layers_before = 0
        self.column = 0
        self.read: Input | None = None  # what the result was made from

    @property
    def restored(self) -> Layer | None:
        return self.layers.get(RESTORED)

    @property
    def result(self) -> Result | None:
        """None also for a result that is on disk."""
        return None if self.restored is None else RESULTS.get(self.restored)

    def show(self, result: Result, column: int) -> None:
        """Update every layer. Points are coloured by their `column`-th value."""
        source, is_new = result.source, result.source is not self.read or column != self.column
        # A layer coloured by a feature ignores direct colours.
        if getattr(source, "origin", None) != getattr(self.read, "origin", None):
            self.layers.remove(RESTORED, OBSERVED)
        self.read, self.column, previous = source, column, self.restored
        self._num_frames += 1
        self._num_layers_before = len(self.layers)
        kind, data, options = _layer_for(result)
        layer = self.layers.show(RESTORED, kind, data, source.placement, name=self._name, **options)
        if layer is not None:
            _fill(layer, result, column)
            if is_new or layer is not previous:
                self.place(layer, source)
        if isinstance(source, GridInput):
            self._show_grid_maps(source, result)
        else:
            if is_new or result.is_settled:
                self._show_observed(source, result)
            self._show_point_maps(source, result)
        if layer is not previous:
            self.bring_forward()

    def show_stored(self, source: GridInput, levels: list[Any], metadata: dict[str, Any]) -> None:
        """Show a result that is on disk, in place of any that is in memory."""
        self.layers.remove()
        self.read, options = source, source.style | {"name": self._name, "metadata": metadata}
        if (
            layer := self.layers.show_levels(RESTORED, levels, source.placement, **options)
        ) is not None:
            self.place(layer, source)
            self.bring_forward()

    def place(self, layer: Layer, source: Input) -> None:
        self._stage.place(layer, self.source, source, part_of(source))

    def mark_if_unfinished(self) -> None:
        if (result := self.result) is not None:
            mark_name(self.restored, is_incomplete=not result.is_complete)

    def before(self) -> Layer:
        """A layer that shows the input just as the result is shown."""
        restored, source, observed = self.restored, self.read, self.layers.get(OBSERVED)
        if restored is None or not isinstance(source, GridInput):
            return self.source if observed is None else observed
        if looks_alike(self.source, restored):
            return self.source
        if observed is None:
            self.layers.revive(OBSERVED)
            options = image_style(restored) | self._hidden(OBSERVED)
            levels = levels_of(self.source)
            observed = self.layers.show_levels(OBSERVED, levels, source.layer_placement, **options)
            self._place_under_result(observed, source, None)
        copy_looks(restored, observed)
        return observed

    def bring_forward(self, *, before: bool = False) -> None:
        """Show the result, or else the input, and hide whatever would cover it."""
        if self.restored is None or self.layers.get(WIPE) is not None:
            return
        self._stage.show_only(self.source, self.before() if before else self.restored)
        for key, is_shown in ((COMPOSITE_BEFORE, before), (COMPOSITE, not before)):
            if (layer := self.layers.get(key)) is not None and not self._stage.is_apart:
                set_visible([layer], is_shown)

    def hide_aids(self, *, composite: bool = False) -> None:
        """Hide the maps and the residual, which lie over the result."""
        keys = (*MAPS, RESIDUAL, *(COMPOSITE, COMPOSITE_BEFORE) * composite)
        set_visible([layer for key in keys if (layer := self.layers.get(key)) is not None], False)

    def keep(self, result: Result) -> Layer:
        """Add the result as a hidden layer that later runs leave alone."""
        kind, data, options = _layer_for(result)
        used = result.restoration.settings
        options = options | result.source.placement.options() | {"visible": False}
        name = f"{self.title} λ={used.lam or 0:.3g} {used.regularizer}"
        layer = kind(data.copy(), name=name, **options)
        _fill(layer, replace(result, is_settled=True), self.column)
        add_output(self._viewer, layer)
        self.place(layer, result.source)
        return layer

    def _place_under_result(self, layer: Layer, source: Input, region: Region | None) -> None:
        self._stage.place(layer, self.source, source, region)
        self._stage.put_above(layer, self.source)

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
        """A layer of the shown input values, on the result's colour scale."""
        options = source.style | self._hidden(OBSERVED)
        layer = self.layers.show(OBSERVED, Points, source.positions, source.placement, **options)
        if layer is None:
            return
        self._place_under_result(layer, source, None)
        if source.origin == "colours":
            layer.face_color = pictures.as_rgba(source.observed)
        else:
            name, before = source.names[self.column], source.observed_column(self.column)
            limits = colour_limits(before, result.restoration.restored[:, self.column])
            maps.colour_points(layer, {name: before}, name, limits)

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
            directions = source.along_all_axes(directions[chosen])
            segments = orientation.glyphs(source.coordinates[chosen], directions, 0.8 * gap)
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


def part_of(source: Input) -> Region | None:
    """The region of an image that a preview covers."""
    return source.region if isinstance(source, GridInput) else None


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
            metadata["spatial_gains"] = result.restoration.spatial_gains
    RESULTS[layer] = result
    layer.metadata = metadata
    mark_name(layer, is_incomplete=result.is_settled and not result.is_complete)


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
    limits = colour_limits(source.observed_column(column), restored[:, column])
    maps.colour_points(layer, features, name, limits)
