"""A table of values, dense or sparse, that is read a dense block at a time."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.points.progress import slices

VALUES_PER_BLOCK = 2**19


class Table:
    """Points × columns of floats, with NaN where a value is unknown."""

    def __init__(self, values: Any) -> None:
        self._values, self._is_sparse = values, scipy.sparse.issparse(values)
        self.shape: tuple[int, int] = values.shape
        self.dtype: np.dtype[Any] = values.dtype
        self._transposed: Any = None
        self._transposing = threading.Lock()

    @property
    def stored(self) -> Array:
        """Every value but the zeros that a sparse table leaves out. Not a copy."""
        return np.asarray(self._values.data if self._is_sparse else self._values)

    def row_blocks(self) -> Iterator[slice]:
        return slices(self.shape[0], max(1, VALUES_PER_BLOCK // self.shape[1]))

    def rows(self, rows: Array | slice, columns: Array | slice = slice(None)) -> Array:
        """A copy of some rows."""
        if self._is_sparse:
            return np.asarray(self._values[rows][:, columns].toarray())
        if isinstance(rows, slice) or isinstance(columns, slice):
            return np.array(self._values[rows, columns], order="C")
        return np.asarray(self._values[np.ix_(rows, columns)])

    def columns(self, columns: Array) -> Array:
        """A copy of some whole columns."""
        if self._is_sparse:
            return np.asarray(self._by_column()[:, columns].toarray(order="C"))
        return np.asarray(self._values.take(columns, axis=1))

    def take(self, rows: slice) -> Table:
        return Table(self._values[rows])

    def with_values(self, rows: Array, columns: Array, values: Array) -> Table:
        """A table in which some entries are replaced."""
        if not len(rows):
            return self
        if not self._is_sparse:
            copy = self._values.copy()
            copy[rows, columns] = values
            return Table(copy)
        old, new = (
            scipy.sparse.csr_array((each, (rows, columns)), self.shape, self.dtype)
            for each in (self._values[rows, columns], values)
        )
        return Table(self._values - old + new)

    def gaps(self, *, zeros_too: bool = False) -> Array | None:
        """True where a value is unknown, or None if none is."""
        if not zeros_too and not np.isnan(self.stored).any():
            return None
        gaps = np.empty(self.shape, bool)
        for some in self.row_blocks():
            values = self.rows(some)
            gaps[some] = np.isnan(values) | (zeros_too & (values == 0))
        return gaps if gaps.any() else None

    def _by_column(self) -> Any:
        with self._transposing:  # or every worker would make a copy of its own
            if self._transposed is None:
                self._transposed = self._values.tocsc()
        return self._transposed
