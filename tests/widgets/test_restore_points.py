import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from scipy import sparse

from napari_neurtv.widgets.restore import points_panel

POSITIONS = np.random.default_rng(0).uniform(0, 20, (200, 2))
RAMP = POSITIONS[:, 1] / 20
UNKNOWN = np.arange(200) < 30


@pytest.fixture
def cells(model, dock):
    features = {
        "id": np.arange(200),
        "kind": ["a", "b"] * 100,
        "mass": np.where(UNKNOWN, np.nan, RAMP),
    }
    return model.add_points(POSITIONS, name="cells", features=features, scale=(1, 2), size=1)


def test_a_feature_is_filled_beside_the_others(model, dock, run, run_copied_call, cells):
    assert dock.source.points.picker.picked == ["mass"]
    run(dock)
    result = model.layers["cells restored"]
    assert list(result.features) == ["id", "kind", "mass", "mass filled"]
    np.testing.assert_allclose(result.features["mass"], RAMP, atol=0.1)
    np.testing.assert_array_equal(result.features["mass filled"], UNKNOWN)
    assert result.face_color[RAMP.argmax(), 1] > result.face_color[RAMP.argmin(), 1] + 0.5
    assert cells.features["mass"].isna().sum() == 30
    opacity = model.layers["cells observed"].face_color[:, 3]
    np.testing.assert_array_equal(opacity == 0, UNKNOWN)
    assert "Spatial gain" in dock.status.text
    kinds = [type(model.layers[f"cells {key}"]).__name__ for key in ("α", "θ")]
    assert kinds == ["Points", "Vectors"]
    np.testing.assert_array_equal(run_copied_call(dock)[:, 0], result.features["mass"])


@pytest.mark.parametrize("unknown", [points_panel.SELECTED, points_panel.GIVEN_VALUE])
def test_colours_of_a_cloud(model, dock, run, run_copied_call, unknown):
    colours = np.column_stack([RAMP, 1 - RAMP, np.zeros(200)])
    positions = np.column_stack([np.sin(RAMP), POSITIONS])
    cloud = model.add_points(positions, name="scan", face_color=colours * ~UNKNOWN[:, None])
    cloud.selected_data = set(range(30))
    dock.source.points.unknown.value = unknown
    run(dock)
    result = model.layers["scan restored"]
    np.testing.assert_allclose(result.face_color[:, :3], colours, atol=0.1)
    np.testing.assert_array_equal(result.features["filled"], UNKNOWN)
    np.testing.assert_array_equal(run_copied_call(dock), dock.bench.result.restoration.restored)


def test_another_gene_is_shown_without_a_solve(model, dock, run, run_copied_call):
    rates = 0.5 + 4 * np.where(np.arange(40) % 2, RAMP[:, None], 1 - RAMP[:, None])
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(rates))
    genes = [f"g{index}" for index in range(40)]
    model.add_points(POSITIONS, name="spots", metadata={"expression": counts, "genes": genes})
    dock.source.points.picker.offer(genes, genes[1:])
    run(dock)
    result, estimate = model.layers["spots restored"], dock.bench.result
    assert result.metadata["restored_genes"] == genes[1:]
    dock.shown_value.choice.setCurrentIndex(6)
    assert dock.bench.result is estimate
    np.testing.assert_array_equal(
        result.features["g6"], result.metadata["restored_expression"][:, 5]
    )
    dock.comparison.before.native.click()
    observed = model.layers["spots observed"]
    assert (observed.visible, result.visible) == (True, False)
    np.testing.assert_array_equal(observed.features["g6"], counts.toarray()[:, 6])
    assert np.corrcoef(result.face_color[:, 1], RAMP)[0, 1] < -0.8
    np.testing.assert_array_equal(run_copied_call(dock), result.metadata["restored_expression"])


def test_the_field_as_an_image_and_on_other_points(model, dock, run, cells):
    probes = model.add_points([[0.0, 0], [0, 4]], name="probes", translate=(10, 10), scale=(1, 5))
    dock.source.layer.value = cells
    run(dock)
    run(dock, dock.fit.draw)
    image = model.layers["cells mass field"]
    pixel = tuple(np.rint(image.world_to_data((10, 30))).astype(int))
    assert image.data[pixel] == pytest.approx(0.75, abs=0.05)
    assert np.isnan(image.data[0, 0])
    dock.fit.target.value = probes
    run(dock, dock.fit.evaluate)
    np.testing.assert_allclose(
        model.layers["cells on probes"].features["mass"], [0.25, 0.75], atol=0.05
    )


def test_residual_and_sweep(model, dock, run, cells):
    dock.quality.residual.value = True
    run(dock)
    assert not model.layers["cells residual"].features["residual"][UNKNOWN].any()
    run(dock, dock.sweep.start)
    assert model.layers["cells λ sweep"].data.shape == (7 * 200, 3)


def test_the_picker_searches_twenty_thousand_names(dock, cells, qtbot):
    picker = dock.source.points.picker
    picker.offer([f"Gene{index}" for index in range(20_000)], ["Gene7"])
    picker.search.value = "gene1999"
    picker.tick_all.native.click()
    qtbot.wait(10)
    row, viewed = picker.view.visualRect(picker.view.model().index(0)), []
    picker.viewed.disconnect()
    picker.viewed.connect(viewed.append)
    qtbot.mouseClick(picker.view.viewport(), Qt.MouseButton.LeftButton, pos=row.center())
    assert (viewed, len(picker.picked)) == (["Gene1999"], 12)
    box = QPoint(row.left() + 8, row.center().y())
    qtbot.mouseClick(picker.view.viewport(), Qt.MouseButton.LeftButton, pos=box)
    assert picker.picked == ["Gene7", *(f"Gene1999{digit}" for digit in range(10))]


def test_nothing_ticked_or_selected_is_explained(dock, cells):
    dock.source.points.unknown.value = points_panel.SELECTED
    dock.run()
    assert "No points of 'cells' are selected" in dock.status.text
    dock.source.points.picker.tick_none.native.click()
    dock.run()
    assert "No values are ticked" in dock.status.text


def test_a_gene_matrix_that_no_longer_fits_is_explained(model, dock):
    model.add_points(POSITIONS[1:], metadata={"expression": np.ones((200, 2)), "genes": ["a", "b"]})
    dock.run()
    assert "if points were added or deleted" in dock.status.text
