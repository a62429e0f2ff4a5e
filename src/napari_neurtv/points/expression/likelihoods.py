"""How measured values scatter about a gene's level: as counts do, or with Gaussian noise.

Arrays are (spots, genes) in float32, and `noise` has an entry for each gene.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from napari_neurtv.arrays import Array

TINY = np.float32(1e-8)
# Every estimate keeps this much of the measurement. A gene without structure is then not exactly
# constant, and is correlated with other genes only as far as the measurements are.
_LEAST_OWN_SHARE = 0.01
_LEAST_VARIANCE = 0.01
_LEAST_DISPERSION, _MOST_DISPERSION = 1e-3, 10.0
_MOST_LEVEL_VARIANCE = 4.0


class Block(NamedTuple):
    """Some values, which are 0 wherever the float mask `seen` is."""

    values: Array
    seen: Array

    def take(self, rows: Array | slice) -> Block:
        return Block(self.values[rows], self.seen[rows])

    def columns(self, genes: slice) -> Block:
        return Block(self.values[:, genes].copy(), self.seen[:, genes].copy())

    def means(self) -> Array:
        return np.asarray(self.values.sum(0) / np.maximum(self.seen.sum(0), 1))


class Likelihood(Protocol):
    is_linear: bool  # whether one step of Newton's method is exact
    most_leverage: float

    def level(self, mean: Array) -> Array:
        """The link function."""

    def mean(self, level: Array, variance: Array | float, ceiling: Array) -> Array:
        """The expected value, for a level that is uncertain."""

    def derivatives(self, block: Block, mean: Array, noise: Array) -> tuple[Array, Array]:
        """The log-likelihood's slope by the level, and its negated curvature."""

    def noise(self, block: Block, mean: Array, variance: Array | float, noise: Array) -> Array:
        """A better estimate of `noise`, from a fit whose levels have this `variance`."""

    def deviance(self, values: Array, mean: Array) -> Array: ...

    def unit_variance(self, mean: Array) -> Array:
        """How the variance of a value depends on its mean."""

    def own_share(self, block: Block, mean: Array) -> Array:
        """How much of each value's departure from an independent prediction is real."""


class Gaussian:
    """Standardised values. `noise` is their variance about the level."""

    is_linear, most_leverage = True, 0.999

    def level(self, mean: Array) -> Array:
        return mean

    def mean(self, level: Array, variance: Array | float, ceiling: Array) -> Array:
        return level

    def derivatives(self, block: Block, mean: Array, noise: Array) -> tuple[Array, Array]:
        curvature = block.seen / noise
        return curvature * (block.values - mean), curvature

    def noise(self, block: Block, mean: Array, variance: Array | float, noise: Array) -> Array:
        squares = (block.seen * (np.square(block.values - mean) + variance)).sum(0)
        return np.asarray(np.maximum((squares + 1) / (block.seen.sum(0) + 1), _LEAST_VARIANCE))

    def deviance(self, values: Array, mean: Array) -> Array:
        return np.asarray(np.square(values - mean))

    def unit_variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def own_share(self, block: Block, mean: Array) -> Array:
        return block.seen * np.float32(_LEAST_OWN_SHARE)


class NegativeBinomial:
    """Counts, with the variance mean + noise · mean² and the logarithm of the mean as level."""

    is_linear, most_leverage = False, 0.9

    def level(self, mean: Array) -> Array:
        return np.asarray(np.log(mean + TINY))

    def mean(self, level: Array, variance: Array | float, ceiling: Array) -> Array:
        level = level + np.minimum(variance, _MOST_LEVEL_VARIANCE, dtype=np.float32) / 2
        np.minimum(level, ceiling, out=level)
        return np.asarray(np.exp(np.maximum(level, np.log(TINY), out=level), out=level))

    def derivatives(self, block: Block, mean: Array, noise: Array) -> tuple[Array, Array]:
        damping = block.seen / (1 + noise * mean)
        curvature = mean * (1 + noise * block.values) * np.square(damping)
        return (block.values - mean) * damping, curvature

    def noise(self, block: Block, mean: Array, variance: Array | float, noise: Array) -> Array:
        damping = block.seen / (1 + noise * mean)
        leverage = np.minimum(mean * damping * variance, self.most_leverage)
        excess = np.square(block.values - mean) / (1 - leverage) - mean
        dispersion = (np.square(damping) * excess).sum(0) / (
            np.square(damping * mean).sum(0) + TINY
        )
        return np.asarray(np.clip(dispersion, _LEAST_DISPERSION, _MOST_DISPERSION))

    def deviance(self, values: Array, mean: Array) -> Array:
        """Poisson's, so that it does not depend on the fitted noise."""
        mean = np.maximum(mean, TINY)
        return np.asarray(2 * (values * np.log((values + TINY) / mean) - values + mean))

    def unit_variance(self, mean: Array) -> Array:
        return mean

    def own_share(self, block: Block, mean: Array) -> Array:
        """The gamma–Poisson posterior, for true rates that vary by a multiple of mean^1.5.

        The multiple comes from moments, which a few high counts raise: a rare marker is kept.
        """
        root = np.sqrt(mean)
        weight = block.seen / (1 + mean)
        excess = (weight * (np.square(block.values - mean) - mean)).sum(0, dtype=np.float64)
        multiple = excess / ((weight * mean * root).sum(0, dtype=np.float64) + 1e-30)
        signal = np.maximum(multiple.astype(np.float32) * root, _LEAST_OWN_SHARE)
        return np.asarray(block.seen * signal / (1 + signal))
