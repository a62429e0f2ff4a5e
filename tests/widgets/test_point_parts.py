import numpy as np
import pytest

from napari_neurtv.widgets.restore import point_regions, preview

XY = np.random.default_rng(0).uniform(0, 20, (150, 2))
RAMPS = np.concatenate([XY[:, 1], 20 - XY[:, 1]])
NUMBER = np.repeat([0, 1], len(XY))


@pytest.mark.parametrize("marked_by", ["feature", "time"])
def test_sections_are_restored_apart(model, dock, run, run_copied_call, marked_by):
    positions, features = np.tile(XY, (2, 1)), {"level": RAMPS}
    if marked_by == "time":
        positions, options = np.column_stack([NUMBER, positions]), {"axis_labels": list("tyx")}
    else:
        features, options = features | {"sample": np.array(["a", "b"])[NUMBER]}, {}
    source = model.add_points(positions, name="cells", features=features, **options)
    run(dock)
    result = model.layers["cells restored"]
    np.testing.assert_allclose(result.features["level"], RAMPS, atol=0.5)
    np.testing.assert_array_equal(run_copied_call(dock)[:, 0], result.features["level"])
    dock.fit.target.value = source
    run(dock, dock.fit.evaluate)
    np.testing.assert_allclose(model.layers[-1].features["level"], RAMPS, atol=0.5)
    if marked_by == "feature":
        dock.shown_value.section.setCurrentText("b")
        np.testing.assert_array_equal(result.shown, NUMBER == 1)
        assert source.shown.all()


def test_the_dock_asks_about_groups_that_may_be_sections(model, dock):
    model.add_points(np.tile(XY, (2, 1)), features={"level": RAMPS, "condition": NUMBER})
    dock.run_button.native.click()
    assert dock.status.is_error
    assert "choose under Sections" in dock.status.text


def test_a_drawn_region_of_points_is_previewed(model, dock, run):
    source = model.add_points(XY, name="cells", features={"level": XY[:, 1]})
    model.add_shapes([[2, 2], [12, 15]], shape_type="rectangle")
    with dock.area.choice.changed.blocked():
        dock.area.choice.value = preview.DRAWN
    run(dock, dock.preview_button)
    inside = ((XY >= 2) & (XY <= (12, 15))).all(1)
    np.testing.assert_array_equal(model.layers["cells preview"].data, XY[inside])
    run(dock)
    assert "cells preview" not in model.layers
    assert len(model.layers["cells restored"].data) == len(source.data)


def test_a_full_view_is_previewed_in_its_middle(model, dock, run, monkeypatch):
    monkeypatch.setattr(point_regions, "_MOST_IN_VIEW", 40)
    model.add_points(XY, name="cells", features={"level": XY[:, 1]})
    run(dock, dock.preview_button)
    shown = model.layers["cells preview"].data
    assert len(shown) == 40
    assert abs(shown - 10).max() < 7
