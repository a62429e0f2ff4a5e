"""What each task does. Other modules ask this table and never compare a task's name."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Task = Literal["denoise", "inpaint", "denoise_hsi", "restore_points", "restore_expression"]

_ON_POINTS = ("space-variant", "first-order", "second-order", "directional", "none")
_ON_GRIDS = (*_ON_POINTS[:-1], "difference", "none")


@dataclass(frozen=True, kw_only=True)
class TaskSpec:
    """One task: its names for users, the data it takes, and its own default settings."""

    label: str  # in the dock
    summary: str  # in the command line's help
    on_grid: bool  # otherwise on scattered points
    fills_gaps: bool = False  # the user marks the gaps, and known values stay unless asked
    has_bands: bool = False  # the channels are bands at successive wavelengths
    has_genes: bool = False  # the columns are genes, which share a low-rank factor
    regularizers: tuple[str, ...]  # the default first
    defaults: Mapping[str, Any] = field(default_factory=dict)
    paper_defaults: Mapping[str, Any] = field(default_factory=dict)


TASKS: Mapping[Task, TaskSpec] = {
    "denoise": TaskSpec(
        label="Denoise",
        summary="remove noise from images and stacks",
        on_grid=True,
        regularizers=_ON_GRIDS,
        paper_defaults={"width": 150},
    ),
    "inpaint": TaskSpec(
        label="Inpaint (fill missing pixels)",
        summary="fill in missing pixels",
        on_grid=True,
        fills_gaps=True,
        regularizers=_ON_GRIDS,
        defaults={"denoise_known": False},
    ),
    "denoise_hsi": TaskSpec(
        label="Denoise hyperspectral",
        summary="remove noise, stripes and impulses from hyperspectral cubes",
        on_grid=True,
        has_bands=True,
        regularizers=("spatial-spectral", *_ON_GRIDS),
        defaults={"spatial_weight": 1.0},
        paper_defaults={"spatial_weight": 0.0},
    ),
    "restore_points": TaskSpec(
        label="Restore point values",
        summary="fill in or denoise the colours or values of points",
        on_grid=False,
        regularizers=_ON_POINTS,
        defaults={"oversampling": 1},
        paper_defaults={"oversampling": 1, "directions": False},
    ),
    "restore_expression": TaskSpec(
        label="Restore gene expression",
        summary="fill in and denoise spatial gene expression",
        on_grid=False,
        has_genes=True,
        regularizers=_ON_POINTS,
        defaults={"oversampling": 1},
        paper_defaults={"oversampling": 1},
    ),
}
GRID_TASKS = tuple(name for name, spec in TASKS.items() if spec.on_grid)
POINT_TASKS = tuple(name for name, spec in TASKS.items() if not spec.on_grid)
