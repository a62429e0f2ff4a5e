"""Composites of one layer for each channel."""

import numpy as np
import pytest

import napari_neurtv
from napari_neurtv.widgets.restore import preview


@pytest.fixture
def add_channels(noisy):
    def add(viewer, **options):
        pair = np.stack([noisy, 1 - noisy[::-1]])
        looks = {"colormap": ["magenta", "green"], "contrast_limits": (0, 1.5), "name": ["a", "b"]}
        return viewer.add_image(pair, channel_axis=0, **looks | options)

    return add


def grain(picture):
    return np.abs(np.diff(picture, axis=1)).mean(axis=(0, 1))


def test_restoring_the_first_channel_leaves_the_others_in_sight(
    window, docked, run, canvas, add_channels
):
    docked.source.layer.value = add_channels(window)[0]
    before = canvas()
    run(docked)
    after = canvas()
    np.testing.assert_allclose(after[..., 1], before[..., 1], atol=1)
    assert grain(after)[0] < grain(before)[0] / 2


@pytest.mark.parametrize("looks", [{}, {"blending": "translucent", "opacity": 0.5}])
def test_an_additive_preview_is_not_added_to_its_input(
    window, docked, qtbot, settle, canvas, add_channels, looks
):
    add_channels(window, **looks)
    before = canvas()
    docked.area.choice.value = preview.DRAWN
    docked.area.sketch.layer.add_rectangles([[[-1, -1], [33, 19.5]]])
    qtbot.waitUntil(lambda: "b preview" in window.layers, timeout=60_000)
    settle(docked)
    docked.area.sketch.layer.visible = False
    after, half = canvas(), before.shape[1] // 2
    left, right = np.s_[:, : half - 5], np.s_[:, half + 5 :]
    np.testing.assert_allclose(after[right], before[right], atol=1)
    assert after[left].mean((0, 1)) == pytest.approx(before[left].mean((0, 1)), rel=0.03)
    assert grain(after[left])[1] < 0.8 * grain(before[left])[1]
    window.layers.remove("b preview")
    np.testing.assert_allclose(canvas(), before, atol=1)


def test_selected_layers_are_restored_in_one_run(model, dock, run, settle, add_channels, visible):
    sources, levels = add_channels(model, blending="additive"), []
    sources[0].data = 2 * sources[0].data
    model.layers.selection = set(sources)
    assert dock.run_button.text == "Run 2 layers"
    run(dock)
    assert visible(model) == ["a restored", "b restored"]
    for source in sources:
        result = model.layers[f"{source.name} restored"]
        alone = napari_neurtv.denoise(source.data, max_num_iter=12)
        levels.append(alone.noise_level)
        np.testing.assert_array_equal(result.data, alone.restored)
        assert result.colormap == source.colormap
    assert dock.run_button.text == "Run 2 layers"
    assert "Noise level {:.3g}, {:.3g}.".format(*levels) in dock.status.text
    dock.settings.set("lam", 0.5)
    settle(dock)
    for name in ("a restored", "b restored"):
        assert model.layers[name].metadata["neurtv"]["settings"]["lam"] == 0.5
    dock.comparison.before.native.click()
    assert visible(model) == ["a", "b"]


def test_a_drawn_rectangle_previews_every_selected_layer(model, dock, qtbot, settle, add_channels):
    sources = add_channels(model)
    model.layers.selection = set(sources)
    dock.area.choice.value = preview.DRAWN
    dock.area.sketch.layer.add_rectangles([[[3.5, 3.5], [19.5, 23.5]]])
    qtbot.waitUntil(lambda: dock.bench.result is not None, timeout=60_000)
    settle(dock)
    assert [model.layers[f"{name} preview"].data.shape for name in "ab"] == [(16, 20)] * 2
    model.layers.selection.active = sources[1]
    assert dock.run_button.text == "Run"


def test_only_one_version_of_a_channel_shows(model, dock, run, add_channels, visible):
    add_channels(model)
    run(dock)
    run(dock, dock.comparison.keep)
    assert visible(model) == ["a", "b restored"]
    kept = model.layers[3]
    kept.visible = True
    assert visible(model) == ["a", kept.name]
    run(dock, dock.fit.resample)
    assert visible(model) == ["a", "b ×2"]
    run(dock, dock.sweep.start)
    assert visible(model) == ["a", "b λ sweep"]
    model.layers["b λ sweep"].visible = False
    assert visible(model) == ["a", "b"]


def test_a_new_dock_does_not_add_its_result_to_an_old_one(
    model, dock, open_dock, run, add_channels, visible
):
    add_channels(model)
    run(dock)
    dock.close()
    second = open_dock(type(dock), model)
    second.settings.set("max_num_iter", 2)
    run(second)
    assert visible(model) == ["a", second.bench.outputs.restored.name]


def test_deleting_one_of_the_layers_ends_the_run(model, dock, start_long_run, add_channels):
    model.layers.selection = set(add_channels(model))
    start_long_run(dock)
    model.layers.remove("a")
    assert dock.status.text == "Stopped, because 'a' is gone."
    assert {"a restored (incomplete)", "b restored (incomplete)"} <= {x.name for x in model.layers}
