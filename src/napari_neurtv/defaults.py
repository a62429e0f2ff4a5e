"""The defaults that need no data, the paper's preset, and which settings apply when."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from napari_neurtv.settings import Settings
from napari_neurtv.tasks import TASKS, Task

# What the user can say about the noise, in place of what is estimated.
NOISE_SETTINGS = (
    "sigma", "gain", "offset", "remove_hot_pixels", "remove_salt_and_pepper", "remove_stripes"
)  # fmt: skip
_COMMON: dict[str, Any] = {
    "oversampling": 2,
    "directions": True,
    "alpha_rule": "first-order",
    "train_factors": False,
    "random_start": False,
    "dense_grid": False,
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


def with_defaults(settings: Settings, task: Task) -> Settings:
    """Fill in the automatic settings that need no data, and refuse pairs that cannot work."""
    spec = TASKS[task]
    defaults = {**_COMMON, "regularizer": spec.regularizers[0], **spec.defaults}
    if settings.preset == "paper":
        defaults |= {**_PAPER, **spec.paper_defaults}
    if settings.backbone == "fourier":
        defaults |= {"kappa": 0.0, "alpha_rule": "first-order", "regularizer": "space-variant"}
    filled = fill(settings, **defaults)
    _refuse_unworkable(filled, task)
    return filled


def fill(settings: Settings, **values: Any) -> Settings:
    """`settings` with each of `values` put where it is still automatic."""
    return replace(settings, **{k: v for k, v in values.items() if getattr(settings, k) is None})


def _refuse_unworkable(settings: Settings, task: Task) -> None:
    if settings.regularizer not in TASKS[task].regularizers:
        needs = "a grid" if settings.regularizer == "difference" else "a spectral axis"
        raise ValueError(
            f"the {settings.regularizer} regularizer needs {needs}, which {task} does not have: "
            f"use one of {', '.join(TASKS[task].regularizers)}"
        )
    if settings.offset is not None and settings.gain is None:
        raise ValueError(
            "the camera's offset says nothing about the noise by itself: give its gain too"
        )
    needs_curvature = settings.regularizer in ("second-order", "spatial-spectral") or (
        settings.regularizer == "space-variant"
        and (settings.kappa not in (None, 0) or settings.alpha_rule == "second-order")
    )
    if settings.backbone == "fourier" and needs_curvature:
        raise ValueError(
            "the fourier backbone is a ReLU network, whose second derivatives miss its kinks, and "
            "these settings need them: use backbone 'tensor' or 'siren', or a first-order "
            "regularizer with kappa=0 and alpha_rule='first-order'"
        )


def only_fills(task: Task, settings: Settings) -> bool:
    """Whether a grid's known values are to come back unchanged."""
    return TASKS[task].fills_gaps and not settings.denoise_known


def applies(name: str, task: Task, settings: Settings) -> bool:
    """Whether the setting `name` has any effect on this task, given the other settings."""
    spec = TASKS[task]
    regularizer = settings.regularizer or spec.regularizers[0]
    adaptive = regularizer in ("space-variant", "spatial-spectral")
    tensor = settings.backbone == "tensor"
    denoises = not only_fills(task, settings)
    smooth_network = settings.backbone != "fourier"
    return {
        "lam": regularizer != "none",
        "oversampling": regularizer != "none",
        "dense_grid": regularizer != "none",
        "kappa": smooth_network and (adaptive or regularizer == "second-order"),
        "theta": regularizer == "directional",
        "directions": adaptive,
        "alpha_rule": adaptive and smooth_network,
        "non_local": adaptive and tensor and spec.on_grid and denoises,
        "spatial_weight": regularizer == "spatial-spectral",
        "gamma": denoises and settings.remove_hot_pixels if spec.on_grid else not spec.has_genes,
        **dict.fromkeys(NOISE_SETTINGS, spec.on_grid and denoises),
        "rank": spec.has_bands or spec.has_genes,
        "denoise_known": spec.fills_gaps or not spec.on_grid,
        "zeros": spec.has_genes,
        "expression_kind": spec.has_genes,
        "train_factors": tensor,
        "random_start": tensor,
        "tile_size": spec.on_grid,
    }.get(name, True)
