"""Drawn shapes as masks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_neurtv.arrays import Array


@dataclass(frozen=True, eq=False)
class Outline:
    """A flat shape with (k, d) vertices, in the coordinates of the last d axes of some data.

    An ellipse is given by the corners of its box. `width` counts for a line or a path only.
    """

    kind: str
    vertices: Array
    width: float = 1.0

    def covers(self, positions: Array, plane: tuple[int, int] = (-2, -1)) -> Array:
        """Which of the (n, 2) positions along the axes `plane` lie in the shape."""
        from skimage.measure import points_in_poly  # slow to import, so not with the dock

        corners = self.vertices[:, plane]
        if self.kind in ("line", "path"):
            near = np.zeros(len(positions), bool)
            for start, end in pairwise(corners):
                near |= _distance_to_segment(positions, start, end) <= max(self.width, 1) / 2
            return near
        if self.kind == "ellipse":
            turn = np.linspace(0, 2 * np.pi, 180)
            radii = (corners[[1, 3]] - corners[0]) / 2
            corners = corners.mean(axis=0) + np.column_stack([np.cos(turn), np.sin(turn)]) @ radii
        return np.asarray(points_in_poly(positions, corners))


def _distance_to_segment(positions: Array, start: Array, end: Array) -> Array:
    step = end - start
    share = ((positions - start) @ step / (step @ step or 1)).clip(0, 1)
    return np.asarray(np.linalg.norm(positions - start - share[:, None] * step, axis=1))


def rasterize(outlines: Iterable[Outline], shape: tuple[int, ...]) -> Array:
    """True at the pixels whose centres are covered, each shape on the slice it was drawn on."""
    mask = np.zeros(shape, bool)
    for outline in outlines:
        first, second = sorted(np.argsort(np.ptp(outline.vertices, axis=0), kind="stable")[-2:])
        margin = np.zeros(len(shape))
        margin[[first, second]] = outline.width
        low = np.rint(outline.vertices.min(axis=0) - margin).astype(int).clip(0)
        high = np.minimum(np.rint(outline.vertices.max(axis=0) + margin).astype(int) + 1, shape)
        if (high > low).all():
            pixels = np.indices(high - low).reshape(len(shape), -1).T + low
            inside = outline.covers(pixels[:, [first, second]], (first, second))
            mask[tuple(pixels[inside].T)] = True
    return mask


def painted(labels: Array, shape: tuple[int, ...], to_labels: Array) -> Array:
    """True where a label is painted. The matrix `to_labels` maps a pixel to a label's index."""
    from scipy import ndimage

    marked = np.asarray(labels) != 0
    if marked.shape == shape and np.allclose(to_labels, np.eye(len(to_labels))):
        return np.asarray(marked)
    nearest = ndimage.affine_transform(
        marked, to_labels, output_shape=shape, order=0, mode="grid-constant"
    )
    return np.asarray(nearest)
