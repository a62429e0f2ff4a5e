import numpy as np
import pytest
from scipy import ndimage

from napari_neurtv import io
from napari_neurtv.defaults import NOISE_SETTINGS
from napari_neurtv.widgets.files.contributions import write_ome_tiff

RAMP = np.broadcast_to(np.linspace(20, 200, 128), (96, 128))


@pytest.fixture
def tab(dock):
    dock.settings.set("max_num_iter", 1)
    dock.settings.set("regularizer", "first-order")
    return dock.noise


def show(dock):
    dock.tabs.setCurrentWidget(dock.noise.parent().parent())


def test_photon_noise_is_named_plotted_and_saved(model, dock, tab, run, tmp_path):
    model.add_image(3.0 * np.random.default_rng(0).poisson(RAMP), name="ramp")
    run(dock)
    show(dock)
    assert "as photon noise does" in tab.found.text()
    for item in (tab.variance.dots, tab.variance.curves[0]):
        signal, variance = item.getData()
        assert np.median(variance / signal) == pytest.approx(3, rel=0.15)
    layer = model.layers["ramp restored"]
    summary = layer.metadata["neurtv"]["noise"]
    assert summary["sigma"] == pytest.approx([3 * np.sqrt(110)], rel=0.1)
    write_ome_tiff(str(tmp_path / "saved.ome.tif"), *layer.as_layer_data_tuple()[:2])
    saved = io.read(tmp_path / "saved.ome.tif").source["restoration"]
    assert saved["noise"] == summary
    model.add_image(RAMP)
    assert tab.found.text().startswith("Press")
    assert tab.variance.dots.getData() == (None, None)


def test_grain_along_the_rows_falls_off_along_x(model, dock, tab, run):
    grain = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 20, RAMP.shape), 1, axis=1)
    model.add_image(RAMP + grain)
    show(dock)
    run(dock)
    (frequencies, along_x), (_, along_y) = (curve.getData() for curve in tab.spectrum.curves)
    expected = np.exp(-((2 * np.pi * frequencies) ** 2))
    np.testing.assert_allclose(along_x, expected / expected.mean(), atol=0.5)
    np.testing.assert_allclose(along_y, 1, atol=0.3)


def test_channels_keep_their_numbers_past_a_bad_band(model, dock, tab, run):
    sigmas = np.reshape([2, 50, 8], (3, 1, 1))
    bands = np.random.default_rng(0).normal(RAMP[:48, :64], sigmas)
    model.add_image(bands, metadata={"axes": "CYX", "bad_bands": [1]})
    show(dock)
    run(dock)
    tab.channel.native.setCurrentText("2")
    assert tab.variance.curves[0].getData()[1] == pytest.approx(64, rel=0.2)


def test_a_given_sigma_is_used_and_announced(model, dock, tab, run, noisy):
    model.add_image(noisy, name="disc")
    dock.settings.controls["sigma"].value = "0,25"
    show(dock)
    run(dock)
    assert model.layers["disc restored"].metadata["neurtv"]["noise"]["sigma"] == [0.25]
    assert tab.variance.curves[0].getData()[1] == pytest.approx(0.25**2)
    assert "The noise is set by hand" in dock.status.text
    model.add_image(noisy)
    assert "Noise σ = 0.25" in dock.status.text


def test_noise_controls_are_for_images_only(model, dock, noisy):
    def offered():
        controls = (dock.settings.controls[name].native for name in NOISE_SETTINGS)
        is_tab_offered = dock.tabs.isTabVisible(dock.tabs.indexOf(dock.noise.parent().parent()))
        return {is_tab_offered, *(each.isVisibleTo(dock.settings.advanced) for each in controls)}

    model.add_image(noisy)
    assert offered() == {True}
    model.add_points(noisy[:, :2], features={"mass": noisy[:, 2]})
    assert offered() == {False}
