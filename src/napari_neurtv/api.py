"""The public functions. Each task describes its problem and runs a job to its end."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_neurtv import jobs
from napari_neurtv.problems.problem import GridProblem, PointProblem, Problem
from napari_neurtv.result import FittedField, Restoration, RestorationWarning
from napari_neurtv.saved_fits import read_fit
from napari_neurtv.settings import Settings, settings_from
from napari_neurtv.tasks import Task


def denoise(
    image: ArrayLike,
    *,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    has_alpha: bool | None = None,
    resume: FittedField | None = None,
    settings: Settings | None = None,
    **overrides: Any,
) -> Restoration:
    """Remove noise and hot pixels from an image, volume, movie or stack.

    Fits a network f that minimises Σ (f − image)² + λ Ψ(f), where Ψ penalises the derivatives of
    f. A higher `lam` removes more noise and more detail. By default it follows the measured noise.

    The default is a one-layer network fixed at the cosine basis, the NeurTV penalty, and a
    non-local guide after NL-Ridge from which each later phase restarts. For the paper's own form,
    a deep network trained from a random start with no guide, pass `preset="paper"`.

    Parameters
    ----------
    image : array_like
        Real numbers in any range, with 1 to 3 spatial axes. NaN and inf are filled in.
    channel_axis : int, optional
        The axis of colours or channels, if there is one.
    time_axis : int, optional
        The axis of a movie's frames, which then inform each other.
    stack_axes : sequence of int, optional
        Axes, such as positions or wells, whose slices are solved apart at one strength.
    spacing : sequence of float, optional
        The pixel size along each spatial axis.
    has_alpha : bool, optional
        Whether the last channel is opacity, which passes through. By default it is when there
        are four channels on the last axis and the fourth lacks the noise of the others.
    resume : FittedField, optional
        An earlier fit of the same data to continue from.
    settings : Settings, optional
        How to solve. An earlier result's `settings` repeats that result.
    **overrides
        Any field of `Settings`, such as `lam` or `device`. These take precedence over `settings`.

    Returns
    -------
    Restoration
        Its `restored` has the shape and units of `image`.
    """
    problem = _grid(
        "denoise",
        image,
        channel_axis,
        stack_axes,
        spacing,
        has_alpha=has_alpha,
        time_axis=time_axis,
    )
    return _solve(problem, settings, overrides, resume)


def inpaint(
    image: ArrayLike,
    missing: ArrayLike | None = None,
    *,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    has_alpha: bool | None = None,
    resume: FittedField | None = None,
    settings: Settings | None = None,
    **overrides: Any,
) -> Restoration:
    """Fill in the missing values of an image, cube, volume, movie or stack.

    Minimises Ψ(f) among networks that pass through the known values, which come back unchanged.
    A higher `lam` gives a smoother fill. With `denoise_known=True` it acts as in `denoise`.

    Parameters
    ----------
    image : array_like
        Real numbers in any range. NaN and inf count as missing.
    missing : array_like of bool, optional
        True where a value is missing, in the shape of `image` with or without its channel axis.
    channel_axis, time_axis, stack_axes, spacing, has_alpha, resume, settings, **overrides
        As in `denoise`.

    Returns
    -------
    Restoration
    """
    problem = _grid(
        "inpaint",
        image,
        channel_axis,
        stack_axes,
        spacing,
        has_alpha=has_alpha,
        time_axis=time_axis,
    )
    if missing is not None:
        problem = replace(problem, missing=_array(missing))
    return _solve(problem, settings, overrides, resume)


def denoise_hsi(
    cube: ArrayLike,
    *,
    channel_axis: int = -1,
    wavelengths: Sequence[float] | None = None,
    stack_axes: Sequence[int] = (),
    spacing: Sequence[float] | None = None,
    resume: FittedField | None = None,
    settings: Settings | None = None,
    **overrides: Any,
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
    stack_axes, spacing, resume, settings, **overrides
        As in `denoise`.

    Returns
    -------
    Restoration
        Its `sparse` holds S.
    """
    problem = _grid("denoise_hsi", cube, channel_axis, stack_axes, spacing, wavelengths=wavelengths)
    return _solve(problem, settings, overrides, resume)


def restore_points(
    coordinates: ArrayLike,
    values: ArrayLike,
    *,
    sections: ArrayLike | None = None,
    resume: FittedField | None = None,
    settings: Settings | None = None,
    **overrides: Any,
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
    sections : array_like of shape (n,), optional
        A label for each point. Points of different sections are never neighbours.
    resume, settings, **overrides
        As in `denoise`.

    Returns
    -------
    Restoration
        Its `held_out_score` is R² on known values that a trial fit did not see.
    """
    return _solve(
        PointProblem("restore_points", coordinates, values, sections), settings, overrides, resume
    )


def restore_expression(
    coordinates: ArrayLike,
    expression: Any,
    *,
    sections: ArrayLike | None = None,
    resume: FittedField | None = None,
    settings: Settings | None = None,
    **overrides: Any,
) -> Restoration:
    """Restore spatial gene expression, fitting all genes jointly.

    As `restore_points`, with a low-rank gene factor through which genes inform each other. Pass
    `zeros="dropouts"` to fill in the zeros too.

    Parameters
    ----------
    coordinates : array_like of shape (spots, 2) or (spots, 3)
    expression : array_like or sparse matrix of shape (spots, genes)
        Raw counts or normalised values; the result is of the same kind. NaN is unknown.
    sections : array_like of shape (spots,), optional
        A label for each spot. Sections share gene factors, but are never neighbours.
    resume, settings, **overrides
        As in `denoise`.

    Returns
    -------
    Restoration
    """
    return _solve(
        PointProblem("restore_expression", coordinates, expression, sections),
        settings,
        overrides,
        resume,
    )


def load_fit(path: str | os.PathLike[str]) -> FittedField:
    """Read a fit that `FittedField.save` wrote.

    Sample or resample it, or pass it to a task as `resume` to continue from it.
    """
    return read_fit(path, jobs.rebuild_field)


def _array(data: ArrayLike) -> Any:
    """Masked arrays keep their mask; anything else becomes a plain array."""
    return data if np.ma.isMaskedArray(data) else np.asarray(data)


def _grid(
    task: Task, data: ArrayLike, axis: int | None, stack: Sequence[int], spacing: Any, **rest: Any
) -> GridProblem:
    return GridProblem(
        task, _array(data), channel_axis=axis, stack_axes=tuple(stack), spacing=spacing, **rest
    )


def _solve(
    problem: Problem, base: Settings | None, overrides: dict[str, Any], resume: FittedField | None
) -> Restoration:
    result = jobs.finish(jobs.start(problem, settings_from(overrides, base), resume=resume))
    for message in result.warnings:
        warnings.warn(message, RestorationWarning, stacklevel=3)
    return result
