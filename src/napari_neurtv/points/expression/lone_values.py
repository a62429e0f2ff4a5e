"""Values of genes that nothing confirms. The model does not see them, and the result keeps them.

One may be a fault or the only marker of a rare cell, and the table cannot tell which.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.points import wild_values
from napari_neurtv.points.places import Places
from napari_neurtv.points.progress import slices
from napari_neurtv.points.table import Table
from napari_neurtv.points.wild_values import DEFAULT_GAMMA, Apart

_MOST_PROBES, _GENES_PER_BLOCK = 4096, 128


def find(places: Places, table: Table, *, counts: bool, dropouts: bool) -> Apart:
    least_noise = float(counts)  # most values of a sparse gene are 0, and one count is no outlier

    def known(values: Array) -> Array:
        return np.where(dropouts & (values == 0), np.nan, values.astype(np.float64))

    def suspects() -> Iterator[tuple[int, Array]]:
        """Comparing with neighbours is slow, so only genes with outliers in a sample are read."""
        rows = slice(None, None, 1 + table.shape[0] // _MOST_PROBES)
        sample = table.take(rows)
        for some in slices(table.shape[1], _GENES_PER_BLOCK):
            genes = np.arange(table.shape[1])[some]
            for gene, values in zip(genes, known(sample.columns(genes)).T, strict=True):
                if wild_values.has_outliers(values, DEFAULT_GAMMA, least_noise):
                    yield gene, known(table.columns(np.array([gene]))[:, 0])

    apart = wild_values.find(places, suspects(), DEFAULT_GAMMA, least_noise)
    if counts:  # a median may lie between two counts
        half = apart.medians % 1
        apart = apart._replace(medians=apart.medians + half, excess=apart.excess - half)
    # Genes that mark the same cells stay in, to make a factor. A low count may be a shallow cell.
    return apart.take(~wild_values.paired(apart, table.shape) & ((apart.excess > 0) | (not counts)))
