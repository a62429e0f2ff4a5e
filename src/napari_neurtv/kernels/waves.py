"""The compiled form of `core.fields.waves.Waves.units`, which takes each cosine with its sine."""

from __future__ import annotations

import math

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.kernels.lanes import aligned_empty, reordered

# Taylor terms in turns, highest first. Within a quarter turn they are exact to float32.
_COSINE, _SINE = (
    tuple(
        np.float32((-1) ** (n // 2) * math.tau**n / math.factorial(n)) for n in range(top, -1, -2)
    )
    for top in (12, 13)
)


def units(x: Array, frequency: Array, amplitude: Array) -> Array:
    """Cosines and then sines, (tiles, n, 2 · waves), for x (tiles, n, d) and (d, waves)."""
    flat = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
    result = aligned_empty(len(flat) * 2 * len(amplitude)).reshape(len(flat), 2, len(amplitude))
    _fill(flat, frequency / math.tau, amplitude, result)
    return result.reshape(*x.shape[:-1], 2 * len(amplitude))


@reordered
def _fill(x: Array, turns_per_unit: Array, amplitude: Array, result: Array) -> None:
    turns, half = np.empty_like(amplitude), np.float32(0.5)
    for point in range(len(x)):
        turns[:] = 0
        for axis in range(x.shape[1]):
            position, rates = x[point, axis], turns_per_unit[axis]
            for wave in range(len(turns)):
                turns[wave] += position * rates[wave]
        cosines, sines = result[point, 0], result[point, 1]
        for wave in range(len(turns)):
            halves = np.floor(turns[wave] + turns[wave] + half)
            rest = turns[wave] - half * halves
            is_odd = np.floor(half * halves) != half * halves
            gain = -amplitude[wave] if is_odd else amplitude[wave]
            cosine = sine = np.float32(0)
            for term in range(len(_SINE)):
                cosine = cosine * (rest * rest) + _COSINE[term]
                sine = sine * (rest * rest) + _SINE[term]
            cosines[wave], sines[wave] = gain * cosine, gain * sine * rest
