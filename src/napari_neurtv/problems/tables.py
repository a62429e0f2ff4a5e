"""From a point table and the user's choices to a problem, and from its answer back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.io import PointTable
from napari_neurtv.io.errors import listed
from napari_neurtv.io.point_columns import COLOUR_NAMES, dense, measured_columns, numeric_columns
from napari_neurtv.io.units import unit_ratios
from napari_neurtv.problems.problem import PointProblem
from napari_neurtv.problems.sections import section_labels, section_names, time_axes
from napari_neurtv.tasks import TASKS, Task

DEFAULT_GENES = 2000
_WHITE = 255  # the scale on which a missing colour is given


def column_names(table: PointTable, origin: str) -> list[str]:
    """The numeric columns of the table's "colours", "features" or "expression"."""
    if origin == "features":
        return numeric_columns(table)
    return list(COLOUR_NAMES if origin == "colours" else table.genes)


def default_columns(
    table: PointTable, origin: str, task: Task, marker: float | None = None
) -> list[str]:
    """The colours; the genes in the most spots; or the measurements with gaps, or else all."""
    names = measured_columns(table) if origin == "features" else column_names(table, origin)
    if origin == "features" and not TASKS[task].has_genes:
        has_gaps = (table.columns[names].isna() | (table.columns[names] == marker)).any()
        return [name for name in names if has_gaps[name]] or names
    if origin == "colours" or len(names) <= DEFAULT_GENES:
        return names
    spots_with_gene = np.ravel((_values(table, origin, names) > 0).sum(axis=0))
    return [names[i] for i in np.sort(np.argsort(-spots_with_gene, kind="stable")[:DEFAULT_GENES])]


def _values(table: PointTable, origin: str, names: Sequence[str]) -> Any:
    if origin == "colours":
        return table.colours
    if origin == "features":
        return table.columns[list(names)].to_numpy(float, na_value=np.nan)
    if tuple(names) == table.genes:
        return table.expression
    index_of = {gene: index for index, gene in enumerate(table.genes)}
    return table.expression[:, [index_of[name] for name in names]]


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRequest:
    """The columns `names` of a table's `origin`, and which of their values are unknown.

    `sections` names the columns, and perhaps the first coordinate, that tell sections apart.
    """

    task: Task
    table: PointTable
    origin: str
    names: Sequence[str]
    missing_value: float | None = None
    unknown_rows: Sequence[int] = ()
    sections: Sequence[str] = ()

    @property
    def time_axes(self) -> int:
        """How many leading coordinates label sections, and are no part of the positions."""
        return time_axes(self.table, self.sections)

    @cached_property
    def section_labels(self) -> Array | None:
        return section_labels(self.table, self.sections)

    @property
    def sections_summary(self) -> str:
        if self.section_labels is None:
            return ""
        names = section_names(self.table, self.sections)
        return f"{len(pd.unique(self.section_labels))} sections by {listed(names)}"

    def along_all_axes(self, vectors: Array) -> Array:
        """Vectors in the fit's coordinates, with a zero for each time axis."""
        return np.pad(vectors, ((0, 0), (self.time_axes, 0)))

    @property
    def coordinates(self) -> Array:
        """In the same unit along every axis."""
        return np.asarray(self.table.coordinates * unit_ratios(self.table.units))

    @cached_property
    def observed(self) -> Any:
        """The values, dense or sparse, with NaN for the unknown. Slow for a large table."""
        values = _values(self.table, self.origin, self.names)
        if self.missing_value is None and not self.unknown_rows:
            return values
        if scipy.sparse.issparse(values) and self.missing_value != 0:
            return self._sparse_with_gaps(values)
        values = dense(values)
        unknown = np.zeros(values.shape, bool)
        if self.missing_value is not None:
            # Values that were stored as float32 are not exactly what was typed.
            scale = _WHITE if self.origin == "colours" else 1
            unknown = np.isclose(values * scale, self.missing_value, rtol=1e-6, atol=0)
            if tuple(name.lower() for name in self.names) == COLOUR_NAMES:
                unknown &= unknown.all(axis=1, keepdims=True)
        unknown[list(self.unknown_rows)] = True
        return np.where(unknown, np.float32("nan"), values)

    def _sparse_with_gaps(self, values: Any) -> Any:
        values = scipy.sparse.csr_matrix(values).astype(np.result_type(values.dtype, np.float32))
        if self.missing_value is not None:
            values.data[np.isclose(values.data, self.missing_value, rtol=1e-6, atol=0)] = np.nan
        marks = np.zeros((values.shape[0], 1), values.dtype)
        marks[list(self.unknown_rows)] = np.nan
        every_gene = scipy.sparse.csr_matrix(np.ones((1, values.shape[1]), values.dtype))
        return values + scipy.sparse.csr_matrix(marks) @ every_gene

    def problem(self) -> PointProblem:
        positions = self.coordinates[:, self.time_axes :]
        return PointProblem(self.task, positions, self.observed, self.section_labels)

    def record_with(self, restored: Array, spatial_gains: Array | None = None) -> PointTable:
        table = self.table
        if self.origin == "colours":
            return replace(table, colours=restored)
        if TASKS[self.task].has_genes:
            return replace(
                table,
                restored_expression=restored,
                restored_genes=tuple(self.names),
                spatial_gains=spatial_gains,
            )
        columns = table.columns.copy()
        columns[list(self.names)] = restored
        return replace(table, columns=columns)
