import colorsys
import io

import numpy as np
import pandas as pd
import pytest

from napari_neurtv.analysis import orientation


def test_the_mean_wraps_around_horizontal():
    rose = orientation.rose(np.array([2.0, 176.0]), np.ones(2))
    assert rose.mean == pytest.approx(179)
    assert rose.spread == pytest.approx(3, abs=0.01)


def test_spread_is_the_standard_deviation_of_a_narrow_distribution():
    theta = np.random.default_rng(0).normal(5, 12, 50_000) % 180
    rose = orientation.rose(theta, np.ones_like(theta))
    assert (rose.mean, rose.spread) == pytest.approx((5, 12), abs=0.2)
    assert rose.centres[rose.shares.argmax()] == 5


def test_anisotropy_weighs_places_and_the_threshold_drops_them():
    rose = orientation.rose(np.array([0.0, 90, 45]), np.array([0.9, 0.3, 0.1]), threshold=0.2)
    assert rose.count == 2
    assert rose.shares[[0, 18, 9]] == pytest.approx([0.75, 0.25, 0])


def test_a_rose_of_nothing_has_no_mean():
    rose = orientation.rose(np.zeros(4), np.zeros(4))
    assert rose.count == 0
    assert np.isnan(rose.mean)


def test_csv_is_one_rectangular_table():
    table = pd.read_csv(io.StringIO(orientation.rose(np.full(3, 30.0), np.ones(3)).to_csv()))
    assert table.shape == (36, 5)
    assert table.loc[table.share.idxmax()].tolist() == [30, 1, 30, 0, 3]


def test_angles_run_anticlockwise_on_a_screen_whose_rows_point_down():
    assert orientation.angle_of([[0, 1], [-1, 1], [-1, 0], [1, 1]]) == pytest.approx(
        [0, 45, 90, 135]
    )
    theta = np.arange(1, 180, 7.0)
    assert orientation.angle_of(orientation.along(theta)) == pytest.approx(theta)


def test_hues_match_the_standard_library():
    theta, anisotropy, brightness = np.random.default_rng(0).random((3, 50))
    expected = [
        colorsys.hsv_to_rgb(*hsv) for hsv in zip(theta, anisotropy, brightness, strict=True)
    ]
    picture = orientation.hue_picture(180 * theta, anisotropy, brightness)
    np.testing.assert_allclose(picture, expected, atol=1e-5)


def test_the_colour_key_shows_each_direction_in_its_hue():
    key = orientation.colour_key(101) / 255
    upper_right = orientation.hue_picture(np.array(45.0), np.hypot(30, 30) / 50.5)
    np.testing.assert_allclose(key[20, 80, :3], upper_right, atol=0.01)
    assert key[0, 0, 3] == 0


def test_the_lattice_is_even_in_physical_units():
    rows, columns = orientation.lattice((10, 40), np.array([4.0, 1.0]), 8)
    assert np.unique(rows).tolist() == [1, 3, 5, 7, 9]
    assert np.unique(columns).tolist() == [4, 12, 20, 28, 36]


def test_pooling_bridges_a_crest_and_cancels_disagreement():
    theta, anisotropy = orientation.pooled(np.array([178.0, 90, 2]), np.array([0.9, 0, 0.9]), [3])
    assert np.sin(np.radians(theta[1])) == pytest.approx(0, abs=1e-9)
    assert anisotropy[1] == pytest.approx(0.6, abs=0.01)
    assert orientation.pooled(np.array([0.0, 60, 120]), np.ones(3), [3])[1][1] == pytest.approx(0)


def test_thinning_keeps_one_point_of_each_cell():
    points = np.array([[0, 0], [0.4, 0.4], [5, 5], [5.1, 5.2]])
    assert orientation.thinned(points, 1).tolist() == [0, 2]
