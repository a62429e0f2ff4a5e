"""Separating a cube's stripes and impulses from its signal subspace."""

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.grid.hyperspectral import subspace
from napari_neurtv.noise.blocks import robust_spread


def fit_subspace(
    planes: Array, known: Array, spatial_noise: Array, gamma: float, rank: int | None
) -> tuple[Array, Array, Array, Array]:
    """The cleaned and centred cube, the band means taken off it, the band noise and the basis."""
    cube, mask = planes.swapaxes(0, 1), known.swapaxes(0, 1)
    bands = len(cube)
    # Before there is a subspace, impulses are found against the local median.
    local = ndimage.median_filter(cube, 3, axes=(2, 3))
    spread = np.maximum(robust_spread((cube - local).reshape(bands, -1), 1), spatial_noise)
    kept = mask & (np.abs(cube - local) <= gamma * spread[:, None, None, None])
    cleaned = np.where(kept, cube, local)
    for last in (False, False, True):
        predicted = subspace.regression_noise(cleaned.reshape(bands, -1), kept.reshape(bands, -1))
        levels = np.minimum(predicted, spatial_noise)
        gains = np.hypot(levels, 1e-3).astype(np.float32)[:, None, None, None]
        scene = cleaned / gains
        # Line means are removed until the last round, to keep stripes out of the subspace.
        for axis in (-2, -1) if min(scene.shape[2:]) >= 16 and not last else ():
            scene -= scene.mean(axis, keepdims=True)
        basis = subspace.signal_basis(scene.swapaxes(0, 1), rank if last else None)
        if last:
            break
        white = np.where(mask, cube, cleaned) / gains
        for axis in (-2, -1):
            white -= subspace.stripes(white, mask, basis, axis)
        centre = (cleaned / gains).mean((1, 2, 3), keepdims=True)
        flat, flat_kept = subspace.without_outliers(
            (white - centre).reshape(bands, -1), mask.reshape(bands, -1), basis, gamma
        )
        cleaned, kept = (flat.reshape(cube.shape) + centre) * gains, flat_kept.reshape(cube.shape)
    planes = cleaned.swapaxes(0, 1)
    means = planes.mean((0, 2, 3), dtype=float)
    planes -= means[:, None, None]
    return planes, means, levels, basis


def remove_sparse_noise(
    values: Array, known: Array, basis: Array, unit: float, gamma: float, *, stripes: bool
) -> tuple[Array, Array]:
    """Take out stripes and clear impulses and refine the gaps, in place.

    Returns which values are still used, and the basis with rare signatures added.
    """
    bands = len(basis)
    values /= unit
    for cube, mask in zip(values, known, strict=True):
        for axis in (-2, -1) if stripes and cube.ndim > 2 else ():
            cube -= subspace.stripes(cube, mask, basis, axis)
    basis = subspace.with_rare_signatures(values.swapaxes(0, 1).reshape(bands, -1), basis, gamma)
    trusted = known.reshape(len(known), bands, -1).copy()
    for signatures, mask in zip(values.reshape(trusted.shape), trusted, strict=True):
        for start in range(0, signatures.shape[1], 4096):
            part = np.s_[:, start : start + 4096]
            signatures[part], mask[part] = subspace.without_outliers(
                signatures[part], mask[part], basis, 1.3 * gamma
            )
    values *= unit
    return trusted.reshape(known.shape), basis
