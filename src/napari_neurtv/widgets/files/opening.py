"""The Open actions, for any format: also those that napari would open without calibration."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
from napari.utils.history import get_open_history, update_open_history
from napari.utils.notifications import show_error, show_warning
from qtpy.QtCore import QObject, Signal  # type: ignore[attr-defined,unused-ignore]
from qtpy.QtWidgets import QApplication, QFileDialog, QWidget

from napari_neurtv import io
from napari_neurtv.io.errors import collected_warnings
from napari_neurtv.io.formats import READABLE_SUFFIXES
from napari_neurtv.widgets.background import Chore
from napari_neurtv.widgets.files.choice_dialog import ChoiceDialog
from napari_neurtv.widgets.files.layers import LayerData, add_layers, layers_of

Outcome = tuple[list[LayerData], list[str]] | io.AmbiguousFileError


def open_files() -> None:
    patterns = " ".join(f"*{suffix} *{suffix.upper()}" for suffix in READABLE_SUFFIXES)
    kinds = f"Images, cubes and points ({patterns});;All files (*)"
    paths, _ = QFileDialog.getOpenFileNames(
        QApplication.activeWindow(), "Open files", get_open_history()[0], kinds
    )
    _open_chosen(paths)


def open_folder() -> None:
    path = QFileDialog.getExistingDirectory(
        QApplication.activeWindow(),
        "Open a Zarr store or a spatial transcriptomics run",
        get_open_history()[0],
    )
    _open_chosen([path] if path else [])


def _open_chosen(paths: list[str]) -> None:
    if paths:
        update_open_history(paths[0])
        owner = QApplication.activeWindow()
        Opener(napari.current_viewer(), map(Path, paths), owner)


def _load(path: Path, options: io.ReadOptions) -> Outcome:
    try:
        with collected_warnings() as messages:
            return layers_of(io.read(path, options)), messages
    except io.AmbiguousFileError as question:
        return question


class Opener(QObject):
    """Reads files one after another off the UI thread, and asks when one is ambiguous."""

    finished = Signal()

    def __init__(self, viewer: Any, paths: Iterable[Path], window: QWidget | None = None) -> None:
        super().__init__(QApplication.instance())  # which keeps it alive until it has finished
        self._viewer, self._window = viewer, window
        self._waiting = deque(paths)
        self._options = io.ReadOptions()
        self._chore = Chore(self._fail)
        self.dialog: ChoiceDialog | None = None
        if window is not None:
            window.destroyed.connect(self._abandon)
        self._read()

    def _read(self) -> None:
        path, options = self._waiting[0], self._options
        self._viewer.status = f"Opening {path.name}"
        self._chore.submit(lambda: _load(path, options), self._show)

    def _show(self, outcome: Outcome) -> None:
        name = self._waiting[0].name
        if isinstance(outcome, io.AmbiguousFileError):
            self.dialog = ChoiceDialog(name, outcome, self._window)
            self.dialog.finished.connect(self._answered)
            self.dialog.open()
            return
        layers, messages = outcome
        try:
            add_layers(self._viewer, layers)
            for message in messages:
                show_warning(f"{name}: {message}")
        finally:
            self._next()

    def _answered(self, is_accepted: int) -> None:
        assert self.dialog is not None
        answer: dict[str, Any] = self.dialog.answer()
        self.dialog.deleteLater()
        self.dialog = None
        if is_accepted:
            self._options = replace(self._options, **answer)
            self._read()
        else:
            self._next()

    def _fail(self, message: str) -> None:
        show_error(f"{self._waiting[0].name} was not opened. {message}")
        self._next()

    def _next(self) -> None:
        self._waiting.popleft()
        self._options = io.ReadOptions()
        if self._waiting:
            self._read()
            return
        self._viewer.status = "Ready"
        self._abandon()

    def _abandon(self) -> None:
        self._chore.cancel()
        self._viewer = self._window = None
        self.finished.emit()
        self.deleteLater()
