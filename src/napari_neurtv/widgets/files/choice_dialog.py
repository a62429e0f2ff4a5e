"""Asks for the option that settles an ambiguous file."""

from __future__ import annotations

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QDialog, QDialogButtonBox, QFormLayout, QLabel, QWidget

from napari_neurtv.io import AmbiguousFileError

_NOTHING = "(none)"
_ROWS = {"variable": ("Open",), "decimal": ("Decimal mark",), "coordinates": ("x", "y", "z")}


class ChoiceDialog(QDialog):
    def __init__(
        self, file_name: str, question: AmbiguousFileError, parent: QWidget | None
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle(f"Open {file_name}")
        self._option = question.option
        self.message = QLabel(f"{question.cause[0].upper()}{question.cause[1:]}.")
        self.message.setTextFormat(Qt.TextFormat.PlainText)
        self.message.setWordWrap(True)
        layout = QFormLayout(self)
        layout.addRow(self.message)
        self.boxes: list[QComboBox] = []
        for row, label in enumerate(_ROWS[question.option]):
            box = QComboBox()
            # One entry can hold all of the coordinates, as in an h5ad file.
            box.addItems([*question.choices, *[_NOTHING] * (row > 0)])
            box.setCurrentIndex(min(row, box.count() - 1) if row < 2 else box.count() - 1)
            layout.addRow(label, box)
            self.boxes.append(box)
        kinds = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(kinds.Open | kinds.Cancel)
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        layout.addRow(buttons)
        self.setMinimumWidth(360)

    def answer(self) -> dict[str, str | tuple[str, ...]]:
        """The choice, as a change to `ReadOptions`."""
        chosen = tuple(box.currentText() for box in self.boxes if box.currentText() != _NOTHING)
        return {self._option: chosen if self._option == "coordinates" else chosen[0]}
