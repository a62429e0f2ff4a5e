"""The settings as a user requests them, and as the engines read them once resolved."""

from __future__ import annotations

import difflib
import json
import math
import numbers
import re
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

SETTINGS_FORMAT = "napari-neurtv-settings"
SETTINGS_VERSION = 1
REGULARIZERS = (
    "space-variant",
    "first-order",
    "second-order",
    "directional",
    "spatial-spectral",
    "difference",
    "none",
)


@dataclass(frozen=True)
class Spec:
    """What a setting accepts, and how the dock and the command line describe it."""

    kind: type
    label: str
    help: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()


def _setting(default: Any, kind: type, label: str, text: str, **limits: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(kind, label, text, **limits)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve. None means automatic; a result holds the values that were used.

    docs/settings.md describes each setting. Instances are frozen and checked when made.
    """

    lam: float | None = _setting(
        None, float, "Strength λ", "How hard to smooth. Higher removes more noise and more detail.",
        low=0, high=1e6,
    )  # fmt: skip
    oversampling: int | None = _setting(
        None, int, "Oversampling", "How many places per pixel and axis are checked for smoothness.",
        low=1, high=8,
    )  # fmt: skip
    regularizer: str | None = _setting(
        None, str, "Regularizer", "Which kind of smoothness to ask for.", choices=REGULARIZERS
    )
    kappa: float | None = _setting(
        None, float, "Curvature κ", "Weight of curvature. Higher gives ramps in place of steps.",
        low=0, high=1e3,
    )  # fmt: skip
    theta: float = _setting(
        0.0, float, "Angle θ",
        "Direction of the structure to keep, in degrees anticlockwise from horizontal on screen.",
        low=-360, high=360,
    )  # fmt: skip
    directions: bool | None = _setting(
        None, bool, "Follow directions", "Smooth along edges more than across them."
    )
    alpha_rule: str | None = _setting(
        None, str, "α rule", "Smooth less where the slope (first) or curvature (second) is high.",
        choices=("first-order", "second-order"),
    )  # fmt: skip
    non_local: bool | None = _setting(
        None, bool, "Use similar patches", "Borrow detail from similar places. Keeps texture."
    )
    spatial_weight: float | None = _setting(
        None, float, "Spatial weight",
        "Weight of the space-variant term beside the spatial-spectral one. 0 is pure NeurSSTV.",
        low=0, high=1e3,
    )  # fmt: skip
    gamma: float | None = _setting(
        None, float, "Outlier threshold γ",
        "Values further than this many noise levels from the fit count as sparse noise.",
        low=0.01, high=1e6,
    )  # fmt: skip
    sigma: float | None = _setting(
        None, float, "Noise σ",
        "The noise's standard deviation in the data's units. With a gain, that of the read noise.",
        low=0, high=1e38,
    )  # fmt: skip
    gain: float | None = _setting(
        None, float, "Camera gain", "Counts for each detected photon, if you know it.",
        low=1e-30, high=1e30,
    )  # fmt: skip
    offset: float | None = _setting(
        None, float, "Camera offset", "The counts that the camera gives in the dark. Needs a gain.",
        low=-1e38, high=1e38,
    )  # fmt: skip
    remove_hot_pixels: bool = _setting(
        True, bool, "Remove hot pixels", "Replace single pixels that lie far from their neighbours."
    )
    remove_salt_and_pepper: bool = _setting(
        True,
        bool,
        "Remove salt and pepper",
        "Replace scattered pixels that are stuck at one value.",
    )
    remove_stripes: bool = _setting(
        True, bool, "Remove stripes", "Take out offsets of whole rows and columns, and dead lines."
    )
    rank: int | None = _setting(
        None, int, "Rank", "How many spectral or gene components to keep.", low=1, high=4096
    )
    denoise_known: bool | None = _setting(
        None, bool, "Also denoise known values", "Off leaves the known values exactly as they are."
    )
    zeros: str = _setting(
        "measured", str, "Zeros are", "Whether a zero is a measurement or a dropout to fill in.",
        choices=("measured", "dropouts"),
    )  # fmt: skip
    expression_kind: str | None = _setting(
        None, str, "Values are", "Counts are fitted with each cell's depth, others as given.",
        choices=("counts", "normalised"),
    )  # fmt: skip
    preset: str = _setting(
        "default", str, "Preset", "'paper' uses the published set-up, which is far slower.",
        choices=("default", "paper"),
    )  # fmt: skip
    backbone: str = _setting(
        "tensor", str, "Network", "The kind of network. 'tensor' is the fastest and the best.",
        choices=("tensor", "siren", "fourier"),
    )  # fmt: skip
    width: int | None = _setting(
        None, int, "Width", "Units in each layer of the network.", low=2, high=4096
    )
    depth: int | None = _setting(None, int, "Depth", "Layers in the network.", low=1, high=16)
    train_factors: bool | None = _setting(
        None, bool, "Train all weights", "Train the factor networks as well as the core. Slower."
    )
    random_start: bool | None = _setting(
        None, bool, "Random start", "Start from random weights. Needs many more steps."
    )
    dense_grid: bool | None = _setting(
        None, bool, "Dense grid", "Visit every oversampled place in every step. Slower."
    )
    max_num_iter: int | None = _setting(
        None, int, "Steps", "How many steps the solver takes.", low=1, high=10**7
    )
    tile_size: int | None = _setting(
        None, int, "Tile size", "Side of the blended tiles, in pixels.", low=16, high=4096
    )
    device: str = _setting(
        "auto", str, "Device", "auto, cpu, cuda, cuda:N or mps. auto takes a GPU if there is one."
    )
    seed: int = _setting(
        0, int, "Seed", "The same seed gives the same result on the CPU.", low=0, high=2**31 - 1
    )

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is not None or item.default is not None:
                object.__setattr__(self, item.name, _checked(item.name, value))
        if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", self.device):
            raise ValueError(
                f"device {self.device!r} is not known: use 'auto', 'cpu', 'cuda', 'cuda:N' or 'mps'"
            )


@dataclass(frozen=True, kw_only=True)
class Resolved:
    """`Settings` with the automatic values filled in, field for field.

    A default here is the value where a task has no use for the setting, or a saved fit lacks it.
    """

    lam: float
    oversampling: int
    regularizer: str
    kappa: float
    theta: float
    directions: bool
    alpha_rule: str
    non_local: bool = False
    spatial_weight: float = 0.0
    gamma: float | None = None
    sigma: float | None = None
    gain: float | None = None
    offset: float | None = None
    remove_hot_pixels: bool
    remove_salt_and_pepper: bool
    remove_stripes: bool
    rank: int | None = None
    denoise_known: bool = False
    zeros: str
    expression_kind: str | None = None
    preset: str
    backbone: str
    width: int = sys.maxsize  # cosine factors are limited only by the tile
    depth: int
    train_factors: bool
    random_start: bool
    dense_grid: bool
    max_num_iter: int
    tile_size: int = sys.maxsize
    device: str
    seed: int


def resolve(settings: Settings) -> Resolved:
    """Raises TypeError if a setting that every solve needs is still automatic."""
    return Resolved(**{name: value for name, value in vars(settings).items() if value is not None})


SPECS: dict[str, Spec] = {item.name: item.metadata["spec"] for item in fields(Settings)}


def _checked(name: str, value: Any) -> Any:
    """`value` as a plain Python value of the setting's kind."""
    spec = SPECS[name]
    is_bool = isinstance(value, bool | np.bool_)
    fits, wanted = {
        bool: (is_bool, "True or False"),
        int: (isinstance(value, numbers.Integral) and not is_bool, "a whole number"),
        float: (isinstance(value, numbers.Real) and not is_bool, "a number"),
        str: (isinstance(value, str), "text"),
    }[spec.kind]
    if not fits:
        raise ValueError(f"{name} must be {wanted}, not {value!r}")
    if spec.choices and value not in spec.choices:
        raise ValueError(f"{name} {value!r} is not known: use one of {', '.join(spec.choices)}")
    if spec.kind in (int, float) and not spec.low <= value <= spec.high:
        cause = "is negative" if value < 0 <= spec.low else "is out of range"
        raise ValueError(f"{name}={value} {cause}: use a value from {spec.low:g} to {spec.high:g}")
    return spec.kind(value)


def settings_from(values: Mapping[str, Any], base: Settings | None = None) -> Settings:
    """`base` with `values` put in. A misspelt name is an error that offers the nearest one."""
    if not isinstance(base, Settings | None):
        raise TypeError(
            f"settings must be a Settings, not {type(base).__name__}: "
            "pass Settings(...) or a result's .settings, or give each setting as a keyword"
        )
    for name in values:
        if name not in SPECS:
            nearest = difflib.get_close_matches(name, SPECS, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(SPECS)}"
            raise TypeError(f"unknown setting {name!r}: {hint}")
    return replace(base or Settings(), **values)


def chosen_values(settings: Settings) -> dict[str, Any]:
    """The settings that differ from the defaults."""
    defaults = asdict(Settings())
    return {name: value for name, value in asdict(settings).items() if value != defaults[name]}


def settings_to_json(settings: Settings) -> str:
    """The text of a settings file."""
    document = {
        "format": SETTINGS_FORMAT,
        "version": SETTINGS_VERSION,
        "settings": chosen_values(settings),
    }
    return json.dumps(document, indent=2) + "\n"


def settings_from_json(text: str | bytes) -> Settings:
    """Read a settings file. Bytes may be UTF-8 or UTF-16, with or without a byte-order mark."""
    try:
        document = json.loads(text)
    except ValueError as error:
        raise ValueError(f"this is not a settings file: it is not JSON ({error})") from error
    if not isinstance(document, dict) or document.get("format") != SETTINGS_FORMAT:
        raise ValueError(f'this is not a settings file: it lacks "format": "{SETTINGS_FORMAT}"')
    if type(version := document.get("version")) is not int:
        raise ValueError(
            f"the settings file gives its version as {version!r}: write it as a whole number "
            f"without quotes, such as {SETTINGS_VERSION}"
        )
    if version != SETTINGS_VERSION:
        raise ValueError(
            f"the settings file has version {version} and this release reads "
            f"version {SETTINGS_VERSION}: upgrade napari-neurtv"
        )
    if not isinstance(document.get("settings"), dict):
        raise ValueError('the settings file is damaged: it has no "settings" table')
    try:
        return settings_from(document["settings"])
    except TypeError as error:
        raise ValueError(f"the settings file has an {error}") from error
