"""A searchable list of names to tick, which stays quick with tens of thousands."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from magicgui.widgets import LineEdit
from psygnal import Signal
from qtpy.QtCore import QModelIndex, QStringListModel, Qt
from qtpy.QtWidgets import QListView

from napari_neurtv.widgets.controls import Form, button, note


class _TickedNames(QStringListModel):
    """The names that match the search. Ticks are kept by name, so a new search keeps them."""

    def __init__(self) -> None:
        super().__init__()
        self.ticked: set[str] = set()

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        return Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsUserCheckable

    def setData(self, index: QModelIndex, value: Any, role: int = Qt.ItemDataRole.EditRole) -> bool:
        if role != Qt.ItemDataRole.CheckStateRole:
            return False
        self.ticked ^= {index.data()}
        self.dataChanged.emit(index, index, [role])
        return True

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.CheckStateRole:
            is_ticked = super().data(index, Qt.ItemDataRole.DisplayRole) in self.ticked
            return Qt.CheckState.Checked if is_ticked else Qt.CheckState.Unchecked
        return super().data(index, role)


class Picker(Form):
    """A click on a box ticks it, and one on a name only asks to see it.

    All and None act on the rows that the search shows.
    """

    changed = Signal()
    viewed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self._names: list[str] = []
        self._model = _TickedNames()
        self.search = LineEdit(tooltip="Show only the names that contain this text.")
        self.search.native.setPlaceholderText("Search")
        self.tick_all = button("All", "Tick every name in the list.", lambda: self._tick(True))
        self.tick_none = button("None", "Untick every name in the list.", lambda: self._tick(False))
        self.view = QListView()
        self.view.setModel(self._model)
        self.view.setUniformItemSizes(True)
        self.view.setLayoutMode(QListView.LayoutMode.Batched)
        self.view.setFixedHeight(66)
        self.view.setStyleSheet("QListView::item { margin: 0; padding: 0; border: none }")
        self._count = note()
        self._count.setWordWrap(False)
        self._count.setMinimumWidth(0)
        self.add("", self.search, self.tick_all, self.tick_none, self._count)
        self.add("", self.view, tooltip="Tick the values to fit together. Click a name to view it.")
        self.search.changed.connect(self._filter)
        self._model.dataChanged.connect(self._announce)
        self.view.clicked.connect(lambda index: self.viewed.emit(index.data()))

    @property
    def picked(self) -> list[str]:
        return [name for name in self._names if name in self._model.ticked]

    def offer(self, names: Sequence[str], ticked: Iterable[str]) -> None:
        self._names = list(names)
        self._model.ticked = set(ticked) & set(names)
        self._filter()
        self._announce()

    def _filter(self) -> None:
        text = self.search.value.strip().casefold()
        self._model.setStringList([name for name in self._names if text in name.casefold()])

    def _tick(self, is_ticked: bool) -> None:
        shown = set(self._model.stringList())
        self._model.ticked = self._model.ticked | shown if is_ticked else self._model.ticked - shown
        self._announce()

    def _announce(self) -> None:
        self._count.setText(f"{len(self._model.ticked):,} of {len(self._names):,}")
        if viewport := self.view.viewport():
            viewport.update()
        self.changed.emit()
