"""The public function that measures directions."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_neurtv.analysis.directions.field import Criteria
from napari_neurtv.analysis.directions.regions import label_array
from napari_neurtv.analysis.directions.stack import Stack
from napari_neurtv.analysis.directions.survey import Survey
from napari_neurtv.arrays import Array
from napari_neurtv.result import RestorationWarning
from napari_neurtv.settings import Settings, settings_from


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Directions:
    """Maps in the shape of the image, and a table. docs/direction-fields.md has the formulas.

    Attributes
    ----------
    angle : ndarray
        Degrees in [0, 180), anticlockwise from the last spatial axis when rows point down.
        NaN where the image is flat or unknown.
    elevation : ndarray or None
        Volumes only: degrees in [−90, 90] by which a step along `angle` rises in Z.
    coherency : ndarray
        From 0, no preferred direction, to 1, a single direction.
    energy : ndarray
        The mean squared gradient in the window, in (the image's unit per pixel)².
    counted : ndarray of bool
        The pixels that passed the thresholds, and so make up the table.
    table : pandas.DataFrame
        A row for each slice and region. Where `note` says "no dominant direction", the angles
        are NaN.
    """

    angle: Array
    coherency: Array
    energy: Array
    counted: Array
    table: Any
    elevation: Array | None = None

    def __repr__(self) -> str:
        return f"Directions(shape={self.angle.shape}, rows={len(self.table)})"


def measure_directions(
    image: ArrayLike,
    regions: ArrayLike | None = None,
    *,
    scale: float = Criteria.scale,
    min_energy: float = Criteria.min_energy,
    min_coherency: float = Criteria.min_coherency,
    channel_axis: int | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    denoise: bool = True,
    settings: Settings | None = None,
    **overrides: Any,
) -> Directions:
    """Measure which way the fibres or edges of an image, volume or stack run.

    Fits each slice as the function `denoise` does, and takes the structure tensor of the fit.

    Parameters
    ----------
    image : array_like
        Real numbers with 2 or 3 spatial axes, depth first. NaN and masked values are left out.
    regions : array_like of int, optional
        Labels, with 0 for no region, in the shape of one slice, or of `image` with or without its
        channel axis. By default each slice is one region.
    scale : float
        The standard deviation of the Gaussian window, in pixels; in their longest side, if they
        are not square. About the width of a fibre is best.
    min_energy : float
        Leave out of the table what has less than this share of the 99th percentile of its
        slice's energy.
    min_coherency : float
        Leave out of the table what has less coherency.
    channel_axis : int, optional
        The axis of channels or colours. Each is measured by itself.
    stack_axes : sequence of int, optional
        Axes, such as time, whose slices are each measured by themselves.
    spacing : sequence of float, optional
        The pixel size along each spatial axis. Angles are then true angles.
    denoise : bool
        False measures the image as it is, such as one that is already restored.
    settings, **overrides
        How to fit, as in the function `denoise`.

    Returns
    -------
    Directions
        The maps `angle`, `coherency`, `energy`, `counted` and `elevation`, and the `table`.
    """
    criteria, settings = (
        Criteria(scale, min_energy, min_coherency),
        settings_from(overrides, settings),
    )
    stack = _stack(np.asanyarray(image), channel_axis, stack_axes, spacing)
    labelled = None if regions is None else label_array(np.asarray(regions), stack)
    survey = Survey(stack, criteria, labelled, settings if denoise else None, keeps_maps=True)
    for _ in survey.steps():
        pass
    for message in survey.warnings:
        warnings.warn(message, RestorationWarning, stacklevel=2)
    return Directions(table=survey.table(), **survey.maps)


def _stack(data: Array, channel_axis: int | None, stack_axes: Sequence[int], spacing: Any) -> Stack:
    given = [*stack_axes, *([] if channel_axis is None else [channel_axis])]
    if not all(
        isinstance(axis, Integral) and -data.ndim <= int(axis) < data.ndim for axis in given
    ):
        raise ValueError(f"data of shape {data.shape} lacks one of the axes {given}: check them")
    names = {axis: f"axis_{axis}" for axis in sorted(axis % data.ndim for axis in given)}
    if len(names) < len(given):
        raise ValueError("an axis is given twice in channel_axis and stack_axes: give it once")
    if channel_axis is not None:
        names[channel_axis % data.ndim] = "channel"
    spatial = tuple(axis for axis in range(data.ndim) if axis not in names)
    if len(spatial) not in (2, 3):
        raise ValueError(
            f"data of shape {data.shape} is left with {len(spatial)} spatial axes, and 2 or 3 are "
            "needed: check channel_axis and stack_axes"
        )
    steps = np.ones(len(spatial)) if spacing is None else np.asarray(spacing, float)
    if steps.shape != (len(spatial),) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise ValueError(f"spacing {spacing} does not fit: give {len(spatial)} positive sizes")
    return Stack(data=data, spatial=spatial, spacing=tuple(steps.tolist()), names=names)
