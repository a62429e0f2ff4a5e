import numpy as np
import pytest
from scipy import ndimage
from skimage import data


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def psnr():
    return lambda estimate, truth: -10 * np.log10(np.mean((estimate - truth) ** 2) + 1e-30)


@pytest.fixture(scope="session")
def photo():
    picture = data.astronaut()[40:200:2, 140:300:2] / 255
    picture.flags.writeable = False
    return picture


@pytest.fixture(scope="session")
def grey(photo):
    picture = photo.mean(-1)
    picture.flags.writeable = False
    return picture


@pytest.fixture(scope="session")
def cube():
    """48×48×40: four materials with smooth spectra, in patches."""
    patches = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(48, 48, 4)), (4, 4, 0))
    shares = np.exp(40 * patches)
    band = np.linspace(0, 1, 40)
    spectra = [0.2 + 0.6 * np.exp(-(((band - centre) / 0.25) ** 2)) for centre in (0, 0.3, 0.6, 1)]
    scene = shares / shares.sum(-1, keepdims=True) @ np.array(spectra)
    scene.flags.writeable = False
    return scene
