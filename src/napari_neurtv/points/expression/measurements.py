"""The gene table as the factor model reads it, and its division for a trial."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.points.expression.likelihoods import (
    Block,
    Gaussian,
    Likelihood,
    NegativeBinomial,
)
from napari_neurtv.points.progress import slices
from napari_neurtv.points.table import Table
from napari_neurtv.points.wild_values import DEFAULT_GAMMA

_LEADING_GENES = 512
_GENES_PER_GROUP = 256
_HIDDEN_SHARE = 0.1
_TEST_MOLECULES = 0.15
_USUAL_SPREADS = 3.0  # one molecule of a sparse gene is far beyond its own noise, but not this
_LEAST_PREDICTION = 0.01  # of a gene's mean: one count where none was expected must not decide


def kind_of(table: Table) -> str:
    """Counts are whole and never negative."""
    stored = table.stored
    return "normalised" if (stored < 0).any() or (stored > np.floor(stored)).any() else "counts"


@dataclass(frozen=True, eq=False)
class Split:
    """A trial sees `train`. It must predict `hidden` values, and `molecules` taken from counts.

    Hidden counts are thinned like the others, so that the same predictions suit them.
    """

    likelihood: Likelihood
    train: Block
    hidden: Block
    molecules: Array | None
    weights: Array  # of each gene's errors

    def take(self, rows: Array) -> Split:
        molecules = None if self.molecules is None else self.molecules[rows]
        train, hidden = self.train.take(rows), self.hidden.take(rows)
        return Split(self.likelihood, train, hidden, molecules, self.weights)

    def hidden_errors(self, predictions: Array) -> Array:
        """(spots, genes), and 0 where nothing was hidden."""
        deviance = self.likelihood.deviance(self.hidden.values, self._guarded(predictions))
        return np.asarray(deviance * self.hidden.seen * self.weights)

    def errors(self, predictions: Array) -> Array:
        """Each spot's error on both kinds of test data."""
        errors = self.hidden_errors(predictions).sum(1, dtype=np.float64)
        if self.molecules is not None:
            share = self.likelihood.own_share(self.train, predictions)
            rates = self._guarded(predictions + share * (self.train.values - predictions))
            expected = rates * np.float32(_TEST_MOLECULES / (1 - _TEST_MOLECULES))
            errors += (self.likelihood.deviance(self.molecules, expected) * self.train.seen).sum(1)
        return np.asarray(errors)

    def _guarded(self, predictions: Array) -> Array:
        if isinstance(self.likelihood, Gaussian):
            return predictions
        means = self.train.means() + np.float32(0.5 / len(self.train.values))
        return np.asarray(np.maximum(predictions, _LEAST_PREDICTION * means))


class Measurements:
    """Counts as they are, and other values standardised. Rows are numbered among the `known`.

    `groups` divides the genes. The first group holds the most variable, which define the factors.
    """

    def __init__(self, table: Table, *, counts: bool, dropouts: bool) -> None:
        if counts and (table.stored < 0).any():
            raise ValueError(
                "counts cannot be negative, but some values are: use expression_kind='normalised'"
            )
        self.table, self.are_counts = table, counts
        self.likelihood: Likelihood = NegativeBinomial() if counts else Gaussian()
        self.unknown = unknown = table.gaps(zeros_too=dropouts)
        self.known = np.arange(table.shape[0])
        self._hides_spots = False
        if unknown is not None:
            self.known = np.flatnonzero(~unknown.all(1))
            in_empty_spots = (len(unknown) - len(self.known)) * table.shape[1]
            self._hides_spots = bool(2 * in_empty_spots > np.count_nonzero(unknown))
        self._summarise()

    def _summarise(self) -> None:
        genes = self.table.shape[1]
        count, total, squares, fingerprint = np.zeros((4, genes))
        low, high, origin = np.full(genes, np.inf), np.full(genes, -np.inf), np.full(genes, np.nan)
        for some in self.table.row_blocks():
            values = self.table.rows(some)
            if self.unknown is not None:
                values[self.unknown[some]] = np.nan
            low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
            levels = np.log1p(values) if self.are_counts else values
            # Sums about one of the gene's own values lose no digits to a large offset.
            origin = np.where(np.isnan(origin), np.fmin.reduce(levels), origin)
            levels, missing = levels - origin, np.isnan(levels)
            levels[missing] = 0
            count += len(levels) - missing.sum(0)
            total += levels.sum(0)
            squares += np.einsum("ng,ng->g", levels, levels)
            fingerprint += np.einsum("ng,n->g", levels, np.sin(np.arange(some.start, some.stop)))
        # A gene that dropped out everywhere stays at zero.
        self.low, self.high = np.where(count > 0, low, 0), np.where(count > 0, high, 0)
        mean = total / np.maximum(count, 1)
        spread = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))
        self.offset = np.zeros(genes) if self.are_counts else np.nan_to_num(origin) + mean
        self.unit = np.ones(genes) if self.are_counts else spread
        self.ceiling = (1 + np.log1p(abs(self.high))).astype(np.float32)
        # Ordered by their values alone, so that the order they came in cannot matter.
        order = np.lexsort((fingerprint, -spread))
        others = order[_LEADING_GENES:]
        self.groups = [order[:_LEADING_GENES]]
        self.groups += [others[some] for some in slices(len(others), _GENES_PER_GROUP)]

    def block(self, rows: Array | slice, genes: Array) -> Block:
        points = self.known[rows]
        unknown = None if self.unknown is None else self.unknown[np.ix_(points, genes)]
        return self._standardised(self.table.rows(points, genes), unknown, genes)

    def whole_genes(self, genes: Array) -> Block:
        values = self.table.columns(genes)
        if self.unknown is None:
            return self._standardised(values, None, genes)
        return self._standardised(values, self.unknown[:, genes], genes).take(self.known)

    def own_share(self, block: Block, means: Array, genes: Array) -> Array:
        """How much of each value's departure from its prediction is real.

        Without a law for the noise, that is what stands out both in its gene and among genes.
        """
        share = self.likelihood.own_share(block, means)
        if self.are_counts:
            return share
        distance = abs(block.values - means) * block.seen
        noise = np.sqrt(np.square(distance).sum(0) / np.maximum(block.seen.sum(0), 1))
        usual = np.median(self.unit) / np.where(self.unit[genes] > 0, self.unit[genes], np.inf)
        limit = np.maximum(DEFAULT_GAMMA * noise, _USUAL_SPREADS * usual)
        return np.where(distance > limit, np.float32(1), share)

    def in_own_units(self, means: Array, genes: Array) -> Array:
        if self.are_counts:
            return means
        values = means * self.unit[genes] + self.offset[genes]
        return np.asarray(np.clip(values, self.low[genes], self.high[genes]))

    def split(self, rows: Array, group: int, seed: int) -> Split:
        """Hide some values, or whole spots if most gaps are such. Full counts are also thinned."""
        genes, random = self.groups[group], np.random.default_rng([seed, group])
        values, seen = self.block(rows, genes)
        draws: Array = random.random(values.shape, np.float32)
        if self._hides_spots:  # the same ones in every group
            draws = np.random.default_rng(seed).random((len(rows), 1))
        hidden = seen * (draws < _HIDDEN_SHARE)
        molecules = None
        if self.are_counts and self.unknown is None:
            molecules, some = np.zeros_like(values), np.nonzero(values)
            molecules[some] = random.binomial(values[some].astype(np.int64), _TEST_MOLECULES)
            values = values - molecules
        train = Block(values * (seen - hidden), seen - hidden)
        weights = np.square(self.unit[genes] / (self.unit.max() or 1)).astype(np.float32)
        return Split(self.likelihood, train, Block(values * hidden, hidden), molecules, weights)

    def _standardised(self, values: Array, unknown: Array | None, genes: Array) -> Block:
        if not self.are_counts:
            unit = self.unit[genes]
            values = (values - self.offset[genes]) / np.where(unit > 0, unit, np.inf)
        values = values.astype(np.float32, copy=False)
        if unknown is None:
            return Block(values, np.ones_like(values))
        values[unknown] = 0
        return Block(values, (~unknown).astype(np.float32))
