"""What a solve returns, at its end or while it runs."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from napari_neurtv.arrays import Array
from napari_neurtv.noise.model import NoiseModel
from napari_neurtv.saved_fits import SavedFit, write_fit
from napari_neurtv.settings import Settings
from napari_neurtv.tasks import Task


class RestorationWarning(UserWarning):
    """A finished result may be wrong."""


class FittedField(ABC):
    """The fitted network: a continuous function, in the units of the data."""

    task: Task
    settings: Settings

    @abstractmethod
    def sample(self, coordinates: ArrayLike, *, channels: ArrayLike | None = None) -> Array:
        """Values at (m, d) coordinates: (m,), or (m, c) for data with channels.

        On a grid, coordinates are array indices along every axis but the channel axis, and may be
        fractional along spatial axes. For points they are in the units the fit was given.
        `channels` picks channels, bands or genes by index. A fit to points in sections also takes
        `sections`: one label, or one for each coordinate.
        """

    def resample(self, factor: int) -> Array:
        """A grid's field with `factor` times the pixels along each spatial axis.

        The new pixels subdivide the old: pixel j lies at index (j + 0.5) / factor − 0.5.
        """
        raise ValueError("only a fit to a grid can be resampled: use sample() for points")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the field and its settings to a file that `load_fit` reads."""
        write_fit(SavedFit(self.task, self.settings, *self._to_record()), path, overwrite=overwrite)

    @abstractmethod
    def _to_record(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """All that a saved fit holds besides task and settings: JSON values and numeric arrays."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Restoration:
    """The result of a task.

    The maps have the shape of the data without its channel axis, or (n,) for points. They are
    None when the regularizer is not space-variant.

    Attributes
    ----------
    restored : ndarray
        The input's shape and units; float32, or float64 for float64 input.
    settings : Settings
        The settings used, with automatic values filled in.
    field : FittedField
        The fitted network, which can be sampled anywhere and saved.
    history : dict of ndarray
        The "data" and "penalty" terms of the loss at each step.
    alpha : ndarray or None
        Local strength: high where the data is flat, low on edges.
    theta : ndarray or None
        Degrees in [0, 180), in the plane of the last two spatial axes. (cos θ, sin θ) in
        (row, column) points across the edge, so the structure runs at θ anticlockwise from
        horizontal on screen. It is a physical angle when `spacing` was given.
    a : ndarray or None
        Weight across the edge, against 2 − a along it. 1 is isotropic.
    anisotropy : ndarray or None
        From 0, no preferred direction, to 1, a single direction.
    normals : ndarray or None
        Points only: (n, d) unit vectors across the local edge.
    sparse : ndarray or None
        Impulses and stripes that were taken out, in the input's shape and units.
    filled : ndarray or None
        True where a value was unknown, in the input's shape.
    noise_level : float or None
        The estimated noise standard deviation, in the input's units.
    held_out_score : float or None
        Points only: R² on known values that were hidden from a trial fit.
    spatial_gain : float or None
        Points only: what the positions add to the held-out score. Near 0, they explain nothing.
    spatial_gains : ndarray or None
        The same for each column or gene.
    noise : NoiseModel or None
        Grids only: the noise that was assumed, with `sigma`, `variance(signal, channel)`,
        `spectrum` and `describe()`.
    warnings : tuple of str
        Reasons to doubt the result, each with what to try. The functions also issue them.
    """

    restored: Array
    settings: Settings
    field: FittedField
    history: dict[str, Array]
    alpha: Array | None = None
    theta: Array | None = None
    a: Array | None = None
    anisotropy: Array | None = None
    normals: Array | None = None
    sparse: Array | None = None
    filled: Array | None = None
    noise_level: float | None = None
    held_out_score: float | None = None
    spatial_gain: float | None = None
    spatial_gains: Array | None = None
    noise: NoiseModel | None = None
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        used = self.settings
        return (
            f"Restoration(shape={self.restored.shape}, lam={used.lam:.3g}, "
            f"regularizer={used.regularizer!r}, device={used.device!r})"
        )
