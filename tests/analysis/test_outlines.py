import numpy as np
import pytest

from napari_neurtv.analysis.outlines import Outline, painted, rasterize

BOX = np.array([[9.5, 19.5], [9.5, 79.5], [49.5, 79.5], [49.5, 19.5]])


def test_a_rectangle_covers_the_pixel_centres_inside_it():
    expected = np.zeros((60, 70), bool)
    expected[10:50, 20:] = True
    np.testing.assert_array_equal(rasterize([Outline("rectangle", BOX)], (60, 70)), expected)


def test_an_ellipse_has_its_area():
    assert rasterize([Outline("ellipse", BOX)], (99, 99)).sum() == pytest.approx(600 * np.pi, 0.01)


def test_a_line_has_its_width_and_stays_on_its_slice():
    mask = rasterize([Outline("line", np.array([[2, 5, 0], [2, 5, 19.0]]), 3)], (4, 12, 20))
    assert mask[2, 4:7].all()
    assert mask.sum() == 3 * 20


def test_a_shape_outside_covers_nothing():
    assert not rasterize([Outline("polygon", BOX - 500)], (9, 9)).any()


def test_labels_on_a_coarser_grid_are_looked_up_by_position():
    to_labels = np.array([[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]])
    mask = painted(np.array([[0, 7], [0, 0]]), (4, 6), to_labels)
    assert mask[:2, 2:4].all()
    assert mask.sum() == 4
