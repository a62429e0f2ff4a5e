"""A Zarr output that is filled block by block, and can be resumed after an interruption."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io.atomic import publish, require_free
from napari_neurtv.io.casting import cast, warn_if_clipped
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.formats import envi
from napari_neurtv.io.formats.zarr_store import ZarrOutput
from napari_neurtv.io.records import Array, Raster


def fingerprint(path: Path) -> str:
    """A digest of the sizes and times of an input's files; reading them all would take too long."""
    if path.is_dir():
        files = sorted(item for item in path.rglob("*") if item.is_file())
    else:
        files = [path, *filter(None, [envi.companion_of(path)])]
    digest = hashlib.sha256()
    for file in files:
        name, status = file.relative_to(path.parent).as_posix(), file.stat()
        digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


class ResumableZarr:
    """Blocks go to a folder named `path` + ".partial"; the complete store is moved to `path`.

    `run` describes, in JSON values, all that the result depends on. Work is resumed only under
    the same description.
    """

    def __init__(
        self,
        path: Path,
        like: Raster,
        dtype: Any,
        block_shape: tuple[int, ...],
        run: Mapping[str, Any],
        *,
        overwrite: bool = False,
    ) -> None:
        require_free(path, overwrite=overwrite)
        self._path, self._overwrite = path.absolute(), overwrite
        self._folder = self._path.with_name(path.name + ".partial")
        self._output = ZarrOutput(self._folder / path.name, like)
        self._dtype, self._nodata = np.dtype(dtype), like.nodata
        self._size = int(np.prod(like.data.shape))
        described = {**run, "output type": self._dtype.name, "block shape": block_shape}
        if not self._can_resume(json.loads(json.dumps(described))):
            (self._folder / "done").mkdir(parents=True)
            # A chunk for each block, so that no two workers write to one file.
            self._output.create(self._dtype, block_shape)
            (self._folder / "run.tmp").write_text(json.dumps(described, indent=2), "utf-8")
            (self._folder / "run.tmp").replace(self._folder / "run.json")

    def _can_resume(self, run: dict[str, Any]) -> bool:
        if not self._folder.exists():
            return False
        if not (self._folder / "done").is_dir():
            raise FileError(f"{self._folder} is in the way: move it, or choose another output")
        record = self._folder / "run.json"
        if record.is_file() and (self._folder / self._path.name).is_dir():
            earlier = json.loads(record.read_bytes())
            changed = [key for key in run if earlier.get(key) != run[key]]
            if not changed:
                return True
            if not self.is_empty() and not self._overwrite:
                raise FileError(
                    f"{self._folder} holds an unfinished run that differs in its "
                    f"{' and '.join(changed)}: repeat that run to resume it, or delete the folder"
                )
        self.discard()
        return False

    def _marker(self, index: int) -> Path:
        return self._folder / "done" / str(index)

    def has(self, index: int) -> bool:
        return self._marker(index).exists()

    def put(self, index: int, region: tuple[slice, ...], values: Array) -> None:
        if not self._folder.is_dir():
            raise FileError(f"a worker cannot see {self._folder}: write to a folder that all share")
        stored, clipped = cast(values, self._dtype, self._nodata)
        self._output.put(region, stored)
        self._marker(index).write_text(str(clipped))

    def finish(self, count: int) -> None:
        """Move the output to its final path, if all `count` blocks are written."""
        if not all(map(self.has, range(count))):
            raise FileError(f"blocks are missing from {self._folder}: run the command again")
        clipped = sum(int(self._marker(index).read_text() or 0) for index in range(count))
        publish(self._folder / self._path.name, self._path, overwrite=self._overwrite)
        self.discard()
        warn_if_clipped(clipped, self._size, self._dtype)

    def is_empty(self) -> bool:
        return not any((self._folder / "done").iterdir())

    def discard(self) -> None:
        shutil.rmtree(self._folder)
