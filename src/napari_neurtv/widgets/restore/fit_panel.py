"""What can be done with a fitted field: sample it anew, save it, and load one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Layer, Points
from psygnal import Signal

import napari_neurtv
from napari_neurtv.io.point_columns import COLOUR_NAMES
from napari_neurtv.result import FittedField
from napari_neurtv.tasks import GRID_TASKS
from napari_neurtv.widgets.controls import Form, LayerChoice, ask_for_file, button
from napari_neurtv.widgets.files.layers import LayerData
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.point_values import read_points
from napari_neurtv.widgets.restore import field_layers
from napari_neurtv.widgets.restore.workbench import Workbench
from napari_neurtv.widgets.results import Result, add_output, is_offered, mark_name

_FIT_FILES = "NeurTV fits (*.npz);;All files (*)"


class FitPanel(Form):
    """Works on a loaded fit until the next result replaces it. `read_source` reads the dock."""

    loaded = Signal(FittedField)

    def __init__(self, dock: Dock, bench: Workbench, read_source: Callable[[], Input]) -> None:
        super().__init__()
        self._bench, self._read_source, self._new_chore = bench, read_source, dock.chore
        self._chore = dock.chore()
        self._loaded: FittedField | None = None
        self.factor = ComboBox(choices=[(f"{factor}×", factor) for factor in range(2, 9)])
        self.resample = button(
            "Resample", "Add a layer with the fitted field on a finer grid.", self._resample
        )
        self.draw = button("Draw as image", "Add the fitted field as an image.", self._draw)
        self.target = LayerChoice(bench.viewer, partial(is_offered, kind=Points))
        self.evaluate = button(
            "Evaluate", "Add the field's values at those points.", self._evaluate
        )
        self.save = button("Save…", "Write the fitted field to a file.", self._save)
        self.load = button("Load…", "Read a saved fit, to resample it or carry on.", self._load)
        self.resume = CheckBox(
            text="Run continues from the loaded fit", tooltip="Untick to start afresh."
        )
        self.add("Finer grid", self.factor, self.resample, tooltip="How many times the pixels.")
        self.add("Field", self.draw)
        self.add("On points", self.target, self.evaluate, tooltip="Where to evaluate the field.")
        self.add("Fit", self.save, self.load)
        self.add("", self.resume)
        bench.result_changed.connect(self._on_result)
        self._refresh()

    @property
    def fit_to_resume(self) -> FittedField | None:
        return self._loaded if self.resume.value else None

    @property
    def _field(self) -> FittedField | None:
        result = self._bench.result
        return self._loaded or (result.restoration.field if result else None)

    def _source(self) -> Input:
        result = self._bench.result
        return result.source if result and self._loaded is None else self._read_source()

    def _on_result(self) -> None:
        if self._bench.result is not None and self._bench.runner.job is not None:
            self._loaded = None
        self._refresh()

    def _refresh(self) -> None:
        field = self._field
        on_grid = field.task in GRID_TASKS if field else not isinstance(self._bench.layer, Points)
        self.reveal(self.factor, on_grid)
        self.reveal(self.draw, not on_grid)
        self.reveal(self.target, not on_grid)
        self.reveal(self.resume, self._loaded is not None)
        for action in (self.resample, self.draw, self.evaluate, self.save):
            action.enabled = field is not None

    def _resample(self) -> None:
        with self._bench.status.catching():
            source = None if self._bench.layer is None else self._source()
            grid = source if isinstance(source, GridInput) else None
            self._add_layer(field_layers.resampled, self.factor.value, grid)

    def _point_source(self) -> tuple[PointInput, int]:
        source = self._source()
        if not isinstance(source, PointInput):
            raise ValueError("this fit was made from points: choose their layer above")
        return source, min(self._bench.column, len(source.names) - 1)

    def _draw(self) -> None:
        with self._bench.status.catching():
            self._add_layer(field_layers.drawn, *self._point_source())

    def _evaluate(self) -> None:
        with self._bench.status.catching():
            if self.target.layer is None:
                raise ValueError("there is no Points layer to evaluate the field on: add one")
            target = read_points(self.target.layer, "restore_points", "colours", COLOUR_NAMES)
            self._add_layer(field_layers.evaluated, *self._point_source(), target)

    def _add_layer(self, sample: Callable[..., LayerData], *arguments: object) -> None:
        if (field := self._field) is not None:
            self._bench.status.say("Sampling the field…")
            result = self._bench.result if self._loaded is None else None
            on_done = partial(self._on_sampled, field, result, self._bench.layer)
            self._chore.submit(partial(sample, field, *arguments), on_done)

    def _on_sampled(
        self, field: FittedField, result: Result | None, source: Layer | None, sampled: LayerData
    ) -> None:
        layer, stage = Layer.create(*sampled), self._bench.stage
        layer.metadata["neurtv"] = {"task": field.task, "settings": asdict(field.settings)}
        if result is not None and not result.is_complete:
            layer.metadata["neurtv"]["incomplete"] = True
            mark_name(layer, is_incomplete=True)
        if result is not None and result.restoration.warnings:
            layer.metadata["neurtv"]["warnings"] = list(result.restoration.warnings)
        add_output(self._bench.viewer, layer)
        if result and isinstance(result.source, GridInput) and source in self._bench.viewer.layers:
            stage.place(layer, source, result.source, result.source.region)
            stage.show_only(source, layer)
        self._bench.status.say(f"Added '{layer.name}'.")

    def _save(self) -> None:
        field, name = self._field, getattr(self._bench.layer, "name", "neurtv")
        path = ask_for_file(self, "Save the fit", _FIT_FILES, save_as=f"{name} fit.npz")
        if field is not None and path is not None:
            # A separate chore, so that a later click cannot replace it.
            self._new_chore().submit(
                partial(field.save, path, overwrite=True),
                lambda _: self._bench.status.say(f"Saved the fit as {path.name}."),
            )

    def _load(self) -> None:
        if (path := ask_for_file(self, "Load a fit", _FIT_FILES)) is not None:
            self._bench.status.say(f"Loading {path.name}…")
            self._chore.submit(lambda: napari_neurtv.load_fit(path), partial(self._on_loaded, path))

    def _on_loaded(self, path: Path, field: FittedField) -> None:
        self._bench.forget_fit()
        self._loaded, self.resume.value = field, True
        self._refresh()
        self._bench.status.say(f"Loaded {path.name}. Sample it, or press Run to continue it.")
        self.loaded.emit(field)
