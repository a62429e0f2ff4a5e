import threading

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QThreadPool

from napari_neurtv.widgets.solving import State


def answer(dock, text):
    (button,) = [x for x in dock.progress.answers if x.text == text and x.native.isVisible()]
    return button


def test_a_multiscale_preview_covers_only_the_view(window, docked, canvas):
    levels = [da.zeros((4096, 4096), chunks=512), np.zeros((512, 512))]
    layer = window.add_image(levels, contrast_limits=(0, 1), scale=(2, 2), translate=(100, 0))
    window.scene.camera.zoom, window.scene.camera.center = 4, (2100, 3000)
    in_view = np.divide(canvas().shape[:2], 8)
    part = docked.area.crop(layer, docked.source.read())
    assert part.shape == pytest.approx(in_view, abs=2)
    assert [(x.start + x.stop) / 2 for x in part.region] == pytest.approx([1000, 1500], abs=1)


def test_a_huge_preview_is_asked_about(model, dock, run):
    model.add_image(
        da.random.default_rng(0).random((3000, 3000)), contrast_limits=(0, 1), name="big"
    )
    dock.settings.load(type(dock.settings.settings())(max_num_iter=1, regularizer="first-order"))
    run(dock, dock.preview_button)
    assert ("9 million values" in dock.status.text, len(model.layers)) == (True, 1)
    run(dock, answer(dock, "Solve its middle"))
    part = model.layers["big preview"]
    assert part.data.size <= 2**19
    assert part.extent.world.mean(axis=0) == pytest.approx([1500, 1500], abs=2)
    assert not dock.progress.answers[0].native.isVisible()


@pytest.mark.parametrize("kind", ["dask", "chunked"])
def test_stop_ends_the_reading_of_a_lazy_image(model, dock, qtbot, kind):
    reads, gate = [], threading.Event()

    class Slow:
        shape, chunks, dtype, ndim, size = (1024, 1024), (16, 16), np.dtype("f4"), 2, 2**20

        def __getitem__(self, key):
            reads.append(key)
            gate.wait(30)
            return np.zeros(self.shape, self.dtype)[key]

    top = Slow() if kind == "chunked" else da.from_array(Slow(), 16, meta=np.empty((0, 0), "f4"))
    model.add_image([top, np.zeros((64, 64), "f4")], contrast_limits=(0, 1))
    dock.run()
    qtbot.waitUntil(lambda: bool(reads), timeout=60_000)
    dock.stop_button.native.click()
    gate.set()
    assert QThreadPool.globalInstance().waitForDone(60_000)
    assert len(reads) < 64**2 / 10
    assert (dock.runner.state, dock.status.text) == (State.IDLE, "Stopped.")
