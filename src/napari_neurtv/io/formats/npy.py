"""NumPy's .npy files. They hold no axes or calibration."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from napari_neurtv.io.axes import guess_axes
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.lazy import raw_array
from napari_neurtv.io.losses import Fact, in_true_values, lost
from napari_neurtv.io.records import Raster, ReadOptions


def read(path: Path, options: ReadOptions) -> Raster:
    with path.open("rb") as file:
        if npy_format.read_magic(file) == (1, 0):
            shape, is_fortran, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, is_fortran, dtype = npy_format.read_array_header_2_0(file)
        offset = file.tell()
    if dtype.hasobject:
        raise FileError("it holds pickled objects, which can run code: save an array of numbers")
    step = -1 if is_fortran else 1
    data = raw_array(path, dtype, shape[::step], offset, tuple(range(len(shape)))[::step])
    return Raster(data=data, axes=guess_axes(shape), source={"axes_are_guessed": True})


def write(path: Path, raster: Raster) -> list[str]:
    raster = in_true_values(raster)
    with path.open("wb") as file:  # given a name, numpy would add ".npy" to ".NPY"
        np.save(file, raster.data, allow_pickle=False)
    return lost(raster, [Fact.RGBA] * (raster.axes == guess_axes(raster.data.shape)))
