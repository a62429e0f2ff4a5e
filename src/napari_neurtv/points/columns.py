"""The model of `restore_points`: the field's components are the columns, decorrelated."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array
from napari_neurtv.points.evidence import Decoder, Estimate, Evidence, HeldOut
from napari_neurtv.points.places import Places, by_section
from napari_neurtv.points.progress import Work
from napari_neurtv.points.scores import Scores
from napari_neurtv.points.table import Table
from napari_neurtv.points.wild_values import screen

_HELD_OUT_SHARE = 0.15


class ColumnModel:
    """Standardises the columns, and rotates them to principal axes if they share their gaps."""

    def __init__(self, places: Places, table: Table, gamma: float, seed: int) -> None:
        self._table, self.unknown = table.rows(slice(None)), table.gaps()
        self.known = np.flatnonzero(~np.isnan(self._table).all(1))
        self._places, self._seed = places.take(self.known), seed
        screened = screen(self._places, self._table[self.known].astype(np.float64), gamma)
        values, self._apart = screened.values, screened.apart
        self._wild = self._entries(screened.apart & ~screened.markers)
        self._markers = self._entries(screened.markers)
        low, high, mean = np.nanmin(values, 0), np.nanmax(values, 0), np.nanmean(values, 0)
        spread = np.where(high > low, np.nanstd(values, 0), 0)
        self._standard = (values - mean) / np.where(spread > 0, spread, np.inf)
        self._ragged = bool(np.isnan(values).any())
        self._axes = np.eye(table.shape[1])
        if not self._ragged:
            self._axes = np.linalg.eigh(self._standard.T @ self._standard)[1][:, ::-1]
        self.decoder = Decoder(self._axes.T * spread, mean, low, high)
        self.evidence = self._evidence(self._places, self._standard)

    def learn(self) -> Work[None]:
        yield 1.0

    def held_out(self, rows: Array) -> Work[HeldOut]:
        draw = np.random.default_rng(self._seed).permutation(len(self.known))
        is_hidden = np.isin(rows, draw[: max(1, round(_HELD_OUT_SHARE * len(draw)))])
        places, standard = self._places.take(rows), self._standard[rows]
        reduced = np.where(is_hidden[:, None], np.nan, standard)
        truth = np.where(self._apart[rows], np.nan, standard)[is_hidden]
        low, high = np.nanmin(self._standard, 0), np.nanmax(self._standard, 0)
        placeless = places.section_means(reduced, ~np.isnan(reduced))[is_hidden]

        def squares(estimate: Array | float) -> Array:
            return np.asarray(np.nan_to_num((np.clip(estimate, low, high) - truth) ** 2))

        def errors(components: Array) -> Array:
            return np.asarray(squares(components @ self._axes.T).sum(1))

        def score(components: Array, scored: Array) -> Work[Scores]:
            scores = Scores(int(scored.sum()), truth.shape[1])
            estimates = components @ self._axes.T, placeless, 0.0
            scores.add(slice(None), *(squares(each)[scored] for each in estimates))
            yield 1.0
            return scores

        yield 1.0
        return HeldOut(self._evidence(places, reduced), self.known[rows[is_hidden]], errors, score)

    def prepare_estimate(self, components: Array, *, denoise: bool) -> Work[None]:
        yield 1.0

    def estimate(self, components: Array, *, denoise: bool) -> Estimate:
        table = self._table
        restored, sparse = self.decoder.values(components).astype(table.dtype), np.zeros_like(table)
        sparse[self._wild] = table[self._wild] - restored[self._wild]
        restored[self._markers] = table[self._markers]
        if not denoise:
            np.copyto(restored, table, where=~np.isnan(table))
        return Estimate(restored, sparse)

    def _entries(self, mask: Array) -> tuple[Array, Array]:
        """A mask on the known points, as indices into the table."""
        rows, columns = np.nonzero(mask)
        return self.known[rows], columns

    def _evidence(self, places: Places, standard: Array) -> Evidence:
        present = ~np.isnan(standard)
        guess = np.nan_to_num(standard)
        # A patch may have no value at all in a sparse column. It then takes the nearest ones.
        for _, members in by_section(places.sections) if self._ragged else ():
            for column, has in enumerate(present[members].T):
                if has.any():
                    given, wanted = members[has], members[~has]
                    _, nearest = KDTree(places.positions[given]).query(places.positions[wanted])
                    guess[wanted, column] = standard[given[nearest], column]
        targets = (guess @ self._axes).astype(np.float32)
        precision = present if self._ragged else present[:, :1]
        return Evidence(targets, precision.astype(np.float32), targets)
