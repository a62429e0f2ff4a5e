"""The frame of a dock, and its progress bar and status line."""

from __future__ import annotations

import time
from functools import partial

from napari.components import ViewerModel
from napari.utils.theme import get_theme
from qtpy import QtWidgets
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QDockWidget, QMainWindow, QProgressBar, QScrollArea, QVBoxLayout, QWidget

from napari_neurtv.preload import load_engine
from napari_neurtv.widgets.background import Chore
from napari_neurtv.widgets.controls import Form, Status, button, note
from napari_neurtv.widgets.solving import Frame, Runner
from napari_neurtv.widgets.time_left import TimeLeft

_MOST_ANSWERS = 3


def scrolling(content: QWidget, area: QScrollArea | None = None) -> QScrollArea:
    area = area or QScrollArea()
    area.setWidget(content)
    area.setWidgetResizable(True)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    return area


class Dock(QScrollArea):
    """A column that scrolls on a small screen, and ends its work when it is closed."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        # napari passes a proxy, whose layers are not the objects that its events name.
        self.viewer = getattr(viewer, "__wrapped__", viewer)
        self.status = Status()
        self.progress = Progress(self.viewer, self.status)
        self.runners: list[Runner] = []
        self.runner = self.add_runner()
        self.chores: list[Chore] = []
        content = QWidget()
        self.column = QVBoxLayout(content)
        self.column.setContentsMargins(6, 4, 6, 4)
        self.column.setSpacing(4)
        scrolling(content, self)
        self.setMinimumWidth(330)
        self._was_shown = False
        self.viewer.layers.events.removing.connect(self._make_canvas_current)

    def add_runner(self) -> Runner:
        """A runner that reports to this dock and ends with it. All work on a device needs one."""
        runner = Runner()
        runner.failed.connect(self.status.complain)
        self.destroyed.connect(runner.abandon)
        self.progress.follow(runner)
        self.runners.append(runner)
        return runner

    def chore(self) -> Chore:
        """A queue of background work that reports to this dock and ends with it."""
        self.chores.append(Chore(self.status.complain))
        return self.chores[-1]

    def stop(self) -> None:
        self.runner.stop()
        self.status.say("Stopped.")

    def end_work(self) -> None:
        for runner in self.runners:
            runner.discard()
        for chore in self.chores:
            chore.cancel()

    def sizeHint(self) -> QSize:
        return QSize(340, 640)

    def event(self, event: QEvent | None) -> bool:
        # napari closes a dock by unsetting its parent.
        kind = event.type() if event else None
        if kind == QEvent.Type.Close or (kind == QEvent.Type.ParentChange and not self.parent()):
            self.end_work()
        return super().event(event)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        if not self._was_shown:
            self._was_shown = True
            QTimer.singleShot(0, self._share_tabs)
            # Not sooner: importing competes with building the dock for the GIL.
            self.chore().submit(load_engine, lambda _: None)

    def _main_window(self) -> QMainWindow | None:
        frame = self.parent()
        window = frame.parent() if frame is not None else None
        return window if isinstance(window, QMainWindow) else None

    def _make_canvas_current(self) -> None:
        """napari 0.9 frees a removed layer in whichever OpenGL context happens to be current.

        After a dock has repainted that is not the canvas's, and its next draw can crash.
        """
        window = self._main_window()
        centre = window.centralWidget() if window is not None else None
        kind = QtWidgets.QOpenGLWidget  # type: ignore[attr-defined]  # qtpy adds it for Qt 6
        if centre is not None and (canvas := centre.findChild(kind)) is not None:
            canvas.makeCurrent()

    def _share_tabs(self) -> None:
        """Two of these above each other would leave neither enough height."""
        frame, window = self.parent(), self._main_window()
        if not isinstance(frame, QDockWidget) or window is None:
            return
        for other in window.findChildren(QDockWidget):
            is_sibling = other is not frame and isinstance(other.widget(), Dock)
            if is_sibling and window.dockWidgetArea(other) == window.dockWidgetArea(frame):
                window.tabifyDockWidget(other, frame)
                frame.raise_()


class Progress(Form):
    """A progress bar with the time left, above the status line and the answers it asks for."""

    def __init__(self, viewer: ViewerModel, status: Status) -> None:
        super().__init__()
        self._viewer, self._status = viewer, status
        self._runners: list[Runner] = []
        self._time_left = TimeLeft()
        self._grid.setVerticalSpacing(2)
        self.bar = QProgressBar()
        self.bar.setFixedHeight(16)
        self.bar.setValue(0)
        self.message = note(status.text)
        self.message.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.message.setMinimumHeight(2 * self.fontMetrics().lineSpacing() + 4)
        self.add("", self.bar)
        self.answers = [button("", "", partial(status.answer, i)) for i in range(_MOST_ANSWERS)]
        self.add("", self.message)
        self.add("", *self.answers)
        self.reveal(self.answers[0], False)
        status.changed.connect(self._on_status)

    def follow(self, runner: Runner) -> None:
        self._runners.append(runner)
        runner.progressed.connect(self._on_progress)
        runner.frame_ready.connect(self._on_frame)
        runner.state_changed.connect(self._on_state)

    def _on_progress(self, share: float) -> None:
        # By default the bar repaints at once, and with it the whole OpenGL window.
        self.bar.setUpdatesEnabled(False)
        self.bar.setValue(int(100 * share))
        left = self._time_left.in_words(share, time.perf_counter())
        self.bar.setFormat(f"%p%, {left}" if left else "%p%")
        self.bar.setUpdatesEnabled(True)

    def _on_frame(self, frame: Frame) -> None:
        if frame.is_complete:
            self._on_progress(1)

    def _on_state(self) -> None:
        # Not a busy indicator, whose animation would slow the solver down.
        if all(runner.job is None for runner in self._runners):
            self._on_progress(0)
        self._time_left.reset()
        self.bar.setFormat("%p%")

    def _on_status(self) -> None:
        self.message.setText(self._status.text)
        colour = get_theme(self._viewer.theme).warning.as_hex()
        style = f"border-left: 3px solid {colour}; padding-left: 3px" * self._status.is_marked
        if style != self.message.styleSheet():
            self.message.setStyleSheet(style)
        texts = list(self._status.answers)
        self.reveal(self.answers[0], bool(texts))
        for answer, text in zip(self.answers, texts, strict=False):
            answer.text = text
        for index, answer in enumerate(self.answers):
            answer.native.setVisible(index < len(texts))
