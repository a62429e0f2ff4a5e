"""Which files a command reads, and where each result goes."""

from __future__ import annotations

import argparse
import glob
import os
from collections.abc import Iterable
from pathlib import Path

from napari_neurtv import io
from napari_neurtv.io.atomic import is_zarr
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
    )


class Destination:
    """A file, or a folder in which each result takes the name of its input."""

    def __init__(self, flag: str, text: str, inputs: list[Path]) -> None:
        self._path = path = Path(text)
        is_folder = text.endswith(("/", os.sep)) or path.is_dir() or not path.suffix
        has_format = path.suffix.lower() in READABLE_SUFFIXES
        if path.suffix.lower() == ".zarr" or is_zarr(path):
            is_folder = False
        if len(inputs) > 1 and not is_folder and (has_format or path.exists()):
            raise ValueError(f"{len(inputs)} inputs cannot share {text}: give {flag} a folder")
        self._is_folder = is_folder or len(inputs) > 1
        companions = filter(None, map(envi.companion_of, inputs))
        self._protected = {item.resolve() for item in (*inputs, *companions)}
        self._taken: dict[Path, Path] = {}

    def claim(self, source: Path, suffix: str) -> Path:
        """The name for the result of `source`. Not even --overwrite may replace an input."""
        path = self._path / (base_name(source) + suffix) if self._is_folder else self._path
        if path.resolve() in self._protected:
            raise ValueError(f"{path} is an input, and is never replaced: choose another output")
        first = self._taken.setdefault(path.resolve(), source)
        if first != source:
            raise ValueError(f"{path} is the result of {first}: restore this file by itself")
        return path
