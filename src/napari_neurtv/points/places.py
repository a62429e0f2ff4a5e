"""Where the points lie, and which are neighbours. Points of different sections never are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array
from napari_neurtv.points.progress import slices

_POINTS_PER_QUERY = 2**16


def by_section(sections: Array) -> Iterator[tuple[int, Array]]:
    """Each section that occurs, with its indices in order."""
    order = np.argsort(sections, kind="stable")
    found, starts = np.unique(sections[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)


@dataclass(frozen=True, eq=False)
class Places:
    """`positions` (n, d), and the number (n,) of each one's section."""

    positions: Array
    sections: Array

    @classmethod
    def in_one_section(cls, positions: Array) -> Places:
        return cls(positions, np.zeros(len(positions), np.intp))

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, chosen: Array | slice) -> Places:
        return Places(self.positions[chosen], self.sections[chosen])

    def neighbours(self, count: int) -> Array:
        """(n, count): the nearest other points, nearest first, and then -1 if there are too few."""
        found = np.full((len(self), count), -1, np.int32)
        for _, members in by_section(self.sections):
            tree, most = KDTree(self.positions[members]), min(count, len(members) - 1)
            for some in slices(len(members) if most else 0, _POINTS_PER_QUERY):
                own = tree.indices[some]  # in the tree's order, queries stay in the CPU's cache
                _, nearest = tree.query(tree.data[own], most + 1)
                # Among points at one position, a point need not be its own nearest.
                others = np.argsort(nearest == own[:, None], axis=1, kind="stable")[:, :most]
                found[members[own], :most] = members[np.take_along_axis(nearest, others, 1)]
        return found

    def section_means(self, values: Array, seen: Array) -> Array:
        """For each point, its section's mean of the `seen` values (n, c); 0 if there are none."""
        means = np.zeros(values.shape, values.dtype)
        for _, members in by_section(self.sections):
            total = values[members].sum(0, where=seen[members])
            means[members] = total / np.maximum(seen[members].sum(0), 1)
        return means
