"""The noise model: all that the solver, the defect finder and the check know about noise."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_neurtv.arrays import Array

Law = Literal["constant", "photons", "speckle", "curve"]
EVEN_FIELD = np.ones((1, 1))
# Spectra hold the power at k · π / TABLE_SIDE radians a pixel, down the rows and across them.
TABLE_SIDE = 32
GRAIN_PEAK = 2.5  # over the mean power. Most of such noise lies where a scene does.

_LAWS: dict[Law, str] = {
    "constant": "the same at every brightness",
    "photons": "grows with the brightness, as photon noise does",
    "speckle": "grows faster than photon noise, as speckle does",
    "curve": "follows the brightness along a curve, as in stretched or clipped data",
}
_NOTABLE_COLOUR = 1.5  # the ratio of powers at which a spectrum is called uneven


def field_at(field: Array, down: Array, across: Array) -> Array:
    """A map's values at places from 0 to 1, which broadcast against each other."""
    if field.size == 1:
        return np.full(np.broadcast_shapes(down.shape, across.shape), field.item())
    places = np.broadcast_arrays(down * (len(field) - 1), across * (len(field) - 1))
    return np.asarray(ndimage.map_coordinates(field, places, order=1, mode="nearest"))


@dataclass(frozen=True, eq=False)
class ChannelNoise:
    """One channel's variance: a curve through knots by signal, times a map by place."""

    law: Law
    signal: Array
    variance: Array
    sigma: float  # the root of the mean variance over the data
    field: Array = dataclasses.field(default_factory=lambda: EVEN_FIELD)
    line_sigmas: tuple[float, float] = (0.0, 0.0)  # of the offsets of rows, and of columns
    # The signals and variances that the curve was fitted to.
    measured: Array = dataclasses.field(default_factory=lambda: np.zeros((2, 0)))
    is_doubtful: bool = False  # grain seems to grow with the signal, which was taken for detail
    is_scarce: bool = False  # most of the picture has next to no photons
    is_unclear: bool = False  # fine texture and noise could not be told apart

    @classmethod
    def constant(cls, sigma: float) -> ChannelNoise:
        return cls("constant", np.zeros(1), np.full(1, float(sigma) ** 2), float(sigma))

    @property
    def is_even(self) -> bool:
        """Whether the variance is the same at every brightness and place."""
        return self.law == "constant" and self.field.size == 1

    def at(self, signal: ArrayLike) -> Array:
        if self.law == "constant":
            return np.full(np.shape(signal), self.variance[0], float)
        return np.asarray(np.interp(np.asarray(signal, float), self.signal, self.variance))

    def at_place(self, signal: ArrayLike, down: Array, across: Array) -> Array:
        """With the map, at places from 0 to 1 that broadcast against `signal`."""
        variance = self.at(signal)
        return variance * field_at(self.field, down, across) if self.field.size > 1 else variance

    def in_units(self, scale: float, offset: float = 0.0) -> ChannelNoise:
        """The noise of offset + scale · data."""
        rows, columns = self.line_sigmas
        return replace(
            self,
            signal=offset + scale * self.signal,
            variance=scale**2 * self.variance,
            sigma=scale * self.sigma,
            line_sigmas=(scale * rows, scale * columns),
            measured=self.measured * [[scale], [scale**2]] + [[offset], [0]],
        )

    def times(self, factor: float) -> ChannelNoise:
        """With `factor` times the variance."""
        return replace(
            self,
            variance=factor * self.variance,
            sigma=self.sigma * factor**0.5,
            measured=self.measured * [[1], [factor]],
        )


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel:
    """The noise of a recording, in its units.

    `sigma`, `variance`, `spectrum` and `describe` are public, and the rest may change.
    """

    channels: tuple[ChannelNoise, ...]
    # (components, TABLE_SIDE, TABLE_SIDE), over the variance that independent channels would give.
    powers: Array
    stuck_values: tuple[float, ...] = ()
    is_doubtful: bool = False  # there is grain that could as well be texture

    @property
    def sigma(self) -> Array:
        """Each channel's standard deviation, as a root mean square over the data."""
        return np.array([channel.sigma for channel in self.channels])

    def variance(self, signal: ArrayLike, channel: int = 0) -> Array:
        """The variance where the true value is `signal`, averaged over the field of view."""
        return self.channels[channel].at(signal)

    @property
    def spectrum(self) -> Array:
        """(components, 32, 32): power at k · π / 32 radians a pixel, with a mean of 1.

        The first component is the brightness, and any others are colour differences.
        """
        means = self.powers.mean((1, 2), keepdims=True)
        return np.asarray(
            np.divide(self.powers, means, np.ones(self.powers.shape), where=means > 0)
        )

    @property
    def has_grain(self) -> bool:
        return bool(self.spectrum.max() > GRAIN_PEAK)

    def describe(self) -> list[str]:
        """What was found, in plain words."""
        noisy = [channel for channel in self.channels if channel.sigma]
        if not noisy:
            return ["No noise was found."]
        low, high = (f"{pick([each.sigma for each in noisy]):.3g}" for pick in (min, max))
        found = [f"The standard deviation is {low}" + f" to {high}" * (high != low) + "."]
        laws = [channel.law for channel in noisy]
        law = max(_LAWS, key=laws.count)
        found.append(f"The variance {'is ' * (law == 'constant')}{_LAWS[law]}.")
        if (unevenness := max(each.field.max() / each.field.min() for each in noisy)) > 1:
            found.append(f"The variance changes {unevenness:.2g}-fold across the field of view.")
        found.append(self._describe_spectrum())
        for axis, name in enumerate(("Rows", "Columns")):
            if sigma := max(channel.line_sigmas[axis] for channel in noisy):
                found.append(f"{name} have offsets of their own, of about {sigma:.2g}.")
        if self.stuck_values:
            values = " and ".join(f"{value:g}" for value in self.stuck_values)
            found.append(f"Scattered pixels are stuck at {values} (salt and pepper).")
        return found

    def _describe_spectrum(self) -> str:
        brightness, *colours = self.spectrum
        down, across = (
            line[0] / line[TABLE_SIDE * 3 // 4] for line in (brightness[:, 0], brightness[0])
        )
        if min(down, across) > _NOTABLE_COLOUR:
            text = "The grain is wider than a pixel, as after demosaicing, resampling or JPEG"
        elif max(down, across) > _NOTABLE_COLOUR:
            text = f"The grain runs along the {'rows' if across > down else 'columns'}"
        else:
            text = "Neighbouring pixels have nearly independent noise"
        blotchy = any(each[0, 0] > _NOTABLE_COLOUR * brightness[0, 0] for each in colours)
        return text + "; colour noise is coarser" * blotchy + "."

    def summary(self) -> dict[str, Any]:
        """Plain values, to be kept with a result."""
        return {"sigma": [float(f"{each:.4g}") for each in self.sigma], "found": self.describe()}

    def __repr__(self) -> str:
        return f"NoiseModel({' '.join(self.describe())})"
