import numpy as np
import pytest
import scipy.sparse

from napari_neurtv import restore_expression, restore_points
from napari_neurtv.points.places import Places
from napari_neurtv.points.wild_values import DEFAULT_GAMMA, screen


@pytest.fixture
def field(rng):
    places = rng.random((3000, 2))
    truth = np.sin(6 * places[:, 0]) + places[:, 1]
    return places, truth, truth + rng.normal(0, 0.1, len(truth))


def screened(places, values):
    return screen(Places.in_one_section(places), values.reshape(len(values), -1), DEFAULT_GAMMA)


def test_a_few_wild_values_do_not_spoil_a_point_field(field):
    places, truth, values = field
    values[::50] += 30
    result = restore_points(places, values)
    assert np.sqrt(np.mean((result.restored - truth) ** 2)) < 0.04
    np.testing.assert_array_equal(np.flatnonzero(result.sparse), np.arange(0, 3000, 50))
    np.testing.assert_allclose(result.sparse[::50], 30, atol=0.5)
    assert result.noise_level == pytest.approx(0.1, rel=0.15)


def test_wild_values_stay_when_only_gaps_are_filled_and_gamma_can_admit_them(field, hide):
    places, truth, values = (part[:600] for part in field)
    values[::50] = 1000
    values = hide(values, 0.3)
    gone = np.isnan(values)
    robust, plain = (restore_points(places, values, gamma=gamma) for gamma in (None, 1e6))
    np.testing.assert_array_equal(robust.restored[~gone], values[~gone])
    assert np.std((robust.restored - truth)[gone]) < 0.1 < np.std((plain.restored - truth)[gone])
    assert not plain.sparse.any()


@pytest.mark.parametrize("share", [0.001, 0.02, 0.08])
@pytest.mark.parametrize("sizes", [(2, 3), (-50, 50), (1e9, 1e10)])
def test_wild_values_of_any_size_and_share_are_found(share, sizes, field, rng):
    places, _, values = field
    excess = rng.uniform(*sizes, len(values)) * (rng.random(len(values)) < share)
    apart = screened(places, values + excess).apart[:, 0]
    assert apart[abs(excess) > 2].mean() > 0.97
    assert not apart[excess == 0].any()


@pytest.mark.parametrize("noise", ["normal", "exponential", "lognormal", "poisson"])
def test_skewed_noise_is_not_trimmed(noise, field, rng):
    assert screened(field[0], getattr(rng, noise)(size=3000).astype(float)).apart.sum() <= 3


def test_a_small_cluster_and_a_sharp_edge_are_not_wild(field):
    places, _, values = field
    cluster = np.argsort(np.hypot(*(places - 0.3).T))[:6]
    values[cluster] += 10
    values[(places > 0.6).all(1)] += 20
    assert not screened(places, values).apart.any()


def test_the_markers_of_a_rare_scattered_cell_type_are_kept(field, rng):
    places, truth = field[0][:1000], np.tile(field[1][:1000, None], 4)
    truth[::100, :2] += 8
    values = truth + rng.normal(0, 0.1, truth.shape)
    values[7::100, 0] += 8
    values[9::100] += 8
    restored = restore_points(places, values).restored
    np.testing.assert_allclose(restored, truth, atol=0.5)


def test_the_only_marker_of_a_rare_type_is_kept_among_many_columns(field, rng):
    places, truth = field[0][:600], np.tile(field[1][:600, None], 5)
    truth[::60, 0] += 8
    result = restore_points(places, truth + rng.normal(0, 0.1, truth.shape))
    np.testing.assert_allclose(result.restored, truth, atol=0.5)
    assert not result.sparse.any()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_wild_counts_stay_where_they_are_and_spoil_no_others(form, field, rng):
    places, means = field[0][:600], np.exp(np.outer(field[1][:600], rng.normal(0, 0.7, 20)))
    wild = rng.random(means.shape) < 0.02
    counts = rng.poisson(means) + 500 * wild
    restored = restore_expression(places, form(counts)).restored
    assert np.std((restored - means)[~wild]) < 0.4 * np.std((counts - means)[~wild])
    np.testing.assert_allclose(restored[wild], counts[wild], rtol=0.05)
    np.testing.assert_allclose(restored.sum(0), counts.sum(0), rtol=1e-4)


def test_a_rare_marker_is_kept_in_normalised_values(field, rng):
    means = rng.gamma(1, 3, (4, 20))[rng.integers(0, 4, 600)]
    means[:, 0] = 0.05
    means[::100, 0] = 30
    levels = np.log1p(rng.poisson(means))
    restored = restore_expression(field[0][:600], levels).restored[:, 0]
    np.testing.assert_allclose(restored[::100], levels[::100, 0], rtol=0.05)
    assert np.delete(restored, np.s_[::100]).max() < 0.3
