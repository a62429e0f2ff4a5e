"""The model of `restore_expression`: genes are mixtures of a few factors.

A spot's factors are the spatial field there plus a part of the spot's own, such as its depth of
sequencing, which is estimated from its other genes.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.points.evidence import Decoder, Evidence, HeldOut, targets_for, times
from napari_neurtv.points.expression import gene_factors
from napari_neurtv.points.expression.gene_factors import Factors
from napari_neurtv.points.progress import Work, within
from napari_neurtv.settings import Settings

_LEADING_GENES = 512
_GENES_PER_PASS = 512
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_HIGHEST_RANK = 128
_LEAST_GAIN = 0.005  # the share by which a higher rank must lower the error
_TRIAL_ROUNDS, _FINAL_ROUNDS = 16, 8
_HELD_OUT_SHARE = 0.1
_OWN_SHARE = 0.85  # of a spot's scatter about its neighbours; the field's roughness is the rest


def kind_of(table: Array) -> str:
    """Counts are whole and never negative."""
    return "normalised" if (table < 0).any() or (table > np.floor(table)).any() else "counts"


def _gamma_poisson_update(means: Array, counts: Array, seen: Array) -> None:
    """Move `means` toward the counts, as far as a gene scatters more than Poisson noise does.

    This is the mean of a gamma–Poisson posterior, with each gene's dispersion from its moments.
    """
    misfit = np.where(seen, counts - means, 0)
    excess = (np.square(misfit) - means).sum(0, where=seen)
    dispersion = np.maximum(excess, 0) / np.maximum(np.square(means).sum(0, where=seen), 1e-12)
    signal = dispersion * means
    means += misfit * signal / (1 + signal)


class _Spots:
    """The posterior of each spot's factors, given its own genes and the field."""

    def __init__(self, factors: Factors, levels: Array, seen: Array) -> None:
        self.factors = factors
        information, self._potential = factors.information(levels, seen)
        self._identity = np.eye(information.shape[-1], dtype=np.float32)
        self.covariance = gene_factors.invert(information + self._identity / _OWN_SHARE)

    def evidence(self) -> Evidence:
        coupling = self._identity - self.covariance / _OWN_SHARE
        targets = targets_for(
            coupling, times(self.covariance, self._potential), self.factors.scores
        )
        bound = np.clip(np.trace(coupling, axis1=1, axis2=2), 0, 1)[:, None]
        return Evidence(targets, bound, self.factors.scores, coupling)

    def scores(self, field: Array, spots: Array | slice = slice(None)) -> Array:
        return times(self.covariance[spots], self._potential[spots] + field / _OWN_SHARE)


class ExpressionModel:
    """Learns factors from the most variable genes, and then every gene's loadings on them."""

    def __init__(self, positions: Array, table: Array, settings: Settings) -> None:
        self._counts = settings.expression_kind == "counts"
        if self._counts and (table < 0).any():
            raise ValueError(
                "counts cannot be negative, but some values are: use expression_kind='normalised'"
            )
        self.unknown = np.isnan(table)
        if settings.zeros == "dropouts":
            self.unknown |= table == 0
        self.known = np.flatnonzero(~self.unknown.all(1))
        self._positions, self._seed = positions[self.known], settings.seed
        self._seen = ~self.unknown[self.known]
        self._table = table
        self._standardise(table[self.known])
        self._asked_rank = settings.rank and min(settings.rank, len(self._leading))
        self.rank = self._asked_rank or 1
        if self.rank > _HIGHEST_RANK:
            raise ValueError(
                f"rank={settings.rank} is too high: each spot keeps a rank × rank matrix, so use "
                f"at most {_HIGHEST_RANK}"
            )
        self._learnt: tuple[_Spots, _Spots] | None = None
        nothing = np.zeros((len(self.known), 1), np.float32)
        self.evidence = Evidence(nothing, nothing, nothing)

    def _standardise(self, values: Array) -> None:
        values = np.where(self._seen, values, 0)
        self._totals = values.sum(0, dtype=np.float64)
        levels = np.log1p(values) if self._counts else values
        counts = np.maximum(self._seen.sum(0), 1)
        # A gene that dropped out everywhere stays at zero.
        usable = self._seen | ~self._seen.any(0)
        low = levels.min(0, where=usable, initial=np.inf)
        high = levels.max(0, where=usable, initial=-np.inf)
        mean = (levels.sum(0, dtype=np.float64) / counts).astype(levels.dtype)
        levels -= mean
        levels *= self._seen & (high > low)
        self._spread = np.sqrt(np.einsum("ng,ng->g", levels, levels, dtype=np.float64) / counts)
        divisor = np.where(high > low, self._spread, 1).astype(mean.dtype)
        self._levels = (levels / divisor).astype("f4")
        # Ordered by their values alone, so that the order they came in cannot matter.
        fingerprint = np.einsum("ng,n->g", self._levels, np.sin(np.arange(len(levels), dtype="f4")))
        self._leading = np.lexsort((fingerprint, -self._spread))[:_LEADING_GENES]
        gain = np.ones_like(mean) if self._counts else None
        self.decoder = Decoder(np.zeros((1, len(mean)), mean.dtype), mean, low, high, gain)

    @cached_property
    def _lead(self) -> tuple[Array, Array]:
        """The leading genes' levels, and a float mask of those that are known."""
        return self._levels[:, self._leading], self._seen[:, self._leading].astype(np.float32)

    @cached_property
    def _hidden(self) -> Array:
        """The leading genes' trial values: whole spots, if that is how most gaps come."""
        seen = self._lead[1] > 0
        empty = (len(self.unknown) - len(self.known)) * seen.shape[1]
        shape = (len(seen), 1) if empty > (~seen).sum() else seen.shape
        return seen & (np.random.default_rng(self._seed).random(shape) < _HELD_OUT_SHARE)

    def learn(self) -> Work[None]:
        if self._learnt is not None:
            return
        levels, seen = self._lead
        neighbours = gene_factors.neighbour_means(self._positions)
        reduced = levels * ~self._hidden, seen * ~self._hidden
        trial = yield from within(self._choose_rank(*reduced, neighbours), 0, 0.75)
        rounds = gene_factors.improve(trial, levels, seen, neighbours, _FINAL_ROUNDS)
        factors = yield from within(rounds, 0.75, 0.9)
        spots = _Spots(factors, levels, seen)
        decoder = yield from within(self._fit_decoder(factors), 0.9, 1)
        self.rank, self.decoder, self.evidence = len(decoder.loadings), decoder, spots.evidence()
        self._learnt = spots, _Spots(trial, *reduced)

    def _choose_rank(
        self, levels: Array, seen: Array, neighbours: scipy.sparse.csr_array
    ) -> Work[Factors]:
        """Raise the rank until the hidden values have twice failed to come out better."""
        axes = gene_factors.principal_axes(levels, seen)
        ranks = [self._asked_rank] if self._asked_rank else [r for r in _RANKS if r <= len(axes)]
        best, least, failures = None, np.inf, 0
        for index, rank in enumerate(ranks):
            start = gene_factors.first_factors(axes[:, :rank], len(levels))
            rounds = gene_factors.improve(start, levels, seen, neighbours, _TRIAL_ROUNDS)
            span = index / len(ranks), (index + 1) / len(ranks)
            factors = yield from within(rounds, *span)
            error = self._errors(factors, factors.scores, slice(None)).sum()
            if error < least * (1 - _LEAST_GAIN):
                best, least, failures = factors, error, 0
            elif (failures := failures + 1) == 2:
                break
        assert best is not None
        return best

    def _errors(self, factors: Factors, scores: Array, spots: Array | slice) -> Array:
        misfit = scores @ factors.loadings.T + factors.mean - self._lead[0][spots]
        return np.asarray(
            np.square(misfit * self._hidden[spots]) @ self._spread[self._leading] ** 2
        )

    def _fit_decoder(self, factors: Factors) -> Work[Decoder]:
        initial = self.decoder
        count, rank = len(initial.mean), factors.loadings.shape[1]
        loadings, mean = np.zeros((count, rank)), np.zeros(count)
        loadings[self._leading], mean[self._leading] = factors.loadings, factors.mean
        others = np.setdiff1d(np.arange(count), self._leading)
        for start in range(0, len(others), _GENES_PER_PASS):
            genes = others[start : start + _GENES_PER_PASS]
            seen = self._seen[:, genes].astype(np.float32)
            fitted, level, noise = gene_factors.regress(
                self._levels[:, genes], seen, factors.scores, np.zeros((), np.float32)
            )
            # James–Stein: shrink loadings by the share of their fit that chance would give.
            explained = np.maximum(seen.sum(0) * (1 - noise) / noise, 1e-6)
            shrinkage = np.maximum(1 - rank / explained, 0)
            loadings[genes], mean[genes] = fitted * shrinkage[:, None], level * shrinkage
            yield start / len(others)
        decoder = replace(
            initial,
            loadings=(loadings.T * self._spread).astype(initial.mean.dtype),
            mean=(initial.mean + mean * self._spread).astype(initial.mean.dtype),
        )
        if not self._counts:
            return decoder
        totals = decoder.values(factors.scores).sum(0, where=self._seen)
        gain = np.divide(self._totals, totals, out=np.ones(count), where=totals > 0)
        return replace(decoder, gain=gain.astype(initial.mean.dtype))

    def held_out(self) -> HeldOut:
        assert self._learnt is not None
        trial, scored = self._learnt[1], np.flatnonzero(self._hidden.any(1))
        baseline = np.square(self._lead[0] * self._hidden) @ self._spread[self._leading] ** 2

        def errors(chosen: Array, components: Array) -> Array:
            spots = scored[chosen]
            return self._errors(trial.factors, trial.scores(components, spots), spots)

        return HeldOut(trial.evidence(), self.known[scored], baseline[scored], errors)

    def estimate(self, components: Array, *, denoise: bool) -> Array:
        if self._learnt is None:
            return self.decoder.values(components)
        spots, components = self._learnt[0], components.copy()
        scores = spots.scores(components[self.known])
        components[self.known] = scores
        levels = components @ self.decoder.loadings + self.decoder.mean
        if denoise:
            # Leave each value out of its own estimate, which would otherwise keep its noise.
            misfit = self._lead[0] - scores @ spots.factors.loadings.T - spots.factors.mean
            levels[np.ix_(self.known, self._leading)] -= misfit * self._self_influence
        values = self.decoder.from_levels(levels)
        if denoise and self._counts:
            _gamma_poisson_update(values, self._table, ~self.unknown)
        return values

    @cached_property
    def _self_influence(self) -> Array:
        """h / (1 − h) for the leverage h: times a residual, the leave-one-out correction."""
        assert self._learnt is not None
        spots = self._learnt[0]
        loadings = spots.factors.loadings
        squares = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
        leverage = spots.covariance.reshape(len(self.known), -1) @ squares.T / spots.factors.noise
        leverage = np.minimum(leverage * self._lead[1], 0.999)
        return np.asarray(leverage / (1 - leverage) * self._spread[self._leading], np.float32)
