import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_neurtv import jobs
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def scene():
    """256×256 from 0 to 1, with flat areas, edges and some texture."""
    picture = ndimage.gaussian_filter(data.camera()[::2, ::2] / 255, 0.6)
    picture.flags.writeable = False
    return picture


@pytest.fixture(scope="session")
def noise_of():
    """The model that a solve of the image would use."""

    def measure(image, channel_axis=None, **settings):
        problem = GridProblem("denoise", image, channel_axis=channel_axis)
        return jobs.calibrate(problem, Settings(**settings)).noise

    return measure


@pytest.fixture(scope="session")
def grain():
    """Noise of unit variance with a Gaussian blur."""

    def make(rng, shape, blur):
        noise = ndimage.gaussian_filter(rng.normal(size=shape), blur)
        return noise / noise.std()

    return make
