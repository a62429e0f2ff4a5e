"""Restoring block by block into Zarr, here or on a cluster."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil  # type: ignore[import-untyped,unused-ignore]

from napari_neurtv.arrays import Array, Region, result_dtype
from napari_neurtv.cli import console
from napari_neurtv.grid import blocks
from napari_neurtv.io.errors import warn
from napari_neurtv.io.resumable import ResumableZarr, fingerprint
from napari_neurtv.problems.rasters import RasterRequest
from napari_neurtv.settings import Settings, chosen_values

_BYTES_PER_VALUE = 24  # the data, the fit, the result and its maps, in float32


def require_not_needed(request: RasterRequest, arguments: argparse.Namespace) -> None:
    """Refuse to solve in one piece what was meant for a cluster, or would not fit in memory."""
    remedy = "end the output's name in .zarr" + " and leave out --save-fit" * bool(
        arguments.save_fit
    )
    if arguments.scheduler:
        raise ValueError(f"a cluster writes its blocks straight to Zarr: {remedy}")
    if math.prod(request.raster.data.shape) * _BYTES_PER_VALUE > psutil.virtual_memory().total:
        raise ValueError(f"it is too large to restore in memory: {remedy}")


@dataclass(frozen=True)
class _Store:
    output: ResumableZarr
    request: RasterRequest

    def has(self, index: int) -> bool:
        return self.output.has(index)

    def put(self, index: int, region: Region, values: Array) -> None:
        region = self.request.with_bands(region, slice(None))
        self.output.put(index, region, self.request.put_back(region, values))


def restore(
    request: RasterRequest,
    summary: str,
    path: Path,
    settings: Settings,
    arguments: argparse.Namespace,
) -> str:
    """Write the result to the Zarr store at `path`, and say how it went."""
    problem = request.problem()
    shape = blocks.block_shape(problem)
    count = blocks.block_count(problem, shape)
    raster, mask = request.raster, getattr(arguments, "mask", None)
    run = {
        "release": version(console.PROGRAM),
        "command": arguments.task,
        "input": [fingerprint(Path(raster.source["path"])), arguments.variable],
        "axes or missing values": summary,
        "mask": mask and [fingerprint(mask.absolute()), repr(arguments.missing_value)],
        # A run may move to another device.
        "settings": chosen_values(replace(settings, device="auto")),
    }
    how_made = {"task": arguments.task, "settings": chosen_values(settings)}
    like = replace(raster, source={**raster.source, "restoration": how_made})
    dtype = result_dtype(raster.data.dtype) if arguments.float else raster.source["dtype"]
    chunks = list(shape)
    if (channel := request.roles.channel) is not None:
        chunks[channel] = raster.data.shape[channel]
    with _client(arguments.scheduler) as client:
        output = ResumableZarr(path, like, dtype, tuple(chunks), run, overwrite=arguments.overwrite)
        resumed = sum(map(output.has, range(count)))
        store = _Store(output, replace(request, missing=None))
        shares = blocks.restore_blocks(problem, settings, store, shape, client=client)
        try:
            console.follow(shares, path.name)
        except BaseException as error:
            if output.is_empty():
                output.discard()
            elif isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt("run the same command again to resume") from error
            raise
    output.finish(count)
    return f"{count} block{'s' * (count > 1)}" + f", {resumed} from an earlier run" * bool(resumed)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "--scheduler needs an extra: pip install 'napari-neurtv[cluster]'"
        ) from error
    try:
        client = Client(address, set_as_default=False)
    except OSError as error:
        raise ValueError(f"no scheduler answers at {address}: check that it is running") from error
    with client:
        if not client.nthreads():
            warn(f"the cluster at {address} has no workers yet: waiting for one")
        yield client
