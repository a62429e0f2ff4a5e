"""MRC and CCP4 images, stacks and volumes, through mrcfile."""

from __future__ import annotations

import gzip
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from napari_neurtv.io import limits
from napari_neurtv.io.axes import order_like
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.lazy import raw_array
from napari_neurtv.io.losses import Fact, in_true_values, is_incomplete, lost
from napari_neurtv.io.records import Array, Raster, ReadOptions
from napari_neurtv.io.units import unit_ratios

_ANGSTROM = "Å"
_IMOD_STAMP, _IMOD_SIGNED = 1146047817, 1
_IMOD_FIELDS = slice(40, 48)  # of the header's "extra2": a stamp and flags
_STACK_OF_IMAGES = 0  # space group
# Set from the data.
_DERIVED = (
    "nx", "ny", "nz", "mode", "dmin", "dmax", "dmean", "rms", "map", "machst", "nsymbt", "nversion",
)  # fmt: skip
_MAX_LABELS = 10
_INCOMPLETE = "NeurTV: incomplete, as the run was stopped"


def read(path: Path, options: ReadOptions) -> Raster:
    is_gzipped = path.suffix.lower() == ".gz"  # as the EMDB serves its maps
    opener: Any = gzip.open if is_gzipped else open
    # Many programs leave out the format's stamps, which mrcfile warns of.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        _require_whole_header(path, opener)
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header, extended = file.header.copy(), file.extended_header
    dtype, shape = utils.data_dtype_from_header(header), utils.data_shape_from_header(header)
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    offset = header.nbytes + int(header.nsymbt)
    if is_gzipped:
        data = _unzipped(path, dtype, shape, offset)
    else:
        data = raw_array(path, dtype, shape, offset, tuple(range(len(shape))))
    mapping = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    is_volume = len(shape) > 2 and header.ispg != _STACK_OF_IMAGES
    letters = "ZYX" if is_volume else "QYX"
    if is_volume and sorted(mapping) == [1, 2, 3]:
        letters = "".join("XYZ"[number - 1] for number in mapping)
    steps = {
        letter.upper(): (float(f"{header.cella[letter] / count:.7g}"), _ANGSTROM)
        for letter in "xyz"
        if (count := header["m" + letter]) > 0 and 0 < header.cella[letter] < np.inf
    }
    labels = [label.decode(errors="replace").strip() for label in header.label[: header.nlabl]]
    extras = ["the MRC header's labels"] * any(labels)
    extras += ["the extended header"] * bool(header.nsymbt)
    extras += ["the map's origin"] * any(header.origin.item())
    source = {
        "mrc": {"header": header, "extended": extended},
        "extras": {"mrc": extras},
        "restoration": {"incomplete": True} if _INCOMPLETE in labels else None,
    }
    axes = ("Q" + letters)[-len(shape) :]
    return Raster(data=data, axes=axes, source=source).with_steps(steps)


def _unzipped(path: Path, dtype: Any, shape: tuple[int, ...], offset: int) -> Array:
    size = limits.checked_size(shape, dtype, limits.MAX_WHOLE_BYTES)
    limits.require_plausible(size, path.stat().st_size)
    with gzip.open(path) as file:
        file.seek(offset)
        raw = file.read(size)
    limits.require_length(len(raw), size)
    return np.frombuffer(raw, dtype).reshape(shape).astype(dtype.newbyteorder("="))


def _require_whole_header(path: Path, opener: Any) -> None:
    """mrcfile would allocate an extended header of any size that is claimed."""
    with opener(path, "rb") as file:
        raw = file.read(mrcfile.dtypes.HEADER_DTYPE.itemsize)
    limits.require_length(len(raw), mrcfile.dtypes.HEADER_DTYPE.itemsize)
    header = np.frombuffer(raw, mrcfile.dtypes.HEADER_DTYPE)
    lengths = (int(header["nsymbt"].view(order + "u4")[0]) for order in "<>")
    limits.require_length(path.stat().st_size, min(lengths))


def _has_unsigned_bytes(header: Any) -> bool:
    stamp, flags = np.frombuffer(bytes(header.extra2)[_IMOD_FIELDS], header.mode.dtype)
    return bool(stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED)


def check(raster: Raster) -> None:
    if len(raster.axes) > 4 or "S" in raster.axes:
        raise FileError(f"MRC holds grey images and volumes, not axes {raster.axes}: write TIFF")


def write(path: Path, raster: Raster) -> list[str]:
    original = raster.source.get("mrc") if raster.is_as_read else None
    if not original:
        raster = raster.transposed(order_like(raster.axes, "ZYX"))
    raster = in_true_values(raster)
    data = raster.data
    if data.dtype.name not in ("int8", "int16", "uint16", "float16"):
        data = data.astype(np.uint16 if data.dtype.name in ("bool", "uint8") else np.float32)
    with mrcfile.new(path) as file:
        file.set_data(np.ascontiguousarray(data))
        if original:
            _copy_header(file, original["header"], original["extended"])
        elif data.ndim == 3 and "Z" not in raster.axes:
            file.set_image_stack()
        for letter, (step, unit) in raster.steps.items():
            if letter in "ZYX" and unit:
                length = step * unit_ratios([unit, _ANGSTROM])[0]
                file.header.cella[letter.lower()] = length * file.header["m" + letter.lower()]
        has_room = file.header.nlabl < _MAX_LABELS
        if is_incomplete(raster) and has_room:
            file.add_label(_INCOMPLETE)
    kept = [Fact.PIXEL_SIZE] * all(raster.units[axis] for axis in raster.picture_axes)
    kept += [Fact.AXES] * (not {"T", "C"} & set(raster.axes)) + [Fact.INCOMPLETE] * bool(has_room)
    is_narrowed = data.dtype.itemsize < raster.data.dtype.itemsize or (
        raster.data.dtype.name in ("int32", "uint32")
    )
    is_changed = is_narrowed and not np.array_equal(data, raster.data, equal_nan=True)
    return lost(raster, kept, ["mrc"] * bool(original)) + ["digits beyond float32's"] * is_changed


def _copy_header(file: Any, header: Any, extended: Any) -> None:
    for name in header.dtype.names:
        if name not in _DERIVED:
            file.header[name] = header[name]
    if extended is not None:
        file.set_extended_header(extended)
