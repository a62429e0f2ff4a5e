"""Overlapping balls that each hold the same number of known points and get their own network.

Balls shrink where points are dense, so cost is linear and no length scale has to be chosen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array

_OVERLAP = {2: 3.6, 3: 5.0}
_INNER_SHARE = 0.72  # every point lies within this share of some ball's radius
_RELAXATIONS = 3
_SHEET_FLATNESS = 0.3
_PROBES = 512


@dataclass(frozen=True, eq=False)
class Cover:
    """Patches with `centres` (p, d), `radii` (p,) and orthonormal `frames` (p, d, d).

    A frame's columns are the patch's principal axes, thinnest last. In local coordinates a patch
    has the radius `reach`, at which known points are about 1 apart.
    """

    centres: Array
    radii: Array
    frames: Array
    reach: float

    def __len__(self) -> int:
        return len(self.radii)

    def take(self, patches: Array | slice) -> Cover:
        return Cover(self.centres[patches], self.radii[patches], self.frames[patches], self.reach)

    def local(self, positions: Array) -> Array:
        """Positions (p, n, d) in their patches' coordinates, as float32, kept inside the ball."""
        offsets = (positions - self.centres[:, None]) @ self.frames
        distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
        scale = self.reach / np.maximum(distance, self.radii[:, None, None])
        return np.asarray(offsets * scale, np.float32)


def spanned_dimensions(positions: Array) -> int:
    """2 if the points lie in a plane or on sheets, as a scan's do, and 3 if they fill a volume."""
    if positions.shape[1] == 2:
        return 2
    probes = positions[:: math.ceil(len(positions) / _PROBES)]
    _, neighbours = KDTree(positions).query(probes, min(40, len(positions)))
    spreads = np.linalg.eigvalsh(_scatter(positions[neighbours]))
    return 2 if np.mean(spreads[:, 0] <= _SHEET_FLATNESS * spreads[:, 1]) >= 0.5 else 3


def build_cover(known: Array, positions: Array, size: int, spanned: int) -> tuple[Cover, Array]:
    """Cover all `positions` with balls around `size` of the distinct positions `known`.

    Also returns each ball's members (p, size), as indices into `known`.
    """
    size, tree = min(size, len(known)), KDTree(known)
    if size == len(known):
        # One ball has all the data, so it is enlarged to hold every point in its inner part.
        centres = known.mean(0, keepdims=True)
        margin = 1 / _INNER_SHARE + 1e-6
    else:
        centres = _relax(_split(known, math.ceil(len(known) * _OVERLAP[spanned] / size)), known)
        margin = 1.0
    radii = margin * tree.query(centres, [size])[0][:, 0]
    centres = np.concatenate(
        [centres, _extra_centres(centres, radii, positions, tree, size, margin)]
    )
    distances, members = tree.query(centres, size)
    frames = np.linalg.eigh(_scatter(known[members]))[1][..., ::-1].copy()
    reach = margin * (size / (math.pi if spanned == 2 else 4 * math.pi / 3)) ** (1 / spanned)
    return Cover(centres, margin * distances[:, -1], frames, reach), members


def _scatter(groups: Array) -> Array:
    centred = groups - groups.mean(1, keepdims=True)
    return np.asarray(centred.mT @ centred)


def _split(points: Array, cells: int) -> Array:
    """The centroids of cells with equal counts. Neighbours in the list are neighbours in space."""
    if cells == 1:
        return np.asarray(points.mean(0, keepdims=True))
    cut = len(points) * (cells // 2) // cells
    ordered = points[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
    halves = _split(ordered[:cut], cells // 2), _split(ordered[cut:], cells - cells // 2)
    return np.concatenate(halves)


def _relax(centres: Array, points: Array) -> Array:
    """Lloyd's iteration: rounder cells leave fewer gaps between the balls."""
    for _ in range(_RELAXATIONS):
        _, cell = KDTree(centres).query(points)
        counts = np.bincount(cell, minlength=len(centres))[:, None]
        sums = [np.bincount(cell, axis, len(centres)) for axis in (points - centres[cell]).T]
        centres = centres + np.stack(sums, 1) / np.maximum(counts, 1)
    return centres


def _extra_centres(
    centres: Array, radii: Array, positions: Array, known: KDTree, size: int, margin: float
) -> Array:
    """More centres, on the points outside every ball's inner part: holes, rims and outliers."""
    distances, nearest = KDTree(centres).query(positions, [1, 2, 3][: len(centres)])
    loose = positions[(distances > _INNER_SHARE * radii[nearest]).all(1)]
    tree, pending, chosen = KDTree(loose), np.ones(len(loose), bool), []
    for index, point in enumerate(loose):
        if pending[index]:
            radius = margin * known.query(point, [size])[0][0]
            pending[tree.query_ball_point(point, _INNER_SHARE * radius)] = False
            chosen.append(index)
    return np.asarray(loose[chosen])
