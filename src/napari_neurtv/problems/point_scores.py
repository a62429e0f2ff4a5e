"""The scores of a result on points, in words. What the positions add comes first."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from napari_neurtv.arrays import Array


class Scored(Protocol):
    """The part of a `Restoration` that is reported."""

    @property
    def spatial_gain(self) -> float | None: ...
    @property
    def held_out_score(self) -> float | None: ...
    @property
    def sparse(self) -> Array | None: ...


def summary(result: Scored) -> str:
    """For a line of the terminal. Empty if there is no score, as on a grid."""
    if result.spatial_gain is None:
        return ""
    parts = [f"spatial gain {gain_text(result.spatial_gain)}"]
    parts.append(f"held-out R² {result.held_out_score:.2f}")
    if result.sparse is not None and (wild := int(np.count_nonzero(result.sparse))):
        parts.append(f"{wild:,} wild value{'s' * (wild != 1)} left out of the fit")
    return ", ".join(parts)


def sentence(result: Scored) -> str:
    """The same, for the dock."""
    text = summary(result)
    return text and f"{text[0].upper()}{text[1:]}."


def gain_text(gain: float) -> str:
    """Three decimals, as cells' own genes leave little to gain; and never "-0.000"."""
    return f"{gain:z.3f}"
