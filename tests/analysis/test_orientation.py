import colorsys
import io

import numpy as np
import pandas as pd
import pytest

from napari_neurtv.analysis import orientation


def test_bins_are_centred_on_horizontal():
    centres, shares = orientation.histogram(np.array([1.0, 179, 90]), np.array([1.0, 2, 1]))
    assert dict(zip(centres[shares > 0], shares[shares > 0], strict=True)) == {0: 0.75, 90: 0.25}


def test_csv_is_one_rectangular_table():
    rose = orientation.Rose(*orientation.histogram(np.full(3, 30.0), np.ones(3)), 30, 0, 3)
    table = pd.read_csv(io.StringIO(rose.to_csv()))
    assert table.shape == (36, 5)
    assert table.loc[table.share.idxmax()].tolist() == [30, 1, 30, 0, 3]


def test_no_angle_rounds_up_to_180():
    assert orientation.wrapped(np.float32([-1e-9, 180])).tolist() == [0, 0]


def test_a_line_in_a_volume_has_one_angle_and_elevation_from_either_end():
    theta, elevation = np.random.default_rng(0).uniform((0, -90), (180, 90), (50, 2)).T
    for sign in (1, -1):
        found = orientation.angle_and_elevation(sign * orientation.along(theta, elevation))
        np.testing.assert_allclose(found, (theta, elevation), atol=1e-9)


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


def test_thinning_keeps_one_point_of_each_cell():
    points = np.array([[0, 0], [0.4, 0.4], [5, 5], [5.1, 5.2]])
    assert orientation.thinned(points, 1).tolist() == [0, 2]
