"""The plugin as napari loads it, in a viewer with a real window."""

import subprocess
import sys

import numpy as np
import pytest
from qtpy.QtCore import QThreadPool

from napari_neurtv.widgets.restore import preview

TASK_OF_SAMPLE = {
    "noisy-photograph": "denoise",
    "noisy-micrograph": "denoise",
    "calcium-movie": "denoise",
    "damaged-image": "inpaint",
    "hyperspectral-cube": "denoise_hsi",
    "coloured-cloud": "restore_points",
    "spot-array": "restore_expression",
}


@pytest.fixture
def viewer(make_napari_viewer):
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1366, 740)
    return viewer


def add_dock(viewer, name="Restore"):
    return viewer.window.add_plugin_dock_widget("napari-neurtv", name)[1]


def test_every_sample_is_ready_to_run_and_the_docks_fit_a_laptop(viewer, settle, qtbot):
    dock = add_dock(viewer)
    for index, (sample, task) in enumerate(TASK_OF_SAMPLE.items()):
        viewer.theme = ("dark", "light")[index % 2]
        viewer.layers.clear()
        viewer.open_sample("napari-neurtv", sample)
        source = dock.source.read()
        assert source.task == task
        assert (getattr(source, "missing", None) is not None) == (task == "inpaint")
        qtbot.wait(20)
        qtbot.waitUntil(lambda: dock.verticalScrollBar().maximum() == 0)
        assert dock.widget().minimumSizeHint().width() <= dock.viewport().width()
    viewer.add_image(np.zeros((3, 2, 20, 8, 8)), metadata={"axes": "TZCYX"})
    dock.source.task.value, dock.source.image.volume.value = "denoise", True
    assert dock.widget().minimumSizeHint().width() <= dock.viewport().width()
    assert all(map(dock.tabs.isTabVisible, range(dock.tabs.count())))
    assert dock.tabs.tabBar().sizeHint().width() <= dock.tabs.width()
    directions = add_dock(viewer, "Direction field")
    settle(directions)
    qtbot.waitUntil(lambda: directions.verticalScrollBar().maximum() == 0)
    assert viewer.window.geometry()[2:] == (1366, 740)


def test_the_picture_clears_up_and_a_zoom_is_previewed(viewer, run, noisy):
    viewer.add_image(noisy, name="disc")
    dock = add_dock(viewer)
    dock.settings.set("max_num_iter", 12)

    def grain():
        return np.abs(np.diff(viewer.screenshot(flash=False)[..., 0].astype(int))).mean()

    before = grain()
    run(dock)
    assert grain() < before / 2
    viewer.scene.camera.zoom *= 3
    dock.area.choice.value = preview.VISIBLE
    run(dock, dock.preview_button)
    assert 0 < viewer.layers["disc preview"].data.size < noisy.size / 2


@pytest.mark.parametrize("closed", ["dock", "viewer"])
def test_closing_mid_run_ends_the_worker(viewer, start_long_run, qtbot, noisy, closed):
    viewer.add_image(noisy, name="noisy")
    dock = add_dock(viewer)
    start_long_run(dock)
    if closed == "dock":
        viewer.window.remove_dock_widget(dock)
    else:
        viewer.close()
    qtbot.wait(10)
    assert QThreadPool.globalInstance().waitForDone(60_000)
    assert ("noisy restored (incomplete)" in viewer.layers) == (closed == "dock")


def test_the_docks_import_without_torch():
    code = (
        "import sys, napari_neurtv.widgets.restore.dock, napari_neurtv.widgets.directions.dock;"
        "print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
