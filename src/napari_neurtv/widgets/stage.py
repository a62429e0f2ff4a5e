"""Lets results take their source's place among the layers, so that a composite stays right."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from psygnal import Signal

from napari_neurtv.arrays import Region
from napari_neurtv.widgets import lazy
from napari_neurtv.widgets.inputs import GridInput, Input, image_style, levels_of
from napari_neurtv.widgets.results import LayerSet, is_offered, keeping_selection

_LOOKS = ("colormap", "contrast_limits", "gamma", "opacity", "blending")
_DARKENING = ("minimum", "multiplicative")
_SURROUND = "surround"


@dataclass(frozen=True, eq=False)
class _Place:
    """A layer stands for the `region` of `source`, or with None for all of it."""

    source: Layer
    read: Input
    region: Region | None


class Stage:
    """Keeps each source's stand-ins right above it, and hides the source if it would show through.

    Under a stand-in for a part, a lazy copy of the source with a hole shows the rest.
    """

    visibility_changed = Signal()
    _of_viewer: ClassVar[WeakValueDictionary[int, Stage]] = WeakValueDictionary()

    @classmethod
    def of(cls, viewer: ViewerModel) -> Stage:
        """The viewer's one stage, which outlasts the docks as their layers do."""
        return cls._of_viewer.get(id(viewer)) or cls._of_viewer.setdefault(id(viewer), cls(viewer))

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._places: dict[Layer, _Place] = {}
        self._hidden: set[Layer] = set()
        self._surrounds: dict[Layer, LayerSet] = {}
        self._holes: dict[Layer, tuple[Input, Region]] = {}
        self._is_held = self.is_apart = False
        # A lambda, so that the viewer keeps the stage alive.
        viewer.layers.events.removed.connect(lambda event: self._on_removed(event.value))
        viewer.dims.events.ndisplay.connect(self.update)

    def place(self, layer: Layer, source: Layer, read: Input, region: Region | None) -> None:
        """Let `layer` stand for a region of `source`, which was read as `read`."""
        if source not in self._viewer.layers:
            return
        if isinstance(read, GridInput) and region == tuple(slice(0, n) for n in read.data.shape):
            region = None
        if layer not in self._places:
            self.put_above(layer, [source, *self.stand_ins(source)][-1])
            layer.events.visible.connect(self._on_visible)
            for name in _LOOKS if isinstance(layer, Image) else ():
                getattr(layer.events, name).connect(self.update)
        self._places[layer] = _Place(source, read, region)
        self.update()

    def stand_ins(self, source: Layer) -> list[Layer]:
        """From the bottom up."""
        places = self._places
        return [x for x in self._viewer.layers if x in places and places[x].source is source]

    def hides(self, source: Layer) -> bool:
        return source in self._hidden

    def set_apart(self, is_apart: bool) -> None:
        """While each layer has a panel of its own, none needs to make way for another."""
        self.is_apart = is_apart
        self.update()

    def put_above(self, layer: Layer, below: Layer) -> None:
        layers = self._viewer.layers
        if layers.index(layer) != layers.index(below) + 1:
            layers.move(layers.index(layer), layers.index(below) + 1)

    def show_only(self, source: Layer, layer: Layer) -> None:
        """Show `layer`, which is `source` or one of its stand-ins, and hide what would cover it."""
        with self.held():
            set_visible([layer], True)
            if self.is_apart:
                return
            set_visible([x for x in self.stand_ins(source) if x is not layer], False)
            above = self._viewer.layers[self._viewer.layers.index(layer) + 1 :]
            set_visible([x for x in above if is_offered(x, Image) and _covers(x, layer)], False)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Update once, after several changes."""
        was_held, self._is_held = self._is_held, True
        try:
            yield
        finally:
            self._is_held = was_held
            self.update()

    def update(self) -> None:
        if self._is_held:
            return
        self._is_held = True
        try:
            for source in {place.source for place in self._places.values()} | self._hidden:
                self._update(source)
        finally:
            self._is_held = False

    def _update(self, source: Layer) -> None:
        shown = [] if self.is_apart else self.stand_ins(source)
        front = next((layer for layer in reversed(shown) if layer.visible), None)
        is_replaced = front is not None and self._needs_replacing(source, front)
        if is_replaced and source not in self._hidden:
            self._hidden.add(source)
            source.visible = False
        elif not is_replaced and source in self._hidden:
            self._hidden.remove(source)
            source.visible = True
        self._surround(source, front if is_replaced else None)

    def _needs_replacing(self, source: Layer, front: Layer) -> bool:
        if not isinstance(source, Image) or self._viewer.dims.ndisplay == 3:
            return True
        is_part = self._places[front].region is not None
        return shows_through(front) or (is_part and not looks_alike(source, front))

    def _surround(self, source: Layer, front: Layer | None) -> None:
        place = self._places.get(front)
        if front is None or place is None or place.region is None:
            self._holes.pop(source, None)
            if (layers := self._surrounds.pop(source, None)) is not None:
                layers.remove()
            return
        assert isinstance(place.read, GridInput)
        if source not in self._surrounds:
            self._surrounds[source] = LayerSet(self._viewer)
        layers = self._surrounds[source]
        if self._holes.get(source) != (place.read, place.region):
            self._holes[source] = place.read, place.region
            # NaN is transparent, which would be black where layers darken each other.
            is_filled = front.rgb or front.blending in _DARKENING
            fill = front.contrast_limits[0] if is_filled else math.nan
            letters, shape = place.read.roles.letters, place.read.data.shape
            levels = [
                lazy.with_hole(level, letters, at_level(place.region, shape, level.shape), fill)
                for level in levels_of(source)
            ]
            options = image_style(front) | {"name": f"{source.name} {_SURROUND}", "cache": False}
            with keeping_selection(self._viewer):
                layer = layers.show_levels(_SURROUND, levels, place.read.layer_placement, **options)
            if layer is not None:
                self.put_above(layer, source)
        if (layer := layers.get(_SURROUND)) is not None:
            copy_looks(front, layer)

    def _on_visible(self, event: Any) -> None:
        layer, place = event.source, self._places.get(event.source)
        is_by_user = place is not None and not self._is_held and not self.is_apart
        with self.held():
            if place and is_by_user and layer.visible and shows_through(layer):
                set_visible([x for x in self.stand_ins(place.source) if x is not layer], False)
        self.visibility_changed.emit()

    def _on_removed(self, layer: Layer) -> None:
        self._places = {
            key: place for key, place in self._places.items() if layer not in (key, place.source)
        }
        self._hidden.discard(layer)
        self._holes.pop(layer, None)
        if (surround := self._surrounds.pop(layer, None)) is not None:
            surround.remove()
        self.update()


def set_visible(layers: Iterable[Layer], is_visible: bool) -> None:
    """napari reads a slice and lays out the canvas again even when nothing changes."""
    for layer in layers:
        if layer.visible != is_visible:
            layer.visible = is_visible


def shows_through(layer: Layer) -> bool:
    """Whether what lies under the layer stays visible."""
    return bool(layer.opacity < 1 or layer.blending in ("additive", *_DARKENING))


def looks_alike(first: Image, second: Image) -> bool:
    return all(getattr(first, name) == getattr(second, name) for name in _LOOKS)


def copy_looks(model: Image, layer: Image) -> None:
    for name in _LOOKS:
        if getattr(layer, name) != getattr(model, name):
            setattr(layer, name, getattr(model, name))


def at_level(region: Region, full_shape: tuple[int, ...], shape: tuple[int, ...]) -> Region:
    """A region of the full resolution, in the indices of one level of its pyramid."""
    ratios = np.divide(shape, full_shape)
    return tuple(
        slice(math.floor(part.start * ratio), math.ceil(part.stop * ratio))
        for part, ratio in zip(region, ratios, strict=True)
    )


def _covers(upper: Image, lower: Layer) -> bool:
    """Whether an opaque image lies over some of another layer."""
    ndim = min(upper.ndim, lower.ndim)
    (low, high), (start, end) = (layer.extent.world[:, -ndim:] for layer in (upper, lower))
    return not shows_through(upper) and bool(((low <= end) & (start <= high)).all())
