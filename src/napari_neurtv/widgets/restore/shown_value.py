"""Which of the restored values colours the points."""

from __future__ import annotations

from qtpy.QtCore import QSignalBlocker, QStringListModel, Qt
from qtpy.QtWidgets import QComboBox, QCompleter, QListView

from napari_neurtv.widgets.controls import Form
from napari_neurtv.widgets.inputs import PointInput
from napari_neurtv.widgets.restore.workbench import Workbench


class ShownValue(Form):
    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench = bench
        self._source: object = None
        self._names = QStringListModel()
        self.choice = QComboBox()
        rows = QListView()
        rows.setUniformItemSizes(True)
        self.choice.setView(rows)
        self.choice.setModel(self._names)
        self.choice.setEditable(True)
        self.choice.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        # The default measures every name.
        self.choice.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        if completer := self.choice.completer():
            completer.setFilterMode(Qt.MatchFlag.MatchContains)
            completer.setCompletionMode(QCompleter.CompletionMode.PopupCompletion)
        self.add("Show", self.choice, tooltip="The value that colours the result. Type to search.")
        self.choice.currentIndexChanged.connect(bench.show_column)
        bench.result_changed.connect(self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        source = self._bench.result.source if self._bench.result else None
        names = (
            source.names if isinstance(source, PointInput) and source.origin != "colours" else []
        )
        self.setHidden(len(names) < 2)
        if source is not self._source:
            self._source = source
            with QSignalBlocker(self.choice):
                self._names.setStringList(names)
                self.choice.setCurrentIndex(self._bench.column)
