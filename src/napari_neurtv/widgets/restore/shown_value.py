"""Looking at any gene or feature, and at one section. Neither changes what is fitted."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from napari.layers import Points
from qtpy.QtCore import QSignalBlocker, QStringListModel, Qt
from qtpy.QtWidgets import QComboBox, QCompleter, QLabel, QListView

from napari_neurtv.arrays import Array
from napari_neurtv.problems.point_scores import gain_text
from napari_neurtv.problems.sections import guess_sections, joined_labels
from napari_neurtv.problems.tables import column_names
from napari_neurtv.widgets.controls import Form, toggle
from napari_neurtv.widgets.inputs import PointInput
from napari_neurtv.widgets.point_values import layer_table, likely_origin
from napari_neurtv.widgets.restore.outputs import OBSERVED, RESTORED
from napari_neurtv.widgets.restore.value_layers import ValueLayers, stored_column
from napari_neurtv.widgets.restore.workbench import Workbench

ALL_SECTIONS = "All sections"


def _searchable(names: QStringListModel) -> QComboBox:
    box, rows = QComboBox(), QListView()
    rows.setUniformItemSizes(True)
    box.setView(rows)
    box.setModel(names)
    box.setEditable(True)
    box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
    # The default measures every name.
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    if completer := box.completer():
        completer.setFilterMode(Qt.MatchFlag.MatchContains)
        completer.setCompletionMode(QCompleter.CompletionMode.PopupCompletion)
    if entry := box.lineEdit():
        entry.setPlaceholderText("Search to view")
    return box


class ShownValue(Form):
    """A value that was fitted colours the result's layers. Any other gets layers of its own."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._own = bench, ValueLayers(bench.viewer)
        self._layer: object = None
        self._source: PointInput | None = None
        self._origin, self._labels = "features", np.zeros(0, int)
        self._names = QStringListModel()
        self.choice, self.section, self.gain = _searchable(self._names), QComboBox(), QLabel()
        self.before = toggle("Before", "Flip between the measured values and the stored result.")
        self.gain.setToolTip(
            "What the positions add to this value's held-out score. It is near 0 also for a "
            "pattern that the spot's other genes already show."
        )
        self.section.setToolTip("Show the points of one section.")
        self.add(
            "Show",
            self.choice,
            self.section,
            self.gain,
            self.before,
            tooltip="The value that colours the points. Type to search. The fit is not changed.",
        )
        self.choice.currentIndexChanged.connect(self._on_choice)
        self.section.currentIndexChanged.connect(self._on_section)
        self.before.native.toggled.connect(self._on_before)
        bench.result_changed.connect(self._refresh)
        bench.stage.visibility_changed.connect(self._decorate)
        self._refresh()

    def view(self, name: str) -> None:
        """Colour the points by the gene or feature `name`."""
        bench, layer, source = self._bench, self._bench.layer, self._source
        if not isinstance(layer, Points):
            return
        with bench.status.catching():
            if source is not None and name in source.names and bench.outputs is not None:
                was_elsewhere = bool(self._own.layers)
                self._own.remove()
                bench.show_column(list(source.names).index(name))
                if was_elsewhere:
                    bench.outputs.bring_forward()
            else:
                is_gene = name in layer.metadata.get("genes", ())
                is_feature = name in layer.features.rename(columns=str)
                if is_gene and is_feature:
                    is_gene = self._origin == "expression"
                origin = "expression" if is_gene else "features"
                self._own.show(layer, origin, name, before=self.before.native.isChecked())
            self._select(name)
        self._decorate()

    def _select(self, name: str) -> None:
        with QSignalBlocker(self.choice):
            self.choice.setCurrentIndex(self.choice.findText(name))

    def _on_choice(self, index: int) -> None:
        if index >= 0:
            self.view(self.choice.itemText(index))

    def _on_section(self) -> None:
        if self._source is None and not self._own.layers:
            self.choice.setCurrentIndex(0)  # the user's own layer is never changed
        self._decorate()

    def _on_before(self, is_before: bool) -> None:
        self._own.bring_forward(self._bench.layer, before=is_before)

    def _refresh(self) -> None:
        bench = self._bench
        source = bench.result.source if bench.result else None
        source = source if isinstance(source, PointInput) else None
        if bench.layer is not self._layer or source is not self._source:
            viewed = self.choice.currentText() if bench.layer is self._layer else ""
            self._layer, self._source = bench.layer, source
            self._own.remove()
            self._offer()
            if source is not None and source.origin != "colours":
                if viewed in source.names and viewed != source.names[bench.column]:
                    bench.show_column(list(source.names).index(viewed))
                self._select(source.names[bench.column])
        self._decorate()

    def _offer(self) -> None:
        layer, source, earlier = self._bench.layer, self._source, self.section.currentText()
        names: list[str] = []
        labels = None
        if isinstance(layer, Points):
            table = layer_table(layer) if source is None else source.table
            self._origin = likely_origin(layer) if source is None else source.origin
            names = [] if self._origin == "colours" else column_names(table, self._origin)
            sections = guess_sections(table).columns if source is None else source.sections
            # Time points are told apart by napari's sliders.
            if columns := [name for name in sections if name in table.columns]:
                labels = joined_labels(table, columns)
        self._labels, found = (np.zeros(0, int), []) if labels is None else pd.factorize(labels)
        with QSignalBlocker(self.choice), QSignalBlocker(self.section):
            self._names.setStringList(names)
            self.choice.setCurrentIndex(-1)
            self.section.clear()
            self.section.addItems([ALL_SECTIONS, *map(str, found)])
            self.section.setCurrentText(earlier)
        self.section.setVisible(len(found) > 1)
        self.setHidden(len(names) < 2 and len(found) < 2)

    def _decorate(self) -> None:
        """Colour bars, the chosen section, and the shown value's score."""
        outputs = self._bench.outputs if self._source is not None else None
        results = [outputs.layers.get(key) for key in (RESTORED, OBSERVED, "α")] if outputs else []
        restored = outputs.restored if outputs else None
        number = self.section.currentIndex() - 1
        for layer in (*results, *self._own.layers):
            if layer is None:
                continue
            # The two sides of a wipe share the result's bar.
            is_wiped = layer is not restored and len(layer.experimental_clipping_planes) > 0
            layer.face_colorbar.visible = layer.face_color_mode == "colormap" and not is_wiped
            if self.section.count() > 2 and len(self._labels) == len(layer.data):
                shown = (self._labels == number) | (number < 0)
                if not np.array_equal(shown, layer.shown):
                    layer.shown = shown
        gain = self._gain()
        self.gain.setText("" if math.isnan(gain) else f"gain {gain_text(gain)}")
        self.gain.setHidden(math.isnan(gain))
        self.before.native.setVisible(self._own.has_after)

    def _gain(self) -> float:
        bench = self._bench
        gains: Array | None = None
        column: int | None = None
        if self._own.has_after and bench.layer is not None:
            gains = bench.layer.metadata.get("spatial_gains")
            column = stored_column(bench.layer.metadata, self.choice.currentText())
        elif not self._own.layers and bench.result is not None and self.choice.currentIndex() >= 0:
            gains, column = bench.result.restoration.spatial_gains, bench.column
        return math.nan if gains is None or column is None else float(gains[column])
