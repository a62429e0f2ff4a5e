"""The few spectra that a cube is made of. Signatures are (bands, pixels), in the law's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral.chance import Chance

LEAST_BRIGHTNESS = 0.03  # of the mean; no pixel is taken to have less variance


@dataclass(frozen=True, eq=False)
class Subspace:
    """signature = centre + spread · (basis · components), with orthonormal columns in `basis`.

    Where a method takes `pixels`, each signature is a sum over that many.
    """

    centre: Array  # (bands,)
    spread: Array  # (bands,): the noise's standard deviation over the whole band
    basis: Array

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def whitened(self, signatures: Array, pixels: Array | float = 1.0) -> Array:
        white = signatures - self.centre[:, None] * pixels
        white /= self.spread[:, None]
        return np.asarray(white)

    def components(self, signatures: Array, pixels: Array | float = 1.0) -> Array:
        analysis = self.basis.T / self.spread
        return np.asarray(analysis @ signatures - (analysis @ self.centre)[:, None] * pixels)

    def expected(self, signatures: Array, pixels: Array | float = 1.0) -> Array:
        """The nearest signatures in the subspace."""
        components = self.components(signatures, pixels)
        weights = np.broadcast_to(np.float32(pixels), (1, components.shape[1]))
        loadings = np.column_stack([self.basis * self.spread[:, None], self.centre])
        return np.asarray(loadings @ np.concatenate([components, weights]))

    def misfit(self, signatures: Array) -> Array:
        """Each pixel's whitened power outside the subspace."""
        outside = (signatures - self.expected(signatures)) / self.spread[:, None]
        return np.asarray(np.square(outside).sum(0))

    def variance(self, expected: Array, chance: Chance, pixels: Array | float = 1.0) -> Array:
        """Of signatures about `expected`, through which a dark band shares the others' noise."""
        if not chance.counts_photons:
            return chance.variance(expected, pixels)
        usual = self.spread**2
        brightness = np.maximum((1 / (len(usual) * usual)) @ expected, LEAST_BRIGHTNESS * pixels)
        return np.asarray(np.maximum(expected, usual[:, None] * brightness))

    def keeping_total(self, mean: Array, weights: Array) -> Subspace:
        """With the least move of the centre that keeps the weighted sum of the `mean` signature."""
        basis, along = self.basis.astype(float), weights * self.spread
        along = along / (np.linalg.norm(along) or 1)
        along -= basis @ (basis.T @ along)
        if along @ along < 1e-8:
            return self
        lacking = along @ ((mean - self.centre) / self.spread) / (along @ along)
        return replace(self, centre=(self.centre + lacking * along * self.spread).astype("f4"))

    def plus(self, vectors: Array) -> Subspace:
        basis = np.linalg.qr(np.column_stack([self.basis, vectors]).astype(float))[0]
        added = basis[:, self.rank :].astype(np.float32)
        return replace(self, basis=np.column_stack([self.basis, added]))
