"""The model of `restore_points`: the field's components are the columns, decorrelated."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_neurtv.arrays import Array
from napari_neurtv.points.evidence import Decoder, Evidence, HeldOut
from napari_neurtv.points.progress import Work

_HELD_OUT_SHARE = 0.15


class ColumnModel:
    """Standardises the columns, and rotates them to principal axes if they share their gaps."""

    def __init__(self, positions: Array, table: Array, seed: int) -> None:
        self.unknown = np.isnan(table)
        self.known = np.flatnonzero(~self.unknown.all(1))
        self._positions, self._seed = positions[self.known], seed
        values = table[self.known].astype(np.float64)
        low, high, mean = np.nanmin(values, 0), np.nanmax(values, 0), np.nanmean(values, 0)
        spread = np.where(high > low, np.nanstd(values, 0), 0)
        self._standard = (values - mean) / np.where(spread > 0, spread, np.inf)
        self._ragged = bool(np.isnan(values).any())
        self._axes = np.eye(table.shape[1])
        if not self._ragged:
            self._axes = np.linalg.eigh(self._standard.T @ self._standard)[1][:, ::-1]
        self.decoder = Decoder(self._axes.T * spread, mean, low, high)
        self.evidence = self._evidence(self._standard)

    def learn(self) -> Work[None]:
        yield 1.0

    def held_out(self) -> HeldOut:
        draw = np.random.default_rng(self._seed).permutation(len(self.known))
        hidden = np.sort(draw[: max(1, round(_HELD_OUT_SHARE * len(draw)))])
        reduced, truth = self._standard.copy(), self._standard[hidden]
        reduced[hidden] = np.nan
        low, high = np.nanmin(self._standard, 0), np.nanmax(self._standard, 0)

        def errors(chosen: Array, components: Array) -> Array:
            estimate = np.clip(components @ self._axes.T, low, high)
            return np.asarray(np.nansum((estimate - truth[chosen]) ** 2, 1))

        return HeldOut(self._evidence(reduced), self.known[hidden], np.nansum(truth**2, 1), errors)

    def estimate(self, components: Array, *, denoise: bool) -> Array:
        return self.decoder.values(components)

    def _evidence(self, standard: Array) -> Evidence:
        present = ~np.isnan(standard)
        guess = np.nan_to_num(standard)
        # A patch may have no value at all in a sparse column. It then takes the nearest ones.
        for column, has in enumerate(present.T if self._ragged else ()):
            if has.any():
                _, nearest = KDTree(self._positions[has]).query(self._positions[~has])
                guess[~has, column] = standard[has, column][nearest]
        targets = (guess @ self._axes).astype(np.float32)
        precision = present if self._ragged else present[:, :1]
        return Evidence(targets, precision.astype(np.float32), targets)
