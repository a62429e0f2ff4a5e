"""From a point table to the problem that the engine solves, and from its answer back."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.io import PointTable
from napari_neurtv.io.errors import listed
from napari_neurtv.io.point_columns import COLOUR_NAMES, dense, measured_columns, numeric_columns
from napari_neurtv.io.units import unit_ratios
from napari_neurtv.problems.problem import PointProblem

DEFAULT_GENES = 2000


class PointWork:
    """One input of restore-points or restore-expression."""

    def __init__(self, table: PointTable, arguments: argparse.Namespace) -> None:
        self._table, self._is_expression = table, arguments.task == "restore_expression"
        self._has_colours = False
        if self._is_expression:
            values = self._genes(arguments.genes)
        else:
            values = self._columns(arguments.columns, arguments.missing_value)
        if arguments.missing_value is not None:
            values = self._marked(dense(values), arguments.missing_value)
        coordinates = table.coordinates * unit_ratios(table.units)
        if coordinates.shape[1] == 3 and not np.ptp(coordinates[:, 0]):
            coordinates = coordinates[:, 1:]  # PLY gives a flat cloud a z as well
        self.problem = PointProblem(arguments.task, coordinates, values)

    def _genes(self, wanted: Sequence[str] | None) -> Any:
        table = self._table
        matrix, genes = table.expression, list(table.genes)
        if matrix is None:
            genes = (
                numeric_columns(table)
                if wanted not in (None, ("all",))
                else measured_columns(table)
            )
            matrix = table.columns[genes].to_numpy(float)
        if not genes:
            raise ValueError("it has no genes or numeric columns: use restore-points for colours")
        chosen = np.arange(len(genes))
        if wanted is None:
            spots_with_gene = np.ravel((matrix > 0).sum(axis=0))
            chosen = np.sort(np.argsort(-spots_with_gene, kind="stable")[:DEFAULT_GENES])
        elif tuple(wanted) != ("all",):
            chosen = np.array([genes.index(name) for name in _matched(wanted, genes, "gene")])
        self._names = [genes[index] for index in chosen]
        self.summary = f"{len(chosen)} of {len(genes)} genes"
        if wanted is None and len(chosen) < len(genes):
            self.summary += ", those in the most spots: see --genes"
        return matrix[:, chosen]

    def _columns(self, wanted: Sequence[str] | None, marker: float | None) -> Array:
        table = self._table
        if table.colours is not None and (not wanted or set(wanted) == set(COLOUR_NAMES)):
            self._has_colours, self.summary = True, "colours"
            return table.colours
        if wanted:
            self._names = _matched(wanted, numeric_columns(table), "numeric column")
        else:
            measured = table.columns[measured_columns(table)]
            has_gaps = (measured.isna() | (measured == marker)).any()
            self._names = list(measured.columns[has_gaps] if has_gaps.any() else measured.columns)
        if table.expression is not None and not wanted:
            raise ValueError("it holds genes: use restore-expression, or name --columns")
        if not self._names:
            raise ValueError("it has no colours or measurements: name a numeric one with --columns")
        self.summary = listed(self._names)
        return np.asarray(table.columns[self._names].to_numpy(float, na_value=np.nan))

    def _marked(self, values: Array, marker: float) -> Array:
        # Values that were stored as float32 are not exactly what was typed.
        is_unknown = np.isclose(values * (255 if self._has_colours else 1), marker, 1e-6, 0)
        if self._has_colours or [name.lower() for name in self._names] == list(COLOUR_NAMES):
            is_unknown &= is_unknown.all(axis=1, keepdims=True)
        return np.where(is_unknown, np.float32("nan"), values)

    def record_with(self, restored: Array) -> PointTable:
        table = self._table
        if self._has_colours:
            return replace(table, colours=restored)
        if self._is_expression:
            return replace(table, restored_expression=restored, restored_genes=tuple(self._names))
        columns = table.columns.copy()
        columns[self._names] = restored
        return replace(table, columns=columns)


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
