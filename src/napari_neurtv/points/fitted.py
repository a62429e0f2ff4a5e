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
from napari_neurtv.points.inputs import read_coordinates, read_sections
from napari_neurtv.points.networks import Architecture
from napari_neurtv.points.places import Places
from napari_neurtv.points.progress import slices
from napari_neurtv.result import FittedField
from napari_neurtv.saved_fits import SavedFit
from napari_neurtv.settings import Settings, resolve
from napari_neurtv.tasks import Task
from napari_neurtv.workers import one_blas_thread

_POINTS_PER_BLEND = 2**18
_MOST_LISTED = 8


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
    sections: tuple[str, ...] = ()  # their names, if there are several

    @one_blas_thread()
    def sample(
        self,
        coordinates: ArrayLike,
        *,
        channels: ArrayLike | None = None,
        sections: ArrayLike | None = None,
    ) -> Array:
        positions = read_coordinates(coordinates, (self.cover.centres.shape[1],))
        places = Places(positions, self._section_numbers(sections, len(positions)))
        columns, network = self._columns(channels), Architecture(resolve(self.settings), self.waves)
        values = np.empty((len(positions), columns.size), self.dtype)
        for some in slices(len(positions), _POINTS_PER_BLEND):
            blend = Blend(self.cover, places.take(some))
            blend.reset(np.zeros((len(self.cover), len(self.decoder.loadings))))
            blend.read_all(network, self.weights)
            values[some] = self.decoder.values(blend.values(), columns.ravel())
        return values if self.has_channels and columns.ndim else values[:, 0]

    def _section_numbers(self, labels: Any, count: int) -> Array:
        if not self.sections:
            return np.zeros(count, np.intp)
        listed = ", ".join(map(repr, self.sections[:_MOST_LISTED]))
        listed += ", …" * (len(self.sections) > _MOST_LISTED)
        if labels is None:
            raise ValueError(f"this fit has several sections: name one of {listed} in sections=")
        numbers, names = read_sections(labels if np.ndim(labels) else np.full(count, labels), count)
        number_of = {name: number for number, name in enumerate(self.sections)}
        if strange := [name for name in names if name not in number_of]:
            raise ValueError(f"the section {strange[0]!r} is not in this fit, which has {listed}")
        return np.array([number_of[name] for name in names], np.intp)[numbers]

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
            "cover": vars(self.cover),
            "decoder": vars(self.decoder),
            "waves": {} if self.waves is None else vars(self.waves),
            "weights": self.weights,
        }
        arrays = {
            f"{group}.{name}": value.numpy() if isinstance(value, torch.Tensor) else value
            for group, members in groups.items()
            for name, value in members.items()
            if isinstance(value, np.ndarray | torch.Tensor)
        }
        header = {
            "reach": self.cover.reach,
            "has_channels": self.has_channels,
            "dtype": self.dtype,
            "sections": list(self.sections),
            "logarithmic": self.decoder.logarithmic,
        }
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
        # Version 1 had neither sections nor a logarithmic decoder.
        cover = {"sections": np.zeros(len(arrays["cover.radii"]), np.intp)} | group("cover.")
        return cls(
            task,
            settings,
            Cover(**cover, reach=header["reach"]),
            Waves(**waves) if waves else None,
            weights,
            Decoder(**group("decoder."), logarithmic=header.get("logarithmic", False)),
            header["has_channels"],
            header["dtype"],
            tuple(header.get("sections", ())),
        )
