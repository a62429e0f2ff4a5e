"""The regions of a slice that each get a row of the table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from napari_neurtv.analysis.directions.stack import Index, Stack
from napari_neurtv.analysis.outlines import Outline, rasterize
from napari_neurtv.arrays import Array

# For a slice, the number of each region and its flat indices.
Regions = Callable[[Stack, Index], dict[int, Array]]


def _by_label(labels: Array) -> dict[int, Array]:
    flat = labels.ravel()
    if flat.dtype.kind not in "bui" and not (np.isfinite(flat) & (flat == np.rint(flat))).all():
        raise ValueError("the regions are not whole numbers: give labels, with 0 for no region")
    places = np.flatnonzero(flat)
    places = places[np.argsort(flat[places], kind="stable")]
    numbers, starts = np.unique(flat[places], return_index=True)
    return dict(zip(map(int, numbers), np.split(places, starts)[1:], strict=True))


def labels_at(labels: Any, positions: Array) -> dict[int, Array]:
    """Which of the points at (n, d) indices lie on each label."""
    nearest = np.rint(positions).astype(int)
    inside = ((nearest >= 0) & (nearest < labels.shape)).all(axis=1)
    found = np.zeros(len(nearest), labels.dtype)
    found[inside] = np.asarray(labels)[tuple(nearest[inside].T)]
    return _by_label(found)


def label_array(labels: Any, stack: Stack) -> Regions:
    """Labels in the shape of the data, of the data without its channels, or of one slice."""
    apart_from_channels = [axis for axis in stack.axes if stack.names.get(axis) != "channel"]
    layouts = {
        tuple(stack.data.shape[axis] for axis in axes): axes
        for axes in (stack.axes, apart_from_channels, sorted(stack.spatial))
    }
    if (axes := layouts.get(tuple(labels.shape))) is None:
        raise ValueError(
            f"the regions have shape {tuple(labels.shape)}: "
            f"give labels of shape {' or '.join(map(str, layouts))}"
        )

    def regions(stack: Stack, index: Index) -> dict[int, Array]:
        box = dict(zip(stack.axes, stack.box(index), strict=True))
        part = np.asarray(labels[tuple(box[axis] for axis in axes)])
        return _by_label(stack.squeezed(part.reshape([s.stop - s.start for s in box.values()])))

    return regions


def placed_labels(labels: Any, to_labels: Array) -> Regions:
    """Labels on a grid of their own. `to_labels` maps the data's last axes to their indices."""

    def regions(stack: Stack, index: Index) -> dict[int, Array]:
        from scipy import ndimage

        box = stack.box(index)
        shape, shared = [part.stop - part.start for part in box], box[-len(labels.shape) :]
        linear, offset = to_labels[:-1, :-1], to_labels[:-1, -1]
        corners = np.array([*product(*((s.start, s.stop - 1) for s in shared))]) @ linear.T + offset
        low = np.floor(corners.min(axis=0)).astype(int).clip(0)
        high = np.minimum(np.ceil(corners.max(axis=0)).astype(int) + 1, labels.shape)
        if (high <= low).any():
            return {}
        near = np.asarray(labels[tuple(map(slice, low, high))])
        sampled = ndimage.affine_transform(
            near, linear, corners[0] - low, shape[-len(shared) :], order=0, mode="grid-constant"
        )
        return _by_label(stack.squeezed(np.broadcast_to(sampled, shape)))

    return regions


def shapes(outlines: Sequence[Outline]) -> Regions:
    """Shapes, numbered from 1, on the slices that show them and through a volume's whole depth."""

    def regions(stack: Stack, index: Index) -> dict[int, Array]:
        origin = np.array([part.start for part in stack.box(index)])
        plane = [stack.axes.index(axis) - len(origin) for axis in stack.spatial[-2:]]
        sliders = [stack.axes.index(axis) - len(origin) for axis in stack.names]
        found = {}
        for number, outline in enumerate(outlines, 1):
            ndim = outline.vertices.shape[1]
            vertices = outline.vertices - origin[-ndim:]
            is_elsewhere = np.rint(vertices[:, [a for a in sliders if a >= -ndim]]).any()
            if not is_elsewhere and min(plane) >= -ndim:
                flat = Outline(outline.kind, vertices[:, plane], outline.width)
                inside = rasterize([flat], stack.slice_shape[-2:])
                found[number] = np.flatnonzero(np.broadcast_to(inside, stack.slice_shape))
        return found

    return regions
