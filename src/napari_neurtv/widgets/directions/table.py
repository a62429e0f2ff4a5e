"""The table of regions and slices in a window of its own, and the work that fills it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import pandas as pd
from psygnal import Signal
from qtpy.QtCore import QAbstractTableModel, Qt
from qtpy.QtWidgets import QApplication, QDialog, QTableView, QVBoxLayout, QWidget

from napari_neurtv.analysis.directions.survey import Row, Survey, as_csv
from napari_neurtv.widgets.background import Chore
from napari_neurtv.widgets.controls import Form, Status, ask_for_file, button, note

_TURN_SECONDS = 0.2


class SurveyRun:
    """Advances a survey in short turns on a worker, so that it can be stopped between them."""

    progressed = Signal(float)
    finished = Signal(object)
    state_changed = Signal()

    def __init__(self, chore: Chore, status: Status) -> None:
        self._chore, self._status = chore, status
        self.is_running = False
        status.changed.connect(self._on_status)

    def start(self, make: Callable[[], Survey]) -> None:
        self.stop()
        survey = cache(make)
        self._next_turn(survey, cache(lambda: survey().steps()), 0.0)
        self.is_running = True
        self.state_changed.emit()

    def stop(self) -> None:
        self._chore.cancel()
        if self.is_running:
            self.is_running = False
            self.state_changed.emit()

    def _next_turn(
        self, survey: Callable[[], Survey], steps: Callable[[], Iterator[float]], done: float | None
    ) -> None:
        if done is None:
            self.stop()
            self.finished.emit(survey())
        else:
            self.progressed.emit(done)
            self._chore.submit(partial(_turn, steps), partial(self._next_turn, survey, steps))

    def _on_status(self) -> None:
        if self._status.is_error:  # that is how a chore reports its failure
            self.stop()


def _turn(steps: Callable[[], Iterator[float]]) -> float | None:
    """The share done after a short while, or None at the end."""
    end = time.perf_counter() + _TURN_SECONDS
    return next((done for done in steps() if time.perf_counter() > end), None)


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
