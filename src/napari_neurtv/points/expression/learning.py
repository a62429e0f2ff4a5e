"""Choosing the rank, and deciding which genes and factors have structure at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.points.evidence import Evidence, targets_for, times
from napari_neurtv.points.expression import gene_factors
from napari_neurtv.points.expression.gene_factors import Factors, Genes, Spots
from napari_neurtv.points.expression.likelihoods import TINY, Block
from napari_neurtv.points.expression.measurements import Measurements, Split
from napari_neurtv.points.progress import Work, within
from napari_neurtv.points.scores import beats_chance

_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_FEWEST_ROUNDS, _MOST_ROUNDS, _ROUNDS_TIMES_GENES = 4, 16, 800  # few genes converge slowly
_LEAST_GAIN = 0.001  # the share by which a higher rank must lower the error, beyond chance
_REGRESSION_STEPS = 6
_LEAST_SPATIAL_VARIANCE = 0.1
_OWN_SHARE = 0.85  # of a spot's scatter about its neighbours; the field's roughness is the rest
_DEPTH_EVIDENCE = 4.0  # as a χ² with one degree of freedom
_STANDARD_ERRORS = 3.0


def rounds_for(block: Block) -> int:
    return int(np.clip(_ROUNDS_TIMES_GENES // block.values.shape[1], _FEWEST_ROUNDS, _MOST_ROUNDS))


def choose_rank(split: Split, ceiling: Array, rings: list[Any], rank: int | None) -> Work[Factors]:
    """Add factors up to `rank`, or else until the test data has twice failed to come out better."""
    train = split.train
    ranks = [r for r in _RANKS if r <= (rank - 1 if rank else train.values.shape[1])]
    ranks += [rank] if rank else []
    best = factors = Factors.flat(split.likelihood, train, ceiling)
    least, failures = None, 0
    for index, each in enumerate(ranks):
        wider = gene_factors.widen(factors, train, each)
        rounds = gene_factors.improve(wider, train, rings, rounds_for(train))
        factors = yield from within(rounds, index / len(ranks), (index + 1) / len(ranks))
        if rank:
            best = factors
            continue
        errors = split.errors(factors.genes.predictions(train, factors.spots))
        if least is None or beats_chance(least - errors - _LEAST_GAIN * least):
            best, least, failures = factors, errors, 0
        elif (failures := failures + 1) == 2:
            break
    return best


def predicts_anything(factors: Factors, split: Split) -> bool:
    """Whether the factors predict the hidden values better than each gene's mean does."""
    flat, fit = split.train.means()[None], factors.genes.means(factors.spots)
    return beats_chance((split.hidden_errors(flat) - split.hidden_errors(fit)).sum(1))


@dataclass(frozen=True, eq=False)
class Learnt:
    """The model of every gene, group by group, and the prior of a spot's factors.

    The first `spatial` factors are the field's components plus a part of the spot's own. The rest
    borrow nothing from space. If none is spatial, the field has one component that stays 0.
    """

    groups: list[Genes]
    variances: Array  # (r,): of the factors over all spots
    spatial: int

    @property
    def components(self) -> int:
        return max(self.spatial, 1)

    @property
    def own_variances(self) -> Array:
        variances = self.variances.copy()
        variances[: self.spatial] = _OWN_SHARE
        return variances

    def prior(self, components: Array) -> Array:
        """The mean of the factors, given the field."""
        prior = np.zeros((len(components), len(self.variances)), np.float32)
        prior[:, : self.spatial] = components[:, : self.spatial]
        return prior

    def alone(self, block: Block) -> Spots:
        """The posterior without positions, from a block of the leading genes."""
        start = gene_factors.approach(self.groups[0], block, self.variances)
        prior = np.zeros_like(start.scores)
        return gene_factors.infer(self.groups[0], block, prior, self.variances, start, 2)

    def given(self, block: Block, components: Array, start: Spots) -> Spots:
        """The posterior given the field."""
        prior, variances = self.prior(components), self.own_variances
        return gene_factors.infer(self.groups[0], block, prior, variances, start, 2)

    def evidence(self, alone: Spots) -> Evidence:
        """What the spots say about the field, once their own parts are integrated out."""
        assert alone.covariance is not None
        count, identity = self.spatial, np.eye(self.spatial)
        if not count:
            nothing = np.zeros((len(alone.scores), 1), np.float32)
            return Evidence(nothing, nothing, nothing, nothing[..., None])
        # The Gaussian likelihood (J, h) of the spatial factors is their posterior over their prior.
        precision = gene_factors.invert(alone.covariance[:, :count, :count].astype(np.float64))
        potential = times(precision, alone.scores[:, :count])
        information = precision - np.diag(1 / self.variances[:count])
        damping = gene_factors.invert(identity + _OWN_SHARE * information)
        coupling = identity - damping
        bound = np.clip(np.trace(coupling, axis1=1, axis2=2), 0, 1)[:, None]
        guess = alone.scores[:, :count]
        targets = targets_for(coupling, _OWN_SHARE * times(damping, potential), guess)
        return Evidence(*(part.astype(np.float32) for part in (targets, bound, guess, coupling)))


def complete(
    factors: Factors,
    data: Measurements,
    read: Callable[[int], Block],
    most_components: int,
    *,
    has_structure: bool,
) -> Work[Learnt]:
    """Extend the factors to every group of genes. `read` gives a group at the factors' spots."""
    (count, rank), peers, groups = factors.spots.scores.shape, factors.genes.loadings, []
    for group, columns in enumerate(data.groups):
        block = read(group)
        genes = flat = Genes.flat(data.likelihood, block, data.ceiling[columns], rank)
        if has_structure and group == 0:
            genes = _where_evident(factors.genes, flat, block, factors.spots, peers, data)
        elif has_structure:
            exact = Spots(factors.spots.scores)
            for _ in range(_REGRESSION_STEPS if data.are_counts else 2):
                genes = gene_factors.regress(genes, block, exact, peers)
                genes = gene_factors.with_noise(genes, block, exact)
            genes = _where_evident(genes, flat, block, exact, peers, data)
        groups.append(genes)
        yield (group + 1) / len(data.groups)
    # By chance, neighbours explain about as much as the largest eigenvalue of a Wishart matrix.
    chance = 2 * (np.sqrt(rank) + np.sqrt(2 * rank)) ** 2 / count
    least = 1 + max(_LEAST_SPATIAL_VARIANCE, min(chance, 1))
    spatial = int(np.count_nonzero(factors.variances[:most_components] > least))
    return Learnt(groups, factors.variances, spatial if has_structure else 0)


def _where_evident(
    genes: Genes, flat: Genes, block: Block, spots: Spots, peers: Array, data: Measurements
) -> Genes:
    """Keep a gene's loadings only if they predict it better than chance would.

    Otherwise it is flat, or for counts follows the depth: the mean of the loadings `peers`.
    """
    likelihood, rank = genes.likelihood, genes.loadings.shape[1]

    def evidence(simpler: Array, richer: Array) -> Array:
        """The fall in deviance, in units of the dispersion: χ² if `simpler` is true."""
        fall = likelihood.deviance(block.values, simpler) - likelihood.deviance(
            block.values, richer
        )
        squares = (block.seen * np.square(block.values - simpler)).sum(0)
        dispersion = squares / ((block.seen * likelihood.unit_variance(simpler)).sum(0) + TINY)
        return np.asarray((fall * block.seen).sum(0, dtype=np.float64) / (dispersion + TINY))

    exact, plain = Spots(spots.scores), flat
    if data.are_counts:
        depth = np.exp(spots.scores @ peers.mean(0))[:, None]
        shares = block.values.sum(0) / ((depth * block.seen).sum(0) + TINY)
        loadings = np.broadcast_to(peers.mean(0), genes.loadings.shape)
        deep = replace(flat, loadings=loadings, intercept=likelihood.level(shares))
        deep = gene_factors.with_noise(deep, block, exact)
        found = evidence(flat.means(exact), deep.predictions(block, spots))
        plain = _either(found > _DEPTH_EVIDENCE, deep, flat)
    found = evidence(plain.predictions(block, spots), genes.predictions(block, spots))
    return _either(found > rank + _STANDARD_ERRORS * np.sqrt(2 * rank), genes, plain)


def _either(chosen: Array, first: Genes, second: Genes) -> Genes:
    return replace(
        first,
        loadings=np.where(chosen[:, None], first.loadings, second.loadings),
        intercept=np.where(chosen, first.intercept, second.intercept),
        noise=np.where(chosen, first.noise, second.noise),
    )
