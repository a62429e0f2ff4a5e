"""Building the arrays of a `Restoration` from a fitted grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from napari_neurtv.core.fields import Field
from napari_neurtv.core.grid_terms import sparse_part
from napari_neurtv.core.weights import angle_maps, doubled_direction
from napari_neurtv.tasks.grid.fitted import GridFit
from napari_neurtv.tasks.grid.penalties import weights_of
from napari_neurtv.tasks.grid.prepared import Prepared
from napari_neurtv.tasks.grid.recipes import Phase
from napari_neurtv.tasks.restoration import Array

_SHOWN_RADIUS = 2.0


def weight_maps(fit: GridFit, phase: Phase) -> dict[str, Array]:
    """α, θ, a and the anisotropy that the fit gives under the phase's rule."""
    # Directions are shown averaged more widely than the solver needs, which steadies them.
    domain, rule = fit.tiling.domain, replace(phase.rule, direction_radius=_SHOWN_RADIUS)
    oriented = len(domain.axes) > 1

    def draw(field: Field) -> Tensor:
        weights = weights_of(field, domain, rule, phase.unit)
        return torch.cat(
            [weights.alpha, *(doubled_direction(weights, rule) if oriented else ())], 1
        )

    canvas = fit.blended(3 if oriented else 1, draw)
    maps = {"alpha": canvas[:, :1].copy()}
    if oriented:
        doubled = torch.from_numpy(canvas)
        parts = angle_maps(doubled[:, 1:2], doubled[:, 2:], rule)
        maps |= {
            k: part.numpy() for k, part in zip(("theta", "a", "anisotropy"), parts, strict=True)
        }
    return {name: fit.layout.map_from_slices(array) for name, array in maps.items()}


def sparse_noise(
    raw: Array, known: Array, restored: Array, prepared: Prepared, threshold: float | None
) -> Array:
    """Defects, stripes and, given the solver's threshold, impulses; in the data's units."""
    sparse = np.zeros(restored.shape, restored.dtype)
    for c in np.flatnonzero(prepared.gain):
        gain, offset = prepared.gain[c], prepared.offset[c]
        trusted = known[:, c] if prepared.known is None else prepared.known[:, c]
        np.subtract(raw[:, c], restored[:, c], out=sparse[:, c], where=known[:, c] & ~trusted)
        if threshold is not None:
            destriped = prepared.values[:, c] * gain + offset
            impulses = sparse_part(torch.from_numpy(destriped - restored[:, c]), threshold * gain)
            np.add(raw[:, c] - destriped, impulses.numpy(), out=sparse[:, c], where=trusted)
            # Scaling there and back leaves rounding dust.
            sparse[:, c][np.abs(sparse[:, c]) < 1e-5 * gain] = 0
    return sparse
