"""Factor analysis of a spots × genes table with gaps, in which neighbouring spots are alike.

level = mean + loadings · u + noise, where a spot's factors u scatter about a linear function of
its neighbours' factors. It is fitted by expectation–maximisation with a mean-field E-step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array
from napari_neurtv.points.progress import Work

_NEIGHBOURS = 6
_LEAST_NOISE = 0.01


@dataclass(frozen=True, eq=False)
class Factors:
    """A model of standardised levels, in the basis where u scatters with unit covariance."""

    loadings: Array  # (genes, r)
    mean: Array  # (genes,)
    noise: Array  # (genes,) variances
    scores: Array  # (spots, r): the expected u
    expected: Array  # (spots, r): what the neighbours predict for u

    def information(self, levels: Array, seen: Array) -> tuple[Array, Array]:
        """J (spots, r, r) and h (spots, r): a spot's log-likelihood is hᵀu − ½ uᵀJu."""
        weighted = self.loadings / self.noise[:, None]
        potential = (levels - self.mean) * seen @ weighted
        return _masked_sums(seen, weighted[:, :, None] * self.loadings[:, None]), potential


def neighbour_means(positions: Array) -> scipy.sparse.csr_array:
    """The matrix that averages over each spot's nearest other spots."""
    count = len(positions)
    _, nearest = KDTree(positions).query(positions, min(_NEIGHBOURS + 1, count))
    spot = np.broadcast_to(np.arange(count)[:, None], nearest.shape)
    other = nearest != spot
    share = (other / other.sum(1, keepdims=True)).astype(np.float32)
    return scipy.sparse.csr_array((share[other], (spot[other], nearest[other])), (count, count))


def principal_axes(levels: Array, seen: Array) -> Array:
    """Loadings (genes, genes), strongest first, from the covariance over shared spots."""
    covariance = (levels.T @ levels) / np.maximum(seen.T @ seen, 1)
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(variances, _LEAST_NOISE)))[:, ::-1])


def first_factors(loadings: Array, spots: int) -> Factors:
    genes, rank = loadings.shape
    nothing = np.zeros((spots, rank), np.float32)
    noise = np.full(genes, 0.5, np.float32)
    return Factors(0.7 * loadings, np.zeros_like(noise), noise, nothing, nothing)


def improve(
    factors: Factors, levels: Array, seen: Array, neighbours: scipy.sparse.csr_array, rounds: int
) -> Work[Factors]:
    """`levels` is 0 wherever the float mask `seen` is."""
    identity = np.eye(factors.loadings.shape[1], dtype=np.float32)
    for done in range(rounds):
        information, potential = factors.information(levels, seen)
        covariance = invert(information + identity)
        scores = (covariance @ (potential + factors.expected)[..., None])[..., 0]
        yield (done + 0.5) / rounds
        loadings, mean, noise = regress(levels, seen, scores, covariance)

        around = (neighbours @ scores).astype(np.float64)
        regularised = around.T @ around + 1e-3 * len(scores) * identity
        expected = around @ np.linalg.solve(regularised, around.T @ scores)
        scatter, total = (
            x.T @ x / len(x) + covariance.mean(0) for x in (scores - expected, scores)
        )
        basis = scipy.linalg.eigh(total, scatter)[1][:, ::-1].astype(np.float32)
        loadings = np.linalg.solve(basis, loadings.T).T
        factors = Factors(loadings, mean, noise, scores @ basis, expected.astype("f4") @ basis)
        yield (done + 1) / rounds
    return factors


def regress(
    levels: Array, seen: Array, scores: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Each gene's loadings, mean and noise, given factors with this posterior `covariance`."""
    spots, rank = scores.shape
    inputs = np.column_stack([scores, np.ones(spots, np.float32)])
    moments = inputs[:, :, None] * inputs[:, None]
    moments[:, :rank, :rank] += covariance
    # One more spot, at which every gene is at its mean, keeps rare genes' loadings finite.
    prior = moments.mean(0, dtype=np.float64)
    normal = _masked_sums(seen.T, moments) + prior
    cross = levels.T @ inputs
    solution = np.linalg.solve(normal, cross[..., None])[..., 0]
    unexplained = np.square(levels).sum(0) - (solution * cross).sum(1)
    noise = np.maximum((unexplained + 1) / (seen.sum(0) + 1), _LEAST_NOISE).astype(np.float32)
    return solution[:, :rank].astype("f4"), solution[:, rank].astype("f4"), noise


def invert(matrices: Array) -> Array:
    """Inverses of a stack. Spots with the same genes share one, and often all do."""
    if (matrices == matrices[0]).all():
        return np.broadcast_to(np.linalg.inv(matrices[0]), matrices.shape)
    return np.linalg.inv(matrices)


def _masked_sums(mask: Array, symmetric: Array) -> Array:
    """Σ_j mask[i, j] · symmetric[j], computed on one triangle."""
    size = symmetric.shape[-1]
    if mask.all():
        return np.broadcast_to(symmetric.sum(0), (len(mask), size, size))
    rows, columns = np.triu_indices(size)
    place = np.zeros((size, size), np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return np.asarray((mask @ symmetric[:, rows, columns]).take(place, axis=1))
