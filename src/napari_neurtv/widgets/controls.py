"""Small building blocks that both docks use."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from magicgui.widgets import LineEdit, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Layer
from psygnal import Signal
from qtpy.QtCore import QEvent, QObject, QSignalBlocker, Qt
from qtpy.QtGui import QPaintEvent, QShowEvent
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QFileDialog,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QSizePolicy,
    QStyle,
    QStyleOptionComboBox,
    QStylePainter,
    QWidget,
)

from napari_neurtv.widgets.background import explain

NO_LAYER = "Open an image or points, such as File > Open Sample > NeurTV."
_LONGEST_LABEL = "Missing pixels "  # longer ones wrap
_ARROW_ROOM = 48  # pixels that a drop-down list needs beside its text


def button(text: str, tooltip: str, on_click: Callable[[], object]) -> PushButton:
    control = PushButton(text=text, tooltip=tooltip)
    control.clicked.connect(lambda: on_click())
    return control


def toggle(text: str, tooltip: str) -> PushButton:
    """A button that stays down. Its state is its native widget's."""
    control = PushButton(text=text, tooltip=tooltip)
    control.native.setCheckable(True)
    return control


def typed_number(entry: LineEdit, name: str, kind: type = float) -> Any:
    """What was typed, with a decimal point or a decimal comma."""
    try:
        return kind(entry.value.replace(",", "."))
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{name} must be {wanted}, not '{entry.value}'") from None


def note(text: str = "") -> QLabel:
    """Wrapped plain text that can be copied, and never widens the dock."""
    label = QLabel(text)
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)
    return label


def ask_for_file(parent: QWidget, title: str, pattern: str, *, save_as: str = "") -> Path | None:
    """A file to open, or with `save_as` one to write; the dialog asks before replacing it."""
    if save_as:
        name, _ = QFileDialog.getSaveFileName(parent, title, save_as, pattern)
    else:
        name, _ = QFileDialog.getOpenFileName(parent, title, "", pattern)
    return Path(name) if name else None


class _Caption(QLabel):
    """As wide in every form, whatever the font, so that the rows of nested forms line up."""

    def showEvent(self, event: QShowEvent | None) -> None:
        self.setFixedWidth(self.fontMetrics().horizontalAdvance(_LONGEST_LABEL) + 6)


class Form(QWidget):
    """Labelled rows that take no space when hidden."""

    def __init__(self) -> None:
        super().__init__()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(4)
        self._grid.setColumnStretch(1, 1)
        self._rows: dict[Any, list[QWidget]] = {}

    def add(self, label: str, *controls: Widget | QWidget, tooltip: str = "") -> None:
        """Add a row, known by its first control. With no label it takes the whole width."""
        row = QWidget()
        layout = QHBoxLayout(row)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for control in controls:
            native = control if isinstance(control, QWidget) else control.native
            native.setToolTip(native.toolTip() or tooltip)
            if isinstance(native, QComboBox | QAbstractSpinBox):
                self._restrict(native)
            layout.addWidget(native)
        index = self._grid.rowCount()
        self._rows[controls[0]] = [row]
        if label:
            caption = _Caption(label)
            caption.setWordWrap(True)
            caption.setToolTip(tooltip)
            self._rows[controls[0]].append(caption)
            self._grid.addWidget(caption, index, 0)
            self._grid.addWidget(row, index, 1)
        else:
            self._grid.addWidget(row, index, 0, 1, 2)

    def stretch(self, control: QWidget | None = None) -> None:
        """Give spare height to a control's row, or else leave it below the last row."""
        index = self._grid.rowCount()
        if control is not None:
            index = self._grid.getItemPosition(self._grid.indexOf(self._rows[control][0]))[0] or 0
        self._grid.setRowStretch(index, 1)

    def reveal(self, control: Widget | QWidget, is_shown: bool) -> None:
        for part in self._rows[control]:
            part.setVisible(is_shown)

    def _restrict(self, box: QWidget) -> None:
        """Keep a long entry from widening the dock, and scrolling past from changing a value."""
        box.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        box.setMinimumWidth(48)
        box.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        box.installEventFilter(self)
        if isinstance(box, QAbstractSpinBox):
            box.setKeyboardTracking(False)
            box.setStyleSheet("min-width: 24px")

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        is_wheel = event is not None and event.type() == QEvent.Type.Wheel
        if event and is_wheel and isinstance(watched, QWidget) and not watched.hasFocus():
            event.ignore()
            return True
        return False


class Status:
    """The one line in which a dock says what is happening, or what went wrong."""

    changed = Signal()

    def __init__(self) -> None:
        self.text = ""
        self.is_error = self.is_marked = False
        self.answers: dict[str, Callable[[], object]] = {}

    def say(self, text: str) -> None:
        self._set(text)

    def warn(self, text: str) -> None:
        """Say something that must not be missed, though nothing failed."""
        self._set(text, is_marked=True)

    def complain(self, text: str) -> None:
        self._set(text, is_marked=True, is_error=True)

    def ask(self, text: str, answers: dict[str, Callable[[], object]]) -> None:
        """Offer a button for each answer, until the next message. The viewer stays usable."""
        self._set(text, is_marked=True, answers=answers | {"Cancel": lambda: None})

    def answer(self, index: int) -> None:
        action = list(self.answers.values())[index]
        self.say("")
        with self.catching():
            action()

    def _set(
        self,
        text: str,
        *,
        is_marked: bool = False,
        is_error: bool = False,
        answers: dict[str, Callable[[], object]] | None = None,
    ) -> None:
        self.text, self.is_marked, self.is_error = text, is_marked, is_error
        self.answers = answers or {}
        self.changed.emit()

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Show bad input, or a file that cannot be used, as an error."""
        try:
            yield
        except (ValueError, OSError, MemoryError) as error:
            self.complain(explain(error))


class LayerChoice(QComboBox):
    """A list of the layers for which `accepts` is true, after any fixed `entries`."""

    changed = Signal()

    def __init__(
        self, viewer: ViewerModel, accepts: Callable[[Layer], bool], entries: tuple[str, ...] = ()
    ) -> None:
        super().__init__()
        self._viewer, self._accepts, self._entries = viewer, accepts, entries
        self._options: list[Any] = []
        self._value: Any = None
        self.currentIndexChanged.connect(self._announce)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.reordered, events.renamed):
            event.connect(self.refresh)
        self.refresh()

    @property
    def value(self) -> Any:
        """A layer, one of the fixed entries, or None."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self.refresh()
        if value in self._options:
            self.setCurrentIndex(self._options.index(value))

    @property
    def layer(self) -> Layer | None:
        return self._value if isinstance(self._value, Layer) else None

    def refresh(self) -> None:
        layers = [layer for layer in reversed(self._viewer.layers) if self._accepts(layer)]
        self._options = [*self._entries, *layers]
        with QSignalBlocker(self):
            self.clear()
            self.addItems([*self._entries, *(layer.name for layer in layers)])
            if self._value in self._options:
                self.setCurrentIndex(self._options.index(self._value))
        self._announce()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """A long name loses its middle, since its end tells a file's channels apart."""
        option = QStyleOptionComboBox()
        self.initStyleOption(option)
        room = self.width() - _ARROW_ROOM
        option.currentText = self.fontMetrics().elidedText(
            option.currentText, Qt.TextElideMode.ElideMiddle, room
        )
        with QStylePainter(self) as painter:
            painter.drawComplexControl(QStyle.ComplexControl.CC_ComboBox, option)
            painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)

    def _announce(self) -> None:
        value = self._options[self.currentIndex()] if self._options else None
        if value is not self._value:
            self._value = value
            self.changed.emit()
