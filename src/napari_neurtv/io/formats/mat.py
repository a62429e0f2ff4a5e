"""MATLAB files: up to version 7 through SciPy, version 7.3 through h5py."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from napari_neurtv.io import limits
from napari_neurtv.io.axes import order_like
from napari_neurtv.io.errors import FileError, choose, listed, warn
from napari_neurtv.io.lazy import OnDisk, loaded_if_small
from napari_neurtv.io.losses import NOWHERE, Fact, in_true_values, lost
from napari_neurtv.io.records import Raster, ReadOptions

_CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wavelen", "wvl", "wl", "lambda")
_SIDE_NAMES = (
    ("nrow", "ncol"), ("nrows", "ncols"), ("rows", "cols"), ("rows", "columns"), ("h", "w"),
    ("height", "width"), ("lines", "columns"), ("lines", "samples"), ("nl", "nc"), ("nr", "nc"),
)  # fmt: skip
_MAX_ASPECT_RATIO = 30
_MAX_COPIED_VALUES = 2**22
_NOTES_NAME = "neurtv"
_MAX_WRITTEN_BYTES = 2**31  # MATLAB's limit on a variable before version 7.3

Listing = dict[str, tuple[tuple[int, ...], str]]


def read(path: Path, options: ReadOptions) -> Raster:
    is_hdf5 = h5py.is_hdf5(path)
    variables = _list_hdf5(path) if is_hdf5 else _list_classic(path)
    load = partial(_load_hdf5 if is_hdf5 else _load_classic, path, variables)
    images = {name: shape for name, (shape, _) in variables.items() if min(shape[:2]) > 1}
    scalars = {n.lower(): n for n, (shape, _) in variables.items() if math.prod(shape) == 1}
    sides = _picture_sides(scalars, load)
    flat = {
        name: shape.index(math.prod(sides))
        for name, shape in images.items()
        if sides and len(shape) == 2 and math.prod(sides) in shape
    }
    shapes = images | {name: (*sides, images[name][1 - axis]) for name, axis in flat.items()}
    # Prefer the variable with the most axes: a cube is often saved with its class map.
    most_axes = max(map(len, shapes.values()), default=0)
    likeliest = [name for name, shape in shapes.items() if len(shape) == most_axes]
    if set(likeliest) <= set(flat):  # and a scene with the abundances of its few materials
        most_bands = max((shapes[name][2] for name in likeliest), default=0)
        likeliest = [name for name in likeliest if shapes[name][2] == most_bands]
    if not images and not is_hdf5 and (unread := _texts(path)[1]):
        raise FileError(
            f"its variables {listed(unread, 4)} are structs, cells or the like, which are not "
            "read: save the image as a variable of its own"
        )
    name = choose(images if options.variable else likeliest, options.variable, "image or cube")
    shape, data = shapes[name], load(name)
    if name in flat:
        limits.checked_size(shape, data.dtype, limits.MAX_WHOLE_BYTES)
        by_pixel = np.moveaxis(np.asarray(data), flat[name], 0)
        data = np.ascontiguousarray(by_pixel.reshape(shape, order="F"))
    elif len(shape) == 2 and max(shape) > _MAX_ASPECT_RATIO * min(shape):
        warn(f"{name!r} may be bands × pixels: if so, save the picture's size as nRow and nCol")
    axes = "YX" if len(shape) == 2 else "YX" + "CS"[shape[2] == 3] + "Q" * (len(shape) - 3)
    wavelengths, others, large = None, {}, []
    for other, (length, _) in variables.items():
        if other.lower() in _WAVELENGTH_NAMES and shape[2:3] == (math.prod(length),):
            wavelengths = tuple(map(float, np.ravel(load(other))))
        if 0 < math.prod(length) < min(math.prod(shape), _MAX_COPIED_VALUES):
            with suppress(FileError):  # complex values
                others[other] = np.asarray(load(other))
        if other != name and other not in others:
            large.append(other)
    texts, unread = ({}, []) if is_hdf5 else _texts(path)
    how_made = json.loads(str(texts.pop(_NOTES_NAME)[0])) if _NOTES_NAME in texts else None
    others |= texts
    used = (*_WAVELENGTH_NAMES, *(name for pair in _SIDE_NAMES for name in pair), "nband")
    own = [other for other in others if other.lower() not in used]
    source = {
        "variable": name,
        "mat": {"others": others, "pixel_axis": flat.get(name)},
        "restoration": how_made,
        "extras": {"mat": _label(own), NOWHERE: _label(large + unread)},
    }
    return Raster(data=data, axes=axes, wavelengths=wavelengths, source=source)


def _picture_sides(scalars: dict[str, str], load: Callable[[str], Any]) -> tuple[int, ...]:
    """Unmixing scenes are stored as bands × pixels, with the rows and columns beside them."""
    for names in _SIDE_NAMES:
        if set(names) <= set(scalars):
            sides = [float(np.ravel(load(scalars[name]))[0]) for name in names]
            if all(side > 1 and side.is_integer() for side in sides):
                return tuple(map(int, sides))
    return ()


def _texts(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The text variables, and the names of structs and the like, which are not read."""
    kinds = {name: kind for name, _, kind in scipy.io.whosmat(str(path), appendmat=False)}
    names = [name for name, kind in kinds.items() if kind == "char"]
    loaded = scipy.io.loadmat(str(path), appendmat=False, variable_names=names) if names else {}
    unread = [name for name, kind in kinds.items() if kind not in (*_CLASSES, "char")]
    return {name: loaded[name] for name in names}, unread


def _label(names: list[str]) -> list[str]:
    return [f"the variables {listed(names, 4)}"] * bool(names)


def _list_classic(path: Path) -> Listing:
    listed = scipy.io.whosmat(str(path), appendmat=False)
    return {name: (shape, kind) for name, shape, kind in listed if kind in _CLASSES}


def _load_classic(path: Path, variables: Listing, name: str) -> Any:
    shape, kind = variables[name]
    limits.checked_size(shape, _CLASSES[kind], limits.MAX_WHOLE_BYTES)
    limits.require_plausible(math.prod(shape), path.stat().st_size)
    data = scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
    limits.checked_size(data.shape, data.dtype)
    # MATLAB stores whole doubles in the smallest integer type that holds them.
    return np.ascontiguousarray(data, _CLASSES[kind])


def _list_hdf5(path: Path) -> Listing:
    with h5py.File(path, "r") as file:
        return {
            name: (item.shape[::-1], item.dtype.str)
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and item.ndim >= 2
            and item.dtype.kind in "biuf"
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
        }


def _load_hdf5(path: Path, variables: Listing, name: str) -> Any:
    size = limits.checked_size(*variables[name])
    limits.require_plausible(size, path.stat().st_size)
    return loaded_if_small(OnDisk(partial(_read_part, path, name), *variables[name]))


def _read_part(path: Path, name: str, key: Any) -> Any:
    """HDF5 stores MATLAB's axes in reverse order."""
    with h5py.File(path, "r") as file:
        parts = key if isinstance(key, tuple) else (key,)
        padded = parts if any(part is Ellipsis for part in parts) else (*parts, Ellipsis)
        return np.transpose(file[name][padded[::-1]])


def check(raster: Raster) -> None:
    if math.prod(raster.data.shape) * raster.data.dtype.itemsize >= _MAX_WRITTEN_BYTES:
        raise FileError("a MAT variable of 2 GiB or more cannot be written: write TIFF or Zarr")


def write(path: Path, raster: Raster) -> list[str]:
    original = raster.source.get("mat", {}) if raster.is_as_read else {}
    raster = in_true_values(raster.transposed(order_like(raster.axes, "YXSCZTQ")))
    data, variables = raster.data, dict(original.get("others", {}))
    if (axis := original.get("pixel_axis")) is not None:
        data = np.moveaxis(data.reshape(-1, data.shape[2], order="F"), 0, axis)
    variables[raster.source.get("variable", "restored")] = data
    if raster.wavelengths and not {name.lower() for name in variables} & set(_WAVELENGTH_NAMES):
        variables["wavelengths"] = np.array(raster.wavelengths)
    if how_made := raster.source.get("restoration"):
        variables[_NOTES_NAME] = json.dumps(how_made)
    scipy.io.savemat(str(path), variables, appendmat=False, do_compression=True)
    kept = [Fact.WAVELENGTHS, Fact.INCOMPLETE] + [Fact.AXES] * (not {"T", "Z"} & set(raster.axes))
    return lost(raster, kept, ["mat"] * bool(original))
