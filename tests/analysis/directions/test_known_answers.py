"""The conventions of docs/direction-fields.md, on patterns whose answers follow from a formula."""

import numpy as np
import pytest
from scipy import ndimage

from napari_neurtv import measure_directions

NONE = "no dominant direction"


def stripes(angle, shape=(64, 64), period=10, spacing=(1, 1)):
    rows, columns = np.indices(shape) * np.reshape(spacing, (2, 1, 1))
    across = rows * np.cos(np.radians(angle)) + columns * np.sin(np.radians(angle))
    return np.sin(2 * np.pi * across / period)


def apart(first, second):
    return np.abs((first - second + 90) % 180 - 90)


def as_it_is(image, regions=None, **options):
    return measure_directions(image, regions, denoise=False, **options)


def row_of(image, **options):
    ((_, row),) = as_it_is(image, **options).table.iterrows()
    return row


def test_a_line_that_rises_to_the_right_on_screen_is_at_45_degrees():
    assert row_of(np.eye(40)[::-1]).angle_deg == pytest.approx(45, abs=0.01)
    assert row_of(np.eye(40)).angle_deg == pytest.approx(135, abs=0.01)


@pytest.mark.parametrize("spacing", [(1, 1), (3, 1), (0.2, 0.5)])
@pytest.mark.parametrize("angle", [0, 1, 30, 90, 110, 179])
def test_stripes_have_their_true_angle_up_to_the_border(angle, spacing):
    image = stripes(angle, period=8 * max(spacing), spacing=spacing)
    found = as_it_is(image, spacing=spacing)
    assert apart(found.angle, angle).max() < 1
    assert found.angle.min() >= 0
    assert found.angle.max() < 180
    assert found.coherency.min() > 0.99
    assert apart(found.table.angle_deg[0], angle) < 0.1
    assert found.table.order[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("amplitude", "offset"), [(1, 0), (1e-20, 0), (1e25, 0), (50, 1e9)])
@pytest.mark.parametrize("spacing", [(1, 1), (0.5, 0.25)])
def test_energy_is_the_mean_squared_gradient_per_pixel(amplitude, offset, spacing):
    image = offset + amplitude * stripes(30, (96, 96), 12 * max(spacing), spacing)
    k = 2 * np.pi / 12
    expected = (amplitude * k) ** 2 / 2 * np.exp(-((0.8 * k) ** 2))
    assert row_of(image, scale=4, spacing=spacing).energy / expected == pytest.approx(1, abs=0.01)


def test_coherency_is_the_difference_of_the_eigenvalues_over_their_sum():
    found = as_it_is(2 * stripes(20, (96, 96)) + stripes(110, (96, 96)), scale=8)
    assert found.coherency[48, 48] == pytest.approx((4 - 1) / (4 + 1), abs=0.005)
    row = found.table.iloc[0]
    assert (row.angle_deg, row.coherency, row.order) == pytest.approx((20, 0.6, 1), abs=0.05)


def test_scale_is_the_standard_deviation_of_the_window():
    image = np.zeros((32, 101))
    image[:, 51] = 1
    profile = as_it_is(image, scale=5).energy[16, 25:77]
    variance = np.cov(np.arange(52), aweights=profile, ddof=0)
    assert variance == pytest.approx(5**2 + 3 * 0.8**2 / 2, rel=0.02)


def test_order_is_the_mean_cosine_of_the_doubled_deviation():
    image = np.hstack([stripes(160), stripes(20)])
    regions = np.zeros(image.shape, int)
    regions[:, :52] = regions[:, -52:] = 1
    row = as_it_is(image, regions).table.iloc[0]
    assert apart(row.angle_deg, 0) < 0.2
    assert row.order == pytest.approx(np.cos(np.radians(40)), abs=0.005)
    assert row.spread_deg == pytest.approx(np.degrees(np.sqrt(-2 * np.log(row.order))) / 2)


def test_the_table_is_that_of_the_summed_structure_tensor():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), (1, 2))
    found = as_it_is(image, min_energy=0)
    deviator = (found.energy * found.coherency * np.exp(2j * np.radians(found.angle))).sum()
    row = found.table.iloc[0]
    assert apart(row.angle_deg, np.degrees(np.angle(deviator)) / 2) < 1e-3
    assert row.coherency == pytest.approx(abs(deviator) / found.energy.sum())


NOISE = np.random.default_rng(0).normal(size=(96, 96))
UNDIRECTED = {
    "flat": np.full((32, 32), 7.3),
    "unknown": np.full((32, 32), np.nan),
    "noise": NOISE,
    "noise under uneven light": NOISE + np.linspace(0, 10, 96),
    "uneven light": np.add.outer(np.arange(48.0), np.arange(48.0)),
    "light along one axis": np.tile(np.arange(96.0), (24, 1)),
    "rings": np.sin(np.hypot(*(np.indices((64, 64)) - 31.5)) / 2),
    "mesh": stripes(30) + stripes(120),
}


@pytest.mark.parametrize("denoise", [True, False])
@pytest.mark.parametrize("name", UNDIRECTED)
def test_no_direction_is_reported_where_there_is_none(name, denoise):
    row = measure_directions(UNDIRECTED[name], denoise=denoise).table.iloc[0]
    assert row.note.startswith(NONE)
    assert np.isnan(row.angle_deg)


@pytest.mark.parametrize("denoise", [True, False])
def test_noise_on_long_pixels_has_no_direction(denoise):
    noise = np.random.default_rng(0).normal(size=(128, 384))
    assert measure_directions(noise, spacing=(3, 1), denoise=denoise).table.note[0].startswith(NONE)


def test_faint_fibres_keep_their_angle_under_strong_uneven_light():
    image = stripes(30, (96, 96)) + np.linspace(0, 60, 96) + 0.5 * NOISE
    assert apart(measure_directions(image).table.angle_deg[0], 30) < 1


def test_flat_ground_beside_bright_structure_stays_flat():
    image = np.hstack([100 + 10 * stripes(30), np.zeros((64, 40))])
    found = as_it_is(image)
    assert not found.energy[:, 80:].any()
    assert not found.coherency[:, 80:].any()


def test_a_small_region_of_plain_stripes_has_a_direction():
    regions = np.zeros((64, 64), int)
    regions[20:26, 20:26] = 1
    assert apart(as_it_is(stripes(70), regions).table.angle_deg[0], 70) < 0.1


def test_thresholds_choose_what_is_counted():
    image = np.hstack([stripes(30), 0.3 * stripes(100), stripes(0) + stripes(90)])
    thirds = (32, [32, 96, 160])
    assert as_it_is(image, scale=6).counted[thirds].tolist() == [True, True, True]
    assert as_it_is(image, scale=6, min_energy=0.2).counted[thirds].tolist() == [True, False, True]
    found = as_it_is(image, scale=6, min_coherency=0.5)
    assert found.counted[thirds].tolist() == [True, True, False]
    assert found.table.counted[0] == found.counted.sum()


@pytest.mark.parametrize("denoise", [True, False])
def test_a_gap_is_left_out_and_its_edge_is_no_structure(denoise):
    gap = np.zeros((64, 64), bool)
    gap[:, 20:30] = True
    image = np.ma.array(np.where(gap, -1e6, stripes(30)), mask=gap)
    found = measure_directions(image, denoise=denoise)
    assert (np.isnan(found.angle) == gap).all()
    assert not found.counted[gap].any()
    assert apart(found.angle[~gap], 30).max() < 1.5


def rods(angle, elevation, shape, spacing):
    """A lattice of parallel fibres: the sum of two waves that are both constant along them."""
    turn, rise = np.radians([angle, elevation])
    sideways = np.array([0, np.cos(turn), np.sin(turn)])
    upwards = np.array([np.cos(rise), np.sin(rise) * np.sin(turn), -np.sin(rise) * np.cos(turn)])
    places = np.moveaxis(np.indices(shape), 0, -1) * spacing
    return np.sin(places @ sideways / 2) + np.sin(places @ upwards / 2)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (1.5, 0.75, 0.75)])
@pytest.mark.parametrize(("angle", "elevation"), [(30, 0), (120, 40), (60, -70)])
def test_fibres_in_a_volume(angle, elevation, spacing):
    found = as_it_is(rods(angle, elevation, (20, 32, 32), spacing), spacing=spacing, scale=3)
    row = found.table.iloc[0]
    assert (row.angle_deg, row.elevation_deg) == pytest.approx((angle, elevation), abs=0.5)
    assert row.order > 0.99
    assert np.median(found.elevation) == pytest.approx(elevation, abs=0.5)
    assert found.coherency[10, 16, 16] > 0.9


def test_elevation_is_positive_for_a_fibre_that_gains_z_as_it_runs_along_its_angle():
    volume = np.zeros((24, 24, 24))
    steps = np.arange(24)
    volume[steps, 23 - steps, steps] = 1
    row = row_of(volume)
    assert (row.angle_deg, row.elevation_deg) == pytest.approx((45, 35.26), abs=0.1)


def test_sheets_and_noise_in_a_volume_have_no_fibre_direction():
    noise = np.random.default_rng(0).normal(size=(24, 32, 32))
    assert row_of(noise).note == NONE
    assert row_of(stripes(30, (32, 32)) + 0.05 * noise).note == NONE
