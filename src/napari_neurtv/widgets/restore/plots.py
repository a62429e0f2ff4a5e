"""Line plots in the viewer's theme."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyqtgraph
from napari.components import ViewerModel
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt

from napari_neurtv.widgets.controls import note

# Blue and orange differ for colour-blind readers too, and show on both themes.
_COLOURS = ("#3d9be9", "#e8820c")
_MARKER_COLOUR = "#80808080"
PIN_COLOURS = ("#2fb380", "#d873b0", "#b8a400", "#9a7df0", "#e0524d", "#8c8c8c")


def _key(names: Iterable[str], colours: Iterable[str]) -> str:
    entries = (f"― {name}".replace(" ", "&nbsp;") for name in names)
    pairs = zip(entries, colours, strict=False)
    return " &nbsp; ".join(f'<span style="color: {c}">{entry}</span>' for entry, c in pairs)


class Plot:
    """Up to two named curves, some pinned ones and dots. `widget` goes into a layout."""

    def __init__(self, viewer: ViewerModel, y_label: str = "") -> None:
        self._viewer = viewer
        self.widget = pyqtgraph.PlotWidget(enableMenu=False)
        self.widget.setMinimumHeight(100)
        self.widget.sizeHint = self.widget.minimumSize
        self._is_log = False
        self.widget.getAxis("left").tickStrings = self._tick_labels
        self.widget.setMouseEnabled(False, False)
        self.widget.hideButtons()
        if y_label:
            self.widget.setLabel("left", y_label)
        self.widget.getPlotItem().layout.setContentsMargins(1, 6, 6, 5)  # room for the labels
        self.curves = [self.widget.plot(pen=colour, connect="finite") for colour in _COLOURS]
        self.dots = self.widget.plot(
            pen=None, symbolPen=None, symbolBrush=_COLOURS[1], symbolSize=4
        )
        self.pins: list[Any] = []
        self.pin_key = note()
        self.pin_key.setTextFormat(Qt.TextFormat.RichText)
        self._pin_names: list[str] = []
        self._marker: Any = None
        self._layout: tuple[Any, ...] = ()
        viewer.events.theme.connect(self._apply_theme)
        self._apply_theme()

    def draw(
        self,
        x: Any,
        lines: dict[str, Any],
        x_label: str,
        *,
        log: bool = False,
        from_zero: bool = False,
    ) -> None:
        if self._layout != (*lines, x_label, log):
            self._layout = (*lines, x_label, log)
            self.clear()
            self._is_log = log
            # The key goes under the axis, where no curve can run through it.
            self.widget.setLabel("bottom", f"{html.escape(x_label)} &nbsp; {_key(lines, _COLOURS)}")
        for curve, y in zip(self.curves, lines.values(), strict=False):
            curve.setData(x, np.log10(np.where(y > 0, y, np.nan)) if log else y)
        if from_zero:
            self._include_zero()

    def draw_dots(self, x: Any, y: Any) -> None:
        """Measurements beside the curves, on an axis from zero."""
        self.dots.setData(x, y)
        self._include_zero()

    def draw_pins(self, x: Any, lines: dict[str, Any], caption: str) -> None:
        """More curves, whose key follows `caption` in the label `pin_key`."""
        self.pin_key.setText(f"{caption} &nbsp; {_key(lines, PIN_COLOURS)}")
        if self._pin_names != list(lines):
            self._pin_names = list(lines)
            for curve in self.pins:
                self.widget.removeItem(curve)
            colours = PIN_COLOURS[: len(lines)]
            self.pins = [self.widget.plot(pen=colour, connect="finite") for colour in colours]
        for curve, y in zip(self.pins, lines.values(), strict=True):
            curve.setData(x, y)

    def mark(self, x: float) -> None:
        """Draw an upright line, such as at the band on screen."""
        if self._marker is None:
            self._marker = pyqtgraph.InfiniteLine(pen=_MARKER_COLOUR)
            self.widget.addItem(self._marker, ignoreBounds=True)
        self._marker.setValue(float(x))

    def clear(self) -> None:
        for curve in (*self.curves, self.dots):
            curve.setData([], [])

    def _include_zero(self) -> None:
        top = max(item.dataBounds(1)[1] or 0 for item in (*self.curves, self.dots))
        self.widget.setYRange(0, 1.05 * top or 1)

    def _tick_labels(self, values: list[float], *_: float) -> list[str]:
        # pyqtgraph's own logarithmic axis overlaps its labels in a plot this low.
        shown = [float(f"{10**value:.2g}") for value in values] if self._is_log else values
        return [f"{value:.5g}" for value in shown]

    def _apply_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        ink = theme.text.as_hex()
        self.widget.setBackground(theme.background.as_hex())
        for side in ("left", "bottom"):
            axis = self.widget.getAxis(side)
            axis.setPen(theme.secondary.as_hex())
            axis.setTextPen(ink)
            axis.enableAutoSIPrefix(False)
