"""The noise model of a result: in words, its variance by signal, and its spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from magicgui.widgets import ComboBox
from qtpy.QtGui import QShowEvent

from napari_neurtv.arrays import Array
from napari_neurtv.io.point_columns import COLOUR_NAMES
from napari_neurtv.widgets.controls import Form, note
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.restore.plots import Plot
from napari_neurtv.widgets.restore.workbench import Workbench

if TYPE_CHECKING:
    from napari_neurtv.noise.model import NoiseModel

_NOT_YET = "Press Preview or Run to measure the noise."
_CURVE_POINTS = 128


class NoiseTab(Form):
    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench = bench
        self._model: NoiseModel | None = None
        self._names: list[str] = []
        self.found = note(_NOT_YET)
        self.channel = ComboBox(choices=lambda _: [(x, i) for i, x in enumerate(self._names)])
        self.variance, self.spectrum = Plot(bench.viewer, "variance"), Plot(bench.viewer, "power")
        self.add("", self.found)
        self.add("Channel", self.channel, tooltip="The channel whose variance is plotted.")
        self.add(
            "",
            self.variance.widget,
            tooltip="The noise's variance at each brightness. Photon noise gives a rising line, "
            "whose slope is the gain. The dots are measurements, which texture can lift.",
        )
        self.add(
            "",
            self.spectrum.widget,
            tooltip="The noise's power by spatial frequency, in the brightness. It is 1 throughout "
            "for independent pixels, and falls if the grain is wider than a pixel.",
        )
        for plot in (self.variance, self.spectrum):
            self.stretch(plot.widget)
        self.reveal(self.channel, False)
        self.channel.changed.connect(self._draw)
        bench.result_changed.connect(self._on_result)

    def showEvent(self, event: QShowEvent | None) -> None:
        self._draw()

    def _on_result(self) -> None:
        result = self._bench.result
        model = result.restoration.noise if result else None
        if model is self._model:  # every frame of a solve has the same
            return
        self._model, self._names = model, []
        if result and model and isinstance(result.source, GridInput):
            self._names = _channel_names(result.source)[: len(model.channels)]
        with self.channel.changed.blocked():
            self.channel.reset_choices()
        self.reveal(self.channel, len(self._names) > 1)
        self.found.setText(" ".join(model.describe()) if model else _NOT_YET)
        self._draw()

    def _draw(self) -> None:
        if not self.isVisible():
            return
        if (model := self._model) is None or not model.sigma.any():
            self.variance.clear()
            self.spectrum.clear()
            return
        channel = model.channels[self.channel.value]
        signals, variances = channel.measured
        line = np.linspace(*self._signal_range(signals), _CURVE_POINTS)
        self.variance.draw(line, {"model": channel.at(line)}, "signal", from_zero=True)
        self.variance.draw_dots(signals, variances)
        power = model.spectrum[0]
        along = {"along X": power.mean(axis=0), "along Y": power.mean(axis=1)}
        frequencies = np.arange(len(power)) / (2 * len(power))
        self.spectrum.draw(frequencies, along, "cycles/pixel", from_zero=True)

    def _signal_range(self, signals: Array) -> tuple[float, float]:
        """That of the measurements; without two of them, that of the picture on screen."""
        if signals.size and np.ptp(signals):
            return signals.min(), signals.max()
        assert self._bench.result is not None
        low, high = self._bench.result.source.style["contrast_limits"]
        return low, high


def _channel_names(source: GridInput) -> list[str]:
    """Of the channels that are solved, by their place on the layer's slider."""
    if source.is_rgb:
        return list(COLOUR_NAMES)
    count = 1 if source.roles.channel is None else source.data.shape[source.roles.channel]
    return [str(index) for index in source.good_bands or range(count)]
