import numpy as np
import pytest
from scipy import sparse

from napari_neurtv import io
from napari_neurtv.widgets.files.layers import add_record
from napari_neurtv.widgets.files.records import table_of

POSITIONS = np.random.default_rng(0).uniform(0, 20, (300, 2))
GENES = ["Flat", "Left", "Right", "Spare"]
RAMP = POSITIONS[:, 1] / 4
COUNTS = np.random.default_rng(1).poisson(np.column_stack([0 * RAMP + 3, 5 - RAMP, RAMP, RAMP]))


@pytest.fixture
def spots(model, dock):
    metadata = {"expression": sparse.csr_matrix(COUNTS), "genes": GENES}
    return model.add_points(POSITIONS, name="spots", metadata=metadata, size=1)


def visible(model):
    return [layer.name for layer in model.layers if layer.visible]


def test_a_gene_is_viewed_before_a_run_and_stays_in_the_fit(model, dock, run, spots):
    colours = spots.face_color.copy()
    dock.shown_value.choice.setCurrentIndex(GENES.index("Right"))
    assert visible(model) == ["Right"]
    np.testing.assert_array_equal(model.layers["Right"].features["Right"], COUNTS[:, 2])
    assert model.layers["Right"].face_colorbar.visible
    assert dock.source.points.picker.picked == GENES
    assert dock.source.layer.layer is spots
    run(dock)
    assert visible(model) == ["spots restored"]
    assert dock.shown_value.choice.currentText() == "Right"
    assert dock.bench.column == 2
    assert dock.shown_value.gain.text().startswith("gain 0.")
    np.testing.assert_array_equal(spots.face_color, colours)


def test_a_gene_outside_the_fit_is_viewed_after_a_run(model, dock, run, spots):
    dock.source.points.picker.offer(GENES, GENES[:3])
    run(dock)
    dock.shown_value.view("Spare")
    assert visible(model) == ["Spare"]
    dock.shown_value.view("Left")
    assert visible(model) == ["spots restored"]
    assert "Spare" not in model.layers


def test_a_reopened_result_shows_before_and_after_on_one_scale(model, dock, run, spots, tmp_path):
    run(dock)
    data, state, _ = model.layers["spots restored"].as_layer_data_tuple()
    restored = state["metadata"]["restored_expression"]
    io.write(tmp_path / "saved.h5ad", table_of(data, state))
    model.layers.clear()
    add_record(model, io.read(tmp_path / "saved.h5ad"))
    dock.shown_value.view("Left")
    before, after = model.layers["Left before"], model.layers["Left after"]
    np.testing.assert_array_equal(before.features["Left"], COUNTS[:, 1])
    np.testing.assert_array_equal(after.features["Left"], restored[:, 1])
    assert before.face_contrast_limits == after.face_contrast_limits
    assert visible(model) == ["Left after"]
    dock.shown_value.before.native.click()
    assert visible(model) == ["Left before"]


def test_a_click_on_a_name_views_the_gene(model, dock, spots):
    dock.source.points.picker.viewed.emit("Left")
    assert visible(model) == ["Left"]


def test_a_flat_result_looks_flat(model, dock, run):
    noise = np.random.default_rng(2).normal(size=len(POSITIONS))
    model.add_points(POSITIONS, name="noise", features={"level": noise})
    run(dock)
    assert "positions explain nothing" in dock.status.text
    assert dock.status.text.index("Spatial gain") < dock.status.text.index("R²")
    before, after = (model.layers[f"noise {key}"] for key in ("observed", "restored"))
    assert before.face_contrast_limits == after.face_contrast_limits
    assert after.face_color[:, 1].std() < 0.25 * before.face_color[:, 1].std()
