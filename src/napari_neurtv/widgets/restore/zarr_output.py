"""Run for a result that would not fit in memory: it goes to Zarr, and is shown from there."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtWidgets import QWidget

from napari_neurtv import io, out_of_core
from napari_neurtv.io.axes import named_axes
from napari_neurtv.io.errors import collected_warnings
from napari_neurtv.io.limits import LAZY_ABOVE_BYTES, in_bytes
from napari_neurtv.io.resumable import fingerprint
from napari_neurtv.settings import Settings, chosen_values
from napari_neurtv.widgets import lazy
from napari_neurtv.widgets.controls import ask_for_file
from napari_neurtv.widgets.files.records import raster_of, source_of
from napari_neurtv.widgets.inputs import GridInput
from napari_neurtv.widgets.restore.saved_type import SavedType
from napari_neurtv.widgets.restore.workbench import Sources, Workbench
from napari_neurtv.widgets.solving import Frame, State

_LONGEST_UNREDUCED_SIDE = 4096
_SAMPLES, _SAMPLE_SIDE = 8, 16
_SOLVING_SHARE = 0.99  # the rest is for reading an overview


class ZarrOffer:
    def __init__(self, parent: QWidget, bench: Workbench, saved_type: SavedType) -> None:
        self._parent, self._bench, self._saved_type = parent, bench, saved_type

    def is_needed(self, sources: Sources) -> bool:
        return not out_of_core.fits_in_memory([_num_values(sources)])

    def ask(self, sources: Sources, settings: Settings) -> None:
        needed = in_bytes(_num_values(sources) * out_of_core.BYTES_PER_VALUE)
        self._bench.status.ask(
            f"This would need about {needed} of memory, more than there is. The result can go to "
            "disk block by block instead, and a stopped run can be resumed.",
            {"Write to Zarr…": partial(self._start, sources, settings)},
        )

    def _start(self, sources: Sources, settings: Settings) -> None:
        targets: list[_Target] = []
        for layer, source in sources.items():
            assert isinstance(source, GridInput)
            title, name = f"Write '{source.name}' to Zarr", f"{source.name} restored.zarr"
            if (path := ask_for_file(self._parent, title, "Zarr (*.zarr)", save_as=name)) is None:
                return
            path = path if path.suffix.lower() == ".zarr" else path.with_name(f"{path.name}.zarr")
            if path.exists() or path in [target.path for target in targets]:
                raise ValueError(f"{path.name} exists and is not replaced: choose another name")
            targets.append(_Target.of(layer, source, path))
        self._bench.status.say(f"Writing {_names(targets)}…")
        begin = partial(_Writing, targets, self._saved_type.keep_dtype)
        self._bench.run_aside(begin, settings, partial(self._on_settled, sources, settings))

    def _on_settled(self, sources: Sources, settings: Settings, frame: Frame) -> None:
        bench, writing = self._bench, self._bench.runner.job
        assert isinstance(writing, _Writing)
        if bench.runner.state is State.PAUSED and not frame.is_complete:
            return
        written = writing.written
        present = {layer: x for layer, x in sources.items() if layer in bench.viewer.layers}
        for layer, each in zip(sources, written, strict=False):
            if layer in present:
                outputs = bench.open_outputs(present)[list(present).index(layer)]
                metadata = _metadata(each, settings, writing.warnings)
                outputs.show_stored(each.target.source, each.levels, metadata)
        bench.choose(bench.layer)
        if frame.is_complete:  # dropping the job has emptied the bar
            bench.runner.progressed.emit(1.0)
        sentences = [f"Wrote {_names([x.target for x in written])}."] * bool(written)
        if resumed := sum(each.resumed for each in written):
            sentences.append(f"An earlier run had done {resumed} of the blocks.")
        if left := writing.targets[len(written) :]:
            layers = ", ".join(f"'{target.source.name}'" for target in left)
            sentences.append(f"Stopped. To resume, Run {layers} into {_names(left)} again.")
        sentences += [f"Warning: {text.rstrip('.')}." for text in writing.warnings]
        (bench.status.warn if writing.warnings else bench.status.say)(" ".join(sentences))


@dataclass(frozen=True, eq=False)
class _Target:
    """What a worker needs to write one layer's result. `origin` is the layer's file, if any."""

    source: GridInput
    path: Path
    like: io.Raster
    origin: Path | None

    @classmethod
    def of(cls, layer: Image, source: GridInput, path: Path) -> _Target:
        data, state, _ = layer.as_layer_data_tuple()
        like = raster_of(data, state | {"metadata": source.metadata}, in_file_order=False)
        origin = source_of(source.metadata).get("path") or layer.source.path
        return cls(source, path, like, Path(origin) if origin else None)

    def start(self, settings: Settings, keep_dtype: bool | None) -> out_of_core.ZarrRun:
        source, origin = self.source.stoppable(), self.origin
        has_file = origin is not None and origin.exists()
        identity = {
            "input": [_digest(source.data), fingerprint(origin) if origin and has_file else None],
            "axes": [source.roles.record(), source.spacing],
            "missing values": [
                source.missing and _digest(source.missing()),
                repr(source.missing_value),
            ],
        }
        return out_of_core.ZarrRun(
            source, settings, self.path, identity=identity, like=self.like, keep_dtype=keep_dtype
        )

    def stored(self) -> Any:
        """The finished store, lazily and in the layer's axis order."""
        raster = io.read(self.path)
        assert isinstance(raster, io.Raster)
        array, axes = lazy.as_dask(raster.data, raster.axes), self.like.axes
        if raster.axes == axes:
            return array
        # OME-Zarr has an order of its own.
        return array.transpose([raster.axes.index(x) for x in named_axes(axes.replace("S", "C"))])


@dataclass(frozen=True, eq=False)
class _Written:
    target: _Target
    levels: list[Any]
    resumed: int  # blocks that an earlier run had done


class _Writing:
    """Work that writes one target after another."""

    def __init__(
        self, targets: Sequence[_Target], keep_dtype: bool | None, settings: Settings
    ) -> None:
        self.targets = targets
        self.written: list[_Written] = []
        self.warnings: list[str] = []
        # Not a method: in a reference cycle it would tidy its folder late, under a later run.
        self._shares = _write(targets, settings, keep_dtype, self.written)
        # As far as the first solver step, while Stop can still cut a read short.
        list(islice(self.steps(), 2))

    def steps(self) -> Iterator[float]:
        while True:
            with collected_warnings() as messages:
                share = next(self._shares, None)
            self.warnings = list(dict.fromkeys([*self.warnings, *messages]))
            if share is None:
                return
            yield share

    def snapshots(self) -> tuple[()]:
        return ()

    def steer(self, settings: Settings) -> None:
        raise ValueError("a run into Zarr cannot be steered: try settings with Preview")


def _write(
    targets: Sequence[_Target], settings: Settings, keep_dtype: bool | None, written: list[_Written]
) -> Iterator[float]:
    for index, target in enumerate(targets):
        run = target.start(settings, keep_dtype)
        for share in run.steps():
            yield (index + share * _SOLVING_SHARE) / len(targets)
        written.append(_Written(target, [target.stored()], run.resumed))
        for _ in _add_coarser(written[-1].levels, target.source.roles.plane):
            yield (index + _SOLVING_SHARE) / len(targets)


def _metadata(written: _Written, settings: Settings, warnings: list[str]) -> dict[str, Any]:
    source = written.target.source
    record: dict[str, Any] = {
        "task": source.task,
        "source": source.name,
        "settings": chosen_values(settings),
        "dtype": source.data.dtype.name,
        **source.roles.record(),
        "path": str(written.target.path),
    }
    if warnings:
        record["warnings"] = list(warnings)
    return source.metadata | {"neurtv": record}


def _add_coarser(levels: list[Any], plane: tuple[int, int]) -> Iterator[None]:
    """Extend `levels` to a pyramid. The small ones are read once, to make zooming out quick."""
    halve = tuple(slice(None, None, 1 + (axis in plane)) for axis in range(levels[0].ndim))
    while max(levels[-1].shape[axis] for axis in plane) > _LONGEST_UNREDUCED_SIDE:
        levels.append(levels[-1][halve])
    for index, level in enumerate(levels[1:], 1):
        if isinstance(levels[index - 1], np.ndarray):
            levels[index] = levels[index - 1][halve]
        elif level.nbytes <= LAZY_ABOVE_BYTES:
            strips = []
            for strip in range(level.numblocks[plane[0]]):
                strips.append(np.asarray(level.blocks[(*[slice(None)] * plane[0], strip)]))
                yield
            levels[index] = np.concatenate(strips, plane[0])


def _digest(array: Any) -> str:
    """Of all values in memory; of lazy data, which takes too long to read, only of a sample."""
    digest = hashlib.sha256(repr((array.shape, array.dtype.name)).encode())
    if isinstance(array, np.ndarray):
        distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        parts: Iterator[Any] = iter(distinct)
    else:
        corners = np.random.default_rng(0).integers(array.shape, size=(_SAMPLES, array.ndim))
        parts = (array[tuple(slice(at, at + _SAMPLE_SIDE) for at in x)] for x in corners.tolist())
    for part in parts:
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def _num_values(sources: Sources) -> int:
    return sum(math.prod(each.shape) for each in sources.values() if isinstance(each, GridInput))


def _names(targets: Sequence[_Target]) -> str:
    return ", ".join(target.path.name for target in targets)
