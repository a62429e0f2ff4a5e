"""Building a `Restoration` from a fitted grid."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_neurtv import workers
from napari_neurtv.arrays import Array
from napari_neurtv.core.adaptive_weights import angle_maps, doubled_direction, local_weights
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.fields.tensor import TensorField
from napari_neurtv.core.grid_terms import sparse_part
from napari_neurtv.core.smoothing import smooth_grid
from napari_neurtv.defaults import only_fills
from napari_neurtv.grid.backbones import is_linear
from napari_neurtv.grid.calibration import Calibration
from napari_neurtv.grid.checks import check_result
from napari_neurtv.grid.fitted import GridFit
from napari_neurtv.grid.layout import is_marker
from napari_neurtv.grid.penalties import is_space_variant
from napari_neurtv.grid.plan import Plan
from napari_neurtv.grid.prepared import Prepared
from napari_neurtv.grid.recipes import Phase
from napari_neurtv.result import Restoration
from napari_neurtv.tasks import TASKS

_SHOWN_RADIUS = 2.0
_SHOWN_FREQUENCY = 2.2
# The maps cost more than the rest of a snapshot, so they are redrawn this share of a pass apart.
_MAP_INTERVAL = 0.25


class Reporter:
    """Makes the snapshots of one pass. `raw` and `known` are (slices, channels, *spatial)."""

    def __init__(
        self,
        raw: Array,
        known: Array,
        marker: float | None,
        prepared: Prepared,
        plan: Plan,
        calibration: Calibration,
    ) -> None:
        self._raw, self._known, self._marker = raw, known, marker
        self._prepared, self._plan, self._calibration = prepared, plan, calibration
        self._maps: dict[str, Any] = {}
        self._maps_due = 0.0

    def restoration(
        self, fit: GridFit, history: dict[str, Array], done: float, *, maps: bool
    ) -> Restoration:
        layout, raw, known, prepared = fit.layout, self._raw, self._known, self._prepared
        if maps and is_space_variant(fit.settings) and done >= self._maps_due:
            shown = self._plan.shown
            self._maps, self._maps_due = weight_maps(fit, shown), min(done + _MAP_INTERVAL, 1)
        restored, sparse = fit.render(), None
        warnings: tuple[str, ...] = ()
        if only_fills(fit.task, fit.settings):
            np.copyto(restored, raw, where=known)
        else:
            self._keep_noise_free_channels(restored)
            if done >= 1:
                lam = self._plan.resolved.lam
                warnings = check_result(restored, known, prepared, self._calibration, lam)
            # No-data is outside the scene, and stays marked as such.
            if self._marker is not None and not TASKS[fit.task].fills_gaps:
                np.copyto(restored, raw, where=is_marker(raw, self._marker).all(1, keepdims=True))
            if prepared.blank is not None:
                np.copyto(restored, raw, where=prepared.blank & known)
            sparse = layout.from_slices(sparse_noise(raw, known, restored, prepared))
        return Restoration(
            restored=layout.from_slices(restored),
            settings=fit.settings,
            field=fit,
            history=history,
            sparse=sparse,
            filled=layout.from_slices(~known),
            noise_level=prepared.noise_level,
            warnings=warnings,
            noise=self._calibration.noise,
            **(self._maps if maps else {}),
        )

    def _keep_noise_free_channels(self, restored: Array) -> None:
        """Copy them exactly, unless the user has asked to smooth data that has no noise at all."""
        sigmas, settings = self._calibration.noise.sigma, self._plan.settings
        if sigmas.any() or (not settings.lam and is_linear(settings)):
            trusted = self._known if self._prepared.known is None else self._prepared.known
            for c in np.flatnonzero((sigmas == 0) & self._calibration.observed):
                np.copyto(restored[:, c], self._raw[:, c], where=trusted[:, c])


def weight_maps(fit: GridFit, phase: Phase) -> dict[str, Array]:
    """α, θ, a and the anisotropy that the fit gives under the phase's rule."""
    # Directions are shown averaged more widely than the solver needs, which lowers their noise.
    domain, rule = (
        fit.tiling.domain,
        replace(phase.rule, direction_radius=_SHOWN_RADIUS, channel_power=0.0),
    )
    names = ("alpha", "theta", "a", "anisotropy") if len(domain.axes) > 1 else ("alpha",)

    def draw(field: Field) -> Tensor:
        if isinstance(field, TensorField) and field.is_orthonormal:
            # The finest cosines ring along the axes, far out from a sharp edge.
            taper = torch.exp(-((field.squared_frequencies() / _SHOWN_FREQUENCY**2) ** 2))
            field = field.with_weights({"core": field.weights["core"] * taper.clamp_(min=1e-6)})
        derivatives = field.derivatives(domain, rule.orders(len(domain.axes)))
        weights = local_weights(derivatives, rule, partial(smooth_grid, domain), phase.unit)
        if len(names) == 1:
            return weights.alpha
        # The last map is a place holder, so that the angles can be made in place.
        return torch.cat(
            [weights.alpha, *doubled_direction(weights.structure, rule), weights.size], 1
        )

    def to_angles(part: Tensor) -> None:
        part[:, 1:] = torch.stack(angle_maps(part[:, 1], part[:, 2], rule), 1)

    canvas = fit.blended(len(names), draw)
    if len(names) > 1:
        parts = torch.split(torch.from_numpy(canvas).flatten(2), 2**18 // len(canvas) + 1, dim=2)
        list(workers.each(to_angles, parts))
    return {name: fit.layout.map_from_slices(canvas[:, i : i + 1]) for i, name in enumerate(names)}


def sparse_noise(raw: Array, known: Array, restored: Array, prepared: Prepared) -> Array:
    """Defects, and a cube's stripes and impulses, in the data's units."""
    sparse, threshold = np.zeros(restored.shape, restored.dtype), prepared.impulse_threshold
    if prepared.known is None and not prepared.has_offsets:
        return sparse
    for c in np.flatnonzero(prepared.gain):
        gain, offset = prepared.gain[c], prepared.offset[c]
        trusted = known[:, c] if prepared.known is None else prepared.known[:, c]
        np.subtract(raw[:, c], restored[:, c], out=sparse[:, c], where=known[:, c] & ~trusted)
        if prepared.has_offsets:
            kept = prepared.values[:, c] * gain + offset
            if threshold is not None:
                kept -= sparse_part(
                    torch.from_numpy(kept - restored[:, c]), threshold * gain
                ).numpy()
            np.subtract(raw[:, c], kept, out=sparse[:, c], where=trusted)
            # Scaling there and back leaves rounding errors.
            sparse[:, c][np.abs(sparse[:, c]) < 1e-5 * gain] = 0
    return sparse
