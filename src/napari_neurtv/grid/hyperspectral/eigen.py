"""The leading eigenvectors of a covariance between bands, however many bands there are."""

from __future__ import annotations

import numpy as np

from napari_neurtv.arrays import Array

MOST_DIRECT_BANDS = 320  # past this, iterating on the data costs less than the whole matrix
_SPARE_VECTORS, _ITERATIONS = 8, 5


def leading(signatures: Array, count: int, less: Array | float = 0.0) -> tuple[Array, Array]:
    """Eigenvalues, falling, and vectors of the mean outer product, with `less` off its diagonal."""
    bands, pixels = signatures.shape
    diagonal = np.broadcast_to(less, bands).astype(signatures.dtype)
    if bands <= MOST_DIRECT_BANDS or 2 * count > bands:
        matrix = (signatures @ signatures.T).astype(float) / pixels - np.diag(diagonal)
        values, vectors = np.linalg.eigh(matrix)
    else:

        def times(block: Array) -> Array:
            product = signatures @ (block.T @ signatures).T / pixels
            return np.asarray(product - diagonal[:, None] * block)

        space = np.random.default_rng(0).normal(size=(bands, count + _SPARE_VECTORS))
        space = space.astype(signatures.dtype)
        for _ in range(_ITERATIONS):
            # The shift keeps negative eigenvalues from passing for large ones.
            space = np.linalg.qr(times(space) + diagonal.max() * space)[0]
        values, within = np.linalg.eigh((space.T @ times(space)).astype(float))
        vectors = space @ within
    return values[::-1][:count], np.asarray(vectors[:, ::-1][:, :count], np.float32)


def noise_edge(bands: int, pixels: int) -> float:
    """The largest eigenvalue that unit white noise gives, with room for chance.

    The edge is Marchenko and Pastur's, and its scatter is Tracy and Widom's.
    """
    roots = np.sqrt([bands, pixels])
    scatter = roots.sum() * (1 / roots).sum() ** (1 / 3)
    return float((roots.sum() ** 2 + 3 * scatter) / pixels)
