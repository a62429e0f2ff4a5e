"""The `directions` command: one table for all inputs, even if some of them fail."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from napari_neurtv import io
from napari_neurtv.analysis.directions.field import Criteria
from napari_neurtv.analysis.directions.regions import label_array
from napari_neurtv.analysis.directions.stack import Stack
from napari_neurtv.analysis.directions.survey import Survey, as_csv, map_names
from napari_neurtv.arrays import Array
from napari_neurtv.cli import console
from napari_neurtv.cli.choices import request_for
from napari_neurtv.cli.paths import Destination, expanded, read_options
from napari_neurtv.cli.setting_flags import settings_of
from napari_neurtv.io.atomic import require_free, staged
from napari_neurtv.problems.rasters import RasterRequest


def run(arguments: argparse.Namespace) -> int:
    inputs, output = expanded(arguments.inputs), arguments.output
    if output.suffix.lower() != ".csv":
        raise ValueError(f"the table cannot be written as {output.name!r}: end the name in .csv")
    if output.resolve() in [path.resolve() for path in inputs]:
        raise ValueError(f"{output} is an input, and is never replaced: choose another output")
    require_free(output, overwrite=arguments.overwrite)
    measurer, tables = _Measurer(arguments, inputs), []
    for path in inputs:
        try:
            with console.warnings_as_lines(path):
                tables.append(measurer.measure(path))
        except Exception as error:
            console.complain("error", f"{path}: {console.explain(error)}")
    if tables:
        with staged(output, overwrite=arguments.overwrite) as temporary:
            temporary.write_text(as_csv(_joined(tables)), encoding="utf-8", newline="")
        print(f"{len(tables)} of {len(inputs)} inputs measured -> {output}")
    return 0 if len(tables) == len(inputs) else 1


def _joined(tables: list[Any]) -> Any:
    """Inputs may differ in their axes, whose columns stay in front of the measurements."""
    table = pd.concat([each for each in tables if len(each)] or tables, ignore_index=True)
    front = [name for each in tables for name in each.loc[:, :"angle_deg"].columns[:-1]]
    return table[list(dict.fromkeys([*front, *table.columns]))]


def _read_raster(path: Path, options: io.ReadOptions | None = None) -> io.Raster:
    record = io.read(path, options)
    if not isinstance(record, io.Raster):
        raise ValueError("it holds points: give an image")
    return record


class _Measurer:
    def __init__(self, arguments: argparse.Namespace, inputs: list[Path]) -> None:
        self._arguments, self._labels, self._folder = arguments, None, None
        self._criteria = Criteria(arguments.scale, arguments.min_energy, arguments.min_coherency)
        self._settings = None if arguments.no_denoise else settings_of(arguments)
        if arguments.regions:
            try:
                self._labels = _read_raster(arguments.regions).data
            except ValueError as error:
                raise ValueError(f"{arguments.regions}: {console.explain(error)}") from error
        if arguments.maps:
            protected = [*inputs, *filter(None, [arguments.regions])]
            self._folder = Destination("--maps", f"{arguments.maps}/", protected)

    def measure(self, path: Path) -> Any:
        arguments = self._arguments
        request, summary = request_for(_read_raster(path, read_options(arguments)), arguments)
        assert isinstance(request, RasterRequest)
        stack = Stack.of(request)
        regions = None if self._labels is None else label_array(self._labels, stack)
        files = self._claim(path, stack)
        survey = Survey(stack, self._criteria, regions, self._settings, keeps_maps=bool(files))
        console.follow(survey.steps(), path.name)
        for message in survey.warnings:
            console.complain("warning", f"{path}: {message}")
        self._write_maps(files, survey.maps, request, stack.axes)
        table = survey.table()
        table.insert(0, "file", str(path))
        print(f"{path} ({summary}): {_outcome(table)}", flush=True)
        return table

    def _claim(self, path: Path, stack: Stack) -> dict[str, Path]:
        if self._folder is None:
            return {}
        files = {name: self._folder.claim(path, f"-{name}.tif") for name in map_names(stack)}
        for file in files.values():
            require_free(file, overwrite=self._arguments.overwrite)
        return files

    def _write_maps(
        self,
        files: dict[str, Path],
        maps: Mapping[str, Array],
        like: RasterRequest,
        axes: list[int],
    ) -> None:
        calibration: dict[str, Any] = {
            name: tuple(getattr(like.raster, name)[axis] for axis in axes)
            for name in ("spacing", "origin", "units")
        }
        letters = "".join(like.roles.letters[axis] for axis in axes)
        for name, file in files.items():
            record = io.Raster(data=maps[name], axes=letters, **calibration)
            io.write(file, record, overwrite=self._arguments.overwrite)


def _outcome(table: Any) -> str:
    if len(table) != 1:
        return f"{len(table)} rows"
    row = table.iloc[0]
    return str(row.note or f"{round(row.angle_deg, 1) % 180:.1f}°, order {row.order:.2f}")
