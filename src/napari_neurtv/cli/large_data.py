"""Restoring block by block into Zarr, here or on a cluster."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from napari_neurtv.cli import console
from napari_neurtv.io.errors import warn
from napari_neurtv.io.resumable import fingerprint
from napari_neurtv.out_of_core import ZarrRun, fits_in_memory
from napari_neurtv.problems.rasters import RasterRequest
from napari_neurtv.settings import Settings


def require_not_needed(request: RasterRequest, arguments: argparse.Namespace) -> None:
    """Refuse to solve in one piece what was meant for a cluster, or would not fit in memory."""
    remedy = "end the output's name in .zarr" + " and leave out --save-fit" * bool(
        arguments.save_fit
    )
    if arguments.scheduler:
        raise ValueError(f"a cluster writes its blocks straight to Zarr: {remedy}")
    if not fits_in_memory(request.data.shape):
        raise ValueError(f"it is too large to restore in memory: {remedy}")


def restore(
    request: RasterRequest,
    summary: str,
    path: Path,
    settings: Settings,
    arguments: argparse.Namespace,
) -> tuple[str, dict[str, Any]]:
    """Write the result to the Zarr store at `path`. Say how it went, and what was found."""
    mask = getattr(arguments, "mask", None)
    identity = {
        "input": [fingerprint(Path(request.raster.source["path"])), arguments.variable],
        "axes or missing values": summary,
        "mask": mask and [fingerprint(mask.absolute()), repr(arguments.missing_value)],
    }
    options = {"keep_dtype": arguments.keep_dtype, "overwrite": arguments.overwrite}
    with _client(arguments.scheduler) as client:
        run = ZarrRun(request, settings, path, identity=identity, **options)
        try:
            with closing(run.steps(client)) as shares:
                console.follow(shares, path.name)
        except KeyboardInterrupt as error:
            if run.can_resume:
                raise KeyboardInterrupt("run the same command again to resume") from error
            raise
    count, resumed = run.count, run.resumed
    how = f"{count} block{'s' * (count > 1)}" + f", {resumed} from an earlier run" * bool(resumed)
    return how, run.found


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
        _require_this_release(client)
        if not client.nthreads():
            warn(f"the cluster at {address} has no workers yet: waiting for one")
        yield client


def _require_this_release(client: Any) -> None:
    """The scheduler unpickles the tasks, so it needs the package as the workers do."""
    wanted = version(console.PROGRAM)
    try:
        releases = {"the scheduler": client.run_on_scheduler(version, console.PROGRAM)}
    except PackageNotFoundError as error:
        releases = {"the scheduler": error}
    of_workers = client.run(version, console.PROGRAM, on_error="return")
    releases |= {f"the worker {address}": release for address, release in of_workers.items()}
    for who, release in releases.items():
        if release != wanted:
            has = f"has release {release} of" if isinstance(release, str) else "lacks"
            raise ValueError(
                f"{who} {has} {console.PROGRAM}: install release {wanted} for the scheduler and "
                "for every worker"
            )
