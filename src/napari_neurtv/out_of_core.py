"""Restoring a raster block by block into a Zarr store, in a run that can be resumed."""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil  # type: ignore[import-untyped,unused-ignore]

from napari_neurtv.arrays import Array, Region, result_dtype
from napari_neurtv.io import Raster
from napari_neurtv.io.errors import warn
from napari_neurtv.io.resumable import ResumableZarr
from napari_neurtv.problems.rasters import RasterRequest
from napari_neurtv.settings import Settings, chosen_values

BYTES_PER_VALUE = 50  # a solve in one piece peaks at 30 to 50


def fits_in_memory(shape: Sequence[int]) -> bool:
    return bool(math.prod(shape) * BYTES_PER_VALUE <= psutil.virtual_memory().total)


@dataclass(frozen=True)
class _Store:
    output: ResumableZarr
    request: RasterRequest

    def has(self, index: int) -> bool:
        return self.output.has(index)

    def put(self, index: int, region: Region, values: Array, found: Mapping[str, Any]) -> None:
        region = self.request.with_bands(region, slice(None))
        self.output.put(index, region, self.request.put_back(region, values), found)


class ZarrRun:
    """A solve whose result goes to `path`. One with the same arguments resumes it.

    Parameters
    ----------
    identity : mapping
        JSON values that tell this input and these choices from others, under names fit for a
        message.
    like : Raster
        Gives the metadata to write, if that is not the request's raster.
    keep_dtype : bool or None
        As for `io.write`.
    """

    def __init__(
        self,
        request: RasterRequest,
        settings: Settings,
        path: Path,
        *,
        identity: Mapping[str, Any],
        like: Raster | None = None,
        keep_dtype: bool | None = None,
        overwrite: bool = False,
    ) -> None:
        from napari_neurtv.grid import blocks  # imports torch

        self._problem, self._settings = request.problem(), settings
        self._shape = blocks.block_shape(self._problem)
        self.count = blocks.block_count(self._problem, self._shape)
        run = {
            "release": version("napari-neurtv"),
            "command": request.task,
            **identity,
            # A run may move to another device.
            "settings": chosen_values(replace(settings, device="auto")),
        }
        like = request.described(like or request.raster)
        how_made = {"task": request.task, "settings": chosen_values(settings)}
        like = replace(like, source={**like.source, "restoration": how_made})
        chunks = list(self._shape)
        if (channel := request.roles.channel) is not None:
            chunks[channel] = request.data.shape[channel]
        self._output = ResumableZarr(
            path,
            like,
            result_dtype(request.data.dtype),
            tuple(chunks),
            run,
            keep_dtype=keep_dtype,
            overwrite=overwrite,
        )
        self._store = _Store(self._output, replace(request, missing=None))
        self.found: dict[str, Any] = {}  # the noise and the warnings, once it has finished
        self.resumed = sum(map(self._output.has, range(self.count)))

    @property
    def can_resume(self) -> bool:
        """Whether finished blocks are waiting on disk."""
        return not self._output.is_empty()

    def steps(self, client: Any = None) -> Generator[float]:
        """Solve and publish, yielding the share that is done. `client` is a dask cluster's."""
        from napari_neurtv.grid.blocks import restore_blocks

        try:
            yield from restore_blocks(
                self._problem, self._settings, self._store, self._shape, client=client
            )
        except BaseException:
            if self._output.is_empty():
                self._output.discard()
            raise
        self.found = self._output.finish(self.count)
        for message in self.found.get("warnings", ()):
            warn(message)
