"""The Direction field dock."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import CheckBox, FloatSlider, Slider
from napari.components import ViewerModel
from napari.layers import Points, Shapes

from napari_neurtv.widgets.controls import Form, LayerChoice, ask_for_file, button, note
from napari_neurtv.widgets.directions.dials import ColourKey, RoseDial
from napari_neurtv.widgets.directions.inspector import ALPHA, GLYPHS, HUES, A, Display, Inspector
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.regions import Sketch
from napari_neurtv.widgets.results import is_offered
from napari_neurtv.widgets.solving import State

_CONVENTION = (
    "Angles run anticlockwise from horizontal: 0° is ―, 45° is /, 90° is |. They are true "
    "angles, even where pixels are not square."
)
_CONVENTION_3D = " In 3-D, glyphs point across the structure and angles are seen from above."
_LAYERS = {
    GLYPHS: ("Glyphs", "Short lines that follow the structure."),
    HUES: ("Colour", "A picture with orientation as hue and anisotropy as saturation."),
    ALPHA: ("α", "The local strength of smoothing: high where flat, low on edges."),
    A: ("a", "Smoothing across the structure: 1 is the same in all directions, less is along it."),
}
_POINT_SPACING = 2


class DirectionDock(Dock):
    """Shows which way the structure of an image or a Points layer runs."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.inspector = Inspector(self.viewer, self.status, self.runner, self.chore())
        start = Display()
        self.layer = LayerChoice(self.viewer, is_offered)
        self.run_button = button("Run", "Fit the layer quickly to find its directions.", self.run)
        self.stop_button = button("Stop", "End the fit and keep its directions.", self.stop)
        self.shown = {
            key: CheckBox(value=key in start.layers, text=text, tooltip=tooltip)
            for key, (text, tooltip) in _LAYERS.items()
        }
        self.spacing = Slider(value=int(start.spacing), min=1, max=64)
        self.length = FloatSlider(value=start.length, min=0.2, max=3, step=0.1)
        self.threshold = FloatSlider(value=start.threshold, min=0, max=1, step=0.05)
        self.region = LayerChoice(
            self.viewer, lambda each: isinstance(each, Shapes), ("Everywhere",)
        )
        self.sketch = Sketch(self.viewer, "rose region", "add_rectangle")
        self.draw = button("Draw", "Draw the region that the rose counts.", self._begin_region)
        self.rose, self.summary, self.convention = RoseDial(), note(), note()
        self.export = button("Export CSV…", "Save the histogram as a table.", self._export)
        self._region: Shapes | None = None
        self._lay_out()
        self._connect()
        with self.layer.changed.blocked():
            self.layer.value = self.viewer.layers.selection.active
        self._on_layer()
        self._on_state()

    def run(self) -> None:
        """Fit the chosen layer."""
        with self.status.catching():
            self.inspector.fit()

    def _lay_out(self) -> None:
        form = Form()
        form.add("Layer", self.layer, tooltip="A result to follow, or any image or points to fit.")
        form.add("", self.run_button, self.stop_button)
        form.add("", self.progress)
        form.add("Show", *self.shown.values())
        form.add(
            "Spacing",
            self.spacing,
            tooltip="Between glyphs: in pixels, or for points in distances between neighbours.",
        )
        form.add("Length", self.length, tooltip="Of a glyph, as a share of the spacing.")
        form.add(
            "Anisotropy ≥",
            self.threshold,
            tooltip="Glyphs and the rose leave out places with a less clear direction than this.",
        )
        form.add("Rose of", self.region, self.draw, tooltip="The area that the histogram counts.")
        form.add("", self.rose, ColourKey())
        form.add("", self.summary)
        form.add("", self.export)
        form.add("", self.convention)
        form.stretch()
        self.column.addWidget(form)

    def _connect(self) -> None:
        sliders: list[Any] = [self.spacing, self.length, self.threshold]
        for control in (*self.shown.values(), *sliders):
            control.changed.connect(self._on_display)
        self.region.changed.connect(self._on_region)
        self.layer.changed.connect(self._on_layer)
        self.viewer.layers.events.inserted.connect(self._on_inserted)
        self.viewer.layers.events.removed.connect(self._on_removed)
        self.inspector.changed.connect(self._on_rose)
        self.runner.state_changed.connect(self._on_state)

    def end_work(self) -> None:
        super().end_work()
        self.viewer.layers.events.inserted.disconnect(self._on_inserted)
        self.layer.changed.disconnect(self._on_layer, missing_ok=True)
        self.inspector.choose(None)

    def _on_inserted(self, event: Any) -> None:
        is_blank = isinstance(event.value, Points) and not len(event.value.data)
        if self.runner.state is State.IDLE and not is_blank:
            self.layer.value = event.value

    def _on_removed(self) -> None:
        for key, box in self.shown.items():
            if not self.inspector.layers.wants(key):
                box.value = False

    def _on_layer(self) -> None:
        layer, was_points = self.layer.layer, isinstance(self.inspector.layer, Points)
        is_points = isinstance(layer, Points)
        self.inspector.choose(layer)
        if is_points != was_points:
            self.spacing.value = _POINT_SPACING if is_points else int(Display().spacing)
        is_cloud = layer is not None and is_points and layer.ndim == 3
        self.convention.setText(_CONVENTION + _CONVENTION_3D * is_cloud)

    def _on_state(self) -> None:
        self.run_button.enabled = self.runner.state is State.IDLE
        self.stop_button.enabled = not self.run_button.enabled

    def _begin_region(self) -> None:
        if self.layer.layer is not None:
            self.region.value = self.sketch.begin(self.layer.layer)
            self.status.say("Drag a rectangle, or pick another tool for another shape.")

    def _on_region(self) -> None:
        if self._region is not None:
            self._region.events.data.disconnect(self._on_shapes)
        self._region = self.region.layer
        if self._region is not None:
            self._region.events.data.connect(self._on_shapes)
        self._on_display()

    def _on_shapes(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):
            self.inspector.redraw()

    def _on_display(self) -> None:
        layers = frozenset(key for key, box in self.shown.items() if box.value)
        sliders = self.spacing.value, self.length.value, self.threshold.value
        self.inspector.show(Display(layers, *sliders, self._region))

    def _on_rose(self) -> None:
        rose = self.inspector.rose
        self.rose.set_rose(rose)
        self.export.enabled = rose is not None and rose.count > 0
        if rose is not None and rose.count:
            mean = round(rose.mean, 1) % 180
            self.summary.setText(f"Mean {mean:.1f}°, spread {rose.spread:.1f}°, n = {rose.count:,}")
        else:
            self.summary.setText("" if rose is None else "Nothing here has a clear direction.")

    def _export(self) -> None:
        rose = self.inspector.rose
        path = ask_for_file(self, "Export the rose", "CSV (*.csv)", save_as="orientations.csv")
        if rose is not None and path is not None:
            with self.status.catching():
                path.write_text(rose.to_csv(), encoding="utf-8")
                self.status.say(f"Saved {path.name}.")
