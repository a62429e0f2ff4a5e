"""The model behind the Restore dock: one solve at a time, and the layers that it writes."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer
from psygnal import Signal

from napari_neurtv.defaults import with_defaults
from napari_neurtv.jobs import Job
from napari_neurtv.result import FittedField
from napari_neurtv.settings import Settings
from napari_neurtv.widgets.controls import Status
from napari_neurtv.widgets.inputs import Input, PointInput
from napari_neurtv.widgets.restore.outputs import RESTORED, Outputs
from napari_neurtv.widgets.restore.summary import describe
from napari_neurtv.widgets.results import Result
from napari_neurtv.widgets.solving import Frame, JobGroup, Runner, State, Work
from napari_neurtv.widgets.stage import Stage

# Changing one of these carries on from the current fit. The others wait for the next Run.
STEERABLE = (
    "lam", "oversampling", "regularizer", "kappa", "theta", "directions", "alpha_rule",
    "non_local", "spatial_weight", "gamma", "denoise_known",
)  # fmt: skip
_VERBS = {State.RUNNING: "Running", State.PAUSED: "Paused", State.IDLE: "Stopped"}

Sources = Mapping[Layer, Input]  # the chosen layer first
Action = Callable[[Sources, Settings], object]


class Workbench:
    """Runs, steers and shows the restoration of the chosen `layer`, and of any run with it.

    `outputs`, `result` and `column` are those of the chosen layer.
    """

    result_changed = Signal()
    layers_changed = Signal()  # a result's layers were added or replaced, but not the result

    def __init__(self, viewer: ViewerModel, status: Status, runner: Runner) -> None:
        self.viewer, self.status, self.runner = viewer, status, runner
        self.stage = Stage.of(viewer)
        self.layer: Layer | None = None
        self.outputs: Outputs | None = None
        self.result: Result | None = None
        self.column = 0
        self._outputs: dict[tuple[Layer, bool], Outputs] = {}
        self._run_with: dict[Layer, list[Layer]] = {}
        self._solving: dict[Outputs, Input] = {}
        self._requested = Settings()
        self._on_settled: Callable[[Frame], object] | None = None
        self._started = 0.0
        self.runner.frame_ready.connect(self._on_frame)
        self.runner.state_changed.connect(self._on_state)
        viewer.layers.events.removed.connect(self._on_removed)

    @property
    def is_preview(self) -> bool:
        return self.result is not None and self.result.source.region is not None

    @property
    def is_previewing(self) -> bool:
        """Whether the current job is a preview, which a Run may cut short."""
        return any(source.region is not None for source in self._solving.values())

    @property
    def group(self) -> list[Outputs]:
        """The results of the chosen layer and of those run with it, from the bottom up."""
        members = self._run_with.get(self.layer, [])
        newest = [self._newest(layer) for layer in self.viewer.layers if layer in members]
        return [each for each in newest if each is not None and each.restored is not None]

    def choose(self, layer: Layer | None) -> None:
        """Switch to another layer, and to the result it already has."""
        self.forget_fit()
        self.layer, self.outputs = layer, self._newest(layer)
        self.column = self.outputs.column if self.outputs else 0
        self._set_result(self.outputs.result if self.outputs else None)

    def forget_fit(self) -> None:
        """Discard the job, so that no setting steers it any more."""
        self.runner.discard()
        self._mark_unfinished()
        self._solving = {}

    def run(self, sources: Sources, settings: Settings, resume: FittedField | None = None) -> None:
        """Start afresh, or from a saved fit. Sources with a region are shown as previews."""
        inputs = list(sources.values())
        with_defaults(settings, inputs[0].task)
        if resume is not None and len(inputs) > 1:
            raise ValueError("a loaded fit continues one layer: select only that one")
        self._mark_unfinished()
        self._solving = dict(zip(self.open_outputs(sources), inputs, strict=True))
        self._requested, self._on_settled = settings, None
        self._bring_forward()
        self._begin("Preparing…")
        self.runner.start(lambda x: JobGroup([each.begin(x, resume) for each in inputs]), settings)

    def open_outputs(self, sources: Sources) -> list[Outputs]:
        """Where the results of these sources go. They become the ones that are compared."""
        opened = []
        for layer, source in sources.items():
            is_preview = source.region is not None
            if is_preview and (whole := self._outputs.get((layer, False))):
                whole.hide_aids(composite=True)
            elif not is_preview and (preview := self._outputs.pop((layer, True), None)):
                preview.layers.remove()
            if (layer, is_preview) not in self._outputs:
                self._outputs[layer, is_preview] = Outputs(self.viewer, layer, is_preview)
            opened.append(self._outputs[layer, is_preview])
            opened[-1].layers.revive()
            self._run_with[layer] = list(sources)
        self.outputs = opened[0]
        return opened

    def run_aside(
        self,
        begin: Callable[[Settings], Job | Work],
        settings: Settings,
        on_settled: Callable[[Frame], object],
    ) -> None:
        """Run a job that leaves the result's layers alone, under the same Pause and Stop."""
        self._mark_unfinished()
        self._solving, self._on_settled = {}, on_settled
        self.runner.start(begin, settings, live=False)

    def steer(self, settings: Settings) -> None:
        """Apply the settings, if there is a fit to carry on from."""
        if not self._solving or (self.runner.job is None and self.runner.state is State.IDLE):
            return
        steered = replace(self._requested, **{name: getattr(settings, name) for name in STEERABLE})
        if steered != self._requested:
            with_defaults(steered, next(iter(self._solving.values())).task)
            self._requested = steered
            if self.runner.state is not State.PAUSED:
                self._begin("Steering…")
            self._bring_forward()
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
        kept = [each.keep(each.result) for each in self.group if each.result is not None]
        if kept:
            names = ", ".join(f"'{layer.name}'" for layer in kept)
            self.status.say(f"Kept as {names}, hidden. Click its eye to compare.")

    def show_column(self, column: int) -> None:
        """Colour the restored points by another of their values."""
        self.column = column
        if self.result is not None and self.outputs is not None:
            self.outputs.show(self.result, column)
            self.result_changed.emit()

    def _newest(self, layer: Layer | None) -> Outputs | None:
        """A Run removes the preview, so one that exists is newer than the whole result."""
        both = [self._outputs.get((layer, is_preview)) for is_preview in (True, False)]
        return next((x for x in both if x is not None and x.restored is not None), None)

    def _bring_forward(self) -> None:
        for outputs in self.group:
            outputs.bring_forward()
        self.layers_changed.emit()

    def _begin(self, message: str) -> None:
        self._started = time.perf_counter()
        self.status.say(message)

    def _set_result(self, result: Result | None) -> None:
        self.result = result
        self.result_changed.emit()

    def _mark_unfinished(self) -> None:
        for outputs in self._solving:
            outputs.mark_if_unfinished()

    def _on_state(self) -> None:
        if self.runner.state is State.IDLE:  # a failure ends a solve without a last frame
            self._mark_unfinished()

    def _on_frame(self, frame: Frame) -> None:
        if self._on_settled is not None:
            self._on_settled(frame)
        elif self._solving:
            results = {
                outputs: Result(source, restoration, frame.is_settled, frame.is_complete)
                for (outputs, source), restoration in zip(
                    self._solving.items(), frame.restorations, strict=True
                )
            }
            first = next(iter(results.values()))
            if self.result is None or self.result.source is not first.source:
                self.column = self._column_in(first.source)
            in_order = sorted(results, key=lambda x: self.viewer.layers.index(x.source))
            for outputs in in_order:
                outputs.show(results[outputs], self.column)
            self._set_result(first)
            if not self.status.is_error and not self.status.answers:
                self._report([results[outputs] for outputs in in_order])

    def _column_in(self, source: Input) -> int:
        """Where a new source has the value that is shown now."""
        if not isinstance(source, PointInput):
            return 0
        if self.result is not None and isinstance(self.result.source, PointInput):
            name = self.result.source.names[self.column]
            if name in source.names:
                return source.names.index(name)
        return source.likely_column

    def _report(self, results: list[Result]) -> None:
        first = results[0]
        done = f"Done in {time.perf_counter() - self._started:.1f} s"
        state = done if first.is_complete else _VERBS[self.runner.state]
        text = describe(
            results, f"{state} on {first.restoration.settings.device}.", self._requested
        )
        has_doubts = first.is_complete and any(each.restoration.warnings for each in results)
        (self.status.warn if has_doubts else self.status.say)(text)

    def _on_removed(self, event: Any) -> None:
        gone = event.value

        def has_lost(outputs: Outputs) -> bool:
            is_deleted = gone is outputs.restored or not outputs.layers.wants(RESTORED)
            return is_deleted or gone is outputs.source

        self._outputs = {key: x for key, x in self._outputs.items() if key[0] is not gone}
        self._run_with = {
            layer: [each for each in members if each is not gone]
            for layer, members in self._run_with.items()
            if layer is not gone
        }
        if gone is not self.layer and any(map(has_lost, self._solving)):  # else see `choose`
            if self.runner.state is not State.IDLE:
                self.status.say(f"Stopped, because '{gone.name}' is gone.")
            self.forget_fit()
        if self.outputs is not None and has_lost(self.outputs):
            self.outputs = None
            self._set_result(None)
