"""The choice of a part of the image on which to try settings."""

from __future__ import annotations

import math
from dataclasses import replace

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_neurtv.widgets import regions
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.results import is_offered

VISIBLE, DRAWN, SLICE = "Visible region", "Drawn rectangle", "Current slice"
MOST_UNASKED_VALUES = 2**22  # a grey picture of 2048 × 2048
_VALUES_OF_THE_MIDDLE = 2**19
_SHORTEST_SIDE = 64


def middle_of(source: GridInput) -> GridInput:
    """The middle of a part that is too large to try settings on."""
    region, sizes = list(source.window), list(source.shape)
    for axis, count in regions.planes_to_preview(source.roles).items():
        sizes[axis] = min(sizes[axis], count)
    while math.prod(sizes) > _VALUES_OF_THE_MIDDLE:
        longest = max(source.roles.spatial, key=sizes.__getitem__)
        if sizes[longest] <= _SHORTEST_SIDE:
            break
        sizes[longest] = max(sizes[longest] // 2, _SHORTEST_SIDE)
    for axis, size in enumerate(sizes):
        start = region[axis].start + (source.shape[axis] - size) // 2
        region[axis] = slice(start, start + size)
    return replace(source, region=tuple(region))


class PreviewArea:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self.choice = ComboBox(
            choices=[VISIBLE, DRAWN, SLICE], tooltip="The part of the layer that Preview solves."
        )
        self.sketch = regions.Sketch(viewer, "preview area", "add_rectangle")

    def crop(self, layer: Image, source: GridInput) -> GridInput | None:
        """The chosen part of `source`; or None, after offering the tool to draw it."""
        if self.choice.value == VISIBLE:
            return replace(source, region=regions.visible_region(self._viewer, layer, source))
        if self.choice.value == SLICE:
            return replace(source, region=regions.current_slice(self._viewer, layer, source))
        shapes = self._viewer.layers.selection.active
        if not is_offered(shapes, Shapes) or not shapes.nshapes:
            shapes = self.sketch.layer
        if shapes is None or not shapes.nshapes:
            self.sketch.begin(layer)
            return None
        outline = regions.outlines_of(shapes, source.layer_placement)[-1]
        return replace(source, region=regions.drawn_region(self._viewer, layer, source, outline))
