"""The Restore dock: it lays out the panels and connects them to the workbench."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QSizePolicy, QTabWidget, QWidget

from napari_neurtv.analysis.orientation import angle_of
from napari_neurtv.defaults import with_defaults
from napari_neurtv.out_of_core import fits_in_memory
from napari_neurtv.result import FittedField
from napari_neurtv.widgets.background import explain
from napari_neurtv.widgets.controls import NO_LAYER, Form, button
from napari_neurtv.widgets.device_choice import share_device
from napari_neurtv.widgets.inputs import GridInput, Input
from napari_neurtv.widgets.panel import Dock, scrolling
from napari_neurtv.widgets.regions import Sketch
from napari_neurtv.widgets.restore import point_regions
from napari_neurtv.widgets.restore.comparison import Comparison
from napari_neurtv.widgets.restore.fit_panel import FitPanel
from napari_neurtv.widgets.restore.noise_tab import NoiseTab
from napari_neurtv.widgets.restore.preview import DRAWN, MOST_UNASKED_VALUES, PreviewArea, middle_of
from napari_neurtv.widgets.restore.profiles import TraceTab
from napari_neurtv.widgets.restore.quality_tab import QualityTab
from napari_neurtv.widgets.restore.saved_type import SavedType
from napari_neurtv.widgets.restore.settings_files import SettingsFiles
from napari_neurtv.widgets.restore.settings_panel import SettingsPanel
from napari_neurtv.widgets.restore.shown_value import ShownValue
from napari_neurtv.widgets.restore.source_panel import SourcePanel
from napari_neurtv.widgets.restore.spectrum_tab import SpectrumTab
from napari_neurtv.widgets.restore.summary import set_by_hand
from napari_neurtv.widgets.restore.sweep_panel import SweepPanel
from napari_neurtv.widgets.restore.workbench import Action, Sources, Workbench
from napari_neurtv.widgets.restore.zarr_output import ZarrOffer
from napari_neurtv.widgets.solving import State
from napari_neurtv.widgets.stage import shows_through

_STEERING_DELAY_MS = 40


class RestoreDock(Dock):
    """Denoise, inpaint or fill a layer, and steer the solve while it runs."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        self.bench = bench = Workbench(self.viewer, self.status, self.runner)
        self.source = SourcePanel(self.viewer)
        self.settings = SettingsPanel()
        self.area = PreviewArea(self.viewer)
        self.line = Sketch(self.viewer, "θ line", "add_line")
        self.preview_button = button("Preview", "Try the settings on a part first.", self.preview)
        self.run_button = button("Run", "Restore the whole layer, into a new one.", self.run)
        self.pause_button = button("Pause", "Hold the solve, or carry on.", bench.toggle_pause)
        self.stop_button = button("Stop", "End the solve and keep the estimate.", self.stop)
        self.comparison = Comparison(bench)
        self.shown_value = ShownValue(bench)
        self.quality = QualityTab(self, bench)
        self.spectrum = SpectrumTab(self, bench)
        self.trace = TraceTab(self, bench)
        self.noise = NoiseTab(bench)
        self.sweep = SweepPanel(bench, partial(self._on_part, alone=True))
        self.saved_type = SavedType(bench)
        self.zarr = ZarrOffer(self, bench, self.saved_type)
        self.fit = FitPanel(self, bench, self.source.read)
        self.files = SettingsFiles(bench, self.source, self.settings)
        self.steering_timer = QTimer(self)
        self.steering_timer.setSingleShot(True)
        self.steering_timer.setInterval(_STEERING_DELAY_MS)
        self._settings_error = ""
        self._needs_greeting = False
        self._lay_out()
        self._connect()
        for catch_up in (self._on_layer, self._on_task, self._on_source, self._on_state):
            catch_up()

    def run(self) -> None:
        """Restore the whole of the chosen layer, and of those that are selected with it."""
        with self.status.catching():
            sources, settings = self.source.read_all(), self.settings.settings()
            if self.zarr.is_needed(sources):
                self.zarr.ask(sources, settings)
            else:
                self.bench.run(sources, settings, self.fit.fit_to_resume)
        self._on_state()

    def preview(self) -> None:
        """Restore the part that the preview area names."""
        self._on_part(self.bench.run)

    def end_work(self) -> None:
        super().end_work()
        self.comparison.end_views()
        for tab in (self.spectrum, self.trace):
            tab.set_source(None)

    def _lay_out(self) -> None:
        self._buttons = Form()
        self._buttons.add("", self.area.choice, self.preview_button)
        self._buttons.add("", self.run_button, self.pause_button, self.stop_button)
        self.run_button.native.setStyleSheet("font-weight: bold")
        tools = Form()
        for panel in (self.sweep, self.fit, self.files, self.saved_type):
            tools.add("", panel)
        tools.stretch()
        self.tabs = QTabWidget()
        self.tabs.setMinimumHeight(110)
        self.tabs.setStyleSheet("QTabBar::tab { padding: 3px 4px }")  # room for all six
        self.tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        pages: dict[str, QWidget] = {
            "Quality": self.quality,
            "Spectrum": self.spectrum,
            "Trace": self.trace,
            "Noise": self.noise,
            "Tools": tools,
            "Advanced": self.settings.advanced,
        }
        self._pages = list(pages.values())
        for title, page in pages.items():
            page.setContentsMargins(4, 4, 4, 4)
            self.tabs.addTab(scrolling(page), title)
        for part in (self.source, self.settings.main, self._buttons, self.progress):
            self.column.addWidget(part)
        self.column.addWidget(self.shown_value)
        self.column.addWidget(self.comparison)
        self.column.addWidget(self.tabs, stretch=1)

    def _connect(self) -> None:
        share_device(self.viewer, self.settings.controls["device"])
        self.source.layer_changed.connect(self._on_layer)
        self.source.task_changed.connect(self._on_task)
        self.source.changed.connect(self._on_source)
        self.source.selection_changed.connect(self._label_run)
        self.viewer.layers.events.removed.connect(self._label_run)
        self.source.points.picker.viewed.connect(self.shown_value.view)
        self.settings.changed.connect(self._on_settings)
        self.settings.line_wanted.connect(self._begin_line)
        self.steering_timer.timeout.connect(self._steer)
        self.line.drawn.connect(self._on_line)
        self.area.choice.changed.connect(self._on_area)
        self.area.sketch.drawn.connect(self._on_rectangle)
        self.sweep.strength_chosen.connect(self._on_strength_chosen)
        self.fit.loaded.connect(self._on_fit_loaded)
        self.bench.result_changed.connect(self._on_result)
        self.runner.state_changed.connect(self._on_state)

    def _on_part(self, action: Action, *, alone: bool = False) -> None:
        """Call `action` for the preview area, after asking if that is huge."""
        with self.status.catching():
            whole = {self.bench.layer: self.source.read()} if alone else self.source.read_all()
            settings, parts = self.settings.settings(), dict(whole)
            for layer, source in whole.items():
                part: Input | None
                if isinstance(source, GridInput):
                    part = self.area.crop(layer, source)
                else:
                    part = point_regions.crop(self.viewer, self.area, layer, source)
                if part is None:
                    self.status.say("Drag a rectangle over the part to preview.")
                    return
                parts[layer] = part
            grids = {layer: x for layer, x in parts.items() if isinstance(x, GridInput)}
            count = sum(math.prod(part.shape) for part in grids.values())
            if count <= MOST_UNASKED_VALUES:
                action(parts, settings)
                return
            middles: Sources = {layer: middle_of(part) for layer, part in grids.items()}
            answers: dict[str, Callable[[], object]] = {}
            answers["Solve its middle"] = partial(action, middles, settings)
            if fits_in_memory([count]):
                answers["Solve it all"] = partial(action, parts, settings)
            self.status.ask(
                f"That area holds {count / 1e6:,.0f} million values and will be slow. Zoom in, or:",
                answers,
            )

    def _on_layer(self) -> None:
        layer, previous = self.source.layer.layer, self.bench.layer
        self._needs_greeting = self.runner.state is State.IDLE or previous is None
        if not self._needs_greeting and previous is not None:
            self.status.say(f"Stopped, because '{previous.name}' is gone.")
        for tab in (self.spectrum, self.trace):
            tab.set_source(None)
        self.comparison.wipe.native.setChecked(False)
        self.bench.choose(layer)
        self.quality.set_layer(layer)
        self._buttons.reveal(self.area.choice, layer is not None)
        self._label_run()

    def _on_task(self) -> None:
        self.settings.set_task(self.source.task.value)
        if self._needs_greeting:  # only now, because another task resets λ
            self._needs_greeting = False
            self._greet()

    def _greet(self) -> None:
        layer = self.bench.layer
        with self.status.catching():
            if layer is None:
                self.status.say(NO_LAYER)
            elif by_hand := set_by_hand(self.settings.settings()):
                self.status.warn(f"{by_hand} Advanced > Reset goes back to automatic.")
            elif (axis := self.source.image.unnamed_axis) is not None:
                self.status.say(
                    f"Press Run. If axis {axis} is Time or Z, set it first, so that "
                    "its pictures inform each other."
                )
            elif isinstance(layer, Image) and shows_through(layer):
                self.status.say("Press Run. Layers that are selected together share one Run.")
            else:
                self.status.say("Press Run. The defaults need no tuning.")

    def _label_run(self) -> None:
        count = len(self.source.layers)
        if (text := f"Run {count} layers" if count > 1 else "Run") != self.run_button.text:
            self.run_button.text = text
            self._withdraw_question()

    def _withdraw_question(self) -> None:
        if self.status.answers:  # it was about other choices
            self.status.say("")

    def _on_source(self) -> None:
        self._withdraw_question()
        if self.runner.state is State.IDLE:
            self.bench.forget_fit()
        source, layer = None, self.bench.layer
        if isinstance(layer, Image) and len(self.source.image.letters) == layer.ndim:
            with suppress(ValueError):  # Run explains roles that make no sense
                source = GridInput.of(layer, self.source.task.value, self.source.image.letters)
        for tab in (self.spectrum, self.trace):
            tab.set_source(source)
            self._offer_tab(tab, tab.applies)
        self._offer_tab(self.noise, layer is None or isinstance(layer, Image))

    def _offer_tab(self, page: QWidget, applies: bool) -> None:
        index = self._pages.index(page)
        if not applies and self.tabs.currentIndex() == index:
            self.tabs.setCurrentIndex(0)
        self.tabs.setTabVisible(index, applies)

    def _on_settings(self) -> None:
        self._withdraw_question()
        # Not restarted, so that a long drag keeps steering.
        if not self.steering_timer.isActive():
            self.steering_timer.start()

    def _steer(self) -> None:
        try:
            settings = self.settings.settings()
            with_defaults(settings, self.source.task.value)
            if self.status.text == self._settings_error:
                self.status.say("")
            self.bench.steer(settings)
        except ValueError as error:
            self._settings_error = explain(error)
            self.status.complain(self._settings_error)

    def _on_result(self) -> None:
        result = self.bench.result
        self.settings.show_used(result.restoration.settings if result else None)

    def _on_state(self) -> None:
        state = self.runner.state
        is_idle = state is State.IDLE
        self.source.setEnabled(is_idle)
        self.run_button.enabled = self.preview_button.enabled = is_idle or self.bench.is_previewing
        self.pause_button.enabled = self.stop_button.enabled = not is_idle
        self.pause_button.text = "Resume" if state is State.PAUSED else "Pause"

    def _on_area(self) -> None:
        if self.area.choice.value == DRAWN and self.preview_button.enabled:
            self.preview()

    def _on_rectangle(self) -> None:
        # Later, because a layer added during the drag would take the tool away from it.
        QTimer.singleShot(0, self._on_area)

    def _begin_line(self) -> None:
        if self.bench.layer is not None:
            self.line.begin(self.bench.layer)
            self.status.say("Draw a line along the structure that should be kept.")

    def _on_line(self) -> None:
        with self.status.catching():
            source = self.source.read()
            if isinstance(source, GridInput):
                line = self.line.last(source.layer_placement)
                plane = [axis - source.placement.ndim for axis in source.roles.plane]
                sizes = source.spacing[-2:]
            else:
                line, plane, sizes = self.line.last(source.unscaled), [-2, -1], (1.0, 1.0)
            if line is not None:
                step = line.vertices[-1] - line.vertices[0]
                if len(step) < -plane[0] or not step[plane].any():
                    raise ValueError("the line has no direction in the image's Y and X: draw again")
                self.settings.set("theta", float(angle_of(step[plane] * sizes)))

    def _on_strength_chosen(self, lam: float) -> None:
        self.settings.set("lam", lam)
        self.run()

    def _on_fit_loaded(self, field: FittedField) -> None:
        if field.task in self.source.task.choices:
            self.source.task.value = field.task
            if (layout := getattr(field, "layout", None)) is not None:
                self.source.image.join_as_fitted(layout.shape, layout.is_movie, len(layout.spacing))
            with self.status.catching():
                # The fit may come from a computer with another device.
                self.settings.load(replace(field.settings, device="auto"))
