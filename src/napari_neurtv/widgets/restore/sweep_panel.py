"""The λ sweep: a stack to scroll through, and a way to take the strength on screen."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Points
from psygnal import Signal

from napari_neurtv.analysis import pictures
from napari_neurtv.analysis.sweep import FACTORS, Sweep
from napari_neurtv.arrays import Array
from napari_neurtv.defaults import with_defaults
from napari_neurtv.settings import Settings
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.controls import Form, button
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput
from napari_neurtv.widgets.regions import current_index
from napari_neurtv.widgets.restore.outputs import as_layer_data, part_of
from napari_neurtv.widgets.restore.workbench import Action, Sources, Workbench
from napari_neurtv.widgets.results import LayerSet, Result
from napari_neurtv.widgets.solving import Frame, State

_STACK = "λ sweep"


class SweepPanel(Form):
    """`on_part` calls its argument with the part to sweep and the settings, once both are known."""

    strength_chosen = Signal(float)

    def __init__(self, bench: Workbench, on_part: Callable[[Action], object]) -> None:
        super().__init__()
        self._bench = bench
        self._layers = LayerSet(bench.viewer, _STACK)
        self._strengths: list[float] = []
        self.start = button(
            "Sweep",
            f"Solve at {len(FACTORS)} strengths, from a quarter of λ to four times it, into a "
            "stack to scroll through. For an image it uses the Preview area.",
            partial(on_part, self._start),
        )
        self.use = button("Use this λ", "Run at the strength of the slice on screen.", self._use)
        self.add(_STACK, self.start, self.use)
        bench.viewer.dims.events.point.connect(self._refresh)
        bench.viewer.layers.events.removed.connect(self._refresh)
        bench.runner.state_changed.connect(self._refresh)
        self._refresh()

    def _strength_on_screen(self) -> float | None:
        layer = self._layers.get(_STACK)
        if layer is None or layer.ndim > self._bench.viewer.dims.ndim:
            return None
        index = current_index(self._bench.viewer, layer)[0]
        return self._strengths[index] if 0 <= index < len(self._strengths) else None

    def _refresh(self) -> None:
        lam = self._strength_on_screen()
        self.start.enabled = self._bench.runner.state is State.IDLE
        self.use.enabled = lam is not None and self.start.enabled
        self.use.text = "Use this λ" if lam is None else f"Use λ = {lam:.3g}"

    def _use(self) -> None:
        if (lam := self._strength_on_screen()) is not None:
            stack: Any = self._layers.get(_STACK)
            stack.visible = False
            self.strength_chosen.emit(float(f"{lam:.3g}"))

    def _start(self, sources: Sources, settings: Settings) -> None:
        layer, source = next(iter(sources.items()))
        if with_defaults(settings, source.task).regularizer == "none":
            raise ValueError("without a regularizer λ has no effect: choose one to sweep")
        pick: Callable[[Array], Array] = np.asarray
        column = 0
        if isinstance(source, GridInput):
            pick = partial(as_layer_data, source)
        elif source.origin != "colours":
            column = min(self._bench.column, len(source.names) - 1)
            pick = partial(np.take, indices=column, axis=1)
        self._bench.status.say("Sweeping λ…")
        self._bench.run_aside(
            lambda requested: Sweep(source.begin(requested), requested, pick),
            settings,
            partial(self._on_settled, layer, source, column),
        )

    def _on_settled(self, layer: Layer, source: Input, column: int, frame: Frame) -> None:
        sweep = self._bench.runner.job
        if not isinstance(sweep, Sweep) or not sweep.strengths:
            return
        self._layers.remove()
        self._layers.revive()
        self._strengths = sweep.strengths
        metadata = Result(source, frame.restoration).metadata()
        record = metadata["neurtv"] | {"strengths": self._strengths}
        options = {"name": f"{source.name} {_STACK}", "metadata": {"neurtv": record}}
        if isinstance(source, GridInput):
            placement = source.placement.stacked("λ")
            self._layers.show(_STACK, Image, sweep.stack(), placement, **options, **source.style)
        else:
            self._show_points(source, source.names[column], sweep.stack(), options)
        stack, stage = self._layers.get(_STACK), self._bench.stage
        stage.place(stack, layer, source, part_of(source))
        stage.show_only(layer, stack)
        dims = self._bench.viewer.dims
        dims.set_point(dims.ndim - source.placement.ndim - 1, len(self._strengths) // 2)
        self._refresh()
        if frame.is_complete:
            self._bench.status.say("Move the λ slider under the picture, then press Use λ.")

    def _show_points(
        self, source: PointInput, name: str, stack: Array, options: dict[str, Any]
    ) -> None:
        count = len(stack)
        steps = np.repeat(np.arange(count), len(source.positions))
        positions = np.column_stack([steps, np.tile(source.positions, (count, 1))])
        style = {
            key: np.concatenate([value] * count) if isinstance(value, np.ndarray) else value
            for key, value in source.style.items()
        }
        style["projection_mode"] = "none"
        placement = source.placement.stacked("λ")
        layer: Any = self._layers.show(_STACK, Points, positions, placement, **options, **style)
        values = np.concatenate(stack)
        if source.origin == "colours":
            layer.face_color = pictures.as_rgba(values)
        else:
            maps.colour_points(layer, {name: values}, name, pictures.display_limits(values))
