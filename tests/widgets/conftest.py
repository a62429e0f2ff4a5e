import gc

import numpy as np
import pytest
from napari.components import ViewerModel
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QFileDialog

from napari_neurtv.preload import load_engine
from napari_neurtv.widgets.directions.dock import DirectionDock
from napari_neurtv.widgets.restore.dock import RestoreDock
from napari_neurtv.widgets.solving import State

TIMEOUT_MS = 120_000


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """napari collects garbage at each removal of a layer, and would go through every module."""
    load_engine()
    gc.collect()
    gc.freeze()


@pytest.fixture
def settle(qtbot):
    """Wait until a dock has no timer, solve or chore left."""

    def is_quiet(dock):
        is_steering = isinstance(dock, RestoreDock) and dock.steering_timer.isActive()
        is_solving = any(runner.is_working for runner in dock.runners)
        return not (is_steering or is_solving or any(c.is_busy for c in dock.chores))

    return lambda dock: qtbot.waitUntil(lambda: is_quiet(dock), timeout=TIMEOUT_MS)


@pytest.fixture
def open_dock(qtbot):
    docks = []

    def open_one(kind, viewer):
        docks.append(kind(viewer))
        qtbot.addWidget(docks[-1])
        docks[-1].show()
        return docks[-1]

    yield open_one
    QThreadPool.globalInstance().waitForDone()


@pytest.fixture
def model():
    return ViewerModel()


@pytest.fixture
def dock(model, open_dock):
    """A Restore dock that takes few steps, on a viewer with no window."""
    dock = open_dock(RestoreDock, model)
    dock.settings.set("max_num_iter", 12)
    return dock


@pytest.fixture
def directions(model, open_dock):
    return open_dock(DirectionDock, model)


@pytest.fixture
def run(settle):
    """Press a button, Run unless another is given, and expect it to end well."""

    def press(dock, button=None):
        assert (button or dock.run_button).enabled
        (button or dock.run_button).native.click()
        settle(dock)
        assert not dock.status.is_error, dock.status.text

    return press


@pytest.fixture
def start_long_run(qtbot):
    """Start a solve that will not end by itself, and wait for its first frame."""

    def start(dock):
        dock.settings.set("max_num_iter", 10**6)
        dock.run_button.native.click()
        qtbot.waitUntil(lambda: dock.bench.result is not None, timeout=TIMEOUT_MS)
        assert dock.runner.state is State.RUNNING

    return start


@pytest.fixture
def choose_file(monkeypatch):
    """Answer the file dialogs with a path."""

    def choose(path):
        for dialog in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))

    return choose


@pytest.fixture
def clean():
    rows, columns = np.mgrid[:32, :40]
    return (0.2 + 0.6 * (np.hypot(rows - 16, columns - 20) < 10)).astype(np.float32)


@pytest.fixture
def noisy(clean):
    return clean + np.random.default_rng(0).normal(0, 0.1, clean.shape).astype(np.float32)


@pytest.fixture
def run_copied_call(model, run, qapp):
    """The result of pasting "Copy as Python" into the console."""

    def paste(dock):
        run(dock, dock.files.copy)
        console = {"viewer": model}
        exec(qapp.clipboard().text(), console)
        return console["result"].restored

    return paste


@pytest.fixture
def window(make_napari_viewer):
    """A viewer with a real canvas."""
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1100, 740)
    return viewer


@pytest.fixture
def docked(window):
    """A Restore dock in `window` that takes few steps."""
    dock = window.window.add_plugin_dock_widget("napari-neurtv", "Restore")[1]
    dock.settings.set("max_num_iter", 12)
    return dock


@pytest.fixture
def canvas(window, qtbot):
    """What the canvas shows, as floats."""

    def grab():
        qtbot.wait(20)
        return window.screenshot(flash=False)[..., :3].astype(float)

    return grab


@pytest.fixture
def visible():
    return lambda viewer: [layer.name for layer in viewer.layers if layer.visible]
