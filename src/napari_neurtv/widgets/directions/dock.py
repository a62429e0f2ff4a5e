"""The Direction field dock."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import CheckBox, FloatSlider, FloatSpinBox, Slider
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes
from qtpy.QtCore import QTimer

from napari_neurtv.analysis.directions.field import LARGEST_SCALE, SMALLEST_SCALE, Criteria
from napari_neurtv.settings import Settings
from napari_neurtv.widgets.controls import Form, LayerChoice, ask_for_file, button, note
from napari_neurtv.widgets.device_choice import chosen_device
from napari_neurtv.widgets.directions import drawing
from napari_neurtv.widgets.directions.dials import ColourKey, RoseDial
from napari_neurtv.widgets.directions.drawing import Display
from napari_neurtv.widgets.directions.inspector import Inspector, report
from napari_neurtv.widgets.directions.subjects import Surveying, letters_of
from napari_neurtv.widgets.directions.table import TableWindow
from napari_neurtv.widgets.directions.view import PointView
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.regions import Sketch
from napari_neurtv.widgets.results import is_offered
from napari_neurtv.widgets.solving import Frame, State

_CONVENTION = "Anticlockwise: 0° is ―, 45° is /, 90° is |."
_CONVENTION_CLOUD = " Glyphs point across the structure, and angles are seen from above."
_PICTURES = {
    drawing.GLYPHS: ("Glyphs", "Short lines that follow the structure."),
    drawing.HUES: ("Colour", "A picture with angle as hue and coherency as saturation."),
    drawing.ALPHA: ("α", "The fit's strength of smoothing: high where flat, low on edges."),
    drawing.A: ("a", "The fit's smoothing across the structure: 1 is the same in all directions."),
}
_NUMBERS = {
    drawing.ANGLE: ("Angle", "A layer of degrees from 0 to 180. A volume also gets its elevation."),
    drawing.COHERENCY: ("Coherency", "A layer from 0, no preferred direction, to 1, a single one."),
    drawing.ENERGY: ("Energy", "A layer of the mean squared gradient."),
}
_TIPS = {
    "Layer": "A result to follow, or any image or points.",
    "Scale σ": "The Gaussian window's standard deviation. About the width of a fibre is best.",
    "Energy ≥": "Leave out weaker places: a share of the 99th percentile of the slice's energy.",
    "Coherency ≥": "Leave out places with a less clear direction.",
    "Spacing": "Between glyphs: in pixels, or for points in distances between neighbours.",
    "Length": "Of a glyph, as a share of the spacing.",
    "Regions": "Shapes or Labels. The table has a row for each; the rose counts them together.",
}
_POINT_SPACING = 2


class DirectionDock(Dock):
    """Measures which way the structure of an image or a Points layer runs."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.inspector = Inspector(self.viewer, self.status, self.runner, self.chore())
        self.survey = self.add_runner()
        start = Display()
        self.layer = LayerChoice(self.viewer, is_offered)
        self.volume = CheckBox(text="3-D", tooltip="Measure Z together with Y and X.")
        self.run_button = button("Run", "Measure the slice and channel on screen.", self.run)
        self.all_button = button("All slices", "Tabulate every slice and channel.", self.run_all)
        self.stop_button = button("Stop", "End the measurement.", self.stop)
        self.scale = FloatSpinBox(
            value=start.criteria.scale, min=SMALLEST_SCALE, max=LARGEST_SCALE, step=0.5
        )
        self.scale.native.setSuffix(" px")
        self.min_energy = FloatSlider(value=start.criteria.min_energy, min=0, max=1, step=0.01)
        self.threshold = FloatSlider(value=start.criteria.min_coherency, min=0, max=1, step=0.05)
        self.shown = {
            key: CheckBox(value=key in start.layers, text=text, tooltip=tooltip)
            for key, (text, tooltip) in (_PICTURES | _NUMBERS).items()
        }
        self.spacing = Slider(value=int(start.spacing), min=1, max=64)
        self.length = FloatSlider(value=start.length, min=0.2, max=3, step=0.1)
        self.region = LayerChoice(
            self.viewer, lambda each: isinstance(each, Shapes | Labels), ("Everywhere",)
        )
        self.sketch = Sketch(self.viewer, "direction regions", "add_rectangle")
        self.draw = button("Draw", "Draw regions to measure.", self._begin_region)
        self.rose, self.summary, self.convention = RoseDial(), note(), note()
        self.table = TableWindow(self, self.status)
        self.table_button = button("Table…", "Show this slice's numbers.", self._show_table)
        self.export = button("Export rose…", "Save the histogram as CSV.", self._export)
        self._region_events: list[Any] = []
        # napari announces a stroke before it writes it.
        self._recount = QTimer(self)
        self._recount.setSingleShot(True)
        self._unticked: set[str] = set()
        self._survey_caption = ""
        self._is_table_live = True  # not while it holds every slice
        self._lay_out()
        self._connect()
        with self.layer.changed.blocked():
            self.layer.value = self.viewer.layers.selection.active
        self._on_layer()

    def run(self) -> None:
        """Measure the chosen layer."""
        with self.status.catching():
            self.inspector.run()

    def run_all(self) -> None:
        """Fill the table with every slice of the chosen image."""
        with self.status.catching():
            make, caption = self.inspector.survey(), self._caption("every slice")
            self.status.say("Measuring every slice…")
            self.survey.start(make, Settings(device=chosen_device(self.viewer)), live=False)
            self._survey_caption = caption

    def stop(self) -> None:
        self.survey.discard()
        self.inspector.stop()
        self.status.say("Stopped.")

    def end_work(self) -> None:
        super().end_work()
        self.table.hide()
        self.viewer.layers.events.inserted.disconnect(self._on_inserted)
        self.layer.changed.disconnect(self._on_layer, missing_ok=True)
        self.inspector.choose(None)

    def _lay_out(self) -> None:
        self._form = Form()
        rows: list[tuple[str, list[Any]]] = [
            ("Layer", [self.layer, self.volume]),
            ("", [self.run_button, self.all_button, self.stop_button]),
            ("", [self.progress]),
            ("Scale σ", [self.scale]),
            ("Energy ≥", [self.min_energy]),
            ("Coherency ≥", [self.threshold]),
            ("Regions", [self.region, self.draw]),
            ("", [self.rose, ColourKey()]),
            ("", [self.summary]),
            ("", [self.table_button, self.export]),
            ("", [self.shown[key] for key in _PICTURES]),
            ("", [self.shown[key] for key in _NUMBERS]),
            ("Spacing", [self.spacing]),
            ("Length", [self.length]),
            ("", [self.convention]),
        ]
        for label, controls in rows:
            self._form.add(label, *controls, tooltip=_TIPS.get(label, ""))
        self._form.stretch()
        self.column.addWidget(self._form)

    def _connect(self) -> None:
        numbers: list[Any] = [
            self.scale,
            self.min_energy,
            self.threshold,
            self.spacing,
            self.length,
        ]
        for control in (*self.shown.values(), *numbers):
            control.changed.connect(self._on_display)
        self.region.changed.connect(self._on_region)
        self._recount.timeout.connect(self._on_region)
        self.layer.changed.connect(self._on_layer)
        self.volume.changed.connect(self._on_volume)
        self.viewer.layers.events.inserted.connect(self._on_inserted)
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.inspector.changed.connect(self._on_tally)
        for runner in self.runners:
            runner.state_changed.connect(self._on_state)
        self.survey.frame_ready.connect(self._on_surveyed)

    @property
    def _is_idle(self) -> bool:
        return all(runner.state is State.IDLE for runner in self.runners)

    def _on_inserted(self, event: Any) -> None:
        is_blank = isinstance(event.value, Points) and not len(event.value.data)
        if self._is_idle and not is_blank:
            self.layer.value = event.value

    def _on_removed(self) -> None:
        for key, box in self.shown.items():
            if box.value and not self.inspector.layers.wants(key):
                box.value = False
                self._unticked.add(key)

    def _on_layer(self) -> None:
        layer, was_points = self.layer.layer, isinstance(self.inspector.layer, Points)
        is_points = isinstance(layer, Points)
        has_depth, is_volume = self._depth_of(layer)
        with self.volume.changed.blocked():
            self.volume.visible, self.volume.value = has_depth, is_volume
        self.survey.discard()
        self.inspector.choose(layer, volume=is_volume)
        # Deleting a picture of one layer says nothing about the next.
        while self._unticked:
            self.shown[self._unticked.pop()].value = True
        if is_points != was_points:
            self.spacing.value = _POINT_SPACING if is_points else int(Display().spacing)
        for control in (self.scale, self.min_energy):
            self._form.reveal(control, not is_points)
        self.shown[drawing.ENERGY].enabled = not is_points
        self._on_state()

    def _depth_of(self, layer: Layer | None) -> tuple[bool, bool]:
        """Whether the layer has a Z axis, and whether to measure in 3-D at first."""
        if not isinstance(layer, Image):
            return False, False
        has_depth = layer.ndim > 2 and "Z" in letters_of(self.viewer, layer)
        return has_depth, has_depth and self.viewer.dims.ndisplay == 3

    def _on_volume(self) -> None:
        was_measured = self.inspector.tally is not None or self.runner.state is not State.IDLE
        self.survey.discard()
        self.inspector.choose(self.layer.layer, volume=self.volume.value)
        if was_measured and self.inspector.result is None:
            self.run()

    def _on_state(self) -> None:
        self.run_button.enabled, self.stop_button.enabled = self._is_idle, not self._is_idle
        self.all_button.enabled = self._is_idle and isinstance(self.layer.layer, Image)

    def _begin_region(self) -> None:
        if self.layer.layer is not None:
            self.region.value = self.sketch.begin(self.layer.layer, keep=True)
            self.status.say("Drag rectangles, or pick another tool for another shape.")

    def _on_region(self) -> None:
        for event in self._region_events:
            event.disconnect(self._on_region_edited)
        layer = self.region.layer
        self._region_events = [] if layer is None else [layer.events.data]
        if layer is not None and isinstance(layer, Labels):
            self._region_events.append(layer.events.paint)
        for event in self._region_events:
            event.connect(self._on_region_edited)
        if layer is self.sketch.layer and layer is not None:  # its numbers in the table
            numbers = [str(number + 1) for number in range(layer.nshapes)]
            layer.text = {"string": numbers, "color": "white", "size": 16, "anchor": "upper_left"}
        self.inspector.select(layer)

    def _on_region_edited(self, event: Any) -> None:
        if getattr(event, "action", "changed") in ("added", "changed", "removed"):
            self._recount.start(0)

    def _criteria(self) -> Criteria:
        return Criteria(self.scale.value, self.min_energy.value, self.threshold.value)

    def _on_display(self) -> None:
        layers = frozenset(key for key, box in self.shown.items() if box.value)
        display = Display(layers, self.spacing.value, self.length.value, self._criteria())
        self.inspector.show(display)

    def _on_tally(self) -> None:
        tally = self.inspector.tally
        self.rose.set_rose(self.inspector.rose)
        self.summary.setText(tally.summary.sentence() if tally else "")
        self.export.enabled = tally is not None and tally.summary.counted > 0
        self.table_button.enabled = tally is not None
        is_cloud = tally is not None and isinstance(tally.view, PointView) and tally.view.is_cloud
        self.convention.setText(_CONVENTION + _CONVENTION_CLOUD * is_cloud)
        if self._is_table_live and self.table.isVisible():
            self._show_table()

    def _caption(self, part: str) -> str:
        layer, asked = self.layer.layer, self._criteria()
        values = [f"scale {asked.scale:g} px", f"energy ≥ {asked.min_energy:g}"]
        values = [*values * isinstance(layer, Image), f"coherency ≥ {asked.min_coherency:g}"]
        return f"{getattr(layer, 'name', '')}, {part}: {', '.join(values)}"

    def _show_table(self) -> None:
        tally, self._is_table_live = self.inspector.tally, True
        self.table.fill(tally.rows if tally else [], self._caption("as on screen"))
        self.table.show()

    def _on_surveyed(self, frame: Frame) -> None:
        assert isinstance(self.survey.job, Surveying)
        survey = self.survey.job.survey
        count = f"The table has {len(survey.rows)} row{'s' * (len(survey.rows) != 1)}."
        report(self.status, count, survey.warnings, is_cropped=survey.is_cropped)
        self._is_table_live = False
        self.table.fill(survey.rows, self._survey_caption)
        self.table.show()

    def _export(self) -> None:
        rose = self.inspector.rose
        path = ask_for_file(self, "Export the rose", "CSV (*.csv)", save_as="orientations.csv")
        if rose is not None and path is not None:
            with self.status.catching():
                path.write_text(rose.to_csv(), encoding="utf-8")
                self.status.say(f"Saved {path.name}.")
