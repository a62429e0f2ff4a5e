import numpy as np
import pytest

from napari_neurtv.analysis import pictures


@pytest.mark.parametrize("values", [[5.0, 5.0], [np.nan], [0.0] * 999 + [1], [1e30, 1e30]])
@pytest.mark.parametrize("symmetric", [False, True])
def test_limits_are_never_empty(values, symmetric):
    low, high = pictures.display_limits(np.array(values), symmetric=symmetric)
    assert low < high


def test_limits_ignore_a_hot_pixel():
    assert pictures.display_limits(np.r_[np.linspace(0, 1, 999), 1e6])[1] < 1


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_visible_cube_gets_natural_colour_from_its_good_bands(unit):
    assert pictures.composite_bands(31, np.arange(400, 701, 10) * unit, bad=[15]) == [24, 14, 6]


def test_other_cubes_get_evenly_spread_bands():
    assert pictures.composite_bands(60, np.linspace(1000, 2500, 60)) == [50, 30, 10]


def test_false_colour_stretches_each_band():
    cube = np.arange(1, 5)[:, None, None] * np.linspace(0, 1, 400).reshape(20, 20)
    cube[:, 0] = -9999
    (picture,) = pictures.false_colours([cube], 0, [3, 1, 0], nodata=-9999)
    assert picture[1:].mean() == pytest.approx(0.5, abs=0.01)
    assert picture.shape == (20, 20, 3)
    np.testing.assert_allclose(picture[..., 0], picture[..., 2], atol=1e-6)


def test_spacing_ignores_duplicates():
    grid = 3.0 * np.indices((9, 9)).reshape(2, -1).T
    assert pictures.point_spacing(np.repeat(grid, 4, axis=0)) == 3
