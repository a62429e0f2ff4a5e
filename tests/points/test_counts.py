import numpy as np
import pytest
import scipy.sparse

from napari_neurtv import jobs, load_fit, restore_expression
from napari_neurtv.points import table, trial
from napari_neurtv.points.expression import gene_factors, lone_values, measurements, model
from napari_neurtv.points.expression.likelihoods import Block, Gaussian, NegativeBinomial
from napari_neurtv.problems.problem import PointProblem
from napari_neurtv.settings import Settings


@pytest.fixture
def cells(rng):
    """Three types side by side, whose depths vary, under a gradient in half of the genes."""
    xy, types = rng.random((900, 2)), rng.integers(0, 3, 900)
    gradient = np.exp(np.outer(xy[:, 0] - 0.5, np.arange(40) % 2))
    return xy, rng.gamma(0.7, 1.5, (3, 40))[types] * gradient * rng.lognormal(0, 0.4, (900, 1))


def error(estimate, means):
    return np.mean((estimate - means) ** 2 / (means + 0.1))


def test_cells_keep_their_type_and_depth(cells, rng):
    xy, means = cells
    counts = rng.poisson(means)
    result = restore_expression(xy, counts)
    assert error(result.restored, means) < 0.12 * error(counts, means)
    assert np.corrcoef(result.restored.sum(1), means.sum(1))[0, 1] > 0.93
    np.testing.assert_allclose(result.restored.sum(0), counts.sum(0), rtol=1e-4)
    assert 3 <= result.settings.rank <= 8
    again = restore_expression(xy, scipy.sparse.coo_matrix(counts), settings=result.settings)
    np.testing.assert_array_equal(again.restored, result.restored)


@pytest.mark.parametrize("markers", [1, 4])
def test_the_marker_of_a_rare_cell_type_is_kept(markers, cells, rng):
    xy, means = cells
    rare = np.arange(len(xy)) % 150 == 0
    means[:, :markers] = np.where(rare, 15, 0.05)[:, None]
    restored = restore_expression(xy, rng.poisson(means)).restored[:, :markers]
    assert restored[rare].mean() > 11
    assert restored[~rare].mean() < 0.08


def test_a_large_table_is_learnt_on_a_sample_and_read_in_blocks(cells, rng, monkeypatch):
    xy, means = cells
    means[:, 0] = 0
    means[5, 0] = 30
    counts, sizes = scipy.sparse.csr_array(rng.poisson(means)), []
    for module, name, value in [
        (model, "_MOST_LEARNING_SPOTS", 300),
        (model, "_SPOTS_PER_BLOCK", 200),
        (model, "_MOST_LIVE_VALUES", 0),
        (model, "VALUES_PER_BLOCK", 4000),
        (table, "VALUES_PER_BLOCK", 4000),
        (measurements, "_LEADING_GENES", 24),
        (lone_values, "_GENES_PER_BLOCK", 4),
        (trial, "_MOST_GENE_MEMBERS", 400),
    ]:
        monkeypatch.setattr(module, name, value)
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array):

        def counted(self, *, plain=kind.toarray, **options):
            sizes.append(np.prod(self.shape))
            return plain(self, **options)

        monkeypatch.setattr(kind, "toarray", counted)
    job = jobs.start(PointProblem("restore_expression", xy, counts), Settings())
    first = job.snapshot().restored
    result = jobs.finish(job)
    assert 0 < max(sizes) < means.size / 3
    assert np.corrcoef(first[:, 1], means[:, 1])[0, 1] > 0.3
    assert error(result.restored, means) < 0.2 * error(counts.toarray(), means)
    assert result.restored[5, 0] > 0.8 * counts[5, 0]
    assert np.isfinite(result.spatial_gains[1:]).mean() > 0.9


def test_the_field_of_counts_is_their_local_mean_and_survives_saving(cells, rng, tmp_path):
    xy, means = cells
    field = restore_expression(xy, rng.poisson(means)).field
    field.save(tmp_path / "fit")
    sampled = load_fit(tmp_path / "fit").sample(xy)
    np.testing.assert_array_equal(sampled, field.sample(xy))
    for half in (xy[:, 0] < 0.5, xy[:, 0] > 0.5):
        assert sampled[half, 1::2].mean() == pytest.approx(means[half, 1::2].mean(), rel=0.1)


@pytest.mark.parametrize("scale", [0.01, 1e3, 1e7])
def test_counts_of_any_size_do_no_worse_than_they_came(scale, cells, rng):
    xy, means = cells[0][:300], cells[1][:300] * scale
    counts = rng.poisson(means)
    restored = restore_expression(xy, counts).restored
    assert np.std(restored - means) < 1.1 * np.std(counts - means)


@pytest.mark.parametrize("likelihood", [Gaussian(), NegativeBinomial()])
def test_a_prediction_is_that_of_a_fit_without_the_value(likelihood, rng):
    loadings, ones = rng.normal(0, 0.3, (12, 2)).astype("f4"), np.ones(12, "f4")
    genes = gene_factors.Genes(likelihood, loadings, 2 * ones, ones / 20, 9 * ones)
    truth = gene_factors.Spots(rng.normal(size=(50, 2)).astype("f4"))
    values = rng.poisson(abs(genes.means(truth))).astype("f4")

    def inferred(block):
        return gene_factors.infer(genes, block, 0 * truth.scores, np.ones(2), truth, 8)

    whole, seen = Block(values, np.ones_like(values)), np.ones_like(values)
    seen[:, 0] = 0
    without = genes.means(inferred(Block(values * seen, seen)))[:, 0]
    misfits = (genes.predictions(whole, inferred(whole)), genes.means(inferred(whole)))
    left_out, included = (np.std(each[:, 0] - without) for each in misfits)
    assert left_out < 0.2 * included
