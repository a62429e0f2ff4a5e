import numpy as np
import pandas as pd
import pytest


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
    assert directions.inspector.rose.spread > 30
    directions.draw.native.click()
    directions.sketch.layer.add_rectangles([[[7.5, 55.5], [39.5, 87.5]]])
    choose_file(tmp_path / "rose.csv")
    run(directions, directions.run_button)
    run(directions, directions.export)
    table = pd.read_csv(tmp_path / "rose.csv")
    assert table.angle_deg[table.share.idxmax()] == 125
    assert table["count"][0] == 32 * 32
    assert apart(table.mean_deg[0], 125) < 2


def test_display_options(model, directions, run, settle, noisy):
    model.add_image(noisy, name="disc")
    directions.threshold.value = 0
    for box in directions.shown.values():
        box.value = True
    run(directions)
    glyphs = model.layers[-1]
    assert len(glyphs.data) == 4 * 5
    assert model.layers["disc orientation"].data.shape == (32, 40, 3)
    assert (
        model.layers["disc α map"].data.shape == model.layers["disc a map"].data.shape == (32, 40)
    )
    directions.spacing.value, directions.length.value, directions.threshold.value = 2, 1.5, 0.8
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


def test_a_result_without_directions_says_so(model, dock, directions, run, settle, noisy):
    model.add_image(noisy, name="disc")
    for box in directions.shown.values():
        box.value = True
    dock.settings.set("directions", False)
    run(dock)
    settle(directions)
    assert not directions.status.is_error
    dock.settings.set("regularizer", "first-order")
    settle(dock)
    assert "finds no directions" in directions.status.text


def test_points(model, directions, run):
    positions = np.random.default_rng(0).uniform(0, 40, (900, 2))
    features = {"value": stripes_at(positions, 60, period=20)}
    model.add_points(positions / (2, 1), name="cells", features=features, scale=(2, 1))
    directions.shown["orientation"].value = True
    run(directions)
    assert apart(directions.inspector.rose.mean, 60) < 2
    assert np.median(apart(on_screen(model.layers["cells directions"])[1], 60)) < 2
    assert len(model.layers["cells orientation"].data) == 900
