"""The observed and the restored values along one axis, at the cursor and at pinned places."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtGui import QShowEvent

from napari_neurtv.arrays import Array
from napari_neurtv.io.units import unit_symbol
from napari_neurtv.problems.missing import holds
from napari_neurtv.widgets import lazy
from napari_neurtv.widgets.controls import Form, ask_for_file, button, toggle
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.panel import Dock
from napari_neurtv.widgets.regions import current_index
from napari_neurtv.widgets.restore.plots import PIN_COLOURS, Plot
from napari_neurtv.widgets.restore.workbench import Workbench

_LONGEST_CLICK = 3  # screen pixels

Place = tuple[int, ...]  # an index into the layer, with 0 along the plotted axis


@dataclass(frozen=True, eq=False)
class Abscissa:
    """The plotted axis: its index, its name with any unit, and its values."""

    axis: int
    name: str
    values: Array
    bad: tuple[int, ...] = ()  # left out of the plot, whose scale they would set


class ProfileTab(Form):
    """A plot that follows the cursor, even before there is a result."""

    noun = "profile"

    def __init__(self, dock: Dock, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._reading = bench, dock.chore()
        self._source: GridInput | None = None
        self._abscissa: Abscissa | None = None
        self._cursor: Place = ()
        self._pins: list[Place] = []
        self._observed: dict[Place, Array] = {}
        self.plot = Plot(bench.viewer)
        self.pin = toggle("Pin", f"While this is on, a click on the image keeps its {self.noun}.")
        self.unpin = button("Clear", "Remove the pins.", self._clear_pins)
        self.export = button(
            "Export CSV…",
            f"Save each pinned {self.noun}, or with no pins the one in the plot.",
            self._export,
        )
        self.add("", self.plot.widget, tooltip=f"The {self.noun} of the pixel under the cursor.")
        self.add("", self.plot.pin_key)
        self.add("", self.pin, self.unpin, self.export)
        self.stretch(self.plot.widget)
        self.unpin.enabled = False
        self.pin.native.toggled.connect(self._on_pin)
        bench.viewer.cursor.events.position.connect(self._on_cursor)
        bench.viewer.dims.events.point.connect(self._on_cursor)
        bench.result_changed.connect(self._draw)

    @property
    def applies(self) -> bool:
        return self._abscissa is not None

    def abscissa_of(self, source: GridInput) -> Abscissa | None:
        """The axis to plot, if the source has one."""
        raise NotImplementedError

    def set_source(self, source: GridInput | None) -> None:
        previous, self._source = self._source, source
        self._abscissa = None if source is None else self.abscissa_of(source)
        self._reading.cancel()
        self._observed = {}
        if source is None or self._abscissa is None:
            self.pin.native.setChecked(False)
        elif previous is None or previous.data is not source.data or previous.roles != source.roles:
            middle = [size // 2 for size in source.data.shape[: source.layer_placement.ndim]]
            self._cursor = self._place(middle)
            self._clear_pins()
        self._draw()

    def pin_cursor(self) -> None:
        """Keep the profile under the cursor. The oldest pin gives way when the colours run out."""
        place = self._under_cursor()
        if place is not None and place not in self._pins:
            self._pins = [*self._pins, place][-len(PIN_COLOURS) :]
            self.unpin.enabled = True
            self._draw()

    def showEvent(self, event: QShowEvent | None) -> None:
        self._draw()

    def _clear_pins(self) -> None:
        self._pins, self.unpin.enabled = [], False
        self._draw()

    def _on_pin(self, is_on: bool) -> None:
        callbacks = self._bench.viewer.mouse_drag_callbacks
        if is_on:
            callbacks.append(self._on_press)
            self._bench.status.say(f"Click the image to pin a {self.noun}.")
        else:
            callbacks.remove(self._on_press)

    def _on_press(self, _: object, event: Any) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(event.pos - start).max() <= _LONGEST_CLICK:  # a drag pans
            self.pin_cursor()

    def _place(self, index: Any) -> Place:
        assert self._source is not None
        assert self._abscissa is not None
        shape, along = self._source.data.shape, self._abscissa.axis
        return tuple(
            0 if axis == along else int(np.clip(at, 0, shape[axis] - 1))
            for axis, at in enumerate(index)
        )

    def _under_cursor(self) -> Place | None:
        layer, source, viewer = self._bench.layer, self._source, self._bench.viewer
        position = np.array(viewer.cursor.position, float)
        if layer is None or source is None or not self.applies:
            return None
        if not layer.ndim <= len(position) == viewer.dims.ndim:
            return None
        plane = np.add(source.roles.plane, viewer.dims.ndim - layer.ndim)
        sliders = [axis for axis in viewer.dims.not_displayed if axis not in plane]
        position[sliders] = np.take(viewer.dims.point, sliders)
        index = np.rint(layer.world_to_data(position))
        is_inside = all(0 <= index[axis] < source.data.shape[axis] for axis in source.roles.plane)
        return self._place(index) if is_inside else None

    def _on_cursor(self) -> None:
        if self.isVisible():
            if (place := self._under_cursor()) is not None and place != self._cursor:
                self._cursor = place
                self._reading.cancel()
            self._draw()

    def _draw(self) -> None:
        source, abscissa, layer = self._source, self._abscissa, self._bench.layer
        if source is None or abscissa is None or layer is None or not self.isVisible():
            return
        places = [self._cursor, *self._pins]
        self._observed = {at: values for at, values in self._observed.items() if at in places}
        if unread := [place for place in places if place not in self._observed]:
            self._reading.submit(partial(_read, source, abscissa.axis, unread), self._on_read)
            return
        good = np.ones(len(abscissa.values), bool)
        good[list(abscissa.bad)] = False
        (observed, restored), *pinned = (
            [np.where(good, values, np.nan) for values in self._profiles(at)] for at in places
        )
        self.plot.draw(abscissa.values, {"observed": observed, "restored": restored}, abscissa.name)
        pins = {
            self._name(place): after if np.isfinite(after).any() else before
            for place, (before, after) in zip(self._pins, pinned, strict=True)
        }
        self.plot.draw_pins(abscissa.values, pins, f"At {self._name(self._cursor)}")
        if layer.ndim <= self._bench.viewer.dims.ndim:
            shown = current_index(self._bench.viewer, layer)[abscissa.axis]
            self.plot.mark(abscissa.values[np.clip(shown, 0, len(good) - 1)])

    def _on_read(self, profiles: dict[Place, Array]) -> None:
        self._observed |= profiles
        self._draw()

    def _name(self, place: Place) -> str:
        assert self._abscissa is not None
        along = self._abscissa.axis
        return f"({', '.join(str(at) for axis, at in enumerate(place) if axis != along)})"

    def _profiles(self, place: Place) -> tuple[Array, Array]:
        """Observed and restored. The second is NaN where there is no result."""
        assert self._source is not None
        assert self._abscissa is not None
        observed, along, result = self._observed[place], self._abscissa.axis, self._bench.result
        restored = np.full(len(observed), np.nan)
        if result and isinstance(solved := result.source, GridInput):
            local = [at - part.start for at, part in zip(place, solved.window, strict=False)]
            local[along] = 0
            is_inside = all(0 <= at < size for at, size in zip(local, solved.shape, strict=False))
            if is_inside and solved.data.shape == self._source.data.shape:
                values = result.restoration.restored[_through(local, along)]
                restored[solved.window[along]] = _as_curve(values, solved.kept_value)
        return observed, restored

    def _export(self) -> None:
        with self._bench.status.catching():
            places = self._pins or [self._cursor]
            if self._source is None or not set(places) <= set(self._observed):
                raise ValueError(f"the {self.noun} is still being read: try again in a moment")
            name, columns = f"{self._source.name} {self.noun}.csv", self._table(places)
            if path := ask_for_file(self, "Export", "Tables (*.csv)", save_as=name):
                _write_table(path, columns)
                self._bench.status.say(f"Saved {path.name}.")

    def _table(self, places: list[Place]) -> dict[str, Array]:
        assert self._abscissa is not None
        abscissa, result = self._abscissa, self._bench.result
        columns = {abscissa.name: abscissa.values}
        if abscissa.bad:
            columns["bad band"] = np.isin(range(len(abscissa.values)), abscissa.bad).astype(int)
        for place in places:
            columns[f"observed {self._name(place)}"], restored = self._profiles(place)
            if result is not None:
                mark = "" if result.is_complete else " (incomplete)"
                columns[f"restored {self._name(place)}{mark}"] = restored
        return columns


class TraceTab(ProfileTab):
    noun = "trace"

    def abscissa_of(self, source: GridInput) -> Abscissa | None:
        if (axis := source.roles.letters.find("T")) < 0 or source.data.shape[axis] < 2:
            return None
        placement, frames = source.layer_placement, np.arange(source.data.shape[axis])
        unit = unit_symbol(placement.units[axis])
        if unit is None:
            return Abscissa(axis, "frame", frames)
        times = placement.translate[axis] + placement.scale[axis] * frames
        return Abscissa(axis, f"time ({unit})", times)


def _through(place: Any, along: int) -> tuple[int | slice, ...]:
    return tuple(slice(None) if axis == along else at for axis, at in enumerate(place))


def _as_curve(values: Array, nodata: float | None) -> Array:
    """As floats, with NaN for no data. A colour gives the mean of its red, green and blue."""
    curve = np.array(values, float)
    if nodata is not None:
        curve[holds(values, nodata)] = np.nan
    return curve if curve.ndim == 1 else np.asarray(curve[:, :3].mean(axis=1))


def _read(source: GridInput, along: int, places: list[Place]) -> dict[Place, Array]:
    data = lazy.stoppable(source.data, source.roles.letters)
    return {at: _as_curve(data[_through(at, along)], source.missing_value) for at in places}


def _write_table(path: Path, columns: dict[str, Array]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in zip(*(values.tolist() for values in columns.values()), strict=True):
            writer.writerow("" if np.isnan(value) else value for value in row)
