"""The model behind the Restore dock: one solve at a time, and the layers that it writes."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer
from psygnal import Signal

from napari_neurtv.defaults import with_defaults
from napari_neurtv.jobs import Job
from napari_neurtv.result import FittedField
from napari_neurtv.settings import Settings
from napari_neurtv.widgets.controls import NO_LAYER, Status
from napari_neurtv.widgets.inputs import GridInput, Input, PointInput
from napari_neurtv.widgets.restore.outputs import RESTORED, Outputs
from napari_neurtv.widgets.results import RESULTS, Result
from napari_neurtv.widgets.solving import Frame, Runner, State

# Changing one of these carries on from the current fit. The others wait for the next Run.
STEERABLE = (
    "lam", "oversampling", "regularizer", "kappa", "theta", "directions", "alpha_rule",
    "non_local", "spatial_weight", "gamma", "denoise_known",
)  # fmt: skip


class Workbench:
    """Runs, steers and shows the restoration of the chosen `layer`."""

    result_changed = Signal()

    def __init__(self, viewer: ViewerModel, status: Status, runner: Runner) -> None:
        self.viewer, self.status, self.runner = viewer, status, runner
        self.layer: Layer | None = None
        self.outputs: Outputs | None = None
        self.result: Result | None = None
        self.column = 0
        self._outputs: dict[tuple[Layer, bool], Outputs] = {}
        self._source: Input | None = None
        self._requested = Settings()
        self._on_settled: Callable[[Frame], object] | None = None
        self._started = 0.0
        self.runner.frame_ready.connect(self._on_frame)
        viewer.layers.events.removed.connect(self._on_removed)

    @property
    def is_preview(self) -> bool:
        source = self.result.source if self.result else None
        return isinstance(source, GridInput) and source.region is not None

    @property
    def is_previewing(self) -> bool:
        """Whether the current job is a preview, which a Run may cut short."""
        return isinstance(self._source, GridInput) and self._source.region is not None

    def choose(self, layer: Layer | None) -> None:
        """Switch to another layer, and to the result it already has."""
        if self.runner.state is not State.IDLE and self.layer is not None:
            self.status.say(f"Stopped, because '{self.layer.name}' is gone.")
        else:
            self.status.say(
                NO_LAYER if layer is None else "Press Run. The defaults need no tuning."
            )
        self.forget_fit()
        self.layer, self.outputs = layer, self._outputs.get((layer, False))
        restored = self.outputs.restored if self.outputs else None
        self.column = self.outputs.column if self.outputs else 0
        self._set_result(None if restored is None else RESULTS.get(restored))

    def forget_fit(self) -> None:
        """Discard the job, so that no setting steers it any more."""
        self.runner.discard()
        self._source = None

    def run(self, source: Input, settings: Settings, resume: FittedField | None = None) -> None:
        """Start afresh, or from a saved fit. A source with a region is shown as a preview."""
        with_defaults(settings, source.task)
        is_preview = isinstance(source, GridInput) and source.region is not None
        if not is_preview and (preview := self._outputs.pop((self.layer, True), None)):
            preview.layers.remove()
        if (self.layer, is_preview) not in self._outputs:
            naming = (f"{source.name} preview", "") if is_preview else (source.name, " restored")
            self._outputs[self.layer, is_preview] = Outputs(self.viewer, *naming)
        self.outputs = self._outputs[self.layer, is_preview]
        self.outputs.layers.revive()
        self.outputs.bring_forward()
        self._source, self._requested, self._on_settled = source, settings, None
        self._begin("Preparing…")
        self.runner.start(partial(source.begin, resume=resume), settings)

    def run_aside(
        self,
        begin: Callable[[Settings], Job],
        settings: Settings,
        on_settled: Callable[[Frame], object],
    ) -> None:
        """Run a job that leaves the result's layers alone, under the same Pause and Stop."""
        self._source, self._on_settled = None, on_settled
        self.runner.start(begin, settings, live=False)

    def steer(self, settings: Settings) -> None:
        """Apply the settings, if there is a fit to carry on from."""
        if self._source is None or self.outputs is None:
            return
        if self.runner.job is None and self.runner.state is State.IDLE:
            return
        steered = replace(self._requested, **{name: getattr(settings, name) for name in STEERABLE})
        if steered != self._requested:
            with_defaults(steered, self._source.task)
            self._requested = steered
            if self.runner.state is not State.PAUSED:
                self._begin("Steering…")
            self.outputs.bring_forward()
            self.runner.steer(steered)
        elif settings != steered:
            self.status.say("That setting takes effect at the next Run.")

    def toggle_pause(self) -> None:
        if self.runner.state is State.PAUSED:
            self._begin("Resuming…")
            self.runner.resume()
        else:
            self.runner.pause()
            self.status.say("Paused.")

    def keep(self) -> None:
        if self.result is not None and self.outputs is not None:
            layer = self.outputs.keep(self.result, self.column)
            self.status.say(f"Kept as '{layer.name}'.")

    def show_column(self, column: int) -> None:
        """Colour the restored points by another of their values."""
        self.column = column
        if self.result is not None and self.outputs is not None:
            self.outputs.show(self.result, column)
            self.result_changed.emit()

    def _begin(self, message: str) -> None:
        self._started = time.perf_counter()
        self.status.say(message)

    def _set_result(self, result: Result | None) -> None:
        self.result = result
        self.result_changed.emit()

    def _on_frame(self, frame: Frame) -> None:
        if self._on_settled is not None:
            self._on_settled(frame)
        elif self._source is not None and self.outputs is not None:
            result = Result(self._source, frame.restoration, frame.is_settled)
            if self.result is None or self.result.source is not self._source:
                self.column = self._column_in(self._source)
            self.outputs.show(result, self.column)
            self._set_result(result)
            if not self.status.is_error:
                self.status.say(self._summary(frame))

    def _column_in(self, source: Input) -> int:
        """Where a new source has the value that is shown now."""
        if not isinstance(source, PointInput):
            return 0
        if self.result is not None and isinstance(self.result.source, PointInput):
            name = self.result.source.names[self.column]
            if name in source.names:
                return source.names.index(name)
        return source.likely_column

    def _summary(self, frame: Frame) -> str:
        restoration, device = frame.restoration, frame.restoration.settings.device
        if frame.is_complete:
            sentences = [f"Done in {time.perf_counter() - self._started:.1f} s on {device}."]
        else:
            verb = {State.RUNNING: "Running", State.PAUSED: "Paused", State.IDLE: "Stopped"}
            sentences = [f"{verb[self.runner.state]} on {device}."]
        if restoration.noise_level:
            sentences.append(f"Noise level {restoration.noise_level:.3g}.")
        if restoration.held_out_score is not None:
            sentences.append(f"Held-out R² {restoration.held_out_score:.2f} (1 is perfect).")
        if self.is_preview:
            sentences.append("Run applies this strength to everything.")
        elif self.layer is not None and self.layer.visible and shows_through(self.layer):
            sentences.append(f"Hide '{self.layer.name}' to see the result alone.")
        return " ".join(sentences)

    def _on_removed(self, event: Any) -> None:
        self._outputs = {k: v for k, v in self._outputs.items() if k[0] is not event.value}
        outputs = self.outputs
        if outputs and (event.value is outputs.restored or not outputs.layers.wants(RESTORED)):
            if self.runner.state is not State.IDLE:
                self.status.say(f"Stopped, because '{event.value.name}' is gone.")
            self.forget_fit()
            self.outputs = None
            self._set_result(None)


def shows_through(layer: Layer) -> bool:
    """Whether the layer stays visible under a result that is displayed like it."""
    return bool(layer.opacity < 1 or layer.blending in ("additive", "minimum", "multiplicative"))
