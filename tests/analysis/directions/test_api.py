from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_neurtv import denoise, measure_directions

REAL = Path(__file__).parents[4] / "shared" / "data" / "fibres"


def stripes(angle):
    rows, columns = np.indices((32, 40))
    return np.sin((rows * np.cos(np.radians(angle)) + columns * np.sin(np.radians(angle))) / 1.5)


def apart(first, second):
    return np.abs((first - second + 90) % 180 - 90)


def test_each_slice_channel_and_region_has_a_row():
    angles = np.array([[10, 50], [90, 130], [150, 170]])
    image = np.stack([np.dstack([stripes(angle) for angle in frame]) for frame in angles])
    regions = np.zeros((32, 40), np.uint16)
    regions[:, :20], regions[:10, 20:] = 7, 300
    found = measure_directions(image, regions, channel_axis=-1, stack_axes=[0], denoise=False)
    table = found.table
    assert list(table)[:4] == ["axis_0", "channel", "region", "angle_deg"]
    assert table.groupby("region")["size"].agg(list).to_dict() == {7: [640] * 6, 300: [200] * 6}
    np.testing.assert_allclose(table.angle_deg, angles[table.axis_0, table.channel], atol=0.2)
    np.testing.assert_allclose(found.angle[:, 16, 20], angles, atol=0.2)


def test_labels_may_differ_from_slice_to_slice_or_be_empty():
    image, regions = np.stack([stripes(10), stripes(50)]), np.zeros((2, 32, 40), int)
    options = {"stack_axes": [0], "denoise": False}
    assert measure_directions(image, regions, **options).table.angle_deg.empty
    regions[1] = 4
    table = measure_directions(image, regions, **options).table
    assert table[["axis_0", "region"]].values.tolist() == [[1, 4]]


def test_it_measures_the_fit_which_lowers_the_error():
    noisy = stripes(30) + np.random.default_rng(0).normal(0, 0.7, (32, 40))
    found, plain = measure_directions(noisy), measure_directions(noisy, denoise=False)
    assert apart(found.angle, 30).mean() < 0.7 * apart(plain.angle, 30).mean()
    refit = measure_directions(denoise(noisy).restored, denoise=False)
    np.testing.assert_array_equal(found.angle, refit.angle)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.zeros((32, 32, 3)), {}, "which axes hold channels"),
        (np.zeros(32), {}, "1 spatial axes"),
        (np.zeros((8, 8), complex), {}, "real numbers"),
        (np.zeros((8, 8)), {"scale": 0}, "scale 0 is out of range"),
        (np.zeros((8, 8)), {"min_energy": 5}, "least energy"),
        (np.zeros((8, 8)), {"spacing": (1, 0)}, "positive sizes"),
        (np.zeros((8, 8)), {"channel_axis": 2}, "lacks one of the axes"),
        (np.zeros((2, 8, 8)), {"channel_axis": 0, "stack_axes": [-3]}, "given twice"),
        (np.zeros((8, 8)), {"regions": np.ones((4, 4))}, r"labels of shape \(8, 8\)"),
        (np.zeros((8, 8)), {"regions": np.full((8, 8), 0.5)}, "whole numbers"),
    ],
)
def test_bad_input_is_named(image, options, message):
    with pytest.raises(ValueError, match=message):
        measure_directions(image, **options)


@pytest.mark.skipif(not REAL.exists(), reason="needs ../shared")
def test_the_rings_of_orientationj_run_along_their_tangents():
    found = measure_directions(
        tifffile.imread(REAL / "synthetic_rings_dither_512.tif"), denoise=False
    )
    down, right = np.indices((512, 512)) - 255.5
    errors = apart(found.angle, np.degrees(np.arctan2(-down, right)) + 90)
    assert np.median(errors[found.counted]) < 0.5
    assert found.table.note[0] == "no dominant direction"
