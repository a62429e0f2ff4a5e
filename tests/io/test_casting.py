import numpy as np
import pytest

from napari_neurtv.io.casting import cast, harm_of_rounding, keep_off

RAMP = np.linspace(0, 1, 600, dtype=np.float32).reshape(20, 30)


@pytest.mark.parametrize(
    ("values", "harm"),
    [
        (0.6 * RAMP, "changes the total by 44"),
        (100 + 3 * RAMP, "leaves only 4 grey levels"),
        (-500 + 1000 * RAMP, None),
        (np.rint(RAMP) * 255, None),
    ],
)
def test_harm_is_the_same_whole_and_in_parts(values, harm):
    found = harm_of_rounding([values], "int16")
    assert found == harm_of_rounding(np.split(values, 4), "int16")
    assert found is None if harm is None else harm in found


def test_neither_a_bright_channel_nor_no_data_hides_a_dim_one():
    dim = np.where(RAMP < 0.2, 65535, 0.4 * RAMP)
    harm = harm_of_rounding([np.stack([4000 * RAMP, dim])], "uint16", 65535, channel_axis=0)
    assert harm == "changes the total of channel 2 by 100.0%"


@pytest.mark.parametrize(
    ("dtype", "nodata", "near", "expected"),
    [
        ("uint8", 0, [0.2, -3], [1, 1]),
        ("uint8", 255, [254.8, 300], [254, 254]),
        ("int16", 7, [6.9, 7.1], [6, 8]),
        ("int32", -99999999, [1, 2], [1, 2]),
        ("uint64", 2**64 - 1, [1, 2], [1, 2]),
    ],
)
def test_no_data_stays_exact_and_takes_no_neighbours(dtype, nodata, near, expected):
    stored, _ = cast(np.array([nodata, np.nan, *near], np.float32), dtype, nodata)
    assert stored.tolist() == [nodata, nodata, *expected]


@pytest.mark.parametrize("nodata", [0.0, -9999.0, -3.4028234663852886e38, 3.4028234663852886e38])
def test_a_float_is_moved_just_off_no_data(nodata):
    values = np.float32([nodata])
    keep_off(values, nodata)
    assert 0 < abs(float(values[0]) - nodata) <= max(2e-6 * abs(nodata), 1e-30)
