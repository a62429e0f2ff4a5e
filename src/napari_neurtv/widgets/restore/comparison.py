"""Ways to look at a result beside its source."""

from __future__ import annotations

from magicgui.widgets import PushButton
from napari.layers import Layer

from napari_neurtv.widgets.controls import Form, button
from napari_neurtv.widgets.restore.outputs import MAPS, OBSERVED
from napari_neurtv.widgets.restore.workbench import Workbench, shows_through


class Comparison(Form):
    """Before/after, side by side with the maps, and keeping a result."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._grid_view = bench, bench.viewer.canvas.grid
        self._on_show: list[Layer] = []
        self.before = button("Show before", "Flip between the input and the result.", self._flip)
        self.beside = PushButton(
            text="Side by side", tooltip="Lay out the input, the result and its maps in a grid."
        )
        self.beside.native.setCheckable(True)
        self.keep = button(
            "Keep", "Copy the result to a layer that reruns leave alone.", bench.keep
        )
        self.add("", self.before, self.beside, self.keep)
        self.beside.native.toggled.connect(self._on_beside)
        self._grid_view.events.enabled.connect(self._on_grid)
        bench.result_changed.connect(self._refresh)
        self._refresh()

    def _flip(self) -> None:
        source, outputs = self._bench.layer, self._bench.outputs
        if source is not None and outputs is not None and outputs.restored is not None:
            self.beside.native.setChecked(False)
            restored = outputs.restored
            restored.visible = not restored.visible
            if (observed := outputs.layers.get(OBSERVED)) is not None:
                observed.visible = not restored.visible
            elif not restored.visible or (shows_through(source) and not self._bench.is_preview):
                source.visible = not restored.visible
            self._refresh()

    def _on_beside(self, is_on: bool) -> None:
        if is_on and self._bench.outputs and self._bench.outputs.restored is not None:
            self._bench.outputs.restored.visible = True
        self._refresh()
        self._grid_view.enabled = is_on
        self._bench.viewer.fit_to_view()

    def _on_grid(self) -> None:
        # Out of the grid, the maps would cover the result.
        if not self._grid_view.enabled:
            self.beside.native.setChecked(False)

    def _refresh(self) -> None:
        outputs = self._bench.outputs if self._bench.result else None
        restored = outputs.restored if outputs else None
        self.before.enabled = self.keep.enabled = restored is not None
        self.before.text = "Show before" if restored is None or restored.visible else "Show after"
        wanted = []
        if outputs is not None and self.beside.native.isChecked():
            wanted = [layer for key in MAPS if (layer := outputs.layers.get(key)) is not None]
        for layer in set(self._on_show) ^ set(wanted):
            layer.visible = layer.name_overlay.visible = layer in wanted
        if wanted != self._on_show and wanted and self._grid_view.enabled:
            self._bench.viewer.fit_to_view()
        self._on_show = wanted
