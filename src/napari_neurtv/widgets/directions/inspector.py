"""The Direction field dock's state: which slice of which layer is measured, and its numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer, Points
from psygnal import Signal

from napari_neurtv.analysis.directions.stack import Index
from napari_neurtv.analysis.orientation import Rose
from napari_neurtv.settings import Settings
from napari_neurtv.widgets.background import Chore
from napari_neurtv.widgets.controls import NO_LAYER, Status
from napari_neurtv.widgets.device_choice import chosen_device
from napari_neurtv.widgets.directions.drawing import DirectionLayers, Display, Tally, draw
from napari_neurtv.widgets.directions.selection import Selection, selection_of
from napari_neurtv.widgets.directions.subjects import (
    ImageSubject,
    PointFit,
    SliceFit,
    Surveying,
    doubts_about,
)
from napari_neurtv.widgets.directions.view import PointView, View
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.results import RESULTS, Result
from napari_neurtv.widgets.solving import Frame, Runner

_CROPPED = "The image is large, so only the part that was in view is measured."
_HOW_TO_REFIT = "To change the fit, restore the layer in the Restore dock and measure the result."
_READY = "Press Run to measure this layer."
_EDITS = ("data", "scale", "translate", "rotate", "shear", "affine", "units")


def report(status: Status, done: str, doubts: Sequence[str], *, is_cropped: bool = False) -> None:
    doubts = [*[_CROPPED] * is_cropped, *doubts]
    (status.warn if doubts else status.say)(" ".join([done, *doubts]))


class Inspector:
    """Once it has begun, it follows the sliders. `tally` is never of a slice that was left."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel, status: Status, runner: Runner, chore: Chore) -> None:
        self._viewer, self._status, self._runner, self._chore = viewer, status, runner, chore
        self.layers = DirectionLayers(viewer)
        self.layer: Layer | None = None
        self.result: Result | None = None  # the Restore dock's, if the layer is one
        self.tally: Tally | None = None
        self._is_volume = False
        self._display = Display()
        self._region: Layer | None = None
        self._selection: Selection | None = None
        self._subject: ImageSubject | None = None
        self._fit: SliceFit | PointFit | None = None
        self._view: Callable[[], View] | None = None
        self._index: Index = ()
        self._depth: int | None = None
        runner.frame_ready.connect(self._on_frame)
        events = viewer.dims.events
        for event in (events.point, events.ndisplay, events.order):
            event.connect(self._on_slice)

    @property
    def rose(self) -> Rose | None:
        return self.tally.rose if self.tally else None

    def choose(self, layer: Layer | None, *, volume: bool = False) -> None:
        """Switch to another layer. What was drawn for the last one stays until it is replaced."""
        if self.layer is not None:
            self.layer.events.metadata.disconnect(self._follow)
            for name in _EDITS:
                getattr(self.layer.events, name).disconnect(self._on_edited)
        self.layer, self._is_volume = layer, volume
        self.result = self._subject = None
        self._forget()
        self._status.say(NO_LAYER if layer is None else _READY)
        if layer is not None:
            layer.events.metadata.connect(self._follow)
            for name in _EDITS:
                getattr(layer.events, name).connect(self._on_edited)
            self._follow()

    def show(self, display: Display) -> None:
        for key in display.layers - self._display.layers:
            self.layers.revive(key)
        self._display = display
        self.layers.keep_only(display)
        self._redraw()

    def select(self, region: Layer | None) -> None:
        """Count the regions of this Shapes or Labels layer, as they are now."""
        self._region, self._selection = region, None
        self._redraw()

    def run(self) -> None:
        """Measure the chosen layer: for an image, the slice on screen."""
        if self.layer is None:
            raise ValueError(NO_LAYER)
        self.layers.revive()
        self._forget()
        if isinstance(self.layer, Points):
            self._start(PointFit(self.layer, chosen_device(self._viewer)))
        elif self.result is not None:
            self._follow()
        else:
            self._subject = self._image()
            self._measure_slice(self._subject)

    def stop(self) -> None:
        """Drop an unfinished fit, whose numbers would be wrong, and wait for Run."""
        if self._fit is not None:
            self._subject = None
            self._forget()

    def survey(self) -> Callable[[Settings], Surveying]:
        """What sets up, on a worker, the measuring of every slice as the one on screen is."""
        if self.layer is None or isinstance(self.layer, Points):
            raise ValueError("choose an image: points have no slices")
        subject, criteria = self._subject or self._image(), self._display.criteria
        return partial(subject.survey, criteria, self._selected())

    def _image(self) -> ImageSubject:
        return ImageSubject.of_layer(self._viewer, self.layer, volume=self._is_volume)

    def _selected(self) -> Selection | None:
        if self._selection is None and self._region is not None:
            self._selection = selection_of(self._viewer, self._region, Placement.of(self.layer))
        return self._selection

    def _forget(self) -> None:
        self._runner.discard()
        self._chore.cancel()
        self._fit = self._view = self._selection = self.tally = None
        self.changed.emit()

    def _start(self, fit: SliceFit | PointFit) -> None:
        self._fit = fit
        self._status.say("Fitting…")
        self._runner.start(fit.begin, fit.settings, live=False)

    def _measure_slice(self, subject: ImageSubject) -> None:
        self._index = subject.index(self._viewer, self.layer)
        if subject.result is None:
            self._start(SliceFit(subject, self._index, chosen_device(self._viewer)))
        else:
            self._look_at(partial(subject.restored_view, self._index))

    def _look_at(self, view: Callable[[], View]) -> None:
        self._view = cache(view)
        self._redraw()

    def _result_in_place(self) -> Result | None:
        """The layer's result, unless the user has since moved or scaled the layer."""
        result = RESULTS.get(self.layer)
        return (
            result if result and result.source.placement.matches(Placement.of(self.layer)) else None
        )

    def _on_edited(self) -> None:
        if self.result is None or self._result_in_place() is None:
            self.choose(self.layer, volume=self._is_volume)
            self.layers.remove()

    def _follow(self) -> None:
        if (result := self._result_in_place()) is None:
            return
        source, restoration = result.source, result.restoration
        has_angles = restoration.theta is not None or restoration.normals is not None
        if not isinstance(source, GridInput) and not (
            has_angles and restoration.anisotropy is not None
        ):
            self.result = None
            self._forget()
            self._status.say("This regularizer finds no directions. Press Run for a fit that does.")
            return
        self.result = result
        doubts = doubts_about(result) if result.is_settled else []
        report(self._status, "Following this result as it changes.", doubts)
        with self._status.catching():
            if isinstance(source, GridInput):
                self._subject = ImageSubject.of_result(source, result, volume=self._is_volume)
                self._measure_slice(self._subject)
            else:
                self._look_at(partial(PointView, source, restoration))

    def _on_frame(self, frame: Frame) -> None:
        if self._fit is None or not frame.is_complete:
            return
        fit, self._fit, restoration = self._fit, None, frame.restoration
        is_cropped = self._subject is not None and self._subject.stack.window is not None
        done = f"Fitted on {restoration.settings.device}."
        doubts = [*restoration.warnings, *[_HOW_TO_REFIT] * bool(restoration.warnings)]
        report(self._status, done, doubts, is_cropped=is_cropped)
        self._look_at(partial(fit.view, restoration))

    def _on_slice(self) -> None:
        subject, layer = self._subject, self.layer
        if subject is None or layer not in self._viewer.layers:
            return
        if subject.index(self._viewer, layer) != self._index:
            self._forget()
            self._measure_slice(subject)
        elif self._region is not None and self._region.ndim > subject.placement.ndim:
            self.select(self._region)
        elif subject.depth(self._viewer, layer) != self._depth:
            self._redraw()

    def _redraw(self) -> None:
        if self._view is None or self.layer not in self._viewer.layers:
            return
        self._depth = self._subject.depth(self._viewer, self.layer) if self._subject else None
        arguments = self._view, self.tally, self._selected(), self._display, self._depth
        self._chore.submit(partial(_render, *arguments), self._present)

    def _present(self, rendered: tuple[Tally, dict[str, Any]]) -> None:
        self.tally, drawn = rendered
        self.layers.present(drawn, self.tally.view, self._display, self.layer)
        self.changed.emit()


def _render(
    make_view: Callable[[], View],
    last: Tally | None,
    selection: Selection | None,
    display: Display,
    depth: int | None,
) -> tuple[Tally, dict[str, Any]]:
    asked = make_view(), display.criteria, selection
    if last is None or (last.view, last.criteria, last.selection) != asked:
        last = Tally.of(*asked)
    return last, draw(last, display, depth)
