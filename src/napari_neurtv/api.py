"""The public functions. Each task describes its problem and drains a job."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_neurtv import jobs
from napari_neurtv.problems.problem import GridProblem, PointProblem, Problem
from napari_neurtv.result import FittedField, Restoration
from napari_neurtv.saved_fits import read_fit
from napari_neurtv.settings import settings_from


def denoise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    has_alpha: bool | None = None,
    resume: FittedField | None = None,
    **settings: Any,
) -> Restoration:
    """Remove noise and hot pixels from an image, volume or stack.

    Fits a network f that minimises Σ (f − image)² + λ Ψ(f), where Ψ penalises the derivatives of
    f. A higher `lam` removes more noise and more detail. By default it follows the measured noise.

    Parameters
    ----------
    image : array_like
        Real numbers in any range, with 1 to 3 spatial axes. NaN and inf are filled in.
    channel_axis : int, optional
        The axis of colours or channels, if there is one.
    stack_axes : sequence of int, optional
        Axes, such as time, whose slices are solved apart at one strength.
    spacing : sequence of float, optional
        The pixel size along each spatial axis.
    has_alpha : bool, optional
        Whether the last channel is opacity, which passes through. By default it is when there
        are four channels on the last axis and the fourth lacks the noise of the others.
    resume : FittedField, optional
        An earlier fit of the same data to continue from.
    **settings
        Any field of `Settings`, such as `lam`, `regularizer` or `device`.

    Returns
    -------
    Restoration
        Its `restored` has the shape and units of `image`.
    """
    problem = GridProblem(
        "denoise",
        _array(image),
        channel_axis=channel_axis,
        stack_axes=tuple(stack_axes),
        spacing=spacing,
        has_alpha=has_alpha,
    )
    return _solve(problem, settings, resume)


def inpaint(
    image: ArrayLike,
    missing: ArrayLike | None = None,
    *,
    channel_axis: int | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    has_alpha: bool | None = None,
    resume: FittedField | None = None,
    **settings: Any,
) -> Restoration:
    """Fill in the missing values of an image, cube, volume or stack.

    Minimises Ψ(f) among networks that pass through the known values, which come back unchanged.
    A higher `lam` gives a smoother fill. With `denoise_known=True` it acts as in `denoise`.

    Parameters
    ----------
    image : array_like
        Real numbers in any range. NaN and inf count as missing.
    missing : array_like of bool, optional
        True where a value is missing, in the shape of `image` with or without its channel axis.
    channel_axis, stack_axes, spacing, has_alpha, resume, **settings
        As in `denoise`.

    Returns
    -------
    Restoration
    """
    problem = GridProblem(
        "inpaint",
        _array(image),
        missing=None if missing is None else _array(missing),
        channel_axis=channel_axis,
        stack_axes=tuple(stack_axes),
        spacing=spacing,
        has_alpha=has_alpha,
    )
    return _solve(problem, settings, resume)


def denoise_hsi(
    cube: ArrayLike,
    *,
    channel_axis: int = -1,
    wavelengths: Sequence[float] | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    resume: FittedField | None = None,
    **settings: Any,
) -> Restoration:
    """Remove Gaussian noise, impulses, stripes and dead lines from a hyperspectral cube.

    Minimises Σ (f + S − cube)² + λ Ψ(f) with a sparse S, over a field of low spectral rank. A
    lower `gamma` moves more into S, and a lower `rank` removes more noise and rarer spectra.

    Parameters
    ----------
    cube : array_like
        At least 3 bands. NaN and inf are filled in; constant bands and pixels stay as they are.
    channel_axis : int, default -1
        The axis of bands.
    wavelengths : sequence of float, optional
        The centre of each band, in any unit, when they are unevenly spaced.
    stack_axes, spacing, resume, **settings
        As in `denoise`.

    Returns
    -------
    Restoration
        Its `sparse` holds S.
    """
    problem = GridProblem(
        "denoise_hsi",
        _array(cube),
        channel_axis=channel_axis,
        stack_axes=tuple(stack_axes),
        spacing=spacing,
        wavelengths=wavelengths,
    )
    return _solve(problem, settings, resume)


def restore_points(
    coordinates: ArrayLike,
    values: ArrayLike,
    *,
    resume: FittedField | None = None,
    **settings: Any,
) -> Restoration:
    """Fill in or denoise values on scattered points.

    Minimises Σ (f − values)² + λ Ψ(f) over the known values. A higher `lam` gives a smoother
    field; by default it is chosen on held-out values. When nothing is missing, it denoises.

    Parameters
    ----------
    coordinates : array_like of shape (n, 2) or (n, 3)
        Positions, in the same unit on every axis.
    values : array_like of shape (n,) or (n, c)
        NaN marks the unknown ones.
    resume, **settings
        As in `denoise`.

    Returns
    -------
    Restoration
        Its `held_out_score` says how far to trust the fill.
    """
    return _solve(PointProblem("restore_points", coordinates, values), settings, resume)


def restore_expression(
    coordinates: ArrayLike,
    expression: Any,
    *,
    resume: FittedField | None = None,
    **settings: Any,
) -> Restoration:
    """Restore spatial gene expression, fitting all genes jointly.

    As `restore_points`, with a low-rank gene factor through which genes inform each other. Pass
    `zeros="dropouts"` to fill in the zeros too.

    Parameters
    ----------
    coordinates : array_like of shape (spots, 2) or (spots, 3)
    expression : array_like or sparse matrix of shape (spots, genes)
        Raw counts or normalised values; the result is of the same kind. NaN is unknown.
    resume, **settings
        As in `denoise`.

    Returns
    -------
    Restoration
    """
    return _solve(PointProblem("restore_expression", coordinates, expression), settings, resume)


def load_fit(path: str | os.PathLike[str]) -> FittedField:
    """Read a fit that `FittedField.save` wrote.

    Sample or resample it, or pass it to a task as `resume` to continue from it.
    """
    return read_fit(path, jobs.rebuild_field)


def _array(data: ArrayLike) -> Any:
    """Masked arrays keep their mask; anything else becomes a plain array."""
    return data if np.ma.isMaskedArray(data) else np.asarray(data)


def _solve(problem: Problem, settings: dict[str, Any], resume: FittedField | None) -> Restoration:
    return jobs.finish(jobs.start(problem, settings_from(settings), resume=resume))
