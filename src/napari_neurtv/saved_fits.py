"""Saved fits: a NumPy .npz archive of numeric arrays with a JSON header. Nothing is pickled."""

from __future__ import annotations

import json
import math
import os
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_neurtv.arrays import Array
from napari_neurtv.settings import Settings, chosen_values, settings_from
from napari_neurtv.tasks import TASKS, Task

FIT_FORMAT = "napari-neurtv-fit"
# Version 2 adds members to point fits. Where they are absent, a fit means what version 1 did.
FIT_VERSION = 2
_HEADER = "header.json"
T = TypeVar("T")


class SavedFit(NamedTuple):
    task: Task
    settings: Settings
    details: dict[str, Any]
    arrays: dict[str, Array]


def write_fit(fit: SavedFit, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    target = Path(path)
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists: choose another name, or pass overwrite=True")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist: create it first")
    header = {
        "format": FIT_FORMAT,
        "version": FIT_VERSION,
        "task": fit.task,
        "settings": chosen_values(fit.settings),
        "field": fit.details,
    }
    # Not in a tempfile folder: on Windows the fit would stay private to its owner.
    draft = target.with_name(f".neurtv-{secrets.token_hex(8)}")
    try:
        with zipfile.ZipFile(draft, "x") as archive:
            archive.writestr(_HEADER, json.dumps(header, indent=2))
            for name, array in fit.arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read_fit(path: str | os.PathLike[str], build: Callable[[SavedFit], T]) -> T:
    """What `build` makes of the file. If it fails on the contents, the file is called damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FIT_FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] in range(1, FIT_VERSION + 1):
                if header["task"] not in TASKS:
                    raise ValueError(f"its task {header['task']!r} is not known")
                settings = settings_from(header["settings"])
                arrays = _read_arrays(archive, Path(path).stat().st_size)
                return build(SavedFit(header["task"], settings, header["field"], arrays))
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved fit, or it is damaged ({error})") from error
    raise ValueError(
        f"{path} is a fit of format version {header['version']}, and this release reads "
        f"versions up to {FIT_VERSION}: upgrade napari-neurtv"
    )


def _read_arrays(archive: zipfile.ZipFile, file_size: int) -> dict[str, Array]:
    arrays = {}
    for name in archive.namelist():
        if name == _HEADER:
            continue
        with archive.open(name) as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            # Fits are not compressed, so no valid array is larger than the file.
            if math.prod(shape) * dtype.itemsize > file_size:
                raise ValueError(f"{name} claims more data than the file holds")
            member.seek(0)
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays
