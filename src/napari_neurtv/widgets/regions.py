"""Parts of a layer that the user points at: on screen, or drawn as shapes."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes
from psygnal import Signal

from napari_neurtv.analysis.outlines import Outline
from napari_neurtv.arrays import Array, Region
from napari_neurtv.problems.axis_roles import AxisRoles
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.results import add_output

_PREVIEW_SLICES, _PREVIEW_FRAMES = 9, 15


def planes_to_preview(roles: AxisRoles) -> dict[int, int]:
    """How many planes a preview takes along each axis but Y, X and the channels."""
    planes = dict.fromkeys(roles.stack, 1)
    if roles.volume:
        planes[roles.letters.index("Z")] = _PREVIEW_SLICES
    if roles.time is not None:
        planes[roles.time] = _PREVIEW_FRAMES
    return planes


def displayed_axes(viewer: ViewerModel, layer: Layer) -> list[int]:
    offset = viewer.dims.ndim - layer.ndim
    return [axis - offset for axis in viewer.dims.displayed if axis >= offset]


def current_index(viewer: ViewerModel, layer: Layer) -> Array:
    """Where the sliders are, as an index into the layer. It may lie outside."""
    return np.asarray(np.rint(layer.world_to_data(viewer.dims.point)), int)


def current_slice(viewer: ViewerModel, layer: Image, source: GridInput) -> Region:
    """The slice on screen with all its channels, and the slices and frames that inform it."""
    region, index = list(source.window), current_index(viewer, layer)
    shown = displayed_axes(viewer, layer)
    for axis, count in planes_to_preview(source.roles).items():
        if axis not in shown:
            size = source.data.shape[axis]
            first = max(min(int(index[axis]) - count // 2, size - count), 0)
            region[axis] = slice(first, min(first + count, size))
    return tuple(region)


def view_box(viewer: ViewerModel, layer: Layer) -> tuple[Array, Array]:
    """The lowest and highest data coordinates of a layer that the 2-D view takes in."""
    # Not `corner_pixels`, which for a pyramid is the loaded tile, and is stale until a redraw.
    camera = viewer.scene.camera
    reach = np.array(viewer.canvas.viewbox_size(viewer.layers)) / camera.zoom / 2
    corners = np.tile(np.array(viewer.dims.point, float), (4, 1))
    signs = np.array(list(product((-1, 1), repeat=2)))
    corners[:, list(viewer.dims.displayed[-2:])] = camera.center[-2:] + signs * reach
    in_data = np.array([layer.world_to_data(corner) for corner in corners])
    return in_data.min(axis=0), in_data.max(axis=0)


def visible_region(viewer: ViewerModel, layer: Image, source: GridInput) -> Region:
    region = current_slice(viewer, layer, source)
    if viewer.dims.ndisplay == 3:
        return region
    low, high = np.rint(view_box(viewer, layer))
    return _cropped(region, source, displayed_axes(viewer, layer), low, high + 1, "the view")


def drawn_region(viewer: ViewerModel, layer: Image, source: GridInput, outline: Outline) -> Region:
    """The box around a shape, on the current slice."""
    corners = np.zeros((len(outline.vertices), layer.ndim))
    corners[:, -outline.vertices.shape[1] :] = outline.vertices
    low, high = np.ceil(corners.min(axis=0)), np.floor(corners.max(axis=0)) + 1
    axes = [axis for axis in range(layer.ndim) if np.ptp(corners[:, axis]) > 1e-6]
    return _cropped(current_slice(viewer, layer, source), source, axes, low, high, "the rectangle")


def _cropped(
    region: Region, source: GridInput, axes: list[int], low: Array, high: Array, name: str
) -> Region:
    parts = list(region)
    for axis in set(axes) & set(source.roles.spatial):
        start, stop = max(int(low[axis]), 0), min(int(high[axis]), source.data.shape[axis])
        if stop - start < min(2, source.data.shape[axis]):
            raise ValueError(f"{name} misses '{source.name}': move it onto the image")
        parts[axis] = slice(start, stop)
    return tuple(parts)


def outlines_of(shapes: Shapes, placement: Placement) -> list[Outline]:
    """The shapes in the data coordinates of `placement`."""
    drawn = Placement.of(shapes)
    magnification = np.linalg.norm(drawn.matrix_to(placement)[:-1, -2])
    return [
        Outline(kind, drawn.transfer(vertices, placement), float(width * magnification))
        for kind, vertices, width in zip(
            shapes.shape_type, shapes.data, shapes.edge_width, strict=True
        )
    ]


class Sketch:
    """A Shapes layer of a dock's own, in which the user draws one kind of shape."""

    drawn = Signal()

    def __init__(self, viewer: ViewerModel, name: str, mode: str) -> None:
        self._viewer, self._name, self._mode = viewer, name, mode
        self._layer: Shapes | None = None

    @property
    def layer(self) -> Shapes | None:
        return self._layer if self._layer in self._viewer.layers else None

    def begin(self, over: Layer, *, keep: bool = False) -> Shapes:
        """Activate the drawing tool. What was drawn before is removed, unless `keep`."""
        if self.layer is not None and not keep:
            self._viewer.layers.remove(self.layer)
        self._viewer.dims.ndisplay = 2
        self._viewer.canvas.grid.enabled = False
        # Without the leading axes, what is drawn shows on every slice.
        ndim = max(over.ndim - min(displayed_axes(self._viewer, over), default=0), 2)
        layer, layers = self.layer, self._viewer.layers
        if layer is None or layer.ndim != ndim:
            layer = self._layer = self._add_layer(over, ndim)
        layers.move(layers.index(layer), len(layers))
        layers.selection.active = layer
        layer.visible, layer.mode = True, self._mode
        return layer

    def _add_layer(self, over: Layer, ndim: int) -> Shapes:
        width = np.nan_to_num(np.ptp(over.extent.data, axis=0)[-ndim:].max() / 250) or 1.0
        layer = Shapes(
            ndim=ndim,
            name=self._name,
            edge_color="yellow",
            face_color="transparent",
            edge_width=float(width),
            **Placement.of(over).trailing(ndim).options(),
        )
        add_output(self._viewer, layer, is_aid=True)
        layer.events.data.connect(self._on_data)
        return layer

    def last(self, placement: Placement) -> Outline | None:
        """The newest shape, in the data coordinates of `placement`."""
        outlines = outlines_of(self.layer, placement) if self.layer is not None else []
        return outlines[-1] if outlines else None

    def _on_data(self, event: Any) -> None:
        if event.action in ("added", "changed"):
            self.drawn.emit()
