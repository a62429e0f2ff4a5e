import numpy as np
import pytest

import napari_neurtv
from napari_neurtv import io
from napari_neurtv.widgets.files.contributions import write_tiff
from napari_neurtv.widgets.restore import preview


@pytest.fixture
def movie(clean):
    return np.random.default_rng(0).normal([clean] * 5, 0.1).astype("f4")


def test_an_unnamed_axis_stays_apart_also_in_the_result(model, dock, run, movie, tmp_path):
    dock.settings.reset()
    model.add_image(movie, name="stack")
    assert "If axis 0 is Time or Z" in dock.status.text
    assert not dock.source.image.movie.native.isVisible()
    run(dock)
    dock.source.layer.value = restored = model.layers["stack restored"]
    assert dock.source.read().roles.stack == (0,)
    write_tiff(str(tmp_path / "out.tif"), *restored.as_layer_data_tuple()[:2])
    assert io.read(tmp_path / "out.tif").source["restoration"]["solved_apart"] == "Q"
    dock.source.image.roles[0].value = "T"
    assert dock.source.image.movie.native.isVisible()
    assert dock.source.read().problem().time_axis == 0


def test_the_switches_stay_with_their_layers(model, dock, movie):
    panel, named = dock.source.image, {"axis_labels": ("t", "y", "x")}
    first = model.add_image(movie, **named)
    panel.movie.value = False
    second = model.add_image(movie, **named)
    assert (panel.movie.value, dock.source.read().roles.movie) == (True, True)
    dock.source.layer.value = first
    assert (panel.movie.value, dock.source.read().roles.movie) == (False, False)
    model.layers.selection = {first, second}
    assert [each.roles.movie for each in dock.source.read_all().values()] == [False, False]


@pytest.mark.parametrize(("shown", "first"), [(0, 0), (20, 13), (38, 25)])
def test_a_preview_takes_the_frames_around_the_current_one(model, dock, shown, first):
    layer = model.add_image(np.zeros((40, 2, 8, 8)), metadata={"axes": "TQYX"})
    dock.area.choice.value = preview.SLICE
    model.dims.set_point((0, 1), (shown, 1))
    source = dock.source.read()
    assert dock.area.crop(layer, source).region[:2] == (slice(first, first + 15), slice(1, 2))
    assert preview.middle_of(source).shape == (15, 1, 8, 8)
    dock.source.image.movie.value = False
    assert dock.area.crop(layer, dock.source.read()).region[0] == slice(shown, shown + 1)


def test_a_loaded_fit_sets_the_switches(model, dock, run, movie, choose_file, tmp_path):
    napari_neurtv.denoise(movie, stack_axes=[0], max_num_iter=2).field.save(tmp_path / "fit.npz")
    model.add_image(movie, axis_labels=("t", "y", "x"))
    choose_file(tmp_path / "fit.npz")
    run(dock, dock.fit.load)
    assert not dock.source.image.movie.value
    run(dock)
