"""The five restoring commands: each input in turn, whatever became of the one before."""

from __future__ import annotations

import argparse
import logging
from dataclasses import dataclass, replace
from pathlib import Path

from napari_neurtv import io, jobs
from napari_neurtv.cli import console, large_data
from napari_neurtv.cli.grids import GridWork
from napari_neurtv.cli.paths import Destination, expanded, read_options
from napari_neurtv.cli.points import PointWork
from napari_neurtv.cli.setting_flags import settings_of
from napari_neurtv.io.atomic import require_free
from napari_neurtv.settings import Settings, chosen_values
from napari_neurtv.tasks import GRID_TASKS

FIT_SUFFIX = ".fit.npz"


def run(arguments: argparse.Namespace) -> int:
    # Whatever it would log about a damaged file is in the error.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    inputs = expanded(arguments.inputs)
    fits = Destination("--save-fit", arguments.save_fit, inputs) if arguments.save_fit else None
    outputs = Destination("-o", arguments.output, inputs)
    batch = _Batch(arguments, settings_of(arguments), outputs, fits)
    failures = 0
    for path in inputs:
        try:
            with console.warnings_as_lines(path):
                print(batch.restore(path), flush=True)
        except Exception as error:
            console.complain("error", f"{path}: {console.explain(error)}")
            failures += 1
    if len(inputs) > 1:
        print(f"{len(inputs) - failures} of {len(inputs)} inputs restored")
    return 1 if failures else 0


@dataclass(frozen=True)
class _Batch:
    arguments: argparse.Namespace
    settings: Settings
    outputs: Destination
    fits: Destination | None

    def restore(self, path: Path) -> str:
        """Restore one input, and say what was done."""
        arguments, overwrite = self.arguments, self.arguments.overwrite
        record = io.read(path, read_options(arguments))
        work = self._work_on(record)
        output = self.outputs.claim(path, io.suffix_for(record))
        io.check_writable(output, record, overwrite=overwrite)
        fit = self.fits.claim(path, FIT_SUFFIX) if self.fits else None
        if fit and fit.resolve() == output.resolve():
            raise ValueError("the fit and the result have the same name: change --save-fit")
        if fit:
            require_free(fit, overwrite=overwrite)
        if isinstance(work, GridWork):
            if output.suffix.lower() == ".zarr" and not fit:
                how = large_data.restore(work, output, self.settings, arguments)
                return f"{path} -> {output} ({work.summary}; {how})"
            large_data.require_not_needed(work, arguments)
        job = jobs.start(work.problem, self.settings)
        console.follow(job.steps(), path.name)
        result = job.snapshot(maps=False)
        restored = work.record_with(result.restored)
        how_made = {"task": arguments.task, "settings": chosen_values(result.settings)}
        restored = replace(restored, source={**restored.source, "restoration": how_made})
        io.write(output, restored, overwrite=overwrite, keep_dtype=not arguments.float)
        if fit:
            fit.parent.mkdir(parents=True, exist_ok=True)
            result.field.save(fit, overwrite=overwrite)
        used = result.settings
        return f"{path} -> {output} ({work.summary}; lam {used.lam or 0:.3g}; {used.device})"

    def _work_on(self, record: io.Record) -> GridWork | PointWork:
        wants_grid = self.arguments.task in GRID_TASKS
        if isinstance(record, io.Raster):
            if not wants_grid:
                raise ValueError("it holds an image: use denoise, inpaint or denoise-hsi")
            return GridWork(record, self.arguments)
        if wants_grid:
            raise ValueError("it holds points: use restore-points or restore-expression")
        return PointWork(record, self.arguments)
