"""Ways to look at a result beside its source."""

from __future__ import annotations

from magicgui.widgets import PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSlider

from napari_neurtv.widgets.controls import Form, button, toggle
from napari_neurtv.widgets.restore import wipe
from napari_neurtv.widgets.restore.outputs import Outputs
from napari_neurtv.widgets.restore.side_by_side import SideBySide
from napari_neurtv.widgets.restore.workbench import Workbench

_WIPE_STEPS = 500


class Comparison(Form):
    """Before or after, side by side, a wipe, and keeping a result. One view is on at a time."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench = bench
        self._panels: SideBySide | None = None
        self._wiped: list[Outputs] = []
        self.before = button("Show before", "Flip between the input and the result.", self._flip)
        self.beside = toggle("Side by side", "Lay out the input, the result and its maps.")
        self.wipe = toggle("Wipe", "Show the input left of a line, and the result right of it.")
        self.keep = button(
            "Keep", "Copy the result to a layer that reruns leave alone.", bench.keep
        )
        self.line = QSlider(Qt.Orientation.Horizontal)
        self.line.setRange(0, _WIPE_STEPS)
        self.line.setValue(_WIPE_STEPS // 2)
        self.add("", self.before, self.beside, self.wipe, self.keep)
        self.add("Before | after", self.line, tooltip="Move the line across the view.")
        self.beside.native.toggled.connect(lambda on: self._on_view(on, self.wipe))
        self.wipe.native.toggled.connect(lambda on: self._on_view(on, self.beside))
        self.line.valueChanged.connect(self._refresh)
        bench.viewer.canvas.grid.events.enabled.connect(self._on_grid)
        bench.result_changed.connect(self._refresh)
        bench.layers_changed.connect(self._refresh)
        bench.stage.visibility_changed.connect(self._label_flip)
        self._refresh()

    def end_views(self) -> None:
        """Go back to the plain view of the result."""
        self.beside.native.setChecked(False)
        self.wipe.native.setChecked(False)

    @property
    def _is_before(self) -> bool:
        restored = self._bench.outputs.restored if self._bench.outputs else None
        return restored is not None and not restored.visible and not self._wiped

    def _flip(self) -> None:
        wants_before = not self._is_before
        self.end_views()
        for outputs in self._bench.group:
            outputs.hide_aids()
            outputs.bring_forward(before=wants_before)
        self._refresh()

    def _on_view(self, is_on: bool, other: PushButton) -> None:
        if is_on:
            other.native.setChecked(False)
            for outputs in self._bench.group:
                outputs.hide_aids()
                outputs.bring_forward()
        self._refresh()

    def _on_grid(self) -> None:
        # Out of the grid, the maps would cover the result.
        if not self._bench.viewer.canvas.grid.enabled:
            self.beside.native.setChecked(False)

    def _refresh(self) -> None:
        bench, group = self._bench, self._bench.group
        self.before.enabled = bool(group)
        self.wipe.enabled = bool(group) or self.wipe.native.isChecked()
        self.keep.enabled = bool(group) and bench.result is not None
        self.reveal(self.line, self.wipe.native.isChecked())
        if self._panels is not None and not self.beside.native.isChecked():
            panels, self._panels = self._panels, None
            panels.close()
        previous, self._wiped = self._wiped, group if self.wipe.native.isChecked() else []
        for outputs in previous:
            if outputs not in self._wiped:
                wipe.clear(bench.viewer, outputs)
        for outputs in self._wiped:
            wipe.show(bench.viewer, outputs, self.line.value() / _WIPE_STEPS)
        if self.beside.native.isChecked():
            self._panels = self._panels or SideBySide(bench.viewer)
            self._panels.show(group, bench.outputs)
        self._label_flip()

    def _label_flip(self) -> None:
        self.before.text = "Show after" if self._is_before else "Show before"
