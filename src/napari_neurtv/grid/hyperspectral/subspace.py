"""Estimates from the correlation of a cube's bands: noise, signal subspace, stripes, impulses.

Signatures are (bands, pixels) and, unless said otherwise, in units of each band's noise.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_neurtv.arrays import Array
from napari_neurtv.noise.blocks import robust_spread

MOST_COMPONENTS = 32
_MOST_RARE = 6


def regression_noise(signatures: Array, weight: Array) -> Array:
    """Each band's spread about its prediction from the other bands, where `weight` is 1."""
    bands, pixels = signatures.shape
    if pixels < 4 * bands:
        return np.full(bands, np.inf)
    centred = signatures - signatures.mean(1, keepdims=True, dtype=float)
    gram = centred @ centred.T
    precision = np.linalg.inv(gram + np.eye(bands) * (1e-9 * np.trace(gram) / bands + 1e-30))
    residual = precision @ centred / np.diag(precision)[:, None]
    variance = (residual**2 * weight).sum(1) / np.maximum(weight.sum(1) - bands, 1)
    return np.asarray(np.sqrt(variance))


def signal_basis(planes: Array, rank: int | None) -> Array:
    """(bands, rank): the signatures that stand above the noise in (n, bands, rows, columns).

    It averages the covariance less the noise's with the noise-free covariance of adjacent pixels.
    """
    bands = planes.shape[1]
    cube = (planes - planes.mean((0, 2, 3), keepdims=True)).swapaxes(0, 1)
    signatures = cube.reshape(bands, -1).astype(float)
    pixels = signatures.shape[1]
    neighbours = (np.roll(cube, 1, 2) + np.roll(cube, 1, 3)).reshape(bands, -1) / 2
    lagged = signatures @ neighbours.T / pixels
    signal = (signatures @ signatures.T / pixels - np.eye(bands) + (lagged + lagged.T) / 2) / 2
    strength, vectors = np.linalg.eigh(signal)
    if rank is None:
        ratio = bands / pixels
        edge = max(1.6 * np.sqrt(ratio) + ratio, 0.04)
        rank = int(np.clip((strength > edge).sum(), 3, MOST_COMPONENTS))
    return np.asarray(vectors[:, ::-1][:, :rank], np.float32)


def without_outliers(
    signatures: Array, known: Array, basis: Array, gamma: float
) -> tuple[Array, Array]:
    """Signatures whose gaps and impulses are predicted from the other bands, and what was kept."""
    basis = basis.astype(signatures.dtype)
    cleaned, kept = signatures, known
    for threshold in (4 * gamma, 2 * gamma, gamma, gamma):
        model = basis @ (basis.T @ cleaned)
        kept = known & (np.abs(signatures - model) < threshold)
        cleaned = np.where(kept, signatures, model)
    return cleaned, kept


def stripes(cube: Array, known: Array, basis: Array, axis: int) -> Array:
    """Offsets of whole columns (`axis` −2) or rows (−1) of single bands, shaped to broadcast.

    Only what the subspace cannot explain counts, so straight lines in the scene are kept.
    `cube` is (bands, ..., rows, columns).
    """
    bands = len(basis)
    shape = tuple(1 if i == axis % cube.ndim else n for i, n in enumerate(cube.shape))
    if min(cube.shape[-2:]) < 16:
        return np.zeros(shape)
    # Stripes are found outside the subspace, so at least half the dimensions must be left there.
    basis = basis[:, : bands // 2]
    outside = np.eye(bands) - basis @ basis.T
    departures = np.tensordot(basis, np.tensordot(basis.T, cube, 1), 1)
    np.subtract(cube, departures, out=departures)
    # Medians, so that one odd pixel does not mark its whole line.
    profile = np.stack([np.median(band, axis).ravel() for band in departures]).astype(float)
    profile -= np.median(profile, 1, keepdims=True)
    counts = np.maximum(known.sum(axis).reshape(bands, -1), 1)
    freedom = np.maximum(np.diag(outside), 0.05)[:, None]
    offsets = np.zeros_like(profile)
    for _ in range(12 + bands // 4):
        residual = outside @ (profile - offsets)
        spread = np.maximum(robust_spread(residual, 1)[:, None], np.sqrt(freedom / counts))
        # One stripe leaks into the other bands, so each line takes its clearest one per round.
        significance = np.where(offsets == 0, np.abs(residual) / spread, 0)
        clearest = np.where(significance > 3.5, np.abs(residual) / np.sqrt(freedom), 0)
        chosen = (offsets != 0) | ((clearest == clearest.max(0)) & (clearest > 0))
        offsets += chosen * residual / np.maximum(freedom, 0.6)
    # A line that departs smoothly in most bands is a rare material in the scene, and is kept.
    departure = outside @ profile
    smooth = (departure[1:] * departure[:-1]).sum(0) > 0.7 * (departure**2).sum(0)
    offsets[:, smooth & ((offsets != 0).mean(0) > 0.25)] = 0
    return offsets.reshape(shape)


def with_rare_signatures(signatures: Array, basis: Array, gamma: float) -> Array:
    """`basis` plus the signatures of small targets, which are too few to show in the covariance.

    Such a pixel departs from the subspace in many bands at once, where an impulse does in one.
    """
    bands, rank = basis.shape
    room = min(_MOST_RARE, bands - rank - 4)
    if room <= 0:
        return basis
    basis = basis.astype(signatures.dtype)
    scores, outliers = [], 0
    for part in np.array_split(signatures, max(1, signatures.size // 2**21), axis=1):
        residual = np.clip(part - basis @ (basis.T @ part), -3, 3)
        scores.append([(residual**2).sum(0), (residual[1:] * residual[:-1]).sum(0)])
        outliers += int(np.count_nonzero(np.abs(residual) == 3))
    score = np.concatenate(scores, axis=1)
    score -= np.median(score, axis=1, keepdims=True)
    z_score = (score / np.maximum(robust_spread(score, 1), np.sqrt(bands))[:, None]).max(0)
    candidates = np.argsort(z_score)[::-1][:256]
    rare = signatures[:, candidates[z_score[candidates] > 6]]
    # An impulse in a strong band also gives the other bands a residual.
    smooth = ndimage.median_filter(rare, (5, 1), mode="mirror")
    roughness = np.maximum(robust_spread(np.diff(rare, axis=0), 0), 1)
    rare = np.where(np.abs(rare - smooth) > gamma * roughness, smooth, rare)
    # The more impulses there are, the more bands of one pixel they hit by chance.
    fewest_bands = min(2.5 + 80 * outliers / signatures.size, bands / 3)
    for _ in range(room if rare.size else 0):
        residual = rare - basis @ (basis.T @ rare)
        power = np.square(residual, dtype=float)
        spread_out = power.sum(0) ** 2 > fewest_bands * (power**2).sum(0)
        broad = np.minimum(power, 9).sum(0) * spread_out
        if broad.max() < bands + 5 * np.sqrt(2 * bands):
            break
        direction = residual[:, broad.argmax()]
        basis = np.column_stack([basis, direction / np.linalg.norm(direction)])
    return basis
