"""The five restoring commands: each input in turn, even if an earlier one failed."""

from __future__ import annotations

import argparse
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv import io, jobs
from napari_neurtv.cli import console, large_data
from napari_neurtv.cli.choices import request_for
from napari_neurtv.cli.paths import Destination, FileGuard, expanded, read_options
from napari_neurtv.cli.setting_flags import settings_of
from napari_neurtv.io.atomic import require_free
from napari_neurtv.problems import point_scores
from napari_neurtv.problems.problem import PointProblem, Problem
from napari_neurtv.problems.rasters import RasterRequest
from napari_neurtv.problems.tables import TableRequest
from napari_neurtv.settings import Settings, chosen_values
from napari_neurtv.tasks import TASKS

FIT_SUFFIX = ".fit.npz"


def run(arguments: argparse.Namespace) -> int:
    # Whatever it would log about a damaged file is in the error.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    inputs = expanded(arguments.inputs)
    others = (getattr(arguments, "mask", None), arguments.settings)
    guard = FileGuard([*inputs, *map(Path, filter(None, others))])
    fits = None
    if arguments.save_fit:
        fits = Destination("--save-fit", arguments.save_fit, inputs, guard)
    outputs = Destination("-o", arguments.output, inputs, guard)
    batch = _BatchRun(arguments, settings_of(arguments), outputs, fits, guard)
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
class _BatchRun:
    arguments: argparse.Namespace
    settings: Settings
    outputs: Destination
    fits: Destination | None
    guard: FileGuard

    def restore(self, path: Path) -> str:
        """Restore one input, and say what was done."""
        arguments, overwrite = self.arguments, self.arguments.overwrite
        record = io.read(path, read_options(arguments))
        request, summary = request_for(record, arguments)
        self.guard.protect(map(Path, record.source.get("files", ())))
        output = self.outputs.claim(path, io.suffix_for(record))
        io.check_writable(output, record, overwrite=overwrite)
        fit = self.fits.claim(path, FIT_SUFFIX) if self.fits else None
        if fit and str(fit.resolve()).casefold() == str(output.resolve()).casefold():
            raise ValueError("the fit and the result have the same name: change --save-fit")
        if fit:
            require_free(fit, overwrite=overwrite)
        if isinstance(request, RasterRequest):
            if output.suffix.lower() == ".zarr" and not fit:
                how, found = large_data.restore(request, summary, output, self.settings, arguments)
                return f"{path} -> {output} ({summary}; {how})" + _noise_text(found, request)
            large_data.require_not_needed(request, arguments)
        job = jobs.start(_without_flat_z(request.problem()), self.settings)
        console.follow(job.steps(watched=False), path.name)
        result = job.snapshot(maps=False)
        for message in result.warnings:
            console.complain("warning", f"{path}: {message}")
        restored: io.Record
        how_made = {"task": arguments.task, "settings": chosen_values(result.settings)}
        if isinstance(request, RasterRequest):
            restored = request.record_with(result.restored)
            how_made |= request.roles.record()
        else:
            restored = request.record_with(result.restored, result.spatial_gains)
            summary = "; ".join(filter(None, [point_scores.summary(result), summary]))
        found = {"noise": result.noise.summary()} if result.noise else {}
        found |= {"warnings": list(result.warnings)} if result.warnings else {}
        restored = replace(restored, source={**restored.source, "restoration": how_made | found})
        io.write(output, restored, overwrite=overwrite, keep_dtype=arguments.keep_dtype)
        if fit:
            fit.parent.mkdir(parents=True, exist_ok=True)
            result.field.save(fit, overwrite=overwrite)
        used = result.settings
        how = f"lam {used.lam or 0:.3g}; {used.device}"
        return f"{path} -> {output} ({summary}; {how})" + _noise_text(found, request)


def _noise_text(found: dict[str, Any], request: RasterRequest | TableRequest) -> str:
    is_relevant = "noise" in found and not TASKS[request.task].fills_gaps
    return f". Noise: {' '.join(found['noise']['found'])}" if is_relevant else ""


def _without_flat_z(problem: Problem) -> Problem:
    """PLY gives a flat cloud a z as well."""
    if isinstance(problem, PointProblem) and problem.coordinates.shape[1] == 3:
        is_flat = not np.ptp(problem.coordinates[:, 0])
        return replace(problem, coordinates=problem.coordinates[:, int(is_flat) :])
    return problem
