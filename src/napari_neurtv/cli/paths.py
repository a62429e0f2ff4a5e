"""Which files a command reads, and where each result goes."""

from __future__ import annotations

import argparse
import glob
import os
from collections.abc import Iterable
from pathlib import Path

from napari_neurtv import io
from napari_neurtv.io.atomic import is_zarr
from napari_neurtv.io.files import files_written
from napari_neurtv.io.formats import READABLE_SUFFIXES, base_name, envi


def expanded(inputs: Iterable[Path]) -> list[Path]:
    """Windows shells leave wildcards to the program."""
    found: list[Path] = []
    for path in inputs:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        found += [Path(match) for match in matches] or [path]
    return list(dict.fromkeys(found))


def read_options(arguments: argparse.Namespace) -> io.ReadOptions:
    return io.ReadOptions(
        variable=arguments.variable,
        axes=arguments.axes,
        coordinates=arguments.coordinates,
        decimal=arguments.decimal,
        wants_points=arguments.wants_points,
    )


class Destination:
    """A file, or a folder in which each result takes the name of its input."""

    def __init__(
        self, flag: str, text: str, inputs: list[Path], guard: FileGuard | None = None
    ) -> None:
        self._guard, num_inputs = guard or FileGuard(inputs), len(inputs)
        self._path = path = Path(text)
        is_folder = text.endswith(("/", os.sep)) or path.is_dir() or not path.suffix
        has_format = path.suffix.lower() in READABLE_SUFFIXES
        if path.suffix.lower() == ".zarr" or is_zarr(path):
            is_folder = False
        if num_inputs > 1 and not is_folder and (has_format or path.exists()):
            raise ValueError(f"{num_inputs} inputs cannot share {text}: give {flag} a folder")
        self._is_folder = is_folder or num_inputs > 1

    def claim(self, source: Path, suffix: str) -> Path:
        """The name for the result of `source`."""
        path = self._path / (base_name(source) + suffix) if self._is_folder else self._path
        self._guard.claim(path, source)
        return path


def _identity(path: Path) -> object:
    """The same for all names of a file: through links, or in another letter case."""
    try:
        status = path.stat()
    except OSError:
        return None
    # Some network drives number no files.
    return (status.st_dev, status.st_ino) if status.st_ino else str(path.resolve()).casefold()


class FileGuard:
    """Not even --overwrite may replace a part of an input, or another input's result."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._protected: set[object] = set()  # inputs, and the folders that hold them
        self._stores: set[object] = set()
        self._results: dict[Path, Path] = {}
        self.protect(inputs)

    def protect(self, inputs: Iterable[Path]) -> None:
        for path in inputs:
            for part in filter(None, (path, envi.companion_of(path))):
                if part.exists():
                    folders = (*part.absolute().parents, *part.resolve().parents)
                    self._protected.update(map(_identity, (part, *folders)))
            if is_zarr(path):
                self._stores.add(_identity(path))

    def claim(self, output: Path, source: Path) -> None:
        """Reserve `output`, and the files written with it, for the result of `source`."""
        for path in files_written(output):
            identity = _identity(path)
            if identity in self._protected:
                what = "holds" if path.is_dir() and identity not in self._stores else "is"
                raise ValueError(
                    f"{path} {what} an input, and is never replaced: choose another output"
                )
            if identity and self._stores & set(map(_identity, path.resolve().parents)):
                raise ValueError(f"{path} is part of an input: choose another output")
            first = self._results.setdefault(path.resolve(), source)
            if identity:
                same = (s for result, s in self._results.items() if _identity(result) == identity)
                first = next(same, first)
            if first != source:
                raise ValueError(f"{path} is the result of {first}: restore this file by itself")
