"""The mean direction of a region, how well the region keeps to it, and whether it is real."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_neurtv.analysis import orientation
from napari_neurtv.analysis.directions.field import DirectionField
from napari_neurtv.arrays import Array

NO_DIRECTION = "no dominant direction"
_LEAST_LEAD = 0.1  # of the first direction over the second; in a plane this is the order
_LEAST_COHERENCY = 0.01
_LEAST_ENERGY = 2  # in noise floors; what noise leaves above the floor stays close to it
_CHANCE = 0.001  # that random directions pass for a dominant one
# A region too small for that test needs this coherency, and this share of it counted.
_PLAIN_COHERENCY, _PLAIN_SHARE = 0.7, 0.5
_PRINTED_AS_180 = 179.9995


@dataclass(frozen=True)
class Summary:
    """Statistics of the `counted` places among `size`. Without a direction, angles are NaN."""

    size: int
    counted: int
    angle: float = math.nan
    elevation: float = math.nan
    order: float = math.nan
    spread: float = math.nan
    coherency: float = math.nan
    energy: float = math.nan

    @property
    def note(self) -> str:
        if not self.counted:
            return f"{NO_DIRECTION}: no signal"
        return NO_DIRECTION if math.isnan(self.angle) else ""

    def sentence(self) -> str:
        if not self.counted:
            return f"{self.note.capitalize()}."
        numbers = f"order {self.order:.2f}, coherency {self.coherency:.2f}, n = {self.counted:,}"
        if self.note:
            return f"{self.note.capitalize()}: {numbers}"
        angle = round(self.angle, 1)
        if math.isnan(self.elevation):
            return f"Mean {angle % 180:.1f}°, spread {self.spread:.1f}°, {numbers}"
        elevation = -self.elevation if angle == 180 else self.elevation
        return f"Mean {angle % 180:.1f}°, elevation {elevation:.1f}°, {numbers}"

    def row(self, *, is_volume: bool) -> dict[str, Any]:
        second = {"elevation_deg": self.elevation} if is_volume else {"spread_deg": self.spread}
        return {
            "angle_deg": self.angle,
            **second,
            "order": self.order,
            "coherency": self.coherency,
            "energy": self.energy,
            "size": self.size,
            "counted": self.counted,
            "note": self.note,
        }


def _weighted(field: DirectionField, places: Array) -> tuple[Array, Array]:
    """Energies, and weights with which the mean angle is that of the summed structure tensor."""
    energy = np.ones(len(places))
    if field.energy is not None:
        energy[:] = field.energy.ravel()[places]
    return energy, energy * field.coherency.ravel()[places]


def summarise(field: DirectionField, counted: Array, region: Array) -> Summary:
    """Summarise the flat indices `region`, as far as the map `counted` is true there."""
    places = region[counted.ravel()[region]]
    if not places.size:
        return Summary(region.size, 0)
    (energy, weights), vectors = _weighted(field, places), field.vectors(places)
    shares, ndim = weights / weights.sum(), vectors.shape[1]
    moments, axes = np.linalg.eigh((vectors.T * shares) @ vectors)
    order = float(np.clip((ndim * moments[-1] - 1) / (ndim - 1), 0, 1))
    lead, coherency = moments[-1] - moments[-2], float(order * weights.sum() / energy.sum())
    independent = 1 / (shares @ shares) / field.window_size
    # A Rayleigh test, in the form that also holds for a few vectors of random length.
    chance = max(1 - lead**2, 0) ** max(independent - 1, 0)
    is_plain = coherency >= _PLAIN_COHERENCY and places.size >= _PLAIN_SHARE * region.size
    is_real = (chance <= _CHANCE or is_plain) and energy.mean() >= _LEAST_ENERGY * field.noise_floor
    angle = elevation = spread = math.nan
    if is_real and lead >= _LEAST_LEAD and coherency >= _LEAST_COHERENCY:
        if ndim == 3:
            angle, elevation = map(float, orientation.angle_and_elevation(axes[:, -1]))
        else:
            angle = float(orientation.angle_of(axes[:, -1]))
            spread = math.degrees(math.sqrt(2 * abs(math.log(order)))) / 2
        if angle >= _PRINTED_AS_180:
            angle, elevation = 0.0, -elevation
    mean_energy = math.nan if field.energy is None else float(energy.mean())
    return Summary(
        region.size, places.size, angle, elevation, order, spread, coherency, mean_energy
    )


def rose_of(
    field: DirectionField, counted: Array, region: Array, summary: Summary
) -> orientation.Rose:
    """The histogram behind a summary. A volume's is seen along Z, where steep fibres weigh less."""
    places = region[counted.ravel()[region]]
    _, weights = _weighted(field, places)
    if field.elevation is not None:
        weights *= np.cos(np.radians(field.elevation.ravel()[places])) ** 2
    centres, shares = orientation.histogram(field.angle.ravel()[places], weights)
    return orientation.Rose(centres, shares, summary.angle, summary.spread, summary.counted)
