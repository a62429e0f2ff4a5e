"""The choice of a part of the image on which to try settings."""

from __future__ import annotations

from dataclasses import replace

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Shapes

from napari_neurtv.widgets import regions
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.results import is_offered

VISIBLE, DRAWN, SLICE = "Visible region", "Drawn rectangle", "Current slice"


class PreviewArea:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self.choice = ComboBox(
            choices=[VISIBLE, DRAWN, SLICE], tooltip="The part of the image that Preview solves."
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
