import numpy as np
import pytest


@pytest.fixture
def cube(clean):
    truth = clean * np.linspace(0.5, 1, 16)[:, None, None]
    return truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)


@pytest.fixture
def spots():
    generator = np.random.default_rng(0)
    features = {"frame": generator.uniform(0, 9e3, 100), "photons": generator.uniform(size=100)}
    return generator.uniform(0, 20, (100, 2)), {"features": features, "face_color": "frame"}


def top(viewer):
    return [layer for layer in viewer.layers if layer.visible][-1]


@pytest.mark.parametrize("names", [["photons"], ["frame", "photons"]])
def test_show_before_shows_the_restored_column(model, dock, run, spots, names, visible):
    source = model.add_points(spots[0], name="spots", **spots[1])
    dock.source.points.picker.offer(["frame", "photons"], names)
    run(dock)
    dock.comparison.before.native.click()
    dock.bench.show_column(len(names) - 1)
    assert visible(model) == ["spots observed"]
    np.testing.assert_allclose(top(model).features["photons"], source.features["photons"], 1e-6)
    assert top(model).face_contrast_limits == model.layers["spots restored"].face_contrast_limits


def test_show_before_works_under_false_colour(model, dock, run, cube):
    model.add_image(cube, metadata={"axes": "CYX"})
    dock.spectrum.composite.value = True
    run(dock)
    after = top(model).data
    dock.comparison.before.native.click()
    before = top(model).data
    assert before.shape == after.shape == (32, 40, 3)
    assert np.abs(np.diff(before, axis=0)).mean() > 2 * np.abs(np.diff(after, axis=0)).mean()
    red = dock.spectrum.bands[0].value
    lines = []
    for picture, values in ((before, cube), (after, dock.bench.result.restoration.restored)):
        unclipped = (picture[..., 0] > 0) & (picture[..., 0] < 1)
        lines.append(np.polyfit(values[red][unclipped], picture[..., 0][unclipped], 1))
    np.testing.assert_allclose(*lines, atol=1e-4)
    dock.comparison.before.native.click()
    assert top(model).data is after


def test_show_before_shows_the_input_whatever_lies_over_it(model, dock, run, noisy):
    source = model.add_image(noisy, name="disc")
    model.add_image(noisy[::-1], name="another")
    dock.source.layer.value = source
    dock.quality.residual.value = True
    run(dock)
    run(dock, dock.comparison.keep)
    model.layers[2].visible = True
    dock.comparison.before.native.click()
    assert top(model) is source
    dock.comparison.before.native.click()
    assert top(model).name == "disc restored"
    top(model).contrast_limits = 0.3, 0.6
    dock.comparison.before.native.click()
    assert (top(model).data is source.data, top(model).contrast_limits) == (True, [0.3, 0.6])
    assert source.contrast_limits != [0.3, 0.6]


def test_side_by_side_pairs_and_labels_the_panels(model, dock, run, noisy, visible):
    model.add_image(noisy, name="other", blending="additive")
    channels = model.add_image(np.stack([noisy] * 2), channel_axis=0, name=["a", "b"], opacity=0.9)
    model.add_labels(noisy > 0.5, name="cells")
    model.layers.selection = set(channels)
    run(dock)
    plain, grid = visible(model), model.canvas.grid
    dock.comparison.beside.native.click()
    places = {
        x.name: grid.position(i, model.layers) for i, x in enumerate(model.layers) if x.visible
    }
    assert places == {"a": (0, 0), "a restored": (0, 1), "b": (1, 0), "b restored": (1, 1)}
    assert all(model.layers[name].name_overlay.visible for name in places)
    grid.enabled = False
    assert (visible(model), grid.shape) == (plain, (-1, -1))
    assert not any(layer.name_overlay.visible for layer in model.layers)


@pytest.mark.parametrize("kind", ["opaque", "additive", "false colour"])
def test_a_wipe_is_before_on_the_left_and_after_on_the_right(
    window, docked, run, canvas, cube, kind
):
    blending = "additive" if kind == "additive" else "translucent"
    window.add_image(cube, metadata={"axes": "CYX"}, blending=blending, scale=(1, 2, 2))
    docked.spectrum.composite.value = kind == "false colour"
    run(docked)
    after, layers = canvas(), list(window.layers)
    docked.comparison.before.native.click()
    before = canvas()
    docked.comparison.wipe.native.click()
    docked.comparison.line.setValue(docked.comparison.line.maximum() // 4)
    row, width = after.shape[0] // 2 + 3, after.shape[1]
    left, right = np.s_[row, : width // 5], np.s_[row, width // 3 : -width // 8]
    wiped = canvas()
    for side, wanted, unwanted in ((left, before, after), (right, after, before)):
        np.testing.assert_allclose(wiped[side], wanted[side], atol=1)
        assert np.abs(wiped[side] - unwanted[side]).max() > 10
    docked.comparison.wipe.native.click()
    np.testing.assert_array_equal(canvas(), after)
    assert list(window.layers) == layers
    assert window.layers.selection.active is docked.bench.outputs.restored


def test_a_wipe_of_points(window, docked, run, canvas, spots):
    window.add_points(spots[0], name="spots", size=1, **spots[1])
    run(docked)
    window.layers.selection.clear()
    after = canvas()
    docked.comparison.before.native.click()
    before = canvas()
    docked.comparison.wipe.native.click()
    wiped, width = canvas(), after.shape[1]
    left, right = np.s_[:, : width * 2 // 5], np.s_[:, width * 3 // 5 :]
    for side, wanted, unwanted in ((left, before, after), (right, after, before)):
        np.testing.assert_allclose(wiped[side], wanted[side], atol=1)
        assert np.abs(wiped[side] - unwanted[side]).max() > 10
    docked.comparison.wipe.native.click()
    np.testing.assert_array_equal(canvas(), after)
