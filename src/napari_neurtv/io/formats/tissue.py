"""What h5ad files and spot folders share: the tissue picture and HDF5 size checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import h5py
import numpy as np

from napari_neurtv.io import limits
from napari_neurtv.io.records import Array, Raster


def tissue_image(
    picture: Callable[[str], Array | None], scales: Mapping[str, Any]
) -> Raster | None:
    """The highest-resolution image, placed in the full-resolution pixels of the spots."""
    for quality in ("hires", "lowres"):
        scale = float(scales.get(f"tissue_{quality}_scalef", 0))
        data = picture(quality) if scale > 0 else None
        # Some shared data sets store a constant image as the high-resolution one.
        if data is not None and (data != data[0, 0]).any():
            step, colour = 1 / scale, data.ndim - 2
            return Raster(
                data=data,
                axes="YXS"[: data.ndim],
                spacing=(step, step) + (1.0,) * colour,
                origin=((step - 1) / 2,) * 2 + (0.0,) * colour,
            )
    return None


def spot_diameter(scales: Mapping[str, Any]) -> float | None:
    return float(scales.get("spot_diameter_fullres", 0)) or None


def check_hdf5_size(file: Any) -> None:
    """Refuse an HDF5 file whose datasets together exceed the limit for reading whole."""
    sizes: list[int] = []
    file.visititems(lambda _, item: sizes.append(_declared_bytes(item)))
    limits.checked_size((sum(sizes) + 1,), np.uint8, limits.MAX_WHOLE_BYTES)
    limits.require_plausible(sum(sizes), file.id.get_filesize())


def _declared_bytes(item: Any) -> int:
    if isinstance(item, h5py.Dataset):
        return int((item.size or 0) * item.dtype.itemsize)
    # A sparse matrix is a group, and needs an offset for each row however few values it has.
    return 8 * int(np.max(item.attrs.get("shape", 0)))
