"""Each task's defaults, the paper's preset, and which settings apply when."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

from napari_neurtv.tasks.settings import REGULARIZERS, Settings

Task = Literal["denoise", "inpaint", "denoise_hsi", "restore_points", "restore_expression"]
GRID_TASKS: tuple[Task, ...] = ("denoise", "inpaint", "denoise_hsi")
POINT_TASKS: tuple[Task, ...] = ("restore_points", "restore_expression")

_COMMON: dict[str, Any] = {
    "oversampling": 2,
    "regularizer": "space-variant",
    "directions": True,
    "alpha_rule": "first-order",
    "train_factors": False,
    "random_start": False,
    "dense_grid": False,
}
# What is missing here depends on the data, and the task's job fills it in.
_BY_TASK: dict[Task, dict[str, Any]] = {
    "denoise": {},
    "inpaint": {"denoise_known": False},
    "denoise_hsi": {"regularizer": "spatial-spectral", "spatial_weight": 1.0},
    "restore_points": {"oversampling": 1},
    "restore_expression": {"oversampling": 1},
}
_PAPER: dict[str, Any] = {
    "oversampling": 3,
    "dense_grid": True,
    "train_factors": True,
    "random_start": True,
    "alpha_rule": "second-order",
    "non_local": False,
    "kappa": 0.0,
    "width": 300,
    "depth": 3,
    "max_num_iter": 6000,
}
_PAPER_BY_TASK: dict[Task, dict[str, Any]] = {
    "denoise": {"width": 150},
    "inpaint": {},
    "denoise_hsi": {"spatial_weight": 0.0},
    "restore_points": {"oversampling": 1, "directions": False},
    "restore_expression": {"oversampling": 1},
}


def regularizers_for(task: Task) -> tuple[str, ...]:
    """The regularizers that make sense for a task, its default first."""
    if task == "denoise_hsi":
        return tuple(dict.fromkeys(("spatial-spectral", *REGULARIZERS)))
    unfit = {"spatial-spectral", "difference"} if task in POINT_TASKS else {"spatial-spectral"}
    return tuple(name for name in REGULARIZERS if name not in unfit)


def with_defaults(settings: Settings, task: Task) -> Settings:
    """Fill in the automatic settings that need no data, and refuse pairs that cannot work."""
    defaults = _COMMON | _BY_TASK[task]
    if settings.preset == "paper":
        defaults |= _PAPER | _PAPER_BY_TASK[task]
    if settings.backbone == "fourier":
        defaults |= {"kappa": 0.0, "alpha_rule": "first-order", "regularizer": "space-variant"}
    filled = fill(settings, **defaults)
    _refuse_unworkable(filled, task)
    return filled


def fill(settings: Settings, **values: Any) -> Settings:
    """`settings` with each of `values` put where it is still automatic."""
    return replace(settings, **{k: v for k, v in values.items() if getattr(settings, k) is None})


def _refuse_unworkable(settings: Settings, task: Task) -> None:
    if settings.regularizer not in regularizers_for(task):
        needs = "a grid" if settings.regularizer == "difference" else "a spectral axis"
        raise ValueError(
            f"the {settings.regularizer} regularizer needs {needs}, which {task} does not have: "
            f"use one of {', '.join(regularizers_for(task))}"
        )
    needs_curvature = settings.regularizer in ("second-order", "spatial-spectral") or (
        settings.regularizer == "space-variant"
        and (bool(settings.kappa) or settings.alpha_rule == "second-order")
    )
    if settings.backbone == "fourier" and needs_curvature:
        raise ValueError(
            "the fourier backbone is a ReLU network, whose second derivatives miss its kinks, and "
            "these settings need them: use backbone 'tensor' or 'siren', or a first-order "
            "regularizer with kappa=0 and alpha_rule='first-order'"
        )


def applies(name: str, task: Task, settings: Settings) -> bool:
    """Whether the setting `name` has any effect on this task, given the other settings."""
    regularizer = settings.regularizer or regularizers_for(task)[0]
    adaptive = regularizer in ("space-variant", "spatial-spectral")
    tensor = settings.backbone == "tensor"
    denoises = task != "inpaint" or bool(settings.denoise_known)
    smooth_network = settings.backbone != "fourier"
    return {
        "lam": regularizer != "none",
        "oversampling": regularizer != "none",
        "dense_grid": regularizer != "none",
        "kappa": smooth_network and (adaptive or regularizer == "second-order"),
        "theta": regularizer == "directional",
        "directions": adaptive,
        "alpha_rule": adaptive and smooth_network,
        "non_local": adaptive and tensor and task in GRID_TASKS and denoises,
        "spatial_weight": regularizer == "spatial-spectral",
        "gamma": task in GRID_TASKS and denoises,
        "rank": task in ("denoise_hsi", "restore_expression"),
        "denoise_known": task == "inpaint" or task in POINT_TASKS,
        "zeros": task == "restore_expression",
        "expression_kind": task == "restore_expression",
        "train_factors": tensor,
        "random_start": tensor,
        "tile_size": task in GRID_TASKS,
    }.get(name, True)
