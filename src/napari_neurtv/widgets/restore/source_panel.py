"""The choice of layer and task, above the choices for that kind of layer."""

from __future__ import annotations

from typing import Any
from weakref import WeakSet

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points
from psygnal import Signal

from napari_neurtv.tasks import GRID_TASKS, POINT_TASKS, TASKS, Task
from napari_neurtv.widgets.controls import NO_LAYER, Form, LayerChoice
from napari_neurtv.widgets.inputs import Input
from napari_neurtv.widgets.restore.image_panel import ImagePanel
from napari_neurtv.widgets.restore.points_panel import PointsPanel
from napari_neurtv.widgets.results import OUTPUTS, is_offered


class SourcePanel(Form):
    layer_changed = Signal()
    task_changed = Signal()
    changed = Signal()
    selection_changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self._last_selected = WeakSet(self._selected())
        self.layer = LayerChoice(viewer, is_offered)
        self.task = ComboBox(choices=self._tasks)
        self.image, self.points = ImagePanel(viewer), PointsPanel()
        self.add("Layer", self.layer, tooltip="The image or points to restore. It is not changed.")
        self.add("Task", self.task, tooltip="What to do with the layer.")
        for details in (self.image, self.points):
            self.add("", details)
            details.changed.connect(self.changed.emit)
        self.layer.changed.connect(self._on_layer)
        self.task.changed.connect(self._on_task)
        viewer.layers.events.inserted.connect(self._on_inserted)
        viewer.layers.selection.events.changed.connect(self._on_selection)
        own = [each for each in viewer.layers if is_offered(each) and each not in OUTPUTS]
        active = viewer.layers.selection.active
        with self.layer.changed.blocked():
            candidates = [active] if active in own else self._selected() or own
            self.layer.value = next(reversed(candidates), None)
        self._on_layer()

    @property
    def layers(self) -> list[Layer]:
        """The chosen layer, and then the images that were last selected with it."""
        chosen = self.layer.layer
        selected = [each for each in self._viewer.layers if each in self._last_selected]
        others = [each for each in selected if each is not chosen] if chosen in selected else []
        return [] if chosen is None else [chosen, *others]

    def read_all(self) -> dict[Layer, Input]:
        """As `read`, for each of `layers`."""
        first = self.read()
        chosen, *others = self.layers
        return {chosen: first} | {layer: self.image.read(layer) for layer in others}

    def read(self) -> Input:
        """What the choices describe. Raises ValueError if they describe nothing yet."""
        if self.layer.layer is None:
            raise ValueError(NO_LAYER)
        return self._details().read()

    def _details(self) -> ImagePanel | PointsPanel:
        return self.points if isinstance(self.layer.layer, Points) else self.image

    def _tasks(self, _: object) -> list[tuple[str, Task]]:
        layer = self.layer.layer
        tasks = POINT_TASKS if isinstance(layer, Points) else GRID_TASKS
        has_bands = layer is not None and layer.ndim > 2 and not getattr(layer, "rgb", False)
        return [(TASKS[t].label, t) for t in tasks if has_bands or not TASKS[t].has_bands]

    def _selected(self) -> list[Layer]:
        layers = self._viewer.layers
        images = [each for each in layers if is_offered(each, Image) and each not in OUTPUTS]
        return [each for each in images if each in layers.selection]

    def _on_selection(self) -> None:
        # Selecting a result, or a layer to draw on, leaves the choice of images as it is.
        if selected := self._selected():
            self._last_selected = WeakSet(selected)
        if self.isEnabled() and len(selected) > 1 and self.layer.layer not in selected:
            self.layer.value = selected[-1]
        self.selection_changed.emit()

    def _on_inserted(self, event: Any) -> None:
        """Choose the layer that the user has just opened, unless a solve is under way."""
        layer = event.value
        is_blank = isinstance(layer, Points) and not len(layer.data)
        if self.isEnabled() and is_offered(layer) and layer not in OUTPUTS and not is_blank:
            self.layer.value = layer

    def _on_layer(self) -> None:
        layer = self.layer.layer
        self.layer_changed.emit()
        for details, kind in ((self.image, Image), (self.points, Points)):
            details.set_layer(layer if isinstance(layer, kind) else None)
            self.reveal(details, isinstance(layer, kind))
        with self.task.changed.blocked():
            self.task.reset_choices()
            self.task.value = "denoise" if layer is None else self._details().likely_task()
        self._on_task()

    def _on_task(self) -> None:
        self._details().set_task(self.task.value)
        self.task_changed.emit()
        self.changed.emit()
