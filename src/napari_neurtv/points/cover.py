"""Overlapping balls that each hold the same number of known points and get their own network.

Balls shrink where points are dense, so cost is linear and no length scale has to be chosen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array
from napari_neurtv.points.places import Places, by_section

_OVERLAP = {2: 3.6, 3: 5.0}
_INNER_SHARE = 0.72  # every point lies within this share of some ball's radius
_LONE_MARGIN = 1 / _INNER_SHARE + 1e-6  # a section's only ball holds every point in its inner part
_RELAXATIONS = 3
_SHEET_FLATNESS = 0.3
_PROBES = 512


@dataclass(frozen=True, eq=False)
class Cover:
    """Patches with `centres` (p, d), `radii` (p,) and orthonormal `frames` (p, d, d).

    A frame's columns are the patch's principal axes, thinnest last. In local coordinates a patch
    has the radius `reach`, at which known points are about 1 apart. Each lies in one of `sections`.
    """

    centres: Array
    radii: Array
    frames: Array
    sections: Array
    reach: float

    def __len__(self) -> int:
        return len(self.radii)

    def take(self, patches: Array | slice) -> Cover:
        parts = self.centres, self.radii, self.frames, self.sections
        centres, radii, frames, sections = (part[patches] for part in parts)
        return Cover(centres, radii, frames, sections, self.reach)

    def local(self, positions: Array) -> Array:
        """Positions (p, n, d) in their patches' coordinates, as float32, kept inside the ball."""
        offsets = (positions - self.centres[:, None]) @ self.frames
        distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
        scale = self.reach / np.maximum(distance, self.radii[:, None, None])
        return np.asarray(offsets * scale, np.float32)


def spanned_dimensions(positions: Array) -> int:
    """2 if the points lie in a plane or on sheets, as a scan's do, and 3 if they fill a volume."""
    if positions.shape[1] == 2 or len(positions) <= 3:
        return 2
    probes = positions[:: math.ceil(len(positions) / _PROBES)]
    _, neighbours = KDTree(positions).query(probes, min(40, len(positions)))
    spreads = np.linalg.eigvalsh(_scatter(positions[neighbours]))
    return 2 if np.mean(spreads[:, 0] <= _SHEET_FLATNESS * spreads[:, 1]) >= 0.5 else 3


def build_cover(known: Places, places: Places, size: int, spanned: int) -> tuple[Cover, Array]:
    """Cover all `places` with balls around `size` of the distinct places `known`.

    Also returns each ball's members (p, size), as indices into `known`.
    """
    largest = int(np.bincount(known.sections).max())
    size, everyone, parts = min(size, largest), dict(by_section(places.sections)), []
    for section, own in by_section(known.sections):
        positions, count = known.positions[own], min(size, len(own))
        centres, radii, members = _balls(
            positions, places.positions[everyone[section]], count, spanned
        )
        frames = np.linalg.eigh(_scatter(positions[members]))[1][..., ::-1]
        # A ball that is short of points grows, so that they stay about 1 apart in it.
        radii = np.where(radii > 0, radii, 1) * (size / count) ** (1 / spanned)
        members = np.column_stack([members, np.repeat(members[:, :1], size - count, 1)])
        parts.append((centres, radii, frames, np.full(len(radii), section), own[members]))
    centres, radii, frames, sections, members = map(np.concatenate, zip(*parts, strict=True))
    reach = (size / (math.pi if spanned == 2 else 4 * math.pi / 3)) ** (1 / spanned)
    reach *= _LONE_MARGIN if size == largest else 1
    return Cover(centres, radii, np.ascontiguousarray(frames), sections, reach), members


def _balls(known: Array, positions: Array, size: int, spanned: int) -> tuple[Array, Array, Array]:
    """The centres, radii and members of one section's balls."""
    tree = KDTree(known)
    if size == len(known):
        centres, margin = known.mean(0, keepdims=True), _LONE_MARGIN
    else:
        cells = _split(known, math.ceil(len(known) * _OVERLAP[spanned] / size))
        centres, margin = _relax(np.array([known[cell].mean(0) for cell in cells]), known), 1.0
    radii = margin * tree.query(centres, [size])[0][:, 0]
    centres = np.concatenate(
        [centres, _extra_centres(centres, radii, positions, tree, size, margin)]
    )
    distances, members = tree.query(centres, range(1, size + 1))
    return centres, margin * distances[:, -1], members


def _scatter(groups: Array) -> Array:
    centred = groups - groups.mean(1, keepdims=True)
    return np.asarray(centred.mT @ centred)


def compact_groups(places: Places, size: int) -> list[Array]:
    """All places in groups of up to about `size` neighbours, as indices."""
    return [
        members[cell]
        for _, members in by_section(places.sections)
        for cell in _split(places.positions[members], math.ceil(len(members) / size))
    ]


def _split(points: Array, cells: int, members: Array | None = None) -> list[Array]:
    """Cells with equal counts, as indices. Neighbours in the list are neighbours in space."""
    members = np.arange(len(points)) if members is None else members
    if cells == 1:
        return [members]
    cut, inside = len(members) * (cells // 2) // cells, points[members]
    ordered = members[np.argsort(inside[:, np.ptp(inside, axis=0).argmax()], kind="stable")]
    first, second = ordered[:cut], ordered[cut:]
    return _split(points, cells // 2, first) + _split(points, cells - cells // 2, second)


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
