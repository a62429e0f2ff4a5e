import numpy as np
import pytest
import scipy.io
from napari.components import ViewerModel
from npe2 import PluginManifest


@pytest.fixture
def install(npe2pm):
    """Register the plugin afresh, so that its menu entries reach this test's application."""
    return lambda: npe2pm.register(PluginManifest.from_distribution("napari-neurtv"))


@pytest.fixture
def viewer(install, make_napari_viewer):
    viewer = make_napari_viewer()
    install()
    return viewer


@pytest.fixture
def model(install):
    install()
    return ViewerModel()


@pytest.fixture
def cube():
    return np.random.default_rng(0).integers(100, 900, (20, 24, 6), np.int16)


@pytest.fixture
def two_cubes(cube, tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"dark": cube * 0, "scene": cube})
    return tmp_path / "two.mat"
