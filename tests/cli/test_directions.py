from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from napari_neurtv import io, measure_directions


def stripes(angle, row_step=1):
    rows, columns = np.indices((32, 40))
    turn = np.radians(angle)
    return np.sin((row_step * rows * np.cos(turn) + columns * np.sin(turn)) / 3).astype("f4")


@pytest.fixture
def directions(command):
    return lambda line: command(f"directions {line}", steps=None)


def test_it_gives_the_numbers_of_python_for_a_calibrated_file(directions):
    image = np.stack([stripes(30, 2), 3 * stripes(100, 2)])
    image += np.random.default_rng(0).normal(0, 0.2, image.shape)
    options = {"imagej": True, "resolution": (4, 2), "metadata": {"axes": "CYX", "unit": "um"}}
    tifffile.imwrite("in.tif", image, **options)
    labels = np.tile(np.repeat(np.uint8([1, 2]), 20), (32, 1))
    tifffile.imwrite("cells.tif", labels)
    directions("in.tif -o out.csv --regions cells.tif --maps maps --scale 3").succeeded()
    expected = measure_directions(image, labels, channel_axis=0, spacing=(2, 1), scale=3)
    table, numbers = pd.read_csv("out.csv"), list(expected.table)[:-1]
    np.testing.assert_allclose(table[numbers], expected.table[numbers], rtol=1e-5)
    np.testing.assert_allclose(table.angle_deg, [30, 30, 100, 100], atol=1)
    saved = io.read("maps/in-angle.tif")
    assert (saved.axes, saved.spacing[1:]) == ("CYX", (0.5, 0.25))
    np.testing.assert_allclose(saved.data, expected.angle, rtol=1e-5)


def test_inputs_share_a_table_and_a_bad_one_costs_no_other(directions):
    np.save("a.npy", np.dstack([stripes(60)] * 3))
    np.save("b.npy", np.stack([stripes(20), 0 * stripes(20)]))
    outcome = directions("a.npy lost.tif b.npy -o out.csv --no-denoise")
    assert outcome.only_error().startswith("lost.tif")
    assert "60.0°, order 1.00" in outcome.output
    table = pd.read_csv("out.csv")
    assert list(table)[:3] == ["file", "axis_0", "angle_deg"]
    np.testing.assert_allclose(table.angle_deg, [60, 20, np.nan], atol=0.1)
    assert table.note[2].startswith("no dominant direction")


def test_a_volume_with_its_depth_last(directions):
    volume, steps = np.zeros((24, 24, 24), "f4"), np.arange(24)
    volume[23 - steps, steps, steps] = 1
    np.save("in.npy", volume)
    directions("in.npy -o out.csv --axes YXZ --volume --no-denoise --maps maps").succeeded()
    row = pd.read_csv("out.csv").iloc[0]
    assert (row.angle_deg, row.elevation_deg) == pytest.approx((45, 35.26), abs=0.1)
    assert Path("maps/in-elevation.tif").exists()


def test_nothing_is_replaced_unasked(directions):
    np.save("in.npy", stripes(60))
    Path("out.csv").write_text("mine")
    assert "--overwrite" in directions("in.npy -o out.csv").only_error()
    assert "end the name in .csv" in directions("in.npy -o in.npy --overwrite").only_error()
    assert Path("out.csv").read_text() == "mine"
    directions("in.npy -o out.csv --overwrite --no-denoise").succeeded()
