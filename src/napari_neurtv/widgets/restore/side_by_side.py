"""A grid of labelled panels, with each input to the left of its result."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from napari_neurtv.arrays import Array
from napari_neurtv.widgets.restore.outputs import COMPOSITE, COMPOSITE_BEFORE, MAPS, Outputs
from napari_neurtv.widgets.stage import Stage, set_visible

_MOST_PANELS_IN_TWO_COLUMNS = 6
# On the right, so that a long name loses its start and not the word that tells the panels apart.
_LABEL = {"position": "top_right", "font_size": 8, "visible": True}

_View = tuple[tuple[float, ...], Array]  # the centre, and the height and width in world units


class SideBySide:
    """Shows only the panels, and on `close` puts the grid and every layer back as they were."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._grid, self._stage = viewer, viewer.canvas.grid, Stage.of(viewer)
        self._grid_was = {"shape": self._grid.shape, "stride": self._grid.stride}
        self._was_visible: dict[Layer, bool] = {}
        self._labels_were: dict[Layer, dict[str, Any]] = {}
        self._panels: list[Layer] = []
        self._panel_size = viewer.canvas.viewbox_size(viewer.layers)
        self._stage.set_apart(True)

    def show(self, group: list[Outputs], chosen: Outputs | None) -> None:
        layers, panels = self._viewer.layers, _panels(group, chosen)
        if panels != self._panels or not self._grid.enabled:
            self._panels, view = panels, self._view()
            for layer in layers if panels else ():
                if layer.visible != (layer in panels):
                    self._was_visible.setdefault(layer, layer.visible)
                    layer.visible = layer in panels
            # An even number, so that no pair is split between rows.
            columns = 2 if len(panels) <= _MOST_PANELS_IN_TWO_COLUMNS else 4
            self._grid.update({"shape": (-1, columns if panels else -1), "stride": 1})
            self._grid.enabled = True
            self._keep(view)
        for layer in layers:  # also the hidden ones, which the user may add to the grid
            if layer not in self._labels_were:
                self._labels_were[layer] = {x: getattr(layer.name_overlay, x) for x in _LABEL}
                layer.name_overlay.update(_LABEL)

    def close(self) -> None:
        view = self._view()
        for layer in self._labels_were.keys() & set(self._viewer.layers):
            layer.name_overlay.update(self._labels_were[layer])
        self._grid.enabled = False
        self._grid.update(self._grid_was)
        for layer in self._was_visible.keys() & set(self._viewer.layers):
            set_visible([layer], self._was_visible[layer])
        self._stage.set_apart(False)
        self._keep(view)

    def _view(self) -> _View:
        camera = self._viewer.scene.camera
        if self._grid.enabled:
            self._panel_size = self._viewer.canvas.viewbox_size(self._viewer.layers)
        return camera.center, np.divide(self._panel_size, camera.zoom)

    def _keep(self, view: _View) -> None:
        """Fit what was in view into a panel of the new size."""
        camera, (centre, extent) = self._viewer.scene.camera, view
        self._panel_size = self._viewer.canvas.viewbox_size(self._viewer.layers)
        whole = np.ptp(self._viewer.layers.extent.world, axis=0)[list(self._viewer.dims.displayed)]
        if self._viewer.dims.ndisplay == 3 or (whole <= extent).all():
            self._viewer.fit_to_view()
        else:
            camera.center, camera.zoom = centre, np.sqrt(np.prod(self._panel_size / extent))


def _panels(group: list[Outputs], chosen: Outputs | None) -> list[Layer]:
    panels = []
    for outputs in group:
        composites = [outputs.layers.get(key) for key in (COMPOSITE_BEFORE, COMPOSITE)]
        panels += [outputs.before(), outputs.restored, *composites]
    if group == [chosen]:
        panels += [group[0].layers.get(key) for key in MAPS]
    return [layer for layer in panels if layer is not None]
