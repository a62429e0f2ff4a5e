"""How values become targets for the field's components, and how components become values again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.points.progress import Work
from napari_neurtv.points.scores import Scores

JITTER = 1e-4


@dataclass(frozen=True, eq=False)
class Evidence:
    """The data term that k known points put on r components.

    The data term is Σ (z − targets)ᵀ P (z − targets). P is diag(`precision`), which is (k, r or
    1), unless `coupling` (k, r, r) gives it in full; `precision` then bounds it from above.
    `guess` (k, r) is a plausible value even where P is zero.
    """

    targets: Array
    precision: Array
    guess: Array
    coupling: Array | None = None

    def merged(self, groups: Array) -> Evidence:
        """The same data term with one row for each group of points that share a position."""
        count = len(groups)
        if count == groups.max() + 1:
            order = np.argsort(groups)
            coupling = None if self.coupling is None else self.coupling[order]
            return Evidence(self.targets[order], self.precision[order], self.guess[order], coupling)
        total = scipy.sparse.csr_array((np.ones(count, np.float32), (groups, np.arange(count))))
        precision, weight = total @ self.precision, self.precision + np.float32(JITTER)
        guess = total @ (weight * self.guess) / (total @ weight)
        if self.coupling is None:
            return Evidence(guess, precision, guess)
        coupling = (total @ self.coupling.reshape(count, -1)).reshape(-1, *self.coupling.shape[1:])
        potential = total @ times(self.coupling, self.targets)
        return Evidence(targets_for(coupling, potential, guess), precision, guess, coupling)


def times(matrices: Array, vectors: Array) -> Array:
    """(k, r, r) times (k, r)."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def targets_for(coupling: Array, potential: Array, guess: Array) -> Array:
    """The t with coupling · t = potential, which stays at `guess` in the coupling's null space."""
    regularised = coupling + JITTER * np.eye(coupling.shape[-1], dtype=coupling.dtype)
    change = np.linalg.solve(regularised, (potential - times(coupling, guess))[..., None])
    return np.asarray(guess + change[..., 0])


@dataclass(frozen=True, eq=False)
class Decoder:
    """level = mean + components · loadings (r, c), kept between `low` and `high`.

    If `logarithmic`, the level is the logarithm of a mean count. Version 1 fits of counts have a
    `gain` instead: their level is log(1 + count / gain).
    """

    loadings: Array
    mean: Array
    low: Array
    high: Array
    gain: Array | None = None
    logarithmic: bool = False

    def values(self, components: Array, columns: Array | slice = slice(None)) -> Array:
        levels = components @ self.loadings[:, columns] + self.mean[columns]
        np.clip(levels, self.low[columns], self.high[columns], out=levels)
        if self.logarithmic:
            np.exp(levels, out=levels)
        elif self.gain is not None:
            np.expm1(levels, out=levels)
            levels *= self.gain[columns]
        return np.asarray(levels)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A trial: the evidence without some known values, and how to judge a fit on those.

    Both functions take the field's components at `points`. `errors` gives the error at each, to
    choose λ by, and `score` sums up those that its second argument marks.
    """

    evidence: Evidence
    points: Array
    errors: Callable[[Array], Array]
    score: Callable[[Array, Array], Work[Scores]]


class Estimate(NamedTuple):
    """The restored table (n, c), and the excess of its wild values if they were looked for."""

    restored: Array
    sparse: Array | None = None


class Model(Protocol):
    """The link between a table of values and the field. Before `learn` it is approximate."""

    known: Array  # indices of the points that have any value; evidence has a row for each
    unknown: Array | None  # (n, c), True where a value is to be filled; None if none is
    decoder: Decoder
    evidence: Evidence

    def learn(self) -> Work[None]:
        """Improve `decoder` and `evidence`, yielding the share done."""

    def held_out(self, rows: Array) -> Work[HeldOut]:
        """A trial on some rows of the evidence."""

    def prepare_estimate(self, components: Array, *, denoise: bool) -> Work[None]:
        """Do in small pieces whatever would make `estimate` slow."""

    def estimate(self, components: Array, *, denoise: bool) -> Estimate:
        """The table for the field's values (n, r). Known entries change only if `denoise`.

        Where that is slow and was not prepared, it is an earlier or a rougher estimate.
        """
