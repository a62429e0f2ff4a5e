import dask.array as da
import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QThreadPool

from napari_neurtv import measure_directions


def stripes_at(positions, angle, period=12):
    """Stripes that run at `angle` anticlockwise on a screen whose rows point down."""
    across = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.sin(2 * np.pi * (positions @ across) / period)


def pixel_positions(shape, scale=(1, 1)):
    return np.moveaxis(np.indices(shape), 0, -1) * scale


def on_screen(glyphs):
    """The centre and the angle of each glyph, in world coordinates."""
    starts = np.array([glyphs.data_to_world(start) for start in glyphs.data[:, 0]])
    ends = np.array([glyphs.data_to_world(end) for end in glyphs.data.sum(axis=1)])
    down, right = (ends - starts)[:, -2:].T
    return (starts + ends) / 2, np.degrees(np.arctan2(-down, right))


def apart(first, second):
    return np.abs((first - second + 90) % 180 - 90)


@pytest.mark.parametrize("scale", [(1, 1), (2, 1)])
@pytest.mark.parametrize("angle", [0, 30, 110])
def test_stripes(model, directions, run, angle, scale):
    image = stripes_at(pixel_positions((48, 64), scale), angle, period=16)
    image += np.random.default_rng(0).normal(0, 0.05, image.shape)
    model.add_image(image, name="stripes", scale=scale)
    run(directions)
    assert apart(directions.inspector.rose.mean, angle) < 2
    _, angles = on_screen(model.layers["stripes directions"])
    assert len(angles) >= 40
    assert np.median(apart(angles, angle)) < 2


@pytest.mark.parametrize("scale", [(1, 1), (1, 2)])
def test_rings(model, directions, run, scale):
    offsets = pixel_positions((96, 96 // scale[1]), scale) - 48
    model.add_image(np.sin(np.linalg.norm(offsets, axis=-1) / 2.5), name="rings", scale=scale)
    run(directions)
    centres, angles = on_screen(model.layers["rings directions"])
    down, right = (centres - 48).T
    inner = (np.hypot(down, right) > 12) & (np.hypot(down, right) < 42)
    assert apart(angles, np.degrees(np.arctan2(-down, right)) + 90)[inner].max() < 2


def test_the_rose_of_a_drawn_region_is_exported(model, directions, run, choose_file, tmp_path):
    positions = pixel_positions((48, 48))
    model.add_image(np.hstack([stripes_at(positions, 20), stripes_at(positions, 125)]))
    run(directions)
    assert directions.inspector.tally.summary.order < 0.4
    directions.draw.native.click()
    directions.sketch.layer.add_rectangles([[[7.5, 55.5], [39.5, 87.5]]])
    choose_file(tmp_path / "rose.csv")
    run(directions, directions.run_button)
    run(directions, directions.export)
    assert directions.sketch.layer.text.values.tolist() == ["1"]
    table = pd.read_csv(tmp_path / "rose.csv")
    assert table.angle_deg[table.share.idxmax()] == 125
    assert table["count"][0] == 32 * 32
    assert apart(table.mean_deg[0], 125) < 2


def test_draw_adds_to_the_regions_that_are_there(model, directions, noisy):
    model.add_image(noisy)
    for corner in (2, 12):
        directions.draw.native.click()
        model.layers.selection.active.add_rectangles([[[corner, corner], [20, 20]]])
        model.add_image(noisy)
    assert directions.region.layer.nshapes == 2


def test_display_options(model, directions, run, settle, noisy):
    model.add_image(noisy, name="disc")
    directions.scale.value, directions.min_energy.value = 8, 0
    for key in ("orientation", "α", "a"):
        directions.shown[key].value = True
    run(directions)
    glyphs = model.layers[-1]
    assert len(glyphs.data) == 4 * 5
    assert model.layers["disc orientation"].data.shape == (32, 40, 3)
    assert (
        model.layers["disc α map"].data.shape == model.layers["disc a map"].data.shape == (32, 40)
    )
    directions.spacing.value, directions.length.value, directions.threshold.value = 2, 1.5, 0.4
    model.layers.remove("disc orientation")
    directions.shown["a"].value = False
    settle(directions)
    assert 0 < len(glyphs.data) < 16 * 20
    np.testing.assert_allclose(np.linalg.norm(glyphs.data[:, 1], axis=1), 3, rtol=1e-3)
    assert [layer.name for layer in model.layers] == ["disc", "disc α map", "disc directions"]


def test_it_follows_a_live_result_and_the_slice(model, dock, directions, start_long_run, qtbot):
    positions = pixel_positions((32, 32))
    model.add_image(np.stack([stripes_at(positions, 45), stripes_at(positions, 135)]), name="stack")
    start_long_run(dock)
    inspector = directions.inspector
    assert inspector.layer is model.layers["stack restored"]
    for index, angle in enumerate((45, 135)):
        model.dims.set_point(0, index)
        qtbot.waitUntil(
            lambda angle=angle: bool(inspector.rose and apart(inspector.rose.mean, angle) < 2),
            timeout=60_000,
        )
    assert not inspector.result.is_settled


def test_any_restored_image_is_measured_without_another_fit(model, dock, directions, run, settle):
    image = stripes_at(pixel_positions((32, 32)), 70)
    model.add_image(image + np.random.default_rng(0).normal(0, 0.1, image.shape), name="fibres")
    for box in directions.shown.values():
        box.value = True
    dock.settings.set("regularizer", "first-order")
    run(dock)
    settle(directions)
    assert directions.runner.job is None
    assert apart(directions.inspector.rose.mean, 70) < 2
    assert "fibres restored α map" not in model.layers
    run(directions, directions.all_button)
    assert directions.table.rows == directions.inspector.tally.rows


def test_the_gaps_of_an_inpainted_image_are_not_taken_for_noise(
    model, dock, directions, run, settle
):
    image = 100 + stripes_at(pixel_positions((32, 32)), 70)
    model.add_image(
        image * (np.random.default_rng(0).random(image.shape) > 0.6), metadata={"nodata": 0}
    )
    dock.source.task.value = "inpaint"
    run(dock)
    settle(directions)
    assert directions.inspector.result is not None
    assert apart(directions.inspector.rose.mean, 70) < 3


def test_points(model, directions, run):
    positions = np.random.default_rng(0).uniform(0, 40, (900, 2))
    features = {"value": stripes_at(positions, 60, period=20)}
    model.add_points(positions / (2, 1), name="cells", features=features, scale=(2, 1))
    directions.shown["orientation"].value = True
    run(directions)
    assert apart(directions.inspector.rose.mean, 60) < 2
    assert np.median(apart(on_screen(model.layers["cells directions"])[1], 60)) < 2
    assert len(model.layers["cells orientation"].data) == 900
    model.add_labels(np.repeat([[1] * 20 + [2] * 20], 40, axis=0))
    directions.region.value = model.layers[-1]
    run(directions)
    rows = directions.inspector.tally.rows
    assert [row["size"] for row in rows] == [
        ((positions < 39.5).all(axis=1) & side).sum()
        for side in (positions[:, 1] < 19.5, positions[:, 1] > 19.5)
    ]


def test_each_time_point_of_points_has_its_own_direction(model, directions, run):
    positions = np.random.default_rng(0).uniform(0, 30, (400, 2))
    values = np.concatenate([stripes_at(positions, angle, period=20) for angle in (60, 150)])
    timed = np.vstack([np.insert(positions, 0, time, axis=1) for time in (0, 1)])
    model.add_points(timed, features={"value": values}, axis_labels=("t", "y", "x"))
    run(directions)
    assert angles_in(directions.inspector.tally.rows) == pytest.approx([60, 150], abs=3)
    centres, angles = on_screen(model.layers[-1])
    assert np.median(apart(angles[centres[:, 0] == 1], 150)) < 3


def stripes(angle, side=48):
    return stripes_at(pixel_positions((side, side)), angle)


def angles_in(rows):
    return [row["angle_deg"] for row in rows]


def test_directions_are_of_the_channel_on_screen(model, directions, run, settle):
    pair = np.stack([20 * stripes(30), 60 * stripes(100)])
    model.add_image(np.random.default_rng(0).normal(pair, 2), metadata={"axes": "CYX"})
    model.dims.set_current_step(0, 0)
    run(directions)
    assert apart(directions.inspector.rose.mean, 30) < 1
    model.dims.set_current_step(0, 1)
    assert directions.summary.text() == ""
    settle(directions)
    assert apart(directions.inspector.rose.mean, 100) < 1
    centres, angles = on_screen(model.layers[-1])
    assert (centres[:, 0] == 1).all()
    assert np.median(apart(angles, 100)) < 1


def test_uneven_light_does_not_turn_the_mean_angle(model, directions, run):
    patch = 100 * (1 + stripes(30)) * np.outer(np.hanning(48), np.hanning(48))
    model.add_image(np.random.default_rng(0).normal(np.pad(patch, 40) + np.arange(128) / 4, 2))
    run(directions)
    assert apart(directions.inspector.rose.mean, 30) < 1
    assert np.abs(on_screen(model.layers[-1])[0] - 64).max() < 24


def test_glyphs_come_back_for_the_next_image(model, directions, run):
    for angle in (30, 60):
        model.layers.clear()
        model.add_image(stripes(angle), name="fibres")
        run(directions)
        assert np.median(apart(on_screen(model.layers["fibres directions"])[1], angle)) < 1


def test_empty_glyphs_draw_in_3d(make_napari_viewer, run, settle):
    viewer = make_napari_viewer(show=True)
    viewer.add_image(stripes(30) + 2 * stripes(120))
    viewer.dims.ndisplay = 3
    dock = viewer.window.add_plugin_dock_widget("napari-neurtv", "Direction field")[1]
    dock.scale.value = 8
    run(dock)
    for threshold, layers in ((1, 1), (0, 2)):
        dock.threshold.value = threshold
        settle(dock)
        assert viewer.screenshot(canvas_only=True, flash=False)[..., :3].any()
        assert len(viewer.layers) == layers
    QThreadPool.globalInstance().waitForDone()


def test_the_layers_and_the_table_are_those_of_python(
    model, directions, run, choose_file, tmp_path
):
    image = np.stack([stripes(20), stripes(140), 0 * stripes(0)])
    image += np.random.default_rng(0).normal(0, 0.2, image.shape)
    labels = np.repeat([[1] * 24 + [5] * 24], 48, axis=0)
    layer = model.add_image(image, name="movie", scale=(1, 1.5, 1), metadata={"axes": "TYX"})
    directions.region.value = model.add_labels(labels, scale=(1.5, 1))
    model.dims.set_current_step(0, 1)
    directions.scale.value = 3
    for key in ("angle", "coherency", "energy"):
        directions.shown[key].value = True
    run(directions)
    expected = measure_directions(image, labels, stack_axes=[0], spacing=(1.5, 1), scale=3)
    for key in ("angle", "coherency", "energy"):
        shown = model.layers[f"movie {key}"]
        np.testing.assert_array_equal(shown.data[0], getattr(expected, key)[1])
        assert shown.data_to_world((0, 4, 4)) == layer.data_to_world((1, 4, 4))
    run(directions, directions.all_button)
    choose_file(tmp_path / "table.csv")
    run(directions, directions.table.save)
    table, wanted = pd.read_csv(tmp_path / "table.csv"), expected.table
    np.testing.assert_allclose(table.iloc[:, :-1], wanted.iloc[:, :-1], rtol=1e-5)
    assert table.note[4].startswith("no dominant direction")


def test_shapes_count_on_their_own_slice_and_may_overlap(model, directions, run):
    model.add_image(np.stack([stripes(20), stripes(140)]))
    corners = np.array([[-0.5, -0.5], [-0.5, 19.5], [19.5, 19.5], [19.5, -0.5]])
    boxes = [np.insert(corners + shift, 0, z, axis=1) for z, shift in ((0, 0), (1, 0), (1, 5))]
    directions.region.value = model.add_shapes(boxes, shape_type="rectangle")
    run(directions, directions.all_button)
    rows = directions.table.rows
    assert [(r["z"], r["region"], r["size"]) for r in rows] == [
        (0, 1, 400),
        (1, 2, 400),
        (1, 3, 400),
    ]
    assert angles_in(rows) == pytest.approx([20, 140, 140], abs=1)


def test_the_open_table_follows_labels_on_a_coarser_grid(model, directions, run, qtbot):
    model.add_image(np.hstack([stripes(20), stripes(125)]))
    labels = model.add_labels(np.zeros((24, 24), int), scale=(2, 2), translate=(0.5, 48.5))
    directions.region.value = labels
    run(directions)
    run(directions, directions.table_button)
    assert directions.table.rows == []
    labels.data_setitem(tuple(np.mgrid[4:20, 8:20].reshape(2, -1)), 3)
    qtbot.waitUntil(lambda: bool(directions.table.rows))
    (row,) = directions.table.rows
    assert (row["region"], row["size"]) == (3, 32 * 24)
    assert apart(row["angle_deg"], 125) < 1


def test_a_volume_gets_vectors_along_its_fibres(model, directions, run, settle):
    axis = np.array([1, -1, 1]) / np.sqrt(3)
    places = pixel_positions((16, 32, 32), (2, 1, 1))
    volume = np.sin(places @ (0, 1, 1) / 4) + np.sin(places @ (2, 1, -1) / 7)
    model.add_image(volume, name="rods", scale=(2, 1, 1))
    model.dims.ndisplay = 3
    directions.volume.value = directions.shown["angle"].value = True
    run(directions)
    assert np.median(model.layers["rods elevation"].data) == pytest.approx(35.3, abs=1)
    glyphs = model.layers["rods directions"]
    steps = glyphs.data[:, 1] * glyphs.scale
    assert len(steps) == 4**3
    assert np.median(np.abs(steps @ axis) / np.linalg.norm(steps, axis=1)) > 0.999
    model.dims.ndisplay = 2
    model.dims.set_point(0, 10)
    settle(directions)
    centres, angles = on_screen(glyphs)
    assert (centres[:, 0] == 10).all()
    assert np.median(apart(angles, 45)) < 1


def test_numbers_do_not_outlast_an_edit_of_the_layer(model, dock, directions, run, settle):
    layer = model.add_image(stripes(45), name="fibres")
    run(directions)
    layer.data = stripes(135)
    assert (directions.summary.text(), len(model.layers)) == ("", 1)
    run(dock)
    settle(directions)
    assert apart(directions.inspector.rose.mean, 135) < 1
    model.layers["fibres restored"].scale = (np.sqrt(3), 1)
    assert directions.summary.text() == ""
    run(directions)
    assert apart(directions.inspector.rose.mean, 120) < 1


def test_the_table_of_a_stopped_result_says_so(model, dock, directions, start_long_run, run):
    model.add_image(stripes(30))
    start_long_run(dock)
    run(dock, dock.stop_button)
    run(directions, directions.all_button)
    assert directions.status.text.startswith("The table has 1 row. Its solve has not finished")


def test_stop_leaves_no_unfinished_numbers(model, directions, settle):
    model.add_image(np.random.default_rng(0).normal(size=(50, 64, 64)))
    for start in (directions.run_button, directions.all_button):
        start.native.click()
        directions.stop_button.native.click()
        settle(directions)
        assert (directions.inspector.tally, directions.table.rows) == (None, [])
        assert directions.run_button.enabled


@pytest.mark.parametrize("button", ["run_button", "all_button"])
def test_it_obeys_the_device_setting(model, dock, directions, settle, button):
    model.add_image(stripes(30))
    dock.settings.set("device", "cuda:99")
    getattr(directions, button).native.click()
    settle(directions)
    assert "'cuda:99' is not available" in directions.status.text
    assert directions.run_button.enabled


def test_a_huge_lazy_slice_is_measured_where_it_is_in_view(model, directions, run):
    tiles = da.tile(da.from_array(np.hstack([stripes(0, 240), stripes(90, 240)])), (12, 6))
    model.add_image(tiles, contrast_limits=(-1, 1))
    model.scene.camera.center, model.scene.camera.zoom = (0, 1000, 840), 12
    run(directions)
    assert "only the part that was in view" in directions.status.text
    assert apart(directions.inspector.rose.mean, 90) < 1
    assert np.abs(on_screen(model.layers[-1])[0] - (1000, 840)).max() < 120


@pytest.mark.parametrize("seed", [0, 1])
def test_random_actions_raise_nothing(model, directions, settle, qtbot, caplog, seed):
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    def add_image():
        shape, options = pick(
            [
                ((16, 20), {"rotate": 20, "scale": (2, -1)}),
                ((16, 20, 3), {"rgb": True}),
                ((2, 16, 20, 4), {"rgb": True}),
                ((6, 16, 20), {"scale": (3, 1, 1)}),
                ((16, 20, 2), {"metadata": {"axes": "YXC"}}),
                ((6, 2, 16, 20), {"metadata": {"axes": "ZCYX"}}),
            ]
        )
        model.add_image(random.random(shape), **options)

    def toggle(box):
        box.value = not box.value

    def draw():
        directions.draw.native.click()
        if (shapes := directions.sketch.layer) is not None:
            shapes.add_rectangles(
                [np.pad([[2, 2], [2, 9], [9, 9], [9, 2]], ((0, 0), (shapes.ndim - 2, 0)))]
            )

    def label():
        directions.region.value = model.add_labels(
            random.integers(3, size=pick([(9, 9), (6, 16, 20)]))
        )

    buttons = "run_button", "run_button", "all_button", "stop_button", "table_button"
    actions = [
        add_image,
        draw,
        label,
        *(getattr(directions, name).native.click for name in buttons),
        lambda: len(model.layers) and model.layers.remove(pick(model.layers)),
        lambda: toggle(pick(list(directions.shown.values()))),
        lambda: directions.volume.visible and toggle(directions.volume),
        lambda: model.dims.set_current_step(0, int(random.integers(6))),
        lambda: setattr(model.dims, "ndisplay", pick([2, 3])),
        lambda: setattr(directions.scale, "value", pick([0.5, 2, 64])),
        lambda: setattr(directions.threshold, "value", pick([0, 1])),
    ]
    add_image()
    for _ in range(80):
        pick(actions)()
        settle(directions) if random.random() < 0.7 else qtbot.wait(1)
    settle(directions)
    assert [record.exc_text for record in caplog.records if record.levelname == "ERROR"] == []
