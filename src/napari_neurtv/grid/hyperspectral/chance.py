"""What noise can do to a cube in its law's units: photons, or standard deviations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_neurtv.arrays import Array

# Added to every expected count. It covers the error of a small one, and a photomultiplier's pulses
# of random height.
LEAST_VARIANCE = 0.4


@dataclass(frozen=True)
class Chance:
    counts_photons: bool  # otherwise each value has a variance of 1
    power: float = 1.0  # the variance of a long sum over that of independent values

    def variance(self, expected: Array, terms: Array | float = 1.0) -> Array:
        """Of sums of `terms` independent values that are `expected` to come to this."""
        if self.counts_photons:
            return np.asarray(np.maximum(expected, 0))
        return np.broadcast_to(np.asarray(terms, expected.dtype), expected.shape)

    def surprise(self, excess: Array, variance: Array) -> Array:
        """The size of an `excess` as a standard normal one that is as unlikely.

        For photons that is the root of the Poisson deviance, which holds far out in the tails.
        """
        if not self.counts_photons:
            return np.asarray(abs(excess) / np.sqrt(np.maximum(variance, 1e-12)))
        mean = variance.astype(float) + LEAST_VARIANCE
        seen = np.maximum(mean + excess, 1e-3)
        return np.asarray(np.sqrt(np.maximum(2 * (seen * np.log(seen / mean) - seen + mean), 0)))

    def of_value(self, seen: Array, expected: Array) -> Array:
        return self.surprise(seen - expected, self.variance(expected))

    def of_sum(self, excess: Array, variance: Array) -> Array:
        """A shortfall is judged as Gaussian, since read noise may be most of the variance."""
        gaussian = abs(excess) / np.sqrt(self.power * np.maximum(variance, 1e-12))
        if not self.counts_photons:
            return np.asarray(gaussian)
        return np.asarray(
            np.minimum(gaussian, self.surprise(excess / self.power, variance / self.power))
        )
