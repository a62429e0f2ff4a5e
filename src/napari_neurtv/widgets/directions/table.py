"""The table of regions and slices in a window of its own."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QApplication, QDialog, QTableView, QVBoxLayout, QWidget

from napari_neurtv.analysis.directions.survey import Row, as_csv
from napari_neurtv.widgets.controls import Form, Status, ask_for_file, button, note


class _Rows(QAbstractTableModel):
    def __init__(self, rows: list[Row]) -> None:
        super().__init__()
        self._rows, self._columns = rows, list(rows[0]) if rows else []

    def rowCount(self, parent: Any = None) -> int:
        return len(self._rows)

    def columnCount(self, parent: Any = None) -> int:
        return len(self._columns)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        is_title = role == Qt.ItemDataRole.DisplayRole and orientation == Qt.Orientation.Horizontal
        # A header that is hidden may still ask for a column of the model before.
        return self._columns[section] if is_title and section < len(self._columns) else None

    def data(self, index: Any, role: int = 0) -> Any:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        column = self._columns[index.column()]
        value = self._rows[index.row()][column]
        if not isinstance(value, float):
            return str(value)
        digits = ".2f" if column.endswith("_deg") else ".4g" if column == "energy" else ".3f"
        return "" if math.isnan(value) else format(value, digits)


class TableWindow(QDialog):
    def __init__(self, parent: QWidget, status: Status) -> None:
        super().__init__(parent)
        self._status = status
        self.rows: list[Row] = []
        self.caption, self.grid = note(), QTableView()
        if (numbers := self.grid.verticalHeader()) is not None:
            numbers.hide()
        self.copy = button("Copy", "Copy the table, to paste into a spreadsheet.", self._copy)
        self.save = button("Save CSV…", "Save the table.", self._save)
        buttons, column = Form(), QVBoxLayout(self)
        buttons.add("", self.copy, self.save)
        for part in (self.caption, self.grid, buttons):
            column.addWidget(part)
        self.setWindowTitle("Directions")
        self.resize(760, 320)

    def fill(self, rows: list[Row], caption: str) -> None:
        self.rows, self._model = rows, _Rows(rows)
        self.grid.setModel(self._model)
        self.grid.resizeColumnsToContents()
        self.caption.setText(caption)
        self.copy.enabled = self.save.enabled = bool(rows)

    def _text(self, separator: str) -> str:
        return as_csv(pd.DataFrame(self.rows), separator)

    def _copy(self) -> None:
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(self._text("\t"))

    def _save(self) -> None:
        text = self._text(",")
        if path := ask_for_file(self, "Save the table", "CSV (*.csv)", save_as="directions.csv"):
            with self._status.catching():
                path.write_text(text, encoding="utf-8")
                self._status.say(f"Saved {path.name}.")
