"""A Zarr output that is filled block by block, and can be resumed after an interruption."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.io.atomic import publish, require_free
from napari_neurtv.io.casting import as_stored, cast, dtype_for, warn_if_clipped
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.formats import envi
from napari_neurtv.io.formats.zarr_store import ZarrOutput
from napari_neurtv.io.losses import warn_of_losses
from napari_neurtv.io.records import Array, Raster

# What Finder and Explorer leave in the folders that they show.
_CLUTTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini", re.IGNORECASE)


def fingerprint(path: Path) -> str:
    """A digest of the sizes and times of an input's files; reading them all would take too long."""
    if path.is_dir():
        files = sorted(item for item in path.rglob("*") if item.is_file())
    else:
        files = [path, *filter(None, [envi.companion_of(path)])]
    digest = hashlib.sha256()
    for file in files:
        if not _CLUTTER.fullmatch(file.name):
            name, status = file.relative_to(path.parent).as_posix(), file.stat()
            digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def _merged(by_block: list[dict[str, Any]]) -> dict[str, Any]:
    """Warnings that differ only in their figures are given once, with how many blocks had them."""
    found = {key: value for each in by_block for key, value in each.items() if key != "warnings"}
    kinds: dict[str, list[str]] = {}
    for each in by_block:
        for message in each.get("warnings", ()):
            kinds.setdefault(re.sub(r"[-+]?\d[\d.,]*", "", message), []).append(message)
    warnings = [
        f"in {len(alike)} of {len(by_block)} blocks, " * (len(by_block) > 1) + alike[0]
        for alike in kinds.values()
    ]
    return found | ({"warnings": warnings} if warnings else {})


class ResumableZarr:
    """Blocks go to a folder named `path` + ".partial"; the complete store is moved to `path`.

    `run` describes, in JSON values, all that the result depends on. Work is resumed only under
    the same description. Blocks are kept in `dtype`, a float type, because only the whole result
    shows whether rounding would harm it. With `keep_dtype` set, they are rounded at once.
    """

    def __init__(
        self,
        path: Path,
        like: Raster,
        dtype: Any,
        block_shape: tuple[int, ...],
        run: Mapping[str, Any],
        *,
        keep_dtype: bool | None = False,
        overwrite: bool = False,
    ) -> None:
        require_free(path, overwrite=overwrite)
        self._path, self._overwrite = path.absolute(), overwrite
        self._folder = self._path.with_name(path.name + ".partial")
        source = {"dtype": np.dtype(like.data.dtype).name, **like.source}
        self._dtype = np.dtype(source["dtype"] if keep_dtype else dtype)
        self._keep_dtype, self._block_shape, self._nodata = keep_dtype, block_shape, like.nodata
        blank = np.broadcast_to(np.zeros((), self._dtype), like.data.shape)
        self._like = replace(like, data=blank, coarser=(), source=source)
        self._output = self._output_at(self._folder / path.name, self._dtype)
        described = {**run, "output type": [self._dtype.name, keep_dtype]}
        described["block shape"] = block_shape
        if not self._can_resume(json.loads(json.dumps(described))):
            (self._folder / "done").mkdir(parents=True)
            # A chunk for each block, so that no two workers write to one file.
            self._output.create(self._dtype, block_shape)
            (self._folder / "run.tmp").write_text(json.dumps(described, indent=2), "utf-8")
            (self._folder / "run.tmp").replace(self._folder / "run.json")

    def __getstate__(self) -> dict[str, Any]:
        """Workers only store blocks, and pickling would spell out the blank array."""
        return vars(self) | {"_like": None}

    def _output_at(self, path: Path, dtype: Any) -> ZarrOutput:
        nodata = None if self._like.nodata is None else as_stored(self._like.nodata, dtype)
        return ZarrOutput(path, replace(self._like, nodata=nodata))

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

    def put(
        self, index: int, region: tuple[slice, ...], values: Array, found: Mapping[str, Any]
    ) -> None:
        """`found` holds JSON values to record with the result, such as a list of "warnings"."""
        if not self._folder.is_dir():  # an OSError, as a drive that is away may come back
            raise OSError(
                f"{self._folder} cannot be seen: write to a folder that all workers share"
            )
        stored, clipped = cast(values, self._dtype, self._nodata)
        self._output.put(region, stored)
        unfinished = self._marker(index).with_name(f".{index}")
        unfinished.write_text(json.dumps({"clipped": clipped, "found": found}), "utf-8")
        unfinished.replace(self._marker(index))

    def finish(self, count: int) -> dict[str, Any]:
        """Publish the output if all `count` blocks are written, and return what they found."""
        if not all(map(self.has, range(count))):
            raise FileError(f"blocks are missing from {self._folder}: run the command again")
        markers = [json.loads(self._marker(index).read_bytes()) for index in range(count)]
        clipped = sum(marker["clipped"] for marker in markers)
        found = _merged([marker["found"] for marker in markers])
        source = self._like.source
        how_made = {**(source.get("restoration") or {}), **found}
        self._like = replace(self._like, source={**source, "restoration": how_made})
        finished, dtype = self._folder / self._path.name, self._dtype
        self._output_at(finished, dtype).write_attributes()
        if self._keep_dtype is None:
            dtype = dtype_for(self._like, map(self._output.get, self._regions()), None)
        if dtype != self._dtype:
            finished = self._folder / "rounded" / self._path.name
            clipped = self._copy_to(finished, dtype)
        publish(finished, self._path, overwrite=self._overwrite)
        self.discard()
        warn_if_clipped(clipped, self._like.data.size, dtype)
        warn_of_losses(self._output.losses)
        return found

    def _regions(self) -> Iterator[tuple[slice, ...]]:
        sides = zip(self._like.data.shape, self._block_shape, strict=True)
        cuts = ([slice(at, at + step) for at in range(0, side, step)] for side, step in sides)
        return itertools.product(*cuts)

    def _copy_to(self, path: Path, dtype: Any) -> int:
        """Write the finished blocks again in another type, and count the values clipped."""
        shutil.rmtree(path.parent, ignore_errors=True)  # of a copy that was interrupted
        output, total = self._output_at(path, dtype), 0
        output.create(dtype, self._block_shape)
        for region in self._regions():
            stored, clipped = cast(self._output.get(region), dtype, self._nodata)
            output.put(region, stored)
            total += clipped
        return total

    def is_empty(self) -> bool:
        return not any((self._folder / "done").glob("[0-9]*"))

    def discard(self) -> None:
        shutil.rmtree(self._folder)
