from dataclasses import asdict

import numpy as np
import pytest
import scipy.sparse

from napari_neurtv import restore_expression, restore_points
from napari_neurtv.points.expression import gene_factors, measurements
from napari_neurtv.points.expression.likelihoods import Block, Gaussian


@pytest.fixture
def tissue(rng):
    """256 spots and the mean counts of 24 genes: two spatial patterns and a depth for each spot."""
    xy = np.indices((16, 16)).reshape(2, -1).T
    factors = np.column_stack([np.sin(xy[:, 0] / 3), xy[:, 1] > 7, rng.normal(0, 0.4, len(xy))])
    loadings = np.vstack([rng.normal(0, 0.6, (2, 24)), np.ones(24)])
    return xy, np.exp(2 + factors @ loadings)


def test_genes_inform_each_other(tissue, rng, hide, r_squared):
    xy, truth = tissue[0], np.log(tissue[1])
    levels = hide(truth + rng.normal(0, 0.1, truth.shape), 0.5, rows=False)
    gone = np.isnan(levels)
    joint = restore_expression(xy, levels)
    alone = restore_points(xy, levels[:, 0]).restored
    assert r_squared(joint.restored, truth, gone) > 0.97
    assert r_squared(alone, truth[:, 0], gone[:, 0]) < 0.9
    assert joint.settings.expression_kind == "normalised"
    assert 3 <= joint.settings.rank <= 6
    assert joint.held_out_score == pytest.approx(0.96, abs=0.03)
    np.testing.assert_array_equal(joint.restored[~gone], levels[~gone])
    again = restore_expression(xy, levels, **asdict(joint.settings))
    np.testing.assert_array_equal(again.restored, joint.restored)


@pytest.mark.parametrize("leading", [8, 512])
def test_sparse_counts_are_denoised_as_counts(leading, tissue, rng, monkeypatch):
    monkeypatch.setattr(measurements, "_LEADING_GENES", leading)
    xy, means = tissue[0], tissue[1] / 4
    means[:, 5] = 0
    counts = rng.poisson(means)
    result = restore_expression(xy, scipy.sparse.csr_array(counts), rank=3, lam=0.5)
    assert result.settings.expression_kind == "counts"
    assert result.restored.min() >= 0
    assert not result.restored[:, 5].any()
    assert np.std(result.restored - means) < 0.7 * np.std(counts - means)
    np.testing.assert_allclose(result.restored.sum(0), counts.sum(0), rtol=0.05)


def test_a_single_gene_is_denoised_by_its_neighbours(tissue, rng):
    xy = tissue[0]
    truth = np.sin(xy[:, 0] / 3)
    restored = restore_expression(xy, truth + rng.normal(0, 0.3, len(xy))).restored
    assert np.std(restored - truth) < 0.18


@pytest.mark.parametrize("leading", [8, 512])
def test_the_order_of_the_genes_does_not_matter(leading, tissue, rng, hide, monkeypatch):
    monkeypatch.setattr(measurements, "_LEADING_GENES", leading)
    counts, order = hide(rng.poisson(tissue[1]), 0.5, rows=False), rng.permutation(24)
    first, second = (restore_expression(tissue[0], c, rank=3) for c in (counts, counts[:, order]))
    np.testing.assert_allclose(second.restored, first.restored[:, order], rtol=1e-4, atol=1e-4)


def test_dropouts_are_filled_and_measured_zeros_are_not(tissue, rng):
    xy, means = tissue[0], tissue[1] + 3
    counts = rng.poisson(means) * (rng.random(means.shape) > 0.4)
    counts[:, 0] = 0
    zero = (counts == 0) & counts.any(0)
    filled = restore_expression(xy, counts, zeros="dropouts", rank=3, lam=0.5)
    measured = restore_expression(xy, counts, rank=3, lam=0.5)
    assert filled.restored[zero].mean() == pytest.approx(means[zero].mean(), rel=0.1)
    assert measured.restored[zero].mean() < 0.5 * means[zero].mean()
    np.testing.assert_array_equal(filled.restored[counts > 0], counts[counts > 0])
    assert not filled.restored[:, 0].any()
    assert not measured.filled.any()


def test_whole_spots_are_filled_and_scored_as_such(tissue, hide, r_squared):
    xy, truth = np.concatenate([tissue[0], tissue[0][:9]]), np.log(tissue[1])
    truth = np.concatenate([truth, truth[:9]])
    levels = hide(truth, 0.3)
    result = restore_expression(xy, levels, rank=3)
    score = r_squared(result.restored, truth, np.isnan(levels))
    assert score > 0.4
    assert result.held_out_score == pytest.approx(score, abs=0.25)
    gone = np.isnan(levels[:, 0])
    sampled = result.field.sample(xy[gone], channels=[3, 1])
    np.testing.assert_allclose(sampled, result.restored[gone][:, [3, 1]], atol=1e-4)


@pytest.mark.parametrize("counts", [np.zeros((4, 3)), np.arange(400).reshape(4, 100) % 7])
def test_four_spots_are_enough(counts):
    restored = restore_expression([[0, 0], [0, 1], [1, 0], [1, 1]], counts).restored
    assert ((restored >= 0) & (restored <= 2 * counts.max())).all()


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_masked_sums_match_the_plain_sum(share, rng):
    loadings, seen = rng.normal(size=(7, 3)), (rng.random((300, 7)) < share).astype(float)
    genes = gene_factors.Genes(Gaussian(), loadings, np.zeros(7), np.ones(7), np.ones(7))
    prior = np.zeros((300, 3))
    block, start = Block(0 * seen, seen), gene_factors.Spots(prior)
    spots = gene_factors.infer(genes, block, prior, np.ones(3), start)
    plain = np.einsum("ng,gi,gj->nij", seen, loadings, loadings)
    np.testing.assert_allclose(spots.covariance, np.linalg.inv(plain + np.eye(3)), atol=1e-12)


def test_impossible_settings_are_refused(tissue):
    with pytest.raises(ValueError, match="counts cannot be negative"):
        restore_expression(tissue[0], -tissue[1], expression_kind="counts")
    with pytest.raises(ValueError, match="at most 128"):
        restore_expression(tissue[0], np.tile(tissue[1], 8), rank=150)
    with pytest.raises(ValueError, match="too few known values"):
        restore_expression(tissue[0], 0 * tissue[1], zeros="dropouts")
