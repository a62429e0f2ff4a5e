"""Every slice of a stack, fitted and measured in turn, for Python, the command and the dock."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from napari_neurtv import jobs
from napari_neurtv.analysis.directions.field import Criteria, DirectionField, direction_field
from napari_neurtv.analysis.directions.regions import Regions
from napari_neurtv.analysis.directions.stack import Index, Stack
from napari_neurtv.analysis.directions.summary import Summary, summarise
from napari_neurtv.arrays import Array
from napari_neurtv.problems.problem import GridProblem
from napari_neurtv.settings import Settings

Row = dict[str, Any]


def rows_of(
    field: DirectionField, counted: Array, regions: Mapping[int, Array] | None, where: Row
) -> list[Row]:
    """A row for each region, or one for the whole field. Each begins with the columns `where`."""
    is_volume = field.elevation is not None
    if regions is None:
        return [where | summarise(field, counted, np.arange(counted.size)).row(is_volume=is_volume)]
    return [
        where | {"region": number} | summarise(field, counted, places).row(is_volume=is_volume)
        for number, places in regions.items()
    ]


def position(stack: Stack, index: Index) -> Row:
    return dict(zip(stack.names.values(), index, strict=True))


def map_names(stack: Stack) -> list[str]:
    return ["angle", "coherency", "energy", *["elevation"] * stack.is_volume]


def as_csv(table: Any, separator: str = ",") -> str:
    """A DataFrame with six significant digits, and empty cells for NaN."""
    return str(table.to_csv(sep=separator, index=False, float_format="%.6g", lineterminator="\n"))


def start_fit(observed: Array, settings: Settings) -> jobs.Job:
    """Each slice has its own fit, so that its numbers do not depend on the others.

    The fit is not told the pixel size: it would smooth long pixels less, and the noise that it
    left would have a direction.
    """
    return jobs.start(GridProblem("denoise", observed), settings)


def without_gaps_filled(fitted: Array, observed: Array) -> Array:
    """A fit invents values in gaps, and their directions must not be counted."""
    return np.where(np.isnan(observed), np.nan, fitted)


class Survey:
    """With no `settings` nothing is fitted. If `stack` is already a fit, `noisy` is its data."""

    def __init__(
        self,
        stack: Stack,
        criteria: Criteria,
        regions: Regions | None,
        settings: Settings | None,
        *,
        noisy: Stack | None = None,
        keeps_maps: bool = False,
    ) -> None:
        self._stack, self._criteria, self._regions = stack, criteria, regions
        self._settings, self._noisy, self._keeps_maps = settings, noisy, keeps_maps
        self.is_cropped = stack.window is not None
        self.rows: list[Row] = []
        self.maps: dict[str, Array] = {}
        self.warnings: list[str] = []

    def steps(self) -> Iterator[float]:
        """Work, yielding the share done after each small piece."""
        stack = self._stack
        for number, index in enumerate(stack.indices()):
            regions = self._regions(stack, index) if self._regions else None
            if regions == {} and not self._keeps_maps:
                continue
            fitted = stack.read(index)
            observed = self._noisy.read(index) if self._noisy else fitted
            if self._settings is not None and not np.isnan(observed).all():
                job = start_fit(observed, self._settings)
                yield from ((number + share) / stack.count for share in job.steps())
                result = job.snapshot(maps=False)
                self.warnings += [text for text in result.warnings if text not in self.warnings]
                fitted = without_gaps_filled(result.restored, observed)
            field = direction_field(fitted, observed, stack.spacing, self._criteria.scale)
            counted = field.counted(self._criteria)
            self.rows += rows_of(field, counted, regions, position(stack, index))
            if self._keeps_maps:
                self._keep(field, counted, index)
            yield (number + 1) / stack.count

    def table(self) -> Any:
        """The rows as a pandas DataFrame, which has its columns even if no region was found."""
        import pandas as pd

        blank = Summary(0, 0).row(is_volume=self._stack.is_volume)
        columns = [*self._stack.names.values(), *["region"] * bool(self._regions), *blank]
        return pd.DataFrame(self.rows, columns=columns)

    def _keep(self, field: DirectionField, counted: Array, index: Index) -> None:
        stack = self._stack
        maps = {name: getattr(field, name) for name in map_names(stack)} | {"counted": counted}
        for name, values in maps.items():
            if name not in self.maps:
                self.maps[name] = np.empty([stack.data.shape[a] for a in stack.axes], values.dtype)
            self.maps[name][stack.box(index)] = stack.expanded(values)
