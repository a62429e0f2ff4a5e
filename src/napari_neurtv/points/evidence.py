"""How values become targets for the field's components, and how components become values again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.points.progress import Work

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

    For counts the level is log(1 + count), and `gain` corrects the bias of averaging on that scale.
    """

    loadings: Array
    mean: Array
    low: Array
    high: Array
    gain: Array | None = None

    def values(self, components: Array, columns: Array | slice = slice(None)) -> Array:
        levels = components @ self.loadings[:, columns] + self.mean[columns]
        return self.from_levels(levels, columns)

    def from_levels(self, levels: Array, columns: Array | slice = slice(None)) -> Array:
        """Overwrites `levels`."""
        np.clip(levels, self.low[columns], self.high[columns], out=levels)
        if self.gain is not None:
            np.expm1(levels, out=levels)
            levels *= self.gain[columns]
        return levels


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A trial: the evidence without some known values, and how to score a fit on those.

    `errors(chosen, components)` sums the squared errors at each of `points[chosen]`, and
    `baseline` holds the same sums for a fit that gives every column its mean.
    """

    evidence: Evidence
    points: Array
    baseline: Array
    errors: Callable[[Array, Array], Array]


class Model(Protocol):
    """The link between a table of values and the field. Before `learn` it is approximate."""

    known: Array  # indices of the points that have any value; evidence has a row for each
    unknown: Array  # (n, c), True where a value is to be filled
    decoder: Decoder
    evidence: Evidence

    def learn(self) -> Work[None]:
        """Improve `decoder` and `evidence`, yielding the share done."""

    def held_out(self) -> HeldOut: ...

    def estimate(self, components: Array, *, denoise: bool) -> Array:
        """The table (n, c) for the field's values (n, r). Known entries count only if `denoise`."""
