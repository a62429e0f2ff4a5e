"""From a record and the flags to a request, with a summary of what was assumed."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Sequence
from dataclasses import replace

from napari_neurtv.io import PointTable, Raster, Record
from napari_neurtv.io.axes import guess_axes
from napari_neurtv.io.errors import listed
from napari_neurtv.io.point_columns import COLOUR_NAMES, measured_columns
from napari_neurtv.problems.axis_roles import AxisRoles
from napari_neurtv.problems.missing import Missing, find_missing
from napari_neurtv.problems.rasters import RasterRequest
from napari_neurtv.problems.sections import choose_sections
from napari_neurtv.problems.tables import TableRequest, column_names, default_columns
from napari_neurtv.tasks import TASKS

_UNKNOWN_AXIS = ": if Q is time or depth, name it T or Z with --axes"


def request_for(
    record: Record, arguments: argparse.Namespace
) -> tuple[RasterRequest | TableRequest, str]:
    spec = TASKS[arguments.task]
    if isinstance(record, Raster):
        if not spec.on_grid:
            raise ValueError("it holds an image: use denoise, inpaint or denoise-hsi")
        return _raster_request(record, arguments)
    if spec.on_grid:
        raise ValueError("it holds points: use restore-points or restore-expression")
    origin, names, summary = (_genes if spec.has_genes else _columns)(record, arguments)
    chosen = {"task": arguments.task, "missing_value": arguments.missing_value}
    sections = choose_sections(record, arguments.sections)
    request = TableRequest(table=record, origin=origin, names=names, sections=sections, **chosen)
    return request, "; ".join(filter(None, [summary, request.sections_summary]))


def _raster_request(raster: Raster, arguments: argparse.Namespace) -> tuple[RasterRequest, str]:
    spec = TASKS[arguments.task]
    if spec.has_bands and raster.source.get("axes_are_guessed") and not arguments.axes:
        raster = replace(raster, axes=guess_axes(raster.data.shape, has_bands=True))
    volume, movie = (getattr(arguments, name, None) for name in ("volume", "movie"))
    letters = _letters(raster.axes, is_cube=spec.has_bands, volume=bool(volume))
    roles = AxisRoles.for_task(letters, arguments.task, volume=volume, movie=movie)
    missing = Missing(value=raster.nodata)
    if spec.fills_gaps:
        missing = find_missing(raster, roles.channel, arguments.mask, arguments.missing_value)
    request = RasterRequest(
        task=arguments.task,
        raster=raster,
        roles=roles,
        missing=None if missing.mask is None else lambda: missing.mask,
        missing_value=missing.value,
        fills_alpha=missing.is_transparency,
    )
    bands = f"{len(raster.bad_bands)} bad bands copied" * bool(raster.bad_bands)
    # Only `directions` and `denoise-hsi` have no movie to offer.
    advice = _UNKNOWN_AXIS * (bool(movie) and "Q" in letters and not arguments.axes)
    notes = [_axes_summary(roles) + advice, missing.summary, bands]
    return request, "; ".join(filter(None, notes))


def _axes_summary(roles: AxisRoles) -> str:
    apart = " and ".join(roles.record()["solved_apart"])
    joined = " in 3-D" * roles.volume + " as a movie" * roles.movie
    return f"axes {roles.letters}{joined}" + f", {apart} apart" * bool(apart)


def _letters(axes: str, *, is_cube: bool, volume: bool) -> str:
    """A lone stack axis is taken for the bands or depth that is asked for."""
    if is_cube and "C" not in axes:
        others = [letter for letter in axes if letter not in "YX"]
        if len(others) != 1:
            raise ValueError(
                f"its axes are {axes}, with no bands: mark them as C with --axes, or use denoise"
            )
        axes = axes.replace(others[0], "C")
    if volume and "Z" not in axes:
        if axes.count("Q") != 1:
            raise ValueError(f"its axes are {axes}, and --volume needs a Z: name it with --axes")
        axes = axes.replace("Q", "Z")
    return axes


def _genes(table: PointTable, arguments: argparse.Namespace) -> tuple[str, list[str], str]:
    origin, wanted = "features" if table.expression is None else "expression", arguments.genes
    names = genes = measured_columns(table) if origin == "features" else list(table.genes)
    if wanted is None:
        names = default_columns(table, origin, arguments.task)
    elif wanted != ("all",):
        names = _matched(wanted, genes := column_names(table, origin), "gene")
    if not names:
        raise ValueError("it has no genes or numeric columns: use restore-points for colours")
    hint = ", those in the most spots: see --genes" * (wanted is None and len(names) < len(genes))
    return origin, names, f"{len(names)} of {len(genes)} genes{hint}"


def _columns(table: PointTable, arguments: argparse.Namespace) -> tuple[str, list[str], str]:
    wanted = arguments.columns
    if table.colours is not None and (not wanted or set(wanted) == set(COLOUR_NAMES)):
        return "colours", list(COLOUR_NAMES), "colours"
    if wanted:
        names = _matched(wanted, column_names(table, "features"), "numeric column")
    elif table.expression is not None:
        raise ValueError("it holds genes: use restore-expression, or name --columns")
    elif not (names := default_columns(table, "features", arguments.task, arguments.missing_value)):
        raise ValueError("it has no colours or measurements: name a numeric one with --columns")
    return "features", names, listed(names)


def _matched(wanted: Sequence[str], names: Sequence[str], what: str) -> list[str]:
    """The names meant, whatever their case."""
    known = {name.lower(): name for name in names} | {name: name for name in names}
    if not wanted:
        raise ValueError(f"no {what} was named: give one or more, with commas between")
    for name in wanted:
        if name not in known and name.lower() not in known:
            nearest = difflib.get_close_matches(name, names, n=1)
            hint = (
                f"did you mean {nearest[0]!r}?" if nearest else f"it has {listed(names) or 'none'}"
            )
            raise ValueError(f"it has no {what} named {name!r}: {hint}")
    return list(dict.fromkeys(known.get(name) or known[name.lower()] for name in wanted))
