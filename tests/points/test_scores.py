import numpy as np
import pytest

from napari_neurtv import restore_expression, restore_points
from napari_neurtv.points.scores import NO_SPATIAL_STRUCTURE
from napari_neurtv.result import RestorationWarning

XY = np.indices((30, 30)).reshape(2, -1).T.astype(float)
WAVE = np.sin(XY[:, 0] / 4)


def median_correlation(table):
    return np.median(abs(np.corrcoef(table.T)[np.triu_indices(table.shape[1], 1)]))


def test_cell_types_that_ignore_position_score_well_and_gain_nothing(rng):
    counts = rng.poisson(rng.gamma(1, 8, (4, 40))[rng.integers(0, 4, len(XY))])
    with pytest.warns(RestorationWarning, match="positions explain nothing"):
        result = restore_expression(XY, counts)
    assert result.held_out_score > 0.7
    assert abs(result.spatial_gain) < 0.005
    assert np.ptp(result.field.sample(XY), axis=0).max() == 0


@pytest.mark.parametrize("restore", [restore_points, restore_expression])
def test_each_column_gets_its_own_gain(restore, rng):
    values = rng.normal(0, 0.5, (len(XY), 6))
    values[:, 2] += WAVE
    values[:, 5] = 1
    result = restore(XY, values)
    assert result.spatial_gains[2] == pytest.approx(2 / 3, abs=0.15)
    assert abs(result.spatial_gains[[0, 1, 3, 4]]).max() < 0.15
    assert np.isnan(result.spatial_gains[5])
    assert not result.warnings


def test_noise_on_points_is_called_so(rng):
    assert restore_points(XY, rng.normal(size=len(XY))).warnings == (NO_SPATIAL_STRUCTURE,)


NOISES = {
    "few counts": lambda rng, shape: rng.poisson(0.3, shape),
    "many counts": lambda rng, shape: rng.poisson(20, shape),
    "bursts": lambda rng, shape: rng.negative_binomial(1, 0.2, shape),
    "normalised": lambda rng, shape: rng.normal(size=shape),
}


@pytest.mark.parametrize("noise", NOISES)
def test_independent_genes_stay_independent(noise, rng):
    result = restore_expression(XY, NOISES[noise](rng, (len(XY), 20)))
    assert median_correlation(result.restored) < 0.04
    assert result.warnings == (NO_SPATIAL_STRUCTURE,)


def test_unstructured_genes_take_no_pattern_from_structured_ones(rng):
    patterned = np.exp(1 + np.outer(WAVE, rng.normal(0.3, 0.7, 20)))
    counts = rng.poisson(np.column_stack([patterned, np.full((len(XY), 20), 2)]))
    restored = restore_expression(XY, counts).restored
    assert np.std(restored[:, :20] - patterned) < 0.25 * np.std(counts[:, :20] - patterned)
    assert median_correlation(restored[:, 20:]) < 0.04
    assert np.median(abs(np.corrcoef(WAVE, restored[:, 20:].T)[0, 1:])) < 0.05


def test_layers_that_each_spot_shows_by_itself_are_not_called_noise(rng):
    counts = rng.poisson(rng.gamma(2, 30, (3, 100))[XY[:, 0].astype(int) // 10])
    result = restore_expression(XY, counts)
    assert abs(result.spatial_gain) < 0.005
    assert not result.warnings
