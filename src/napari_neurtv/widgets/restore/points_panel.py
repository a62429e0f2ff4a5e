"""The choices that describe a Points layer: which values to restore, and which are unknown."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from magicgui.widgets import ComboBox, LineEdit
from napari.layers import Points
from psygnal import Signal

from napari_neurtv.problems.sections import Guess, guess_sections, section_choices
from napari_neurtv.problems.tables import column_names, default_columns
from napari_neurtv.tasks import Task
from napari_neurtv.widgets.controls import Form, typed_number
from napari_neurtv.widgets.inputs import PointInput
from napari_neurtv.widgets.point_values import layer_table, likely_origin, likely_task, read_points
from napari_neurtv.widgets.restore.picker import Picker

NAN, GIVEN_VALUE, SELECTED = "NaN", "A given value", "The selected points"
ONE_SECTION, UNDECIDED = "None", "Choose…"


class PointsPanel(Form):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._layer: Points | None = None
        self._task: Task = "restore_points"
        self._default_ticks: list[str] = []
        self.origin = ComboBox(choices=self._origins)
        self.picker = Picker()
        self.unknown = ComboBox(choices=[NAN, GIVEN_VALUE, SELECTED])
        self.unknown_value = LineEdit(value="0", tooltip="The value to fill in. White is 255.")
        self._guess = Guess()
        self._section_options: dict[str, tuple[str, ...] | None] = {ONE_SECTION: ()}
        self.sections = ComboBox(choices=lambda _: list(self._section_options))
        self.add("Values", self.origin, tooltip="Where the values to restore are kept.")
        self.add("", self.picker)
        self.add(
            "Unknown are",
            self.unknown,
            self.unknown_value,
            tooltip="Which values to fill in. NaN always is. With none, the values are denoised.",
        )
        self.add(
            "Sections",
            self.sections,
            tooltip="What tells samples or time points apart. Sections are never neighbours.",
        )
        self.unknown_value.native.setFixedWidth(60)
        self.sections.changed.connect(self._on_edited)
        self.origin.changed.connect(self._offer_columns)
        self.picker.changed.connect(self._on_edited)
        for control in (self.unknown, self.unknown_value):
            control.changed.connect(self._on_marker)

    def set_layer(self, layer: Points | None) -> None:
        if self._layer is not None:
            self._layer.events.features.disconnect(self._on_features)
        self._layer = layer
        if layer is None:
            return
        layer.events.features.connect(self._on_features)
        with self.origin.changed.blocked():
            self.origin.reset_choices()
            self.origin.value = likely_origin(layer)
        self._offer_sections(keep=False)
        nodata = layer.metadata.get("nodata")
        self.unknown.value = NAN if nodata is None else GIVEN_VALUE
        self.unknown_value.value = "0" if nodata is None else repr(float(nodata))

    def likely_task(self) -> Task:
        return likely_task(self.origin.value)

    def set_task(self, task: Task) -> None:
        self._task = task
        self._offer_columns()

    def read(self) -> PointInput:
        assert self._layer is not None
        source = read_points(self._layer, self._task, self.origin.value, self.picker.picked)
        if (sections := self._section_options[self.sections.value]) is None:
            raise ValueError(f"{self._guess.question}: choose under Sections")
        source = replace(source, sections=sections)
        if self.unknown.value == GIVEN_VALUE:
            return replace(source, missing_value=typed_number(self.unknown_value, "unknown value"))
        if self.unknown.value == SELECTED:
            if not self._layer.selected_data:
                raise ValueError(f"no points of '{source.name}' are selected: select those to fill")
            return replace(source, unknown_rows=sorted(self._layer.selected_data))
        return source

    def _origins(self, _: object) -> list[tuple[str, str]]:
        has_genes = self._layer is not None and likely_origin(self._layer) == "expression"
        genes = [("Gene matrix", "expression")] if has_genes else []
        return [*genes, ("Features", "features"), ("Face colours", "colours")]

    def _offer_columns(self) -> None:
        if self._layer is not None:
            table, origin, marker = layer_table(self._layer), self.origin.value, None
            if self.unknown.value == GIVEN_VALUE:
                with suppress(ValueError):  # Run reports text that is not a number
                    marker = typed_number(self.unknown_value, "unknown value")
            self._default_ticks = default_columns(table, origin, self._task, marker)
            self.picker.offer(column_names(table, origin), self._default_ticks)

    def _offer_sections(self, *, keep: bool) -> None:
        """Choose what is recognised, unless an earlier choice is to be kept."""
        assert self._layer is not None
        table, earlier = layer_table(self._layer), self.sections.value
        self._guess = guess = guess_sections(table)
        columns = [guess.columns, *((*guess.columns, name) for name in guess.doubtful)]
        columns += [(name,) for name in section_choices(table)]
        none = ONE_SECTION if self._layer.ndim <= 3 else "The leading axes alone"
        self._section_options = {UNDECIDED: None} if guess.doubtful else {}
        self._section_options |= {" and ".join(each) or none: each for each in [*columns, ()]}
        with self.sections.changed.blocked():
            self.sections.reset_choices()
            is_kept = keep and earlier in self._section_options
            self.sections.value = earlier if is_kept else next(iter(self._section_options))
        self.reveal(self.sections, len(self._section_options) > 1)

    def _on_marker(self) -> None:
        """The marker decides which features have gaps. Ticks that the user changed are kept."""
        if self.origin.value == "features" and self.picker.picked == self._default_ticks:
            self._offer_columns()
        self._on_edited()

    def _on_features(self) -> None:
        self._offer_sections(keep=self.sections.value != next(iter(self._section_options)))
        if self.origin.value == "features":
            with self.changed.blocked():  # new columns leave a running fit valid
                names = column_names(layer_table(self._layer), "features")
                self.picker.offer(names, self.picker.picked)

    def _on_edited(self) -> None:
        self.reveal(self.picker, self.origin.value != "colours")
        self.unknown_value.native.setVisible(self.unknown.value == GIVEN_VALUE)
        self.changed.emit()
