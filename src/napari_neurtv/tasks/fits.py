"""Saved fits: a NumPy .npz archive of numeric arrays with a JSON header. Nothing is pickled."""

from __future__ import annotations

import json
import math
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from napari_neurtv.tasks.defaults import GRID_TASKS, POINT_TASKS
from napari_neurtv.tasks.restoration import Array, FittedField
from napari_neurtv.tasks.settings import chosen_values, settings_from

FIT_FORMAT = "napari-neurtv-fit"
FIT_VERSION = 1
_HEADER = "header.json"


def save_fit(fit: FittedField, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    target = Path(path)
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists: choose another name, or pass overwrite=True")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist: create it first")
    details, arrays = fit._to_record()
    header = {
        "format": FIT_FORMAT,
        "version": FIT_VERSION,
        "task": fit.task,
        "settings": chosen_values(fit.settings),
        "field": details,
    }
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".neurtv-") as folder:
        draft = Path(folder, "fit")
        with zipfile.ZipFile(draft, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header, indent=2))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        draft.replace(target)


def load_fit(path: str | os.PathLike[str]) -> FittedField:
    """Read a fit that `FittedField.save` wrote.

    Sample or resample it, or pass it to a task as `resume` to continue from it.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FIT_FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] == FIT_VERSION:
                return _build(header, _read_arrays(archive, Path(path).stat().st_size))
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved fit, or it is damaged ({error})") from error
    raise ValueError(
        f"{path} is a fit of format version {header['version']}, and this release reads "
        f"version {FIT_VERSION}: upgrade napari-neurtv"
    )


def _read_arrays(archive: zipfile.ZipFile, file_size: int) -> dict[str, Array]:
    arrays = {}
    for name in archive.namelist():
        if name == _HEADER:
            continue
        with archive.open(name) as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            # Fits are not compressed, so no honest array is larger than the file.
            if math.prod(shape) * dtype.itemsize > file_size:
                raise ValueError(f"{name} claims more data than the file holds")
            member.seek(0)
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _build(header: dict[str, Any], arrays: dict[str, Array]) -> FittedField:
    task, settings = header["task"], settings_from(header["settings"])
    if task in GRID_TASKS:
        from napari_neurtv.tasks.grid.fitted import GridFit

        return GridFit._from_record(task, settings, header["field"], arrays)
    if task in POINT_TASKS:
        from napari_neurtv.tasks.points.fitted import PointFit

        return PointFit._from_record(task, settings, header["field"], arrays)
    raise ValueError(f"its task {task!r} is not known")
