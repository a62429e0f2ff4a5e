"""How values become targets for the field's components, and how components become values again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from napari_neurtv.arrays import Array
from napari_neurtv.points.progress import Work

_FAINT = 1e-4


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each of k known points says about r components.

    The data term is Σ (z − targets)ᵀ P (z − targets). P is diag(`precision`), which is (k, r or
    1), unless `coupling` (k, r, r) gives it in full; `precision` then bounds it from above.
    `guess` (k, r) is a plausible value even where P says nothing.
    """

    targets: Array
    precision: Array
    guess: Array
    coupling: Array | None = None

    def merged(self, groups: Array) -> Evidence:
        """The same data term with one row for each group of points that share a position."""
        count = len(groups)
        total = scipy.sparse.csr_array((np.ones(count, np.float32), (groups, np.arange(count))))
        precision, weight = total @ self.precision, self.precision + np.float32(_FAINT)
        guess = total @ (weight * self.guess) / (total @ weight)
        if self.coupling is None:
            return Evidence(guess, precision, guess)
        coupling = (total @ self.coupling.reshape(count, -1)).reshape(-1, *self.coupling.shape[1:])
        pull = total @ times(self.coupling, self.targets)
        return Evidence(targets_for(coupling, pull, guess), precision, guess, coupling)

    def levels(self, members: Array) -> Array:
        """The mean of each patch (p, r), from its members (p, size)."""
        weight = self.precision[members] + np.float32(_FAINT)
        return np.asarray((weight * self.guess[members]).sum(1) / weight.sum(1))


def times(matrices: Array, vectors: Array) -> Array:
    """(k, r, r) times (k, r)."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def targets_for(coupling: Array, pull: Array, guess: Array) -> Array:
    """The t with coupling · t = pull, which stays at `guess` where the coupling says nothing."""
    steadied = coupling + _FAINT * np.eye(coupling.shape[-1], dtype=coupling.dtype)
    change = np.linalg.solve(steadied, (pull - times(coupling, guess))[..., None])
    return np.asarray(guess + change[..., 0])


@dataclass(frozen=True, eq=False)
class Decoder:
    """level = mean + components · loadings (r, c), kept between `low` and `high`.

    For counts the level is log(1 + count), and `gain` makes up for averaging on that scale.
    """

    loadings: Array
    mean: Array
    low: Array
    high: Array
    gain: Array | None = None

    def values(self, components: Array, columns: Array | slice = slice(None)) -> Array:
        return self.from_levels(
            components @ self.loadings[:, columns] + self.mean[columns], columns
        )

    def from_levels(self, levels: Array, columns: Array | slice = slice(None)) -> Array:
        """Overwrites `levels`."""
        np.clip(levels, self.low[columns], self.high[columns], out=levels)
        if self.gain is not None:
            np.expm1(levels, out=levels)
            levels *= self.gain[columns]
        return levels


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A trial: the evidence without some known values, and how to mark a fit on those.

    `errors(chosen, components)` sums the squared errors at each of `points[chosen]`, and
    `baseline` holds the same sums for a fit that gives every column its mean.
    """

    evidence: Evidence
    points: Array
    baseline: Array
    errors: Callable[[Array, Array], Array]


class Model(Protocol):
    """The link between a table of values and the field. It is usable before `learn`, if crude."""

    known: Array  # indices of the points that have any value; evidence has a row for each
    unknown: Array  # (n, c), True where a value is to be filled
    decoder: Decoder
    evidence: Evidence

    def learn(self) -> Work[None]:
        """Improve `decoder` and `evidence`, yielding the share done."""

    def held_out(self) -> HeldOut: ...

    def estimate(self, components: Array, *, denoise: bool) -> Array:
        """The table (n, c) for the field's values (n, r). Known entries count only if `denoise`."""
