"""The job for grids: it groups tiles into batches, and advances several batches in turn."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from napari_neurtv import devices, workers
from napari_neurtv.arrays import Array, result_dtype
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.grid_terms import Observed
from napari_neurtv.defaults import NOISE_SETTINGS, fill, only_fills, with_defaults
from napari_neurtv.grid import calibration as calibrating
from napari_neurtv.grid import starts
from napari_neurtv.grid.backbones import is_linear
from napari_neurtv.grid.batch import Batch
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.fitted import GridFit
from napari_neurtv.grid.hyperspectral.band_factor import band_gaps, band_slopes
from napari_neurtv.grid.layout import layout_of, read
from napari_neurtv.grid.phases import solve_by_plan
from napari_neurtv.grid.plan import make_plan
from napari_neurtv.grid.prepared import Prepared, prepare
from napari_neurtv.grid.report import Reporter
from napari_neurtv.grid.tile_noise import tile_noise
from napari_neurtv.grid.tiling import Cuts, Tile, Tiling
from napari_neurtv.grid.turns import Solve, Turns
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.result import FittedField, Restoration
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS

# A CPU batch stays in cache, and a GPU batch keeps the device busy.
_CPU_BATCH_VALUES = 2**17
_GPU_BATCH_VALUES = 2**23
_FEWEST_CPU_BATCHES = 16  # fixed, so that the result does not depend on the number of workers
# This many values are solved in turns, so that all tiles of a usual picture advance together.
_ACTIVE_VALUES = 2**21
# A run of frames is one batch. Longer ones average more, and answer Stop later.
_RUN_VALUES, _SHORTEST_RUN, _LONGEST_RUN = 2**20, 16, 128
_SMALLEST_TILE = 32


class GridJob:
    """Implements `Job`."""

    _calibration: Calibration
    _prepared: Prepared
    _turns: Turns

    def __init__(
        self,
        problem: GridProblem,
        settings: Settings,
        *,
        resume: FittedField | None = None,
        region: tuple[slice, ...] | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        whole = layout_of(problem)
        devices.resolve_device(with_defaults(settings, problem.task).device)
        region = region or (slice(None),) * len(whole.shape)
        shape = tuple(len(range(n)[part]) for n, part in zip(whole.shape, region, strict=True))
        if 0 in shape:
            raise ValueError("the region is empty: choose one that overlaps the data")
        self._problem, self._layout = problem, whole.resized(shape)
        self._cube = TASKS[problem.task].has_bands
        self._band_gaps = band_gaps(problem.wavelengths, whole.channels)
        self._raw, self._known = read(problem, self._layout, region)
        self._places = whole.places(region)
        self._shared_calibration = calibration
        self._prepared_for: object = None
        self._shrink = 1
        if resume is not None and not (
            isinstance(resume, GridFit) and resume.layout == self._layout
        ):
            raise ValueError(
                "the saved fit is of data with another shape, axes or spacing: "
                "give the data it was made from, or start afresh"
            )
        self._set_up(settings, resume)

    @property
    def settings(self) -> Settings:
        return self._plan.settings

    def steer(self, settings: Settings) -> None:
        self._turns.settle()
        self._set_up(settings, self._current_fit())

    def steps(self, *, watched: bool = True) -> Iterator[float]:
        while self._turns.done < 1:
            try:
                self._turns.advance(watched=watched)
            except RuntimeError as error:
                if not devices.is_out_of_memory(error):
                    raise
                self._use_less_memory(error)
            yield self._turns.done

    @workers.one_blas_thread()
    def snapshot(self, *, maps: bool = True) -> Restoration:
        fit, history = self._current_fit(), self._turns.history.per_value()
        return self._reporter.restoration(fit, history, self._turns.done, maps=maps)

    def _set_up(self, asked: Settings, previous: GridFit | None) -> None:
        """The job's state changes only after every check has passed."""
        problem, layout = self._problem, self._layout
        settings = with_defaults(asked, problem.task)
        settings = replace(settings, device=devices.resolve_device(settings.device))
        gamma = None
        if not only_fills(problem.task, settings):
            gamma = calibrating.outlier_threshold(problem.task, settings)
            settings = replace(settings, gamma=gamma)
        if self._cube and settings.rank is not None and settings.rank > layout.channels:
            raise ValueError(f"rank={settings.rank} is too high: use at most {layout.channels}")

        key = gamma, settings.rank, *(getattr(settings, name) for name in NOISE_SETTINGS)
        if self._prepared_for == key:
            calibration, prepared = self._calibration, self._prepared
        else:
            calibration = self._shared_calibration or calibrating.measure(problem, settings)
            prepared = prepare(
                self._raw, self._known, calibration, problem.task, settings, self._places
            )
        if self._cube:
            settings = fill(settings, rank=calibration.basis.shape[1])
        plan = make_plan(problem.task, settings, calibration, layout)
        self._prepared_for, self._asked = key, asked
        self._calibration, self._prepared, self._plan = calibration, prepared, plan
        self._lay_out(previous)

    def _lay_out(self, previous: GridFit | None) -> None:
        layout, prepared, settings = self._layout, self._prepared, self._plan.resolved
        cuts = tuple(Cuts.of(n, settings.tile_size) for n in layout.spatial_shape)
        # The recipes' lengths are in the pixels of a plane. Other networks are saved with theirs.
        pixel = min(layout.spacing[-2:]) if is_linear(settings) else 1.0
        tiling = Tiling(layout.slices, cuts, tuple(step / pixel for step in layout.spacing))
        self._tile_values = math.prod(tiling.domain.shape) * prepared.basis.shape[1]
        if self._plan.joins_frames:
            longest = min(max(_RUN_VALUES // self._tile_values, _SHORTEST_RUN), _LONGEST_RUN)
            tiling = replace(tiling, runs=Cuts.of(layout.frames, longest))
        budget = _CPU_BATCH_VALUES if settings.device == "cpu" else _GPU_BATCH_VALUES
        # Trained weights would be shared by a batch, and the result would depend on its size.
        fitting = budget // self._shrink // self._tile_values if is_linear(settings) else 1
        fewest = _FEWEST_CPU_BATCHES if settings.device == "cpu" else 1
        self._batch_size = max(1, min(fitting, len(tiling.tiles) // fewest))
        if self._plan.joins_frames:
            self._batch_size = tiling.runs.size
        elif self._plan.apart:
            self._batch_size = 1  # each volume decides for itself whether its slices are related
        empty = GridFit(
            task=self._problem.task,
            settings=self.settings,
            layout=layout,
            tiling=tiling,
            fields=[],
            loadings=prepared.loadings,
            offset=prepared.offset,
            dtype=result_dtype(self._raw.dtype),
            opacity=self._raw[:, -1:].copy() if self._calibration.has_alpha else None,
            floor=self._calibration.floor,
        )
        first = (self._plan.apart or self._plan.phases)[0]
        blur = 0.0 if first.fills or settings.regularizer == "none" else first.lam * 1.5
        fields = starts.starting_fields(empty, prepared, self._batch_size, previous, blur=blur)
        self._fit = replace(empty, fields=fields)
        batches = [tiles for tiles, _ in self._fit.batches()]
        values = [len(tiles) * self._tile_values for tiles in batches]
        room = _ACTIVE_VALUES // self._shrink // values[0]
        solves = [self._solve(index, tiles) for index, tiles in enumerate(batches)]
        self._turns = Turns(solves, values, room, settings.device)
        self._reporter = Reporter(
            self._raw,
            self._known,
            self._problem.missing_value,
            prepared,
            self._plan,
            self._calibration,
        )

    def _solve(self, index: int, tiles: list[Tile]) -> Solve:
        fields = self._fit.fields
        fields[index] = fields[index].to(self.settings.device)
        yield from solve_by_plan(self._batch(fields[index], tiles), self._plan)
        fields[index] = fields[index].to("cpu")

    def _batch(self, field: Field, tiles: list[Tile]) -> Batch:
        prepared, settings, tiling = self._prepared, self._plan.resolved, self._fit.tiling

        def placed(array: Array) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(settings.device)

        known = None if prepared.known is None else tiling.cut(prepared.known, tiles)
        data = Observed(
            values=placed(tiling.cut(prepared.values, tiles)),
            basis=placed(prepared.basis),
            known=None if known is None or known.all() else placed(known),
            outlier_threshold=prepared.impulse_threshold,
        )
        slopes = None
        if settings.regularizer == "spatial-spectral":
            factor = settings.oversampling
            slopes = placed(band_slopes(prepared.basis, prepared.gain, self._band_gaps, factor))
        shape = (1, *tiling.domain.shape)[-2:]
        corners = np.array([(0, *tiling.origin(tile))[-2:] for tile in tiles])
        down, across = (self._places[a][corners[:, a, None] + np.arange(shape[a])] for a in (0, 1))
        noise = tile_noise(self._calibration, data, tiling.domain, (down, across), placed)
        return Batch(field, tiling.domain, data, noise, slopes, self._plan.joins_frames)

    def _use_less_memory(self, error: RuntimeError) -> None:
        """Start over with fewer tiles at a time, and then with smaller tiles."""
        self._turns.settle()
        del self._turns
        self._fit.fields.clear()
        size = max(cuts.size for cuts in self._fit.tiling.cuts)
        is_divisible = self._batch_size > 1 and not self._plan.joins_frames
        if is_divisible or _ACTIVE_VALUES // self._shrink >= 2 * self._tile_values:
            self._shrink *= 4
        elif size > _SMALLEST_TILE:
            smaller = replace(self._asked, tile_size=max(size // 2, _SMALLEST_TILE))
            return self._set_up(smaller, None)
        else:
            self._lay_out(None)
            raise MemoryError(
                f"{self.settings.device} ran out of memory even on the smallest tiles: "
                "close other programs that use it, or use device 'cpu'"
            ) from error
        return self._lay_out(None)

    def _current_fit(self) -> GridFit:
        return replace(self._fit, fields=[field.to("cpu") for field in self._fit.fields])
