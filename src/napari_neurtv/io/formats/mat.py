"""MATLAB files: up to version 7 through SciPy, version 7.3 through h5py."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from napari_neurtv.io import limits
from napari_neurtv.io.axes import order_like
from napari_neurtv.io.errors import FileError, choose
from napari_neurtv.io.lazy import OnDisk, loaded_if_small
from napari_neurtv.io.records import Raster, ReadOptions

_CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wavelen", "wvl", "wl", "lambda")
_MAX_WRITTEN_BYTES = 2**31  # MATLAB's limit on a variable before version 7.3

Listing = dict[str, tuple[tuple[int, ...], str]]


def read(path: Path, options: ReadOptions) -> Raster:
    is_hdf5 = h5py.is_hdf5(path)
    variables = _list_hdf5(path) if is_hdf5 else _list_classic(path)
    load = partial(_load_hdf5 if is_hdf5 else _load_classic, path, variables)
    images = {name: shape for name, (shape, _) in variables.items() if min(shape[:2]) > 1}
    # Prefer the variable with the most axes: a cube is often saved with its class map.
    most_axes = max(map(len, images.values()), default=0)
    likeliest = [name for name, shape in images.items() if len(shape) == most_axes]
    name = choose(images if options.variable else likeliest, options.variable, "image or cube")
    shape = images[name]
    axes = "YX" if len(shape) == 2 else "YX" + "CS"[shape[2] == 3] + "Q" * (len(shape) - 3)
    raster = Raster(data=load(name), axes=axes, source={"variable": name})
    for other, (length, _) in variables.items():
        if other.lower() in _WAVELENGTH_NAMES and shape[2:3] == (math.prod(length),):
            raster = replace(raster, wavelengths=tuple(map(float, np.ravel(load(other)))))
    return raster


def _list_classic(path: Path) -> Listing:
    listed = scipy.io.whosmat(str(path), appendmat=False)
    return {name: (shape, kind) for name, shape, kind in listed if kind in _CLASSES}


def _load_classic(path: Path, variables: Listing, name: str) -> Any:
    shape, kind = variables[name]
    limits.checked_size(shape, _CLASSES[kind], limits.MAX_WHOLE_BYTES)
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


def write(path: Path, raster: Raster) -> None:
    order = order_like(raster.axes, "YXSCZTQ")
    variables = {raster.source.get("variable", "restored"): raster.transposed(order).data}
    if raster.wavelengths:
        variables["wavelengths"] = np.array(raster.wavelengths)
    scipy.io.savemat(str(path), variables, appendmat=False, do_compression=True)
