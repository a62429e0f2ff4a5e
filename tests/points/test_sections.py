import numpy as np
import pandas as pd
import pytest

from napari_neurtv import load_fit, restore_expression, restore_points
from napari_neurtv.points.places import Places

GRID = np.indices((14, 14)).reshape(2, -1).T.astype(float)
TWICE, LABELS = np.tile(GRID, (2, 1)), np.repeat(["a", "b"], len(GRID))
RAMPS = np.concatenate([GRID[:, 0], 13 - GRID[:, 0]]) / 13


@pytest.mark.parametrize("restore", [restore_points, restore_expression])
def test_sections_at_the_same_positions_are_filled_apart(restore, hide, r_squared, rng):
    order = rng.permutation(len(TWICE))
    truth = np.column_stack([RAMPS, RAMPS**2])[order]
    values = hide(truth, 0.3)
    apart = restore(TWICE[order], values, sections=pd.Categorical(LABELS[order]))
    assert r_squared(apart.restored, truth, np.isnan(values)) > 0.97
    assert apart.spatial_gain > 0.9
    assert not apart.warnings


def test_repeated_positions_without_sections_are_pointed_out():
    assert "give their sections" in restore_points(TWICE, RAMPS).warnings[0]


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("size", [1, 2, 5, 30])
def test_a_small_section_takes_nothing_from_a_large_one(size, ndim, rng):
    positions = rng.random((200 + size + 1, ndim))
    values = np.concatenate([positions[:200, 0], np.full(size, 9.0), [np.nan]])
    restored = restore_points(
        positions, values, sections=np.arange(len(values)) >= 200, denoise_known=True
    ).restored
    np.testing.assert_allclose(restored[200:], 9, atol=1e-3)
    np.testing.assert_allclose(restored[:200], values[:200], atol=0.1)


def test_a_difference_between_sections_is_no_spatial_gain(rng):
    values = rng.normal(size=len(TWICE)) + 10 * (LABELS == "b")
    result = restore_points(TWICE, values, sections=LABELS)
    assert result.held_out_score > 0.9
    assert abs(result.spatial_gain) < 0.02


def test_sections_share_their_gene_factors(rng, r_squared):
    """The second section never measured the last gene, which follows the others."""
    truth = np.outer(RAMPS, [1, -2, 3, 2]) + rng.normal(0, 0.02, (len(RAMPS), 4))
    values = truth.copy()
    values[LABELS == "b", 3] = np.nan
    restored = restore_expression(TWICE, values, sections=LABELS).restored
    assert r_squared(restored[:, 3], truth[:, 3], LABELS == "b") > 0.95


def test_a_saved_fit_is_sampled_section_by_section(tmp_path):
    restore_points(TWICE, RAMPS, sections=(LABELS == "b") + 1.0).field.save(tmp_path / "fit")
    fit = load_fit(tmp_path / "fit")
    np.testing.assert_allclose(fit.sample(GRID, sections=2), RAMPS[len(GRID) :], atol=0.03)
    np.testing.assert_allclose(fit.sample([[0, 5]] * 2, sections=[2, 1]), [1, 0], atol=0.03)
    with pytest.raises(ValueError, match="name one of '1', '2'"):
        fit.sample(GRID)
    with pytest.raises(ValueError, match="'3' is not in this fit"):
        fit.sample(GRID, sections=3)


@pytest.mark.parametrize(
    ("labels", "values", "message"),
    [
        (LABELS[1:], RAMPS, "one label for each point"),
        ([None, *LABELS[1:]], RAMPS, "no section, the first in row 0"),
        (LABELS, np.where(LABELS == "b", np.nan, RAMPS), "'b' has no known values"),
    ],
)
def test_bad_sections_are_refused_with_the_reason(labels, values, message):
    with pytest.raises(ValueError, match=message):
        restore_points(TWICE, values, sections=labels)


def test_neighbours_are_other_points_of_the_same_section(rng):
    places = Places(rng.integers(0, 3, (60, 2)).astype(float), np.repeat([2, 0, 1], [56, 3, 1]))
    nearest = places.neighbours(4)
    point, rank = np.nonzero(nearest >= 0)
    np.testing.assert_array_equal((nearest >= 0).sum(1), np.repeat([4, 2, 0], [56, 3, 1]))
    assert (nearest[point, rank] != point).all()
    assert (places.sections[nearest[point, rank]] == places.sections[point]).all()


@pytest.mark.parametrize("transform", [np.asarray, np.log1p])
def test_a_gene_that_differs_between_sections_keeps_the_difference(transform, rng):
    places, labels = rng.random((800, 2)), np.arange(800) % 2
    means = np.exp(np.outer(np.sin(6 * places[:, 0]), rng.normal(0, 0.7, 20)))
    means[labels == 0, 0] *= 0.7
    values = transform(rng.poisson(means))
    restored = restore_expression(places, values, sections=labels).restored
    for own in (labels == 0, labels == 1):
        np.testing.assert_allclose(restored[own].mean(0), values[own].mean(0), rtol=0.01)
