"""The loss at each step, scores against a reference, and the residual."""

from __future__ import annotations

import math
import time
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image, Layer, Points
from qtpy.QtGui import QShowEvent

from napari_neurtv.analysis import metrics, pictures
from napari_neurtv.arrays import Array
from napari_neurtv.widgets import maps
from napari_neurtv.widgets.controls import Form, LayerChoice, note
from napari_neurtv.widgets.inputs import GridInput, full_resolution
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.restore.outputs import RESIDUAL, signed_style
from napari_neurtv.widgets.restore.plots import Plot
from napari_neurtv.widgets.restore.workbench import Workbench
from napari_neurtv.widgets.results import Result, is_offered

LOSS, PSNR, SSIM = "Loss terms", "PSNR", "SSIM"
_PAUSE_PER_SCORING_TIME = 6
_PLOT_GAP = 0.5  # seconds; painting holds the GIL, which stalls the solver
_MOST_PLOTTED_STEPS = 1000


class QualityTab(Form):
    def __init__(self, dock: Dock, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._scoring, self._subtracting = bench, dock.chore(), dock.chore()
        self._scores: list[tuple[int, metrics.Score]] = []
        self._scored: object = None
        self._next_scoring = self._next_plot = 0.0
        self.plot = Plot(bench.viewer)
        self.curve = ComboBox(choices=[LOSS, PSNR, SSIM], tooltip="What the plot shows.")
        self.reference = LayerChoice(bench.viewer, partial(is_offered, kind=Image), ("None",))
        self.score = note()
        self.residual = CheckBox(
            text="Residual layer",
            tooltip="Show what was taken out. It should look like noise, with no structure.",
        )
        self.add("", self.plot.widget, tooltip="The misfit to the data and the smoothness penalty.")
        self.add(
            "Reference",
            self.reference,
            tooltip="A clean image to score the result against. The solver never sees it.",
        )
        self.add("", self.score)
        self.add("", self.residual, self.curve)
        self.stretch(self.plot.widget)
        self.curve.changed.connect(self._draw)
        self.reference.changed.connect(self._on_reference)
        self.residual.changed.connect(self._on_residual)
        bench.result_changed.connect(self._on_result)

    def set_layer(self, layer: Layer | None) -> None:
        """Choose a sample's ground truth as the reference, if there is one."""
        layers, name = self._bench.viewer.layers, f"{getattr(layer, 'name', '')} (truth)"
        self.reference.value = next((each for each in layers if each.name == name), "None")
        self.reveal(self.reference, isinstance(layer, Image))
        self._on_reference()

    def showEvent(self, event: QShowEvent | None) -> None:
        self._draw()

    def _on_reference(self) -> None:
        has_reference = self.reference.layer is not None
        self.curve.native.setVisible(has_reference)
        if not has_reference:
            self.curve.value = LOSS
        self.reveal(self.score, has_reference)
        self._scored = None
        self._score()

    def _on_result(self) -> None:
        self._score()
        self._subtract()
        result, now = self._bench.result, time.perf_counter()
        if self.isVisible() and (result is None or result.is_settled or now >= self._next_plot):
            self._next_plot = now + _PLOT_GAP
            self._draw()

    def _draw(self) -> None:
        result = self._bench.result
        if result is None:
            self.plot.clear()
        elif self.curve.value == LOSS:
            history = result.restoration.history
            stride = 1 + len(history["data"]) // _MOST_PLOTTED_STEPS
            terms = {name: history[name][::stride] for name in ("data", "penalty")}
            self.plot.draw(1 + stride * np.arange(len(terms["data"])), terms, "step", log=True)
        else:
            values = [getattr(score, self.curve.value.lower()) for _, score in self._scores]
            self.plot.draw([step for step, _ in self._scores], {self.curve.value: values}, "step")

    def _score(self) -> None:
        result, reference = self._bench.result, self.reference.layer
        source = result.source if result else None
        if source is not self._scored:
            self._scoring.cancel()
            self._scores, self._scored, self._next_scoring = [], source, 0.0
            self.score.setText("")
        if result is None or reference is None or not isinstance(source, GridInput):
            return
        truth = full_resolution(reference)
        if truth.shape != source.data.shape:
            self.score.setText(f"The reference has shape {truth.shape}, not {source.data.shape}.")
        elif result.is_settled or time.perf_counter() >= self._next_scoring:
            # SSIM costs several steps, so scores are spaced out to leave CPU time for the solver.
            self._next_scoring = math.inf
            self._scoring.submit(partial(_timed_score, result, source, truth), self._on_scored)

    def _on_scored(self, outcome: tuple[int, metrics.Score, float]) -> None:
        step, score, duration = outcome
        self._next_scoring = time.perf_counter() + _PAUSE_PER_SCORING_TIME * duration
        self._scores = [entry for entry in self._scores if entry[0] < step] + [(step, score)]
        self.score.setText(f"PSNR {score.psnr:.2f} dB, SSIM {score.ssim:.3f}")
        if self.curve.value != LOSS:
            self._draw()

    def _on_residual(self) -> None:
        self._subtracting.cancel()
        if self._bench.outputs is not None:
            self._bench.outputs.layers.remove(RESIDUAL)
            self._bench.outputs.layers.revive(RESIDUAL)
        self._subtract()

    def _subtract(self) -> None:
        result = self._bench.result
        if result is None:
            self._subtracting.cancel()
        elif self.residual.value:
            work = partial(_residual, result, self._bench.column)
            self._subtracting.submit(work, partial(self._show_residual, result))

    def _show_residual(self, result: Result, outcome: tuple[Array, tuple[float, float]]) -> None:
        (difference, limits), source, outputs = outcome, result.source, self._bench.outputs
        if outputs is None or self._bench.result is None or self._bench.result.source is not source:
            return
        show = partial(outputs.layers.show, RESIDUAL, name=f"{outputs.title} {RESIDUAL}")
        if isinstance(source, GridInput):
            layer = show(Image, difference, source.placement, **signed_style(source, limits[1]))
            if layer is not None:
                layer.contrast_limits = limits
        else:
            style = source.style | {"face_colormap": "PiYG"}
            layer = show(Points, source.positions, source.placement, **style)
            if layer is not None:
                maps.colour_points(layer, {RESIDUAL: difference}, RESIDUAL, limits)
        if layer is None:  # the user deleted it
            self.residual.value = False


def _timed_score(result: Result, source: GridInput, truth: Any) -> tuple[int, metrics.Score, float]:
    started = time.perf_counter()
    reference = np.asarray(truth[source.window])
    score = metrics.score(result.restoration.restored, reference, plane=source.roles.plane)
    return len(result.restoration.history["data"]), score, time.perf_counter() - started


def _residual(result: Result, column: int) -> tuple[Array, tuple[float, float]]:
    source, restored, filled = result.source, result.restoration.restored, result.restoration.filled
    if isinstance(source, GridInput):
        difference = metrics.residual(source.observed, restored, filled)
        if source.is_rgb:
            difference = difference[..., :3]  # a difference in alpha is 0, which is transparent
    else:
        gaps = None if filled is None else filled[:, column]
        difference = metrics.residual(source.observed_column(column), restored[:, column], gaps)
    return difference, pictures.display_limits(difference, symmetric=True)
