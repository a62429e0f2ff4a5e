"""What a gene borrows from the same gene in nearby spots, beyond what the factors explain."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.points.expression.likelihoods import TINY, Block, Likelihood
from napari_neurtv.points.places import Places

_INNER, _ALL = 6, 18  # the first ring of a hexagonal array, and the first two
_STANDARD_ERRORS, _ERRORS_OF_ANY = 3.0, 4.0
_PRIOR_WEIGHT = 10.0  # in molecules, or in spots for other values


class Neighbourhood:
    """Each spot's nearest other spots in its section."""

    def __init__(self, places: Places) -> None:
        self._nearest = places.neighbours(_ALL)
        self._sums = _summing(self._nearest)
        self._section = np.unique(places.sections, return_inverse=True)[1]
        entries = np.ones(len(places)), (self._section, np.arange(len(places)))
        self._section_sums = scipy.sparse.csr_array(entries)

    def rings(self) -> list[Any]:
        """Matrices that average over the nearest neighbours, and over the next."""
        inner, outer = self._nearest[:, :_INNER], self._nearest[:, _INNER:]
        return [_summing(ring) / np.float32(ring.shape[1]) for ring in (inner, outer)]

    def pooled(self, block: Block) -> Array:
        """The mean over each spot and its nearest neighbours: rough, but quick."""
        sums = _summing(self._nearest[:, :_INNER])
        values, seen = (part + sums @ part for part in block)
        return np.where(seen > 0, values / np.maximum(seen, 1), block.means())

    def with_totals(self, likelihood: Likelihood, block: Block, predictions: Array) -> Array:
        """`predictions` with each gene's measured total in each section.

        Shared factors alone would erase a difference between samples that only one gene shows.
        Where values are missing, a section's total is less sure and leans on the others'.
        """
        sums = self._section_sums
        measured, fitted, seen = (
            sums @ block.values,
            sums @ (predictions * block.seen),
            sums @ block.seen,
        )
        doubt = _PRIOR_WEIGHT * (1 - seen / sums.sum(1)[:, None]) + 1e-30
        if likelihood.is_linear:
            shift = (measured - fitted) / (seen + doubt)
            return np.asarray(predictions + shift.astype(np.float32)[self._section])
        overall = measured.sum(0) / (fitted.sum(0) + 1e-30)
        ratio = (measured + doubt * overall) / (fitted + doubt)
        return np.asarray(predictions * ratio.astype(np.float32)[self._section])

    def are_alike(self, values: Array) -> bool:
        """Whether neighbours agree beyond chance in any column, which sums to 0 in each section."""
        products = values * (self._sums @ values)
        error = np.sqrt(2 * np.square(products).sum(0, dtype=np.float64))
        return bool((products.sum(0, dtype=np.float64) > _ERRORS_OF_ANY * error).any())

    def corrected(self, likelihood: Likelihood, block: Block, predictions: Array) -> Array:
        """`predictions` plus the neighbours' residuals, as far as a gene's residuals are alike.

        This is the best linear estimate of a departure that neighbours share, relative to the
        prediction for counts. A spot's own value plays no part in it.
        """
        scale = likelihood.unit_variance(predictions)
        residuals = (block.values - predictions) * block.seen
        excess = likelihood.noise(block, predictions, 0.0, np.ones(scale.shape[1], np.float32))
        _, weight = likelihood.derivatives(Block(predictions, block.seen), predictions, excess)
        slope = residuals * weight / np.maximum(scale, TINY)
        near_slope, near_weight = self._sums @ slope, self._sums @ weight
        products = slope * near_slope
        covariance = products.sum(0, dtype=np.float64)
        # Most pairs are counted from both sides, which doubles the variance.
        error = np.sqrt(2 * np.square(products).sum(0, dtype=np.float64))
        shared = covariance / ((weight * near_weight).sum(0, dtype=np.float64) + TINY)
        shared = np.where(covariance > _STANDARD_ERRORS * error, shared, 0).astype(np.float32)
        return np.asarray(predictions + scale * shared * near_slope / (1 + shared * near_weight))


def _summing(nearest: Array) -> Any:
    present = nearest >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(1))]).astype(np.int32)
    entries = np.ones(starts[-1], np.float32), nearest[present], starts
    return scipy.sparse.csr_array(entries, (len(nearest), len(nearest)))
