"""Reading the patches' networks at given points, and blending them into one smooth function."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.field import Parameters
from napari_neurtv.core.sites import Points
from napari_neurtv.points.cover import Cover
from napari_neurtv.points.networks import Architecture, take_patches
from napari_neurtv.points.places import Places, by_section
from napari_neurtv.points.progress import slices

_PATCHES_PER_QUERY, _PATCHES_PER_READ = 1024, 64
_POINTS_PER_PASS = 4096
_SHORTEST_ROW, _LONGEST_ROW = 8, 1024


class Rows:
    """Pairs of a patch and a point, sorted by patch and packed into rows of equal length.

    Patches hold very different numbers of points. Rows turn that into batched products.
    """

    def __init__(self, cover: Cover, positions: Array, patch: Array, point: Array) -> None:
        self._cover, self._positions = cover, positions
        counts = np.bincount(patch, minlength=len(cover))
        typical = len(patch) // max(1, int(np.count_nonzero(counts)))
        self.length = int(np.clip(typical // 3, _SHORTEST_ROW, _LONGEST_ROW))
        row_counts = -(-counts // self.length)
        self._first = np.concatenate([[0], np.cumsum(row_counts)])
        padding = self._first[:-1] * self.length - (np.cumsum(counts) - counts)
        self.slots = np.arange(len(patch)) + padding[patch]
        self.patch = np.repeat(np.arange(len(cover)), row_counts)
        self.point = np.full((len(self.patch), self.length), -1, np.int32)
        self.point.flat[self.slots] = point

    def passes(self, patches: slice) -> Iterator[tuple[slice, torch.Tensor]]:
        """The rows of some patches, a few at a time, with their local coordinates."""
        stop, stride = self._first[patches.stop], _POINTS_PER_PASS // self.length
        for start in range(self._first[patches.start], stop, stride):
            rows = slice(start, min(start + stride, stop))
            local = self._cover.take(self.patch[rows]).local(self._positions[self.point[rows]])
            yield rows, torch.from_numpy(local)


class Blend:
    """A partition of unity at fixed positions, which caches each patch's values there."""

    def __init__(self, cover: Cover, places: Places) -> None:
        positions = places.positions
        patch, point, weight = _pairs(cover, places)
        self._rows, self._patch_count = Rows(cover, positions, patch, point), len(cover)
        share = weight / np.bincount(point, weight, len(positions))[point]
        self._matrix = scipy.sparse.csr_array(
            (share.astype(np.float32), (point, self._rows.slots)),
            shape=(len(positions), self._rows.point.size),
        )
        self._values = np.zeros((*self._rows.point.shape, 0), np.float32)
        # The patch with the largest share at each point.
        self.owner = np.zeros(len(positions), np.intp)
        largest = np.zeros(len(positions))
        np.maximum.at(largest, point, weight)
        leading = weight == largest[point]
        self.owner[point[leading]] = patch[leading]

    def reset(self, levels: Array) -> None:
        """Make each patch constant, at `levels` (p, channels)."""
        per_row = levels[self._rows.patch, None].astype(np.float32)
        self._values = np.repeat(per_row, self._rows.length, 1)

    def read(self, network: Architecture, weights: Parameters, patches: slice) -> None:
        """Evaluate some patches again. `weights` holds all of them."""
        for rows, local in self._rows.passes(patches):
            field = network.field(take_patches(weights, self._rows.patch[rows]))
            (values,) = field.derivatives(Points(local), [(0,) * local.shape[-1]]).values()
            self._values[rows] = values.mT.numpy()

    def read_all(self, network: Architecture, weights: Parameters) -> None:
        batches = slices(self._patch_count, _PATCHES_PER_READ)
        list(workers.each(partial(self.read, network, weights), batches))

    def values(self) -> Array:
        """The blended field, (n, channels)."""
        return np.asarray(self._matrix @ self._values.reshape(-1, self._values.shape[-1]))


def _pairs(cover: Cover, places: Places) -> tuple[Array, Array, Array]:
    """Each patch with each point inside it, sorted by patch, and the patch's weight there."""
    patches_of = dict(by_section(cover.sections))
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    for section, points in by_section(places.sections):
        patches = patches_of[section]
        for patch, point, weight in _section_pairs(cover.take(patches), places.positions[points]):
            found.append((patches[patch], points[point], weight))
    patch, point, weight = (np.concatenate(part) for part in zip(*found, strict=True))
    order = np.argsort(patch, kind="stable")
    return patch[order], point[order], weight[order]


def _section_pairs(cover: Cover, positions: Array) -> list[tuple[Array, Array, Array]]:
    tree, found = KDTree(positions, balanced_tree=False), []
    for start in range(0, len(cover), _PATCHES_PER_QUERY):
        some = cover.take(slice(start, start + _PATCHES_PER_QUERY))
        inside = tree.query_ball_point(some.centres, some.radii, return_sorted=False)
        patch = np.repeat(np.arange(len(some), dtype=np.int32), [len(each) for each in inside])
        point = np.fromiter(chain.from_iterable(inside), np.int32, len(patch))
        depth = 1 - np.square(
            (positions[point] - some.centres[patch]) / some.radii[patch, None]
        ).sum(1)
        # Where sizes differ the small patch has the closer data, so it counts for more.
        fineness = cover.radii.min() / some.radii[patch]
        found.append((patch + start, point, np.square(np.maximum(depth, 1e-6) * fineness)))

    reached = np.zeros(len(positions), bool)
    for _, point, _ in found:
        reached[point] = True
    outside = np.flatnonzero(~reached).astype(np.int32)
    distances, nearest = KDTree(cover.centres).query(
        positions[outside], list(range(1, min(8, len(cover)) + 1))
    )
    closest = nearest[np.arange(len(outside)), (distances / cover.radii[nearest]).argmin(1)]
    found.append((closest.astype(np.int32), outside, np.ones(len(outside))))
    return found
