"""The fitted field of a point task."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from napari_neurtv.arrays import Array
from napari_neurtv.core.fields.field import Parameters
from napari_neurtv.core.fields.waves import Waves
from napari_neurtv.points.blend import Blend
from napari_neurtv.points.cover import Cover
from napari_neurtv.points.evidence import Decoder
from napari_neurtv.points.inputs import read_coordinates
from napari_neurtv.points.networks import Architecture
from napari_neurtv.points.progress import slices
from napari_neurtv.result import FittedField
from napari_neurtv.saved_fits import SavedFit
from napari_neurtv.settings import Settings, resolve
from napari_neurtv.tasks import Task

_POINTS_PER_BLEND = 2**18


@dataclass(eq=False, repr=False)
class PointFit(FittedField):
    """The patches' networks, blended. Beyond the last patch it keeps the value at that one's rim.

    For expression it is the spatial part alone: a spot's own part exists only at that spot.
    """

    task: Task
    settings: Settings
    cover: Cover
    waves: Waves | None
    weights: Parameters
    decoder: Decoder
    has_channels: bool
    dtype: str

    def sample(self, coordinates: ArrayLike, *, channels: ArrayLike | None = None) -> Array:
        positions = read_coordinates(coordinates, (self.cover.centres.shape[1],))
        columns, network = self._columns(channels), Architecture(resolve(self.settings), self.waves)
        values = np.empty((len(positions), columns.size), self.dtype)
        for some in slices(len(positions), _POINTS_PER_BLEND):
            blend = Blend(self.cover, positions[some])
            blend.reset(np.zeros((len(self.cover), len(self.decoder.loadings))))
            blend.read(network, self.weights, slice(0, len(self.cover)))
            values[some] = self.decoder.values(blend.values(), columns.ravel())
        return values if self.has_channels and columns.ndim else values[:, 0]

    def _columns(self, channels: ArrayLike | None) -> Array:
        every = np.arange(len(self.decoder.mean))
        try:
            return every if channels is None else np.asarray(every[np.asarray(channels)])
        except IndexError as error:
            raise ValueError(
                f"channels {channels!r} are not in this fit: use indices from 0 to {every[-1]}"
            ) from error

    def _to_record(self) -> tuple[dict[str, Any], dict[str, Array]]:
        groups = {
            "cover": {name: getattr(self.cover, name) for name in ("centres", "radii", "frames")},
            "decoder": vars(self.decoder),
            "waves": {} if self.waves is None else vars(self.waves),
            "weights": self.weights,
        }
        arrays = {
            f"{group}.{name}": value.numpy() if isinstance(value, torch.Tensor) else value
            for group, members in groups.items()
            for name, value in members.items()
            if value is not None
        }
        header = {"reach": self.cover.reach, "has_channels": self.has_channels, "dtype": self.dtype}
        return header, arrays

    @classmethod
    def _from_record(cls, saved: SavedFit) -> Self:
        task, settings, header, arrays = saved

        def group(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        waves, weights = (
            {name: torch.tensor(value) for name, value in group(prefix).items()}
            for prefix in ("waves.", "weights.")
        )
        return cls(
            task,
            settings,
            Cover(**group("cover."), reach=header["reach"]),
            Waves(**waves) if waves else None,
            weights,
            Decoder(**group("decoder.")),
            header["has_channels"],
            header["dtype"],
        )
