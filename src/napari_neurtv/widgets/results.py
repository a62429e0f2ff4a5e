"""Results, and the layers that show them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from napari_neurtv.result import Restoration
from napari_neurtv.widgets.inputs import GridInput, Input
from napari_neurtv.widgets.placement import Placement

_INCOMPLETE = " (incomplete)"


@dataclass(frozen=True, eq=False)
class Result:
    """An estimate and what it was made from. `is_settled` is False while it streams."""

    source: Input
    restoration: Restoration
    is_settled: bool = True
    is_complete: bool = True

    def metadata(self) -> dict[str, Any]:
        """The source's metadata, and a record of how the result was made."""
        record: dict[str, Any] = {
            "task": self.source.task,
            "source": self.source.name,
            "settings": asdict(self.restoration.settings),
        }
        if not self.is_complete:
            record["incomplete"] = True
        if self.restoration.warnings:
            record["warnings"] = list(self.restoration.warnings)
        if self.restoration.noise is not None:
            record["noise"] = self.restoration.noise.summary()
        if isinstance(self.source, GridInput):
            record |= {"dtype": self.source.data.dtype.name, **self.source.roles.record()}
        if self.restoration.held_out_score is not None:
            record["spatial_gain"] = self.restoration.spatial_gain
            record["held_out_score"] = self.restoration.held_out_score
        metadata = self.source.metadata | {"neurtv": record, "filled": self.restoration.filled}
        if self.restoration.filled is None:
            del metadata["filled"]
        return metadata


# Both docks use these. A result is set here before its layer announces new metadata.
RESULTS: WeakKeyDictionary[Layer, Result] = WeakKeyDictionary()
AIDS: WeakSet[Layer] = WeakSet()  # maps, glyphs and the like, which are not offered as inputs
OUTPUTS: WeakSet[Layer] = WeakSet()  # every layer that a dock made


def mark_name(layer: Layer, *, is_incomplete: bool) -> None:
    """Say in the layer's name, and so in the name proposed for its file, if its solve was cut."""
    if is_incomplete != (_INCOMPLETE in layer.name):
        layer.name = layer.name.replace(_INCOMPLETE, "") + _INCOMPLETE * is_incomplete


def is_offered(layer: Layer, kind: Any = Image | Points) -> bool:
    """Whether a dock may take the layer as an input of this kind."""
    return isinstance(layer, kind) and layer not in AIDS


class LayerSet:
    """Layers that are made once and then updated in place, each under a key.

    All but the `product` are aids. One that the user deletes is not made again until `revive`.
    """

    def __init__(self, viewer: ViewerModel, product: str | None = None) -> None:
        self._viewer, self._product = viewer, product
        self._layers: dict[str, Layer] = {}
        self._placements: dict[str, Placement] = {}
        self._deleted: set[str] = set()
        viewer.layers.events.removed.connect(self._on_removed)

    def get(self, key: str) -> Layer | None:
        return self._layers.get(key)

    def __len__(self) -> int:
        return len(self._layers)

    def wants(self, key: str) -> bool:
        return key not in self._deleted

    def revive(self, *keys: str) -> None:
        """Let deleted layers be made again: all of them, if no keys are given."""
        self._deleted -= set(keys or self._deleted)

    def show(
        self,
        key: str,
        kind: type[Layer],
        data: Any,
        placement: Placement,
        **options: Any,
    ) -> Layer | None:
        """Put `data` in the layer `key`. The `options` count only when it has to be made."""
        if key in self._deleted:
            return None
        layer = self._layers.get(key)
        if layer is not None and not _can_hold(layer, kind, data, placement, options):
            self.remove(key)
            layer = None
        if layer is None:
            layer = self._layers[key] = kind(data, **placement.options(), **options)
            add_output(self._viewer, layer, is_aid=key != self._product)
        else:
            if not placement.matches(self._placements[key]):
                for name in ("rotate", "shear", "scale", "translate", "affine", "units"):
                    setattr(layer, name, getattr(placement, name))
            # Maps are often the very array of the last frame.
            if not (np.array_equal(data, layer.data) if kind is Points else data is layer.data):
                layer.data = data
        self._placements[key] = placement
        return layer

    def show_levels(
        self, key: str, levels: list[Any], placement: Placement, **options: Any
    ) -> Layer | None:
        """As `show`, for an image that may be a pyramid."""
        data = levels if len(levels) > 1 else levels[0]
        return self.show(key, Image, data, placement, multiscale=len(levels) > 1, **options)

    def remove(self, *keys: str) -> None:
        """Take layers out of the viewer: all of them, if no keys are given."""
        leaving = [
            self._layers.pop(key) for key in keys or list(self._layers) if key in self._layers
        ]
        if leaving:
            # napari collects all garbage after each removal, or once after a batch.
            with self._viewer.layers.batched_update():
                for layer in leaving:
                    if layer in self._viewer.layers:
                        self._viewer.layers.remove(layer)

    def _on_removed(self, event: Any) -> None:
        for key in [key for key, layer in self._layers.items() if layer is event.value]:
            del self._layers[key]
            self._deleted.add(key)


def _can_hold(
    layer: Layer, kind: type[Layer], data: Any, placement: Placement, options: dict[str, Any]
) -> bool:
    if isinstance(layer, Points) and len(layer.data) != len(data):
        return False
    if getattr(layer, "multiscale", False) != options.get("multiscale", False):
        return False
    same_colours = getattr(layer, "rgb", False) == options.get("rgb", False)
    return isinstance(layer, kind) and layer.ndim == placement.ndim and same_colours


@contextmanager
def keeping_selection(viewer: ViewerModel) -> Iterator[None]:
    selected = set(viewer.layers.selection)
    yield
    if selected := selected & set(viewer.layers):
        viewer.layers.selection = selected


def add_output(viewer: ViewerModel, layer: Layer, *, is_aid: bool = False) -> None:
    """Add a layer on top. A hidden one does not change the selection."""
    OUTPUTS.add(layer)
    if is_aid:
        AIDS.add(layer)
    with keeping_selection(viewer) if not layer.visible else nullcontext():
        viewer.layers.append(layer)
