"""Factor analysis of spots × genes with gaps, in which neighbouring spots may be alike.

level = intercept + loadings · u, where a spot's factors u scatter about a linear function of its
neighbours' data. It is fitted by variational expectation–maximisation, with one step of Newton's
method for each half of a round. For Gaussian noise that step is exact.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import torch

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.points.evidence import times
from napari_neurtv.points.expression.likelihoods import TINY, Block, Likelihood
from napari_neurtv.points.progress import Work, slices

_ROUGH_STEPS, _CONJUGATE_STEPS = 5, 4
_LOADING_SCATTER = 0.25  # added to that of the loadings, so that a few genes have a vague prior
_LARGEST_RESIDUAL = 10.0
_RIDGE = 1e-3
_RISE = 2.0
_SPOTS_PER_PIECE, _GENES_PER_PIECE = 256, 64  # for one worker, and its cache


@dataclass(frozen=True, eq=False)
class Genes:
    """Each gene's part of the model. No level passes its `ceiling`."""

    likelihood: Likelihood
    loadings: Array  # (genes, r)
    intercept: Array
    noise: Array
    ceiling: Array

    @classmethod
    def flat(cls, likelihood: Likelihood, block: Block, ceiling: Array, rank: int = 0) -> Genes:
        """Genes that no factor moves."""
        means = block.means()
        noise = likelihood.noise(block, means[None], 0.0, np.ones_like(means))
        loadings = np.zeros((len(means), rank), np.float32)
        return cls(likelihood, loadings, likelihood.level(means), noise, ceiling)

    def take(self, some: slice) -> Genes:
        parts = self.loadings, self.intercept, self.noise, self.ceiling
        return Genes(self.likelihood, *(part[some] for part in parts))

    def levels(self, spots: Spots) -> tuple[Array, Array | float]:
        """The mean and the variance of each level."""
        levels = spots.scores @ self.loadings.T + self.intercept
        if spots.covariance is None:
            return levels, 0.0
        return levels, np.maximum(spots.triangles @ self._quadratic_forms, 0)

    @cached_property
    def _quadratic_forms(self) -> Array:
        rows, columns = np.triu_indices(self.loadings.shape[1])
        return (_products(self.loadings) * np.where(rows == columns, 1, 2).astype(np.float32)).T

    def means(self, spots: Spots) -> Array:
        return self.likelihood.mean(*self.levels(spots), self.ceiling)

    def predictions(self, block: Block, spots: Spots) -> Array:
        """Each value's mean, had its spot's factors been inferred without it."""
        pieces = workers.each(
            lambda some: self._predictions(block.take(some), spots.take(some)),
            slices(len(spots.scores), _SPOTS_PER_PIECE),
        )
        return np.concatenate(list(pieces))

    def _predictions(self, block: Block, spots: Spots) -> Array:
        levels, variance = self.levels(spots)
        mean = self.likelihood.mean(levels, variance, self.ceiling)
        if spots.covariance is None:
            return mean
        slope, curvature = self.likelihood.derivatives(block, mean, self.noise)
        variance = variance / (1 - np.minimum(curvature * variance, self.likelihood.most_leverage))
        return self.likelihood.mean(levels - variance * slope, variance, self.ceiling)


@dataclass(frozen=True, eq=False)
class Spots:
    """The posterior of each spot's factors. Without a `covariance` they are taken as exact."""

    scores: Array  # (spots, r)
    covariance: Array | None = None  # (spots, r, r)

    def take(self, some: slice) -> Spots:
        return Spots(self.scores[some], None if self.covariance is None else self.covariance[some])

    @cached_property
    def triangles(self) -> Array:
        """The upper triangle of each covariance."""
        assert self.covariance is not None
        size = self.scores.shape[1]
        rows, columns = np.triu_indices(size)
        flat = self.covariance.reshape(len(self.scores), -1)
        return np.asarray(flat.take(rows * size + columns, axis=1))


@dataclass(frozen=True, eq=False)
class Factors:
    """A model in the basis where u scatters with unit covariance about what is `expected`."""

    genes: Genes
    spots: Spots
    expected: Array  # (spots, r): what the neighbours predict for u
    variances: Array  # (r,): of u over all spots, highest first. The excess over 1 is spatial.

    @classmethod
    def flat(cls, likelihood: Likelihood, block: Block, ceiling: Array) -> Factors:
        nothing = np.zeros((len(block.values), 0), np.float32)
        return cls(Genes.flat(likelihood, block, ceiling), Spots(nothing), nothing, np.zeros(0))


def infer(
    genes: Genes, block: Block, prior: Array, variances: Array, start: Spots, steps: int = 1
) -> Spots:
    """The spots' factors, under independent priors with these means (spots, r) and `variances`."""
    loadings, precision = genes.loadings, (1 / variances).astype(np.float32)
    is_linear, products = genes.likelihood.is_linear, _products(loadings)

    def piece(some: slice) -> tuple[Array, Array]:
        spots = start.take(some)
        for step in range(1 if is_linear else steps):
            mean = genes.means(Spots(spots.scores) if is_linear else spots)
            slope, curvature = genes.likelihood.derivatives(block.take(some), mean, genes.noise)
            if step % 2 == 0:  # the inverse is most of the cost, and changes little in one step
                information = _symmetric(curvature @ products, len(precision))
                covariance = invert(information + np.diag(precision))
            change = times(covariance, slope @ loadings + (prior[some] - spots.scores) * precision)
            spots = Spots(spots.scores + _limited(change, loadings, genes.likelihood), covariance)
        return spots.scores, covariance

    pieces = workers.each(piece, slices(len(prior), _SPOTS_PER_PIECE))
    return Spots(*map(np.concatenate, zip(*pieces, strict=True)))


def approach(genes: Genes, block: Block, variances: Array) -> Spots:
    """A start for `infer` under a prior about 0. Conjugate gradients stand in for the inverses."""
    loadings, precision = genes.loadings, (1 / variances).astype(np.float32)
    scores = np.zeros((len(block.values), len(variances)), np.float32)
    for _ in range(0 if genes.likelihood.is_linear else _ROUGH_STEPS):
        mean = genes.means(Spots(scores))
        slope, curvature = genes.likelihood.derivatives(block, mean, genes.noise)
        diagonal = curvature @ np.square(loadings) + precision
        residual, change = slope @ loadings - scores * precision, np.zeros_like(scores)
        direction, earlier = change, np.ones((len(scores), 1), np.float32)
        for _ in range(_CONJUGATE_STEPS):
            size = (np.square(residual) / diagonal).sum(1, keepdims=True)
            direction = residual / diagonal + size / earlier * direction
            image = (direction @ loadings.T * curvature) @ loadings + direction * precision
            length = size / ((direction * image).sum(1, keepdims=True) + TINY)
            change, residual, earlier = (
                change + length * direction,
                residual - length * image,
                size + TINY,
            )
        scores += _limited(change, loadings, genes.likelihood)
    return Spots(scores)


def _limited(change: Array, others: Array, likelihood: Likelihood) -> Array:
    """Newton's method overshoots on an exponential, so a step may raise no level by much."""
    if likelihood.is_linear:
        return change
    return np.asarray(change / np.maximum((change @ others.T).max(1, keepdims=True) / _RISE, 1))


def regress(genes: Genes, block: Block, spots: Spots, peers: Array) -> Genes:
    """Better loadings and intercepts. Their prior is the distribution of the loadings `peers`."""
    likelihood, (count, rank) = genes.likelihood, spots.scores.shape
    inputs = np.column_stack([spots.scores, np.ones(count, np.float32)])
    products, centre = _products(inputs), peers.mean(0)
    scatter = (peers - centre).T @ (peers - centre) + _LOADING_SCATTER * np.eye(rank)
    precision = np.linalg.inv(scatter / len(peers))

    def newton_step(part: Genes, values: Block) -> Array:
        slope, curvature = likelihood.derivatives(values, part.means(spots), part.noise)
        hessian = _symmetric(curvature.T @ products, rank + 1).astype(np.float64)
        gradient = (slope.T @ inputs).astype(np.float64)
        if spots.covariance is not None:
            doubt = _symmetric(curvature.T @ spots.triangles, rank)
            hessian[:, :rank, :rank] += doubt
            gradient[:, :rank] -= times(doubt, part.loadings)
        hessian[:, :rank, :rank] += precision
        hessian[:, rank, rank] += _RIDGE
        gradient[:, :rank] -= (part.loadings - centre) @ precision
        change = np.linalg.solve(hessian, gradient[..., None])[..., 0].astype(np.float32)
        return _limited(change, inputs, likelihood)

    change = _by_genes(newton_step, genes, block)
    return replace(
        genes,
        loadings=genes.loadings + change[:, :rank],
        intercept=genes.intercept + change[:, rank],
    )


def with_noise(genes: Genes, block: Block, spots: Spots) -> Genes:
    """`genes` with their noise estimated again."""

    def noise(part: Genes, values: Block) -> Array:
        levels, variance = part.levels(spots)
        mean = part.likelihood.mean(levels, variance, part.ceiling)
        return part.likelihood.noise(values, mean, variance, part.noise)

    return replace(genes, noise=_by_genes(noise, genes, block))


def _by_genes(function: Callable[[Genes, Block], Array], genes: Genes, block: Block) -> Array:
    pieces = workers.each(
        lambda some: function(genes.take(some), block.columns(some)),
        slices(len(genes.loadings), _GENES_PER_PIECE),
    )
    return np.concatenate(list(pieces))


def widen(factors: Factors, block: Block, rank: int) -> Factors:
    """Add factors along the principal axes of the Pearson residuals, up to `rank`."""
    genes, scores = factors.genes, factors.spots.scores
    mean, added = genes.means(factors.spots), rank - scores.shape[1]
    slope, _ = genes.likelihood.derivatives(block, mean, genes.noise)
    _, weight = genes.likelihood.derivatives(Block(mean, block.seen), mean, genes.noise)
    residuals = np.clip(slope / np.sqrt(weight + TINY), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    covariance = (residuals.T @ residuals).astype(np.float64)
    np.fill_diagonal(covariance, 0)  # a gene's own noise is no factor
    axes = np.linalg.eigh(covariance)[1][:, ::-1][:, :added]
    new = residuals @ axes.astype(np.float32)
    new /= new.std(0) + TINY
    # Half of the regression's slope, because each gene is part of its own regressor.
    loadings = np.clip(slope.T @ new / (2 * weight.T @ np.square(new) + 1), -0.5, 0.5)
    return Factors(
        replace(genes, loadings=np.column_stack([genes.loadings, loadings])),
        Spots(np.column_stack([scores, new / 2])),
        np.column_stack([factors.expected, np.zeros_like(new)]),
        np.concatenate([factors.variances, np.ones(added)]),
    )


def improve(factors: Factors, block: Block, rings: list[Any], rounds: int) -> Work[Factors]:
    """`rings` are sparse matrices that each average over some neighbours of every spot."""
    for done in range(rounds):
        genes, unit = factors.genes, np.ones_like(factors.variances)
        spots = infer(genes, block, factors.expected, unit, factors.spots)
        yield (done + 0.5) / rounds
        genes = with_noise(regress(genes, block, spots, genes.loadings), block, spots)
        factors = _in_spatial_basis(genes, spots, factors.expected, rings)
        yield (done + 1) / rounds
    return factors


def _in_spatial_basis(genes: Genes, spots: Spots, expected: Array, rings: list[Any]) -> Factors:
    """Regress the factors on the neighbours' data, and order them by how much that explains."""
    assert spots.covariance is not None
    # What a neighbour borrowed is taken out, or a spot's noise would come back as its own prior.
    own = spots.scores - times(spots.covariance, expected)
    centre = spots.scores.mean(0)
    scores = spots.scores - centre
    around = np.column_stack([ring @ (own - own.mean(0)) for ring in rings]).astype(np.float64)
    around /= np.sqrt(np.square(around).mean(0)) + TINY
    normal = around.T @ around + (_RIDGE * len(own) + around.shape[1]) * np.eye(around.shape[1])
    expected = around @ np.linalg.solve(normal, around.T @ scores)
    doubt = spots.covariance.mean(0, dtype=np.float64)
    scatter, total = (x.T @ x / len(x) + doubt for x in (scores - expected, scores.astype("f8")))
    variances, basis = scipy.linalg.eigh(total, scatter)
    basis = np.ascontiguousarray(basis[:, ::-1], np.float32)
    genes = replace(
        genes,
        loadings=np.linalg.solve(basis, genes.loadings.T).T,
        intercept=genes.intercept + genes.loadings @ centre,
    )
    spots = Spots(scores @ basis, basis.T @ spots.covariance @ basis)
    return Factors(genes, spots, expected.astype(np.float32) @ basis, variances[::-1])


def invert(matrices: Array) -> Array:
    """Inverses of positive definite matrices. With Gaussian noise and no gaps all are equal."""
    if (matrices[-1] == matrices[0]).all() and (matrices == matrices[0]).all():
        return np.broadcast_to(np.linalg.inv(matrices[0]), matrices.shape)
    # Twice as fast as NumPy, which works in float64 and ignores the symmetry.
    roots, failed = torch.linalg.cholesky_ex(torch.from_numpy(np.ascontiguousarray(matrices)))
    if failed.any():
        return np.linalg.inv(matrices)
    return np.asarray(torch.cholesky_inverse(roots).mT.contiguous().numpy())


def _products(vectors: Array) -> Array:
    """The upper triangle of each vector's outer product. `_symmetric` unpacks sums of them."""
    rows, columns = np.triu_indices(vectors.shape[1])
    return np.asarray(vectors[:, rows] * vectors[:, columns])


def _symmetric(triangles: Array, size: int) -> Array:
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return triangles.take(place, axis=1)
