"""Choices that stay with a layer, and what a result says about itself."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from napari_neurtv import io, jobs
from napari_neurtv.grid.job import GridJob
from napari_neurtv.widgets import time_left
from napari_neurtv.widgets.files.contributions import write_ome_tiff, write_zarr
from napari_neurtv.widgets.files.layers import add_record
from napari_neurtv.widgets.restore import image_panel
from napari_neurtv.widgets.time_left import TimeLeft


@pytest.fixture
def stack(noisy):
    return np.broadcast_to(noisy[:16, :20], (3, 2, 16, 20))


def save(writer, layer, path):
    writer(str(path), *layer.as_layer_data_tuple()[:2])
    return path


@pytest.mark.parametrize("metadata", [{}, {"axes": "TZYX"}, {"axes": "QQYX"}])
def test_corrected_axes_reach_the_saved_file(model, dock, run, stack, tmp_path, metadata):
    source = model.add_image(stack, name="stack", metadata=dict(metadata))
    dock.source.image.roles[0].value, dock.source.image.roles[1].value = "Z", "C"
    run(dock)
    run(dock, dock.fit.resample)
    for name in ("stack restored", "stack ×2"):
        path = save(write_ome_tiff, model.layers[name], tmp_path / "saved.ome.tif")
        with tifffile.TiffFile(path) as file:
            assert file.series[0].axes == "ZCYX"
    assert source.metadata == metadata


def test_corrected_axes_outlast_a_change_of_layer(model, dock, stack, noisy):
    layer, panel = model.add_image(stack), dock.source.image
    panel.roles[0].value, panel.roles[1].value, panel.z_step.value = "Z", "C", 4
    model.add_image(stack)
    assert (panel.letters, panel.z_step.value) == ("QQYX", 1)
    dock.source.layer.value = layer
    assert (panel.letters, panel.z_step.value) == ("ZCYX", 4)


def test_a_hand_set_strength_is_not_called_the_default(model, dock, run, noisy):
    dock.settings.reset()
    model.add_image(noisy)
    assert "defaults" in dock.status.text
    dock.settings.set("lam", 0.25)
    model.layers.clear()
    model.add_image(noisy)
    assert "Still set by hand: Strength λ = 0.25." in dock.status.text
    assert dock.status.is_marked
    dock.settings.set("max_num_iter", 2)
    run(dock)
    assert "λ is set by hand" in dock.status.text


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX", "ZYXC"])
def test_a_stroke_marks_every_channel_of_zcyx(model, dock, stack, axes):
    channel = axes.index("C")
    model.add_image(np.moveaxis(stack, 1, channel), metadata={"axes": axes})
    dock.source.task.value = "inpaint"
    dock.source.image.paint.native.click()
    labels = model.layers[-1]
    index = np.insert([1, 8, 9], channel, 0)[-labels.ndim :]
    labels.data_setitem(tuple(index[:, None]), 1)
    marked = np.argwhere(np.moveaxis(dock.source.read().missing(), channel, 1))
    assert marked.tolist() == [[1, 0, 8, 9], [1, 1, 8, 9]]


@pytest.mark.parametrize("way", ["paint", image_panel.NAN, image_panel.GIVEN_VALUE])
def test_an_empty_mask_gets_a_message(model, dock, settle, noisy, way):
    model.add_image(noisy, name="disc")
    dock.source.task.value = "inpaint"
    if way == "paint":
        dock.source.image.paint.native.click()
    else:
        dock.source.image.missing.value = way
    dock.run()
    settle(dock)
    assert dock.status.text.startswith("Nothing in 'disc' is marked as missing")
    assert "disc restored" not in model.layers


def test_a_stopped_result_is_marked_until_it_is_finished(
    model, dock, run, start_long_run, noisy, tmp_path
):
    model.add_image(noisy, name="disc")
    start_long_run(dock)
    for button in (dock.stop_button, dock.comparison.keep, dock.fit.resample):
        run(dock, button)
    marked = [layer for layer in model.layers if layer.name.endswith(" (incomplete)")]
    assert [layer.metadata["neurtv"]["incomplete"] for layer in marked] == [True] * 3
    path = save(write_zarr, marked[0], tmp_path / "saved.zarr")
    notes = json.loads((path / "zarr.json").read_text())["attributes"]["napari-neurtv"]
    assert notes["restoration"]["incomplete"]
    dock.settings.set("max_num_iter", 2)
    run(dock)
    assert "incomplete" not in model.layers["disc restored"].metadata["neurtv"]


def test_a_failed_solve_leaves_a_marked_result(
    model, dock, start_long_run, settle, noisy, monkeypatch
):
    model.add_image(noisy, name="disc")
    start_long_run(dock)
    monkeypatch.setattr(GridJob, "snapshot", lambda *_, **__: 1 / 0)
    settle(dock)
    assert dock.status.is_error
    assert model.layers["disc restored (incomplete)"].metadata["neurtv"]["incomplete"]


def test_warnings_are_shown_and_kept(model, dock, run, noisy, monkeypatch):
    start = jobs.start

    def doubting(*arguments, **options):
        job = start(*arguments, **options)
        snapshot = job.snapshot
        job.snapshot = lambda **x: replace(snapshot(**x), warnings=("it looks blurred: lower λ",))
        return job

    monkeypatch.setattr(jobs, "start", doubting)
    model.add_image(noisy, name="disc")
    run(dock)
    assert "Warning: it looks blurred: lower λ." in dock.progress.message.text()
    assert dock.status.is_marked
    record = model.layers["disc restored"].metadata["neurtv"]
    assert record["warnings"] == ["it looks blurred: lower λ"]


def test_saving_keeps_a_low_count_result(model, dock, run, clean, tmp_path):
    tifffile.imwrite(tmp_path / "dim.tif", np.random.default_rng(0).poisson(clean).astype("u2"))
    add_record(model, io.read(tmp_path / "dim.tif"))
    run(dock)
    shown = dock.bench.outputs.restored
    assert np.rint(shown.data).mean() != pytest.approx(shown.data.mean(), rel=0.05)
    saved = tifffile.imread(save(write_ome_tiff, shown, tmp_path / "saved.ome.tif"))
    np.testing.assert_array_equal(saved, shown.data)


def test_the_saved_type_reaches_old_and_new_results(model, dock, run, noisy):
    source = model.add_image(noisy, name="disc")
    run(dock)
    dock.saved_type.choice.value = "Floating point"
    assert model.layers["disc restored"].metadata["keep_dtype"] is False
    run(dock, dock.preview_button)
    assert model.layers["disc preview"].metadata["keep_dtype"] is False
    assert not source.metadata


def test_the_time_left_follows_the_pace_of_each_pass():
    left = TimeLeft()
    assert [left.in_words(*at) for at in ((0.5, 100), (0.501, 101))] == ["", ""]
    assert left.in_words(0.6, 160) == "about 4 min left"
    assert left.in_words(0.0, 161) == ""
    assert left.in_words(0.25, 171) == "about 30 s left"


def test_a_long_run_shows_the_time_left(
    model, dock, start_long_run, run, qtbot, noisy, monkeypatch
):
    monkeypatch.setattr(time_left, "_SHORTEST_WATCH", 0.1)
    model.add_image(noisy)
    start_long_run(dock)
    qtbot.waitUntil(lambda: dock.progress.bar.text().endswith(" left"), timeout=60_000)
    run(dock, dock.stop_button)
    assert "left" not in dock.progress.bar.text()
