"""What a file holds, whatever its format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_neurtv.io.axes import checked_axes

Array = NDArray[Any]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Choices for a file that can be read in several ways. None means detect from the file.

    Attributes
    ----------
    variable : str
        The MAT variable, TIFF series, Zarr array or h5ad layer to read.
    axes : str
        A letter for each axis, in place of the stored or guessed ones.
    coordinates : tuple of str
        A table's x, y and perhaps z columns, or the one `obsm` key of an h5ad file.
    decimal : str
        A table's decimal mark, "point" or "comma".
    """

    variable: str | None = None
    axes: str | None = None
    coordinates: tuple[str, ...] | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Raster:
    """An image, cube or stack.

    Attributes
    ----------
    data : array
        A numpy array, or for large files something with `shape`, `dtype` and slicing that reads
        only what is asked for.
    axes : str
        A letter for each axis: T, Z, Y, X, C (channels or bands), S (RGB samples), Q (unknown).
    spacing, origin, units : tuple
        An entry for each axis; 1, 0 and None where the file has none.
    coarser : tuple of arrays
        The other levels of a pyramid.
    source : mapping
        Metadata for writing a result back like its source: "format", "path", "dtype" and more.
    """

    data: Any
    axes: str
    spacing: tuple[float, ...] = ()
    origin: tuple[float, ...] = ()
    units: tuple[str | None, ...] = ()
    coarser: tuple[Any, ...] = ()
    wavelengths: tuple[float, ...] | None = None
    wavelength_units: str | None = None
    bad_bands: tuple[int, ...] = ()
    nodata: float | None = None
    source: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", checked_axes(self.axes, self.data.shape))
        for name, blank in (("spacing", 1.0), ("origin", 0.0), ("units", None)):
            object.__setattr__(self, name, tuple(getattr(self, name)) or (blank,) * len(self.axes))

    @property
    def is_calibrated(self) -> bool:
        return any(self.units) or any(step != 1 for step in self.spacing)

    def transposed(self, order: Sequence[int]) -> Raster:
        """The same raster with its axes in another order. The data must be numpy or dask."""
        if list(order) == sorted(order):
            return self
        return replace(
            self,
            data=self.data.transpose(order),
            coarser=tuple(level.transpose(order) for level in self.coarser),
            axes="".join(self.axes[axis] for axis in order),
            spacing=tuple(self.spacing[axis] for axis in order),
            origin=tuple(self.origin[axis] for axis in order),
            units=tuple(self.units[axis] for axis in order),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PointTable:
    """Points with values: a table, a cloud or the spots of a tissue section.

    Attributes
    ----------
    coordinates : ndarray
        (n, d) in array order: (y, x) or (z, y, x).
    coordinate_names, units : tuple
        An entry for each coordinate, in that order.
    columns : pandas.DataFrame
        The other columns, a row for each point.
    colours : ndarray
        (n, 3) in [0, 1]; NaN is unknown.
    expression : ndarray or scipy CSR
        Spots × `genes`, whose names are unique.
    restored_expression : ndarray
        Spots × `restored_genes`.
    tissue : Raster
        The picture under the spots, with its spacing in the units of the coordinates.
    source : mapping
        Metadata for writing a result back like its source: "format", "path" and more.
    """

    coordinates: Array
    columns: Any
    coordinate_names: tuple[str, ...] = ()
    units: tuple[str | None, ...] = ()
    colours: Array | None = None
    expression: Any = None
    genes: tuple[str, ...] = ()
    restored_expression: Array | None = None
    restored_genes: tuple[str, ...] = ()
    tissue: Raster | None = None
    spot_diameter: float | None = None
    source: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = np.shape(self.coordinates)[1]
        usual = tuple("zyx"[-count:]) if count <= 3 else tuple(f"axis-{i}" for i in range(count))
        object.__setattr__(self, "coordinate_names", tuple(self.coordinate_names) or usual)
        object.__setattr__(self, "units", tuple(self.units) or (None,) * count)


Record = Raster | PointTable
