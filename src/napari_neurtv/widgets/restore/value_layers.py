"""Layers that show one gene or feature of a Points layer, without a solve."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer, Points

from napari_neurtv.arrays import Array
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.point_values import colour_limits, likely_task, read_points
from napari_neurtv.widgets.results import LayerSet, keeping_selection
from napari_neurtv.widgets.stage import Stage

BEFORE, AFTER = "before", "after"


def stored_column(metadata: dict[str, Any], name: str) -> int | None:
    """Where a gene is in the result that a layer was opened or made with."""
    genes = list(metadata.get("restored_genes", ()))
    return genes.index(name) if name in genes and "restored_expression" in metadata else None


class ValueLayers:
    """The measured values and any stored result, on one colour scale, in the source's place."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._stage, self._layers = viewer, Stage.of(viewer), LayerSet(viewer)

    @property
    def layers(self) -> list[Layer]:
        return [layer for key in (BEFORE, AFTER) if (layer := self._layers.get(key)) is not None]

    @property
    def has_after(self) -> bool:
        return self._layers.get(AFTER) is not None

    def show(self, layer: Points, origin: str, name: str, *, before: bool) -> None:
        source = read_points(layer, likely_task(origin), origin, [name])
        values: dict[str, Array] = {BEFORE: source.observed_column(0)}
        if (column := stored_column(layer.metadata, name)) is not None and origin == "expression":
            values[AFTER] = np.asarray(layer.metadata["restored_expression"][:, column])
        else:
            self._layers.remove(AFTER)
        limits = colour_limits(values[BEFORE], values.get(AFTER, values[BEFORE]))
        self._layers.revive()
        with keeping_selection(self._viewer), self._stage.held():
            for key, each in values.items():
                made = self._layers.show(
                    key, Points, source.positions, source.placement, **source.style
                )
                assert made is not None
                made.name = f"{name} {key}" if AFTER in values else name
                maps.colour_points(made, {name: each}, name, limits)
                made.refresh()  # or the thumbnail stays white
                self._stage.place(made, layer, source, None)
            self.bring_forward(layer, before=before)

    def bring_forward(self, source: Points, *, before: bool) -> None:
        if layers := self.layers:
            self._stage.show_only(source, layers[0 if before else -1])

    def remove(self) -> None:
        self._layers.remove()
