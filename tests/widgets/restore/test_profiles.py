import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QOpenGLWidget

WAVELENGTHS = [400.0 + 50 * band for band in range(6)]


@pytest.fixture
def cube(noisy):
    cube = noisy * np.linspace(0.5, 1, 6)[:, None, None]
    cube[2] = 1e6
    metadata = {"wavelengths": WAVELENGTHS, "wavelength_units": "Nanometers", "bad_bands": [2]}
    return cube, {"metadata": metadata, "axis_labels": ("band", "y", "x"), "name": "cube"}


def test_the_band_slider_shows_the_wavelength(model, dock, run, cube):
    layer = model.add_image(cube[0], **cube[1])
    model.dims.set_point(0, 4)
    assert model.dims.axis_labels[0] == "600 nm"
    run(dock)
    assert model.dims.axis_labels[0] == "600 nm"
    model.dims.set_point(0, 2)
    assert model.dims.axis_labels[0] == "500 nm (bad)"
    dock.close()
    assert model.dims.axis_labels == layer.axis_labels == ("band", "y", "x")


def test_spectra_are_pinned_and_exported(model, dock, run, settle, cube, choose_file, tmp_path):
    model.add_image(cube[0], **cube[1])
    dock.tabs.setCurrentIndex(1)
    for position in ((0, 5, 9), (0, 16, 20)):
        model.cursor.position = position
        dock.spectrum.pin_cursor()
    run(dock)
    restored, plot = model.layers["cube restored"].data, dock.spectrum.plot
    for curve in (*plot.curves, *plot.pins):
        assert np.flatnonzero(np.isnan(curve.getData()[1])).tolist() == [2]
    np.testing.assert_allclose(plot.pins[0].getData()[1][3:], restored[3:, 5, 9])
    choose_file(tmp_path / "spectra.csv")
    run(dock, dock.spectrum.export)
    table = pd.read_csv(tmp_path / "spectra.csv")
    assert table["wavelength (nm)"].tolist() == WAVELENGTHS
    assert table["bad band"].tolist() == [0, 0, 1, 0, 0, 0]
    np.testing.assert_allclose(table["observed (5, 9)"], cube[0][:, 5, 9])
    np.testing.assert_allclose(table["restored (16, 20)"], restored[:, 16, 20])
    run(dock, dock.spectrum.unpin)
    assert not plot.pins


def test_a_click_pins_only_while_pin_is_down(window, docked, settle, qtbot, cube):
    window.add_image(cube[0], **cube[1])
    docked.tabs.setCurrentIndex(1)
    surface = docked.window().centralWidget().findChild(QOpenGLWidget)
    for count, shift in ((0, 0), (1, 40), (1, 80)):
        place = surface.rect().center() + QPoint(shift, 0)
        qtbot.mouseClick(surface, Qt.MouseButton.LeftButton, pos=place)
        settle(docked)
        assert len(docked.spectrum.plot.pins) == count
        docked.spectrum.pin.native.click()


def test_the_trace_of_a_movie(model, dock, run, settle, noisy):
    movie = noisy[:16, :20] + np.arange(10, dtype="f4").reshape(5, 2, 1, 1)
    place = {"scale": (0.5, 1, 1, 1), "units": ("s", "pixel", "pixel", "pixel")}
    model.add_image(movie, name="movie", metadata={"axes": "TCYX"}, **place)
    dock.tabs.setCurrentIndex(2)
    run(dock)
    model.dims.set_point(1, 1)
    model.cursor.position = (0, 1, 5, 9)
    settle(dock)
    restored = model.layers["movie restored"].data
    for curve, values in zip(dock.trace.plot.curves, (movie, restored), strict=True):
        np.testing.assert_allclose(curve.getData(), [np.arange(5) / 2, values[:, 1, 5, 9]])
    model.add_image(noisy)
    assert not dock.tabs.isTabVisible(2)
