"""Atomic writes, which replace an existing file only when `overwrite` is set."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_neurtv.io.errors import FileError


class OutputExistsError(FileError):
    """The output's name is taken, and overwriting was not asked for."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} exists: choose another name, or ask to overwrite it")
        self.path = path


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def require_free(path: Path, *, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise OutputExistsError(path)
    if path.is_dir() and not is_zarr(path):
        raise FileError(f"{path} is a folder of other files and is never replaced: use a new name")


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    """Not from tempfile, whose folders are private: files made there can inherit that."""
    folder = path.with_name(f".neurtv-{secrets.token_hex(4)}")
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def require_writable_folder(path: Path) -> None:
    """Try it, since on Windows `os.access` calls every folder writable."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    try:
        with _scratch_beside(folder / path.name):
            pass
    except OSError as error:
        raise FileError(
            f"{folder} is not a folder that may be written to: choose another"
        ) from error


@contextmanager
def staged(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A temporary path. It and any files written beside it are moved to `path` at the end."""
    require_free(path, overwrite=overwrite)
    replacing = os.path.lexists(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with _scratch_beside(path) as folder:
        yield folder / path.name
        # `overwrite` applies to companion files only if the main file already existed.
        made = sorted(folder.iterdir(), key=lambda item: item.name == path.name)
        for item in made:
            require_free(path.with_name(item.name), overwrite=overwrite and replacing)
        for item in made:
            publish(item, path.with_name(item.name), overwrite=overwrite)


def publish(finished: Path, path: Path, *, overwrite: bool) -> None:
    """Rename a finished file or folder to `path`."""
    require_free(path, overwrite=overwrite)
    if not (path.exists() and (path.is_dir() or finished.is_dir())):
        finished.replace(path)
        return
    # A folder cannot be replaced in one step, so the old one is kept until the new is in place.
    with _scratch_beside(path) as folder:
        old = path.rename(folder / path.name)
        try:
            finished.rename(path)
        except BaseException:
            old.rename(path)
            raise
