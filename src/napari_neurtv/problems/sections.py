"""Which columns of a point table tell its sections, samples or time points apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array
from napari_neurtv.io import PointTable
from napari_neurtv.io.errors import listed, warn
from napari_neurtv.io.point_columns import words_of

NONE = "none"
_TIME = r"t|time( ?point)?|frame"
_NUMBERED = r"(?:metadata |position )?(?:{})(?: ?(?:id|name|key|number|no|index))?"
# Each matches the lower-case words of a name. Earlier ones are tried first.
_USUAL = tuple(
    re.compile(_NUMBERED.format(names))
    for names in (
        "library|section|slice|slide|image|sample|orig ident",
        "batch|specimen|patient|donor|subject|animal|mouse|replicate|plate|well|core|roi|fov",
        _TIME,
    )
)
_IS_TIME = re.compile(_NUMBERED.format(_TIME))
_POSSIBLE = re.compile(_NUMBERED.format("condition|treatment|genotype|dataset|experiment|run|day"))
_SMALLEST_GROUP = 10  # typical points in a section; smaller groups hold no field of their own
_LEAST_MIXING = 0.15  # groups that only touch have fewer nearest neighbours in another group
_LEAST_REPEATED = 0.2
_PROBES = 20_000


@dataclass(frozen=True)
class Guess:
    """The `columns` that surely mark sections, and others that the user must decide on."""

    columns: tuple[str, ...] = ()
    doubtful: tuple[str, ...] = ()
    too_small: tuple[str, ...] = ()

    @property
    def question(self) -> str:
        return (
            f"the groups of {listed(self.doubtful)} overlap in space, and may be separate sections "
            "or time points"
        )


def choose_sections(table: PointTable, wanted: Sequence[str] | None) -> tuple[str, ...]:
    """The columns that `--sections` names, or else those that are recognised."""
    if wanted is None:
        guess = guess_sections(table)
        if guess.doubtful:
            raise ValueError(
                f"{guess.question}: keep them apart with --sections "
                f"{','.join((*guess.columns, guess.doubtful[0]))}, or pass --sections "
                f"{','.join(guess.columns) or NONE}"
            )
        if guess.too_small:
            warn(
                f"the groups of {listed(guess.too_small)} are too small to restore apart, so they "
                "were restored together: see --sections"
            )
        return guess.columns
    names = [*_leading_axes(table), *map(str, table.columns)]
    if [name.lower() for name in wanted] in ([], [NONE]) and NONE not in names:
        return ()
    known = {name.lower(): name for name in names} | {name: name for name in names}
    if strange := [name for name in wanted if name not in known and name.lower() not in known]:
        raise ValueError(
            f"it has no column named {strange[0]!r} for --sections: it has {listed(names) or NONE}"
        )
    return tuple(dict.fromkeys(known.get(name) or known[name.lower()] for name in wanted))


def section_choices(table: PointTable) -> list[str]:
    """The leading coordinate and the columns that divide the points into groups."""
    names = dict.fromkeys([*_leading_axes(table)[-1:], *table.columns])
    most = len(table.coordinates) // 2
    return [name for name in names if 0 < _numbered(_labels(table, name)).max(initial=0) < most]


def time_axes(table: PointTable, sections: Sequence[str]) -> int:
    """How many leading coordinates are labels: those beyond three, and one named in `sections`."""
    axes = _leading_axes(table)
    return len(axes) - bool(axes and axes[-1] not in sections)


def section_labels(table: PointTable, sections: Sequence[str]) -> Array | None:
    """A label for each point, or None if there are no sections."""
    return joined_labels(table, section_names(table, sections))


def section_names(table: PointTable, sections: Sequence[str]) -> list[str]:
    """`sections`, after the coordinates that are labels in any case."""
    return list(dict.fromkeys([*table.coordinate_names[: time_axes(table, sections)], *sections]))


def joined_labels(table: PointTable, names: Sequence[str]) -> Array | None:
    """A column's labels, or those of several with " / " between."""
    columns = [_labels(table, name) for name in names]
    for name, column in zip(names, columns, strict=True):
        if gaps := int(column.isna().sum()):
            raise ValueError(f"{gaps} points have no {name!r}: label every point's section")
    if len(columns) < 2:
        return np.asarray(columns[0]) if columns else None
    first, *others = (column.astype(str) for column in columns)
    return np.asarray(first.str.cat(others, " / "))


def guess_sections(table: PointTable) -> Guess:
    """Take the usual columns one by one, for as long as their groups overlap within the others."""
    axis = _leading_axes(table)[-1:]
    is_time = bool(axis and _IS_TIME.fullmatch(words_of(axis[0])))
    columns = list(axis) if is_time else []
    usual = [name for each in _USUAL for name in table.columns if each.fullmatch(words_of(name))]
    too_small, neighbours = [], _Neighbours(table, columns)
    for name in usual:
        if name not in columns and neighbours.mixing(name) > _LEAST_MIXING:
            if neighbours.group_size(name) < _SMALLEST_GROUP:
                too_small.append(name)
            else:
                columns.append(name)
                neighbours = _Neighbours(table, columns)
    others = [name for name in table.columns if name not in usual]
    doubtful = [name for name in others if _may_be_sections(name, neighbours)]
    if axis and not is_time and _may_be_frames(table, axis[0]):
        doubtful.insert(0, axis[0])
    return Guess(tuple(columns), tuple(doubtful), tuple(too_small))


class _Neighbours:
    """Pairs of a point and the nearest other in its section, for a sample of the points."""

    def __init__(self, table: PointTable, sections: Sequence[str]) -> None:
        self._table, count = table, len(table.coordinates)
        labels = section_labels(table, sections)
        self._sections = np.zeros(count, int) if labels is None else pd.factorize(labels)[0]
        positions = np.nan_to_num(table.coordinates[:, time_axes(table, sections) :])
        # One more coordinate puts the sections further apart than any two points are.
        gap = 2 * np.ptp(positions) + 1 if count else 1
        places = np.column_stack([positions, self._sections * gap])
        self._points = np.random.default_rng(0).permutation(count)[: _PROBES * (count > 1)]
        pairs = KDTree(places, balanced_tree=False).query(places[self._points], 2)[1]
        self._nearest = np.where(pairs[:, 0] == self._points, pairs[:, 1], pairs[:, 0])
        self._coincide = (places[self._points] == places[self._nearest]).all(1)
        self.are_repeated = bool(self._coincide.sum() > _LEAST_REPEATED * len(self._points))

    def mixing(self, name: str) -> float:
        """The share of a group's points whose nearest neighbour is in another, on average."""
        groups = self._groups(name)
        if not len(self._points) or (groups < 0).any():
            return 0.0
        own = groups[self._points]
        return float(pd.Series(own != groups[self._nearest]).groupby(own).mean().mean())

    def group_size(self, name: str) -> float:
        """The size of the median point's group, within its section."""
        pairs = self._sections * len(self._sections) + self._groups(name)
        _, group, sizes = np.unique(pairs, return_inverse=True, return_counts=True)
        return float(np.median(sizes[group]))

    def are_parted_by(self, name: str) -> bool:
        """Whether points at one position always differ in this column."""
        groups = self._groups(name)
        return bool((groups[self._points] != groups[self._nearest])[self._coincide].all())

    def _groups(self, name: str) -> Array:
        return _numbered(_labels(self._table, name))


def _may_be_sections(name: str, neighbours: _Neighbours) -> bool:
    if _POSSIBLE.fullmatch(words_of(name)):
        overlap = neighbours.mixing(name) > _LEAST_MIXING
    else:
        overlap = neighbours.are_repeated and neighbours.are_parted_by(name)
    return overlap and neighbours.group_size(name) >= _SMALLEST_GROUP


def _may_be_frames(table: PointTable, name: str) -> bool:
    """An unnamed first axis that counts in equal steps, where the others vary freely."""
    if not name.startswith("axis-") or table.coordinates.shape[1] > 3:
        return False
    first, *others = (np.unique(axis) for axis in table.coordinates.T)
    is_few = 1 < len(first) <= len(table.coordinates) / _SMALLEST_GROUP
    if not is_few or 2 * len(first) > min(map(len, others)):
        return False
    steps = np.diff(first) / np.diff(first).min()
    return bool(np.allclose(steps, np.rint(steps), rtol=0, atol=1e-6))


def _leading_axes(table: PointTable) -> tuple[str, ...]:
    return table.coordinate_names[:-2]


def _labels(table: PointTable, name: str) -> pd.Series:
    if name in _leading_axes(table):
        return pd.Series(table.coordinates[:, table.coordinate_names.index(name)])
    return table.columns[name].reset_index(drop=True)


def _numbered(labels: pd.Series) -> Array:
    """Each label's number, and -1 for what is no label."""
    try:
        return np.asarray(pd.factorize(labels)[0])
    except TypeError:  # a feature may hold lists or arrays
        return np.full(len(labels), -1)
