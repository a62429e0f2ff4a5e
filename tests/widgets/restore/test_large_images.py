import threading

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QThreadPool

import napari_neurtv
from napari_neurtv import io, out_of_core
from napari_neurtv.grid import blocks
from napari_neurtv.settings import Settings
from napari_neurtv.widgets.restore import zarr_output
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
    dock.settings.load(Settings(max_num_iter=1, regularizer="first-order"))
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


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(out_of_core, "BYTES_PER_VALUE", 2**50)


def test_data_beyond_memory_is_offered_a_way_out(model, dock):
    model.add_image(da.zeros((10**5, 1024, 1024), chunks=(1, 1024, 1024)), contrast_limits=(0, 1))
    dock.run()
    assert "TiB of memory" in dock.status.text
    answer(dock, "Cancel").native.click()
    assert (dock.status.text, dock.runner.is_working) == ("", False)


@pytest.mark.parametrize("name", ["out", "out.ome.zarr"])
def test_a_result_goes_to_zarr_and_is_shown_lazily(
    model, dock, run, choose_file, noisy, tmp_path, monkeypatch, visible, name
):
    stack = np.stack([[noisy, 1 - noisy]] * 2)
    expected = napari_neurtv.denoise(stack, channel_axis=1, stack_axes=(0,), max_num_iter=12)
    monkeypatch.setattr(out_of_core, "BYTES_PER_VALUE", 2**50)
    monkeypatch.setattr(zarr_output, "_LONGEST_UNREDUCED_SIDE", 16)
    model.add_image(stack, name="stack", scale=(3, 1, 2, 2), blending="additive")
    dock.source.image.roles[0].value, dock.source.image.roles[1].value = "Z", "C"
    dock.source.image.volume.value = False
    choose_file(tmp_path / name)
    run(dock)
    run(dock, answer(dock, "Write to Zarr…"))
    fine, _, coarse = model.layers["stack restored"].data
    assert (isinstance(fine, da.Array), dock.progress.bar.value()) == (True, 100)
    np.testing.assert_allclose(fine, expected.restored, atol=0.02)
    np.testing.assert_array_equal(coarse, fine[..., ::4, ::4])
    (path,) = tmp_path.iterdir()
    saved = io.read(path)
    assert dict(zip(saved.axes, saved.spacing, strict=True)) == {"Z": 3, "C": 1, "Y": 2, "X": 2}
    assert visible(model) == ["stack restored"]
    dock.comparison.wipe.native.click()
    dock.comparison.before.native.click()
    assert visible(model) == ["stack"]
    run(dock)
    answer(dock, "Write to Zarr…").native.click()
    assert "exists and is not replaced" in dock.status.text


def test_a_movie_goes_to_zarr(model, dock, run, choose_file, clean, tmp_path, monkeypatch):
    movie = np.random.default_rng(0).normal([clean] * 6, 0.1)
    expected = napari_neurtv.denoise(movie, time_axis=0, max_num_iter=12)
    monkeypatch.setattr(out_of_core, "BYTES_PER_VALUE", 2**50)
    monkeypatch.setattr(blocks, "_MOST_FRAMES", 3)  # each block reads the other as its margin
    model.add_image(movie, name="movie", axis_labels=("t", "y", "x"))
    choose_file(tmp_path / "out.zarr")
    run(dock)
    run(dock, answer(dock, "Write to Zarr…"))
    restored = model.layers["movie restored"]
    np.testing.assert_allclose(restored.data, expected.restored, atol=1e-5)
    assert restored.metadata["neurtv"]["solved_apart"] == ""


@pytest.mark.usefixtures("little_memory")
def test_a_stopped_zarr_run_resumes_only_on_the_same_data(
    model, dock, run, settle, qtbot, choose_file, noisy, tmp_path, monkeypatch
):
    layer = model.add_image(np.stack([noisy] * 3), name="stack", axis_labels=("t", "y", "x"))
    dock.source.image.movie.value = False
    restore_blocks = blocks.restore_blocks

    def idling_after_one_block(*arguments, **options):
        for share in restore_blocks(*arguments, **options):
            while share > 0.4:
                yield share
            yield share

    def write():
        dock.run()
        answer(dock, "Write to Zarr…").native.click()

    choose_file(tmp_path / "out.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(blocks, "restore_blocks", idling_after_one_block)
        write()
        qtbot.waitUntil(lambda: dock.progress.bar.value() >= 39, timeout=60_000)
        run(dock, dock.stop_button)
    assert "To resume" in dock.status.text
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr.partial"]
    layer.data[2, 5, 5] = 9
    write()
    settle(dock)
    assert "differs in its input" in dock.status.text
    layer.data[2] = noisy
    dock.source.image.movie.value = True
    write()
    settle(dock)
    assert "differs in its axes" in dock.status.text
    dock.source.image.movie.value = False
    write()
    settle(dock)
    assert "An earlier run had done 1 of the blocks" in dock.status.text
    restored = np.asarray(model.layers["stack restored"].data)
    np.testing.assert_allclose(restored[0], restored[2], atol=1e-5)
