"""The model behind the Direction field dock: it follows a result, or fits one of its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points, Shapes
from psygnal import Signal

from napari_neurtv.analysis import orientation, pictures
from napari_neurtv.analysis.outlines import Outline
from napari_neurtv.arrays import Array
from napari_neurtv.problems.tables import default_columns
from napari_neurtv.settings import Settings
from napari_neurtv.widgets import maps, point_values, regions
from napari_neurtv.widgets.background import Chore
from napari_neurtv.widgets.controls import NO_LAYER, Status
from napari_neurtv.widgets.directions.view import GridView, PointView, has_directions
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput, guessed_letters
from napari_neurtv.widgets.results import RESULTS, LayerSet, Result
from napari_neurtv.widgets.solving import Frame, Runner

HUES, ALPHA, A, GLYPHS = "orientation", "α", "a", "directions"
_NAMES = {ALPHA: "α map", A: "a map"}
_QUICK_FIT = Settings(regularizer="space-variant", directions=True, non_local=False)
_LARGEST_WHOLE_SLICE = 2048**2


@dataclass(frozen=True)
class Display:
    """What to draw. `spacing` is in pixels or neighbour distances, and `length` in spacings."""

    layers: frozenset[str] = frozenset({GLYPHS})
    spacing: float = 8
    length: float = 0.9
    threshold: float = 0.3
    region: Shapes | None = None


class Inspector:
    changed = Signal()

    def __init__(self, viewer: ViewerModel, status: Status, runner: Runner, chore: Chore) -> None:
        self._viewer, self._status, self._chore = viewer, status, chore
        self.runner = runner
        self.layers = LayerSet(viewer)
        self.layer: Layer | None = None
        self.result: Result | None = None
        self.rose: orientation.Rose | None = None
        self._display = Display()
        self._source: Input | None = None
        self.runner.frame_ready.connect(self._on_frame)
        viewer.dims.events.point.connect(self._on_slice)
        self._index: Array = np.zeros(0)

    def choose(self, layer: Layer | None) -> None:
        """Switch to another layer. What was drawn for the last one stays until it is replaced."""
        self.runner.discard()
        self._chore.cancel()
        if self.layer is not None:
            self.layer.events.metadata.disconnect(self._follow)
        self.layer, self.result, self.rose, self._source = layer, None, None, None
        if layer is None:
            self._status.say(NO_LAYER)
        else:
            self._status.say("Press Run for a quick fit to this layer.")
            layer.events.metadata.connect(self._follow)
            self._follow()
        self.changed.emit()

    def show(self, display: Display) -> None:
        for key in display.layers - self._display.layers:
            self.layers.revive(key)
        self._display = display
        for key in {HUES, ALPHA, A, GLYPHS} - display.layers:
            self.layers.remove(key)
        self.redraw()

    def fit(self) -> None:
        """Fit the chosen layer quickly: for an image, the slice on screen."""
        layer = self.layer
        if layer is None:
            raise ValueError(NO_LAYER)
        self._source = _points_of(layer) if isinstance(layer, Points) else self._slice_of(layer)
        self.layers.revive()
        self._status.say("Fitting…")
        self.runner.start(self._source.begin, _QUICK_FIT)

    def redraw(self) -> None:
        result, display = self.result, self._display
        if result is None or self.layer is None:
            return
        outlines = None
        if display.region is not None:
            outlines = regions.outlines_of(display.region, result.source.placement)
        self._index = self._position(result)
        self._chore.submit(partial(_render, result, self._index, display, outlines), self._present)

    def _slice_of(self, layer: Image) -> GridInput:
        letters = guessed_letters(layer, regions.displayed_axes(self._viewer, layer))
        source = GridInput.of(layer, "denoise", letters)
        is_huge = math.prod(source.shape[a] for a in source.roles.plane) > _LARGEST_WHOLE_SLICE
        part = regions.visible_region if is_huge else regions.current_slice
        return replace(source, region=part(self._viewer, layer, source))

    def _position(self, result: Result) -> Array:
        """The sliders as an index into the result, with 0 along the plane of θ."""
        source = result.source
        if not isinstance(source, GridInput) or source.placement.ndim > self._viewer.dims.ndim:
            return np.zeros(source.placement.ndim, int)
        index = regions.current_index(self._viewer, self.layer)
        if source is self._source:  # a fit of our own covers only a part of the layer
            index -= [part.start for part in source.window[: len(index)]]
        index[list(source.roles.plane)] = 0
        return index

    def _follow(self) -> None:
        result = RESULTS.get(self.layer)
        if result is not None and has_directions(result):
            self.result = result
            self._status.say("Following this result as it changes.")
            self.redraw()
        elif result is not None:
            self.result = None
            self._status.say("This regularizer finds no directions. Press Run for a quick fit.")

    def _on_frame(self, frame: Frame) -> None:
        if self._source is not None:
            result = Result(self._source, frame.restoration, frame.is_settled)
            if has_directions(result):
                self.result = result
                self.redraw()
            if frame.is_settled:
                self._status.say(f"Fitted on {frame.restoration.settings.device}.")

    def _on_slice(self) -> None:
        if self.result is None or self.layer not in self._viewer.layers:
            return
        index, source = self._position(self.result), self.result.source
        if not np.array_equal(index, self._index):
            self.redraw()
            if isinstance(source, GridInput) and source is self._source:
                is_elsewhere = any(index[axis] for axis in source.roles.stack)
                self._status.say("The fit is of another slice: press Run." * is_elsewhere)

    def _present(self, rendered: tuple[GridView | PointView, dict[str, Any], Any]) -> None:
        view, drawn, self.rose = rendered
        for key in [key for key in drawn if key in self._display.layers]:
            name = f"{getattr(self.layer, 'name', '')} {_NAMES.get(key, key)}"
            _show(self.layers, key, drawn[key], view)
            if (layer := self.layers.get(key)) is not None and not layer.name.startswith(name):
                layer.name = name
        self._raise_glyphs()
        self.changed.emit()

    def _raise_glyphs(self) -> None:
        """Keep the glyphs above this dock's pictures and above the layer they describe."""
        glyphs, layers = self.layers.get(GLYPHS), self._viewer.layers
        under = [self.layer, *(self.layers.get(key) for key in (HUES, ALPHA, A))]
        top = max((layers.index(layer) for layer in under if layer in layers), default=0)
        if glyphs is not None and layers.index(glyphs) < top:
            layers.move(layers.index(glyphs), top + 1)


def _points_of(layer: Points) -> Input:
    origin = point_values.likely_origin(layer)
    task = point_values.likely_task(origin)
    names = default_columns(point_values.layer_table(layer), origin, task)
    source = point_values.read_points(layer, task, origin, names)
    return replace(source, missing_value=layer.metadata.get("nodata"))


def _render(
    result: Result, index: Array, display: Display, outlines: list[Outline] | None
) -> tuple[GridView | PointView, dict[str, Any], orientation.Rose]:
    source = result.source
    view = (
        PointView(source, result)
        if isinstance(source, PointInput)
        else GridView(source, result, index)
    )
    makers: dict[str, Callable[[], Any]] = {
        HUES: view.hues,
        ALPHA: partial(view.map, "alpha"),
        A: partial(view.map, "a"),
        GLYPHS: partial(view.glyphs, display.spacing, display.length, display.threshold),
    }
    drawn = {key: make() for key, make in makers.items() if key in display.layers}
    inside = ... if outlines is None else view.inside(outlines)
    rose = orientation.rose(
        view.theta[inside], view.anisotropy[inside], threshold=display.threshold
    )
    return view, drawn, rose


def _show(layers: LayerSet, key: str, drawn: Any, view: GridView | PointView) -> None:
    if key == GLYPHS:
        maps.show_glyphs(layers, key, drawn.segments, drawn.placement, drawn.width)
    elif isinstance(view, GridView) and key == HUES:
        layers.show(key, Image, drawn, view.placement, rgb=True, contrast_limits=(0, 1))
    elif isinstance(view, GridView):
        maps.show_image_map(layers, key, drawn, view.placement)
    elif key == HUES:
        layer = layers.show(key, Points, view.source.positions, view.placement, **view.source.style)
        if layer is not None:
            layer.face_color = pictures.as_rgba(drawn)
    else:
        maps.show_point_map(layers, key, view.source, drawn)
