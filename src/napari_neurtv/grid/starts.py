"""The fields that a pass starts from: the data, or an earlier fit."""

from __future__ import annotations

import numpy as np
import torch

from napari_neurtv import workers
from napari_neurtv.core.fields.field import Field
from napari_neurtv.core.grid_terms import mix_channels
from napari_neurtv.grid.backbones import is_linear, new_field
from napari_neurtv.grid.fitted import GridFit
from napari_neurtv.grid.prepared import Prepared
from napari_neurtv.settings import resolve

_NETWORK_SETTINGS = ("backbone", "width", "depth", "train_factors", "random_start", "seed")


def starting_fields(
    fit: GridFit, prepared: Prepared, batch_size: int, previous: GridFit | None, *, blur: float
) -> list[Field]:
    """Fields on the CPU for the tiles of `fit`, in batches."""
    values, tiling = prepared.values, fit.tiling
    if previous is not None:
        if _is_same_network(fit, previous, batch_size):
            return list(previous.fields)  # the job replaces its entries
        # Another network can still start from the earlier picture.
        per_channel = (-1, *(1,) * len(tiling.cuts))
        earlier = previous.render()[:, : len(prepared.gain)] - prepared.offset.reshape(per_channel)
        gain = np.where(prepared.gain > 0, prepared.gain, np.inf).reshape(per_channel)
        values, blur = (earlier / gain).astype(np.float32), 0.0

    def field_from(start: int) -> Field:
        tiles = tiling.cut(values, tiling.tiles[start : start + batch_size])
        pixels = mix_channels(torch.from_numpy(prepared.basis).T.float(), torch.from_numpy(tiles))
        return new_field(resolve(fit.settings), tiling.domain, pixels, blur)

    return list(workers.each(field_from, range(0, len(tiling.tiles), batch_size)))


def _is_same_network(fit: GridFit, previous: GridFit, batch_size: int) -> bool:
    new, old = fit.settings, previous.settings
    return (
        all(getattr(new, name) == getattr(old, name) for name in _NETWORK_SETTINGS)
        and fit.tiling == previous.tiling
        and (not is_linear(new) or len(next(previous.batches())[0]) == batch_size)
        and np.array_equal(fit.loadings, previous.loadings)
        and np.array_equal(fit.offset, previous.offset)
    )
