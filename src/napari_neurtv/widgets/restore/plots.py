"""Line plots in the viewer's theme."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
import pyqtgraph
from napari.components import ViewerModel
from napari.utils.theme import get_theme

# Blue and orange differ for colour-blind readers too, and show on both themes.
_COLOURS = ("#3d9be9", "#e8820c")


class Plot:
    """Up to two named curves. `widget` goes into a layout."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self.widget = pyqtgraph.PlotWidget(enableMenu=False)
        self.widget.setMinimumHeight(100)
        self.widget.sizeHint = self.widget.minimumSize
        self._is_log = False
        self.widget.getAxis("left").tickStrings = self._tick_labels
        self.widget.setMouseEnabled(False, False)
        self.widget.hideButtons()
        self.widget.getPlotItem().layout.setContentsMargins(1, 6, 6, 5)  # room for the labels
        self.curves = [self.widget.plot(pen=colour, connect="finite") for colour in _COLOURS]
        self._layout: tuple[Any, ...] = ()
        viewer.events.theme.connect(self._apply_theme)
        self._apply_theme()

    def draw(self, x: Any, lines: dict[str, Any], x_label: str, *, log: bool = False) -> None:
        if self._layout != (*lines, x_label, log):
            self._layout = (*lines, x_label, log)
            self.clear()
            self._is_log = log
            # The key goes under the axis, where no curve can run through it.
            key = [
                f'<span style="color: {c}">― {name}</span>'
                for name, c in zip(lines, _COLOURS, strict=False)
            ]
            self.widget.setLabel("bottom", " &nbsp; ".join([html.escape(x_label), *key]))
        for curve, y in zip(self.curves, lines.values(), strict=False):
            curve.setData(x, np.log10(np.where(y > 0, y, np.nan)) if log else y)

    def clear(self) -> None:
        for curve in self.curves:
            curve.setData([], [])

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
