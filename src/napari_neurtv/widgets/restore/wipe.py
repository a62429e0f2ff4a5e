"""A wipe: the input on the left of a line, and the result on its right."""

from __future__ import annotations

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from napari_neurtv.widgets.inputs import GridInput, PointInput, image_style, levels_of
from napari_neurtv.widgets.placement import Placement
from napari_neurtv.widgets.regions import displayed_axes, view_box
from napari_neurtv.widgets.restore.outputs import (
    COMPOSITE,
    COMPOSITE_BEFORE,
    COMPOSITE_WIPE,
    OBSERVED,
    WIPE,
    Outputs,
)
from napari_neurtv.widgets.results import OUTPUTS
from napari_neurtv.widgets.stage import Stage, at_level, copy_looks, set_visible


def show(viewer: ViewerModel, outputs: Outputs, share: float) -> None:
    """Put the line at `share` of the width of the result that is in view."""
    source, restored, stage = outputs.read, outputs.restored, Stage.of(viewer)
    if source is None or restored is None:
        return
    if isinstance(source, PointInput):
        _clip_points(viewer, outputs.before(), restored, share)
        return
    with stage.held():
        part, axis, start = _right_part(viewer, outputs, WIPE, restored, share)
        if part is not None:
            _place(stage, outputs, source, part, axis, start)
    if (composite := outputs.layers.get(COMPOSITE)) is not None:
        part, _, _ = _right_part(viewer, outputs, COMPOSITE_WIPE, composite, share)
        if part is not None and (before := outputs.layers.get(COMPOSITE_BEFORE)) is not None:
            stage.put_above(part, composite)
            set_visible([before], True)
            set_visible([composite], False)
    else:
        outputs.layers.remove(COMPOSITE_WIPE)


def clear(viewer: ViewerModel, outputs: Outputs) -> None:
    restored, part = outputs.restored, outputs.layers.get(WIPE)
    if restored is not None and part is not None:
        copy_looks(part, restored)
    for layer in (restored, outputs.layers.get(OBSERVED)):
        if isinstance(layer, Points):
            layer.experimental_clipping_planes = []
    is_selected = {part, outputs.layers.get(COMPOSITE_WIPE)} & set(viewer.layers.selection)
    outputs.layers.remove(WIPE, COMPOSITE_WIPE)
    if is_selected and restored is not None:  # or Save Selected Layers would take a neighbour
        viewer.layers.selection.active = restored
    outputs.layers.revive(WIPE, COMPOSITE_WIPE)
    outputs.bring_forward()


def _clip_points(viewer: ViewerModel, before: Layer, after: Points, share: float) -> None:
    # Not with `shown`, which napari 0.9 ignores for points that have no slider.
    axis, centre = displayed_axes(viewer, after)[-1], after.data.mean(axis=0)
    low, high = after.extent.data[:, axis]
    centre[axis] = _line(viewer, after, low, high, share)
    position = 0, 0, after.data_to_world(centre)[axis]
    for layer, sign in ((before, -1), (after, 1)):
        if layer in OUTPUTS:
            layer.experimental_clipping_planes = [{"position": position, "normal": (0, 0, sign)}]
        set_visible([layer], True)


def _line(viewer: ViewerModel, layer: Layer, low: float, high: float, share: float) -> float:
    if viewer.dims.ndisplay == 2:
        axis = displayed_axes(viewer, layer)[-1]
        low, high = np.clip([side[axis] for side in view_box(viewer, layer)], low, high)
    return low + share * (high - low)


def _right_part(
    viewer: ViewerModel, outputs: Outputs, key: str, layer: Image, share: float
) -> tuple[Layer | None, int, int]:
    """A framed layer of what lies right of the line; then the line's axis and index."""
    levels, axis = levels_of(layer), max(displayed_axes(viewer, layer)[-1:], default=0)
    shape = levels[0].shape
    start = min(round(_line(viewer, layer, 0, shape[axis], share)), shape[axis] - 1)
    region = tuple(slice(start * (a == axis), size) for a, size in enumerate(shape))
    parts = [level[at_level(region, shape, level.shape)] for level in levels]
    placement = Placement.of(layer).subgrid([each.start for each in region[: layer.ndim]])
    name = f"{outputs.title} {key}"
    part = outputs.layers.show_levels(key, parts, placement, name=name, **image_style(layer))
    if part is not None and not part.bounding_box.visible:
        part.bounding_box.update({"visible": True, "points": False, "line_color": "yellow"})
    return part, axis, start


def _place(
    stage: Stage, outputs: Outputs, source: GridInput, part: Layer, axis: int, start: int
) -> None:
    region = list(source.window)
    region[axis] = slice(region[axis].start + start, region[axis].stop)
    stage.place(part, outputs.source, source, tuple(region))
    stage.show_only(outputs.source, part)
    if not stage.hides(outputs.source):
        set_visible([outputs.source], True)
