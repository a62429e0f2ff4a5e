"""What a file holds, whatever its format."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_neurtv.io.axes import checked_axes
from napari_neurtv.io.units import suits_axis

Array = NDArray[Any]
Lut = tuple[tuple[int, ...], ...]
Steps = dict[str, tuple[float, str | None]]  # the spacing and its unit, by axis letter


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Choices for a file that can be read in several ways. None means detect from the file.

    Attributes
    ----------
    variable : str
        The array, series, scene, table, bin size or h5ad layer to read.
    axes : str
        A letter for each axis, in place of the stored or guessed ones.
    coordinates : tuple of str
        A table's x, y and perhaps z columns, or the one `obsm` key of an h5ad file.
    decimal : str
        A table's decimal mark, "point" or "comma".
    wants_points : bool
        Whether to take the table or the image of a store that has both.
    """

    variable: str | None = None
    axes: str | None = None
    coordinates: tuple[str, ...] | None = None
    decimal: str | None = None
    wants_points: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Channel:
    """What a file says of one channel or band.

    Attributes
    ----------
    lut : tuple of (red, green, blue)
        Evenly spaced display colours in 0 to 255, from the lowest value to the highest.
    limits : (float, float)
        The values that the ends of the LUT stand for.
    scale, offset, unit
        A stored value v means v * scale + offset, in this unit.
    """

    name: str | None = None
    lut: Lut | None = None
    limits: tuple[float, float] | None = None
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


@dataclass(frozen=True)
class MapPosition:
    """Where a picture of `shape` (rows, columns) lies on a map.

    `transform` is (a, b, c, d, e, f): the pixel corner (column, row) lies at
    x = a * column + b * row + c and y = d * column + e * row + f. The coordinate system is given
    by its EPSG code or as well-known text, where it is known.
    """

    transform: tuple[float, ...]
    shape: tuple[int, ...]
    epsg: int | None = None
    wkt: str | None = None
    is_geographic: bool = False

    @classmethod
    def from_wkt(
        cls, transform: tuple[float, ...], shape: tuple[int, ...], wkt: str | None
    ) -> MapPosition:
        code = re.search(r'(?:AUTHORITY|ID)\["EPSG", ?"?(\d+)"?\]\]$', wkt or "")
        is_geographic = (wkt or "").startswith("GEOG")
        is_flat = is_geographic or (wkt or "").startswith("PROJ")  # a compound's code fits no key
        return cls(transform, shape, int(code[1]) if code and is_flat else None, wkt, is_geographic)

    @property
    def has_crs(self) -> bool:
        return bool(self.epsg or self.wkt)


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
    channels : tuple of Channel
        One for each index of `channel_axis`, or one for a grey image; or none at all.
    alpha_band : int
        The index along C that holds opacity. A fourth RGB sample always does.
    valid : array
        False where a pixel holds no data. It has only the axes Y and X.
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
    channels: tuple[Channel, ...] = ()
    alpha_band: int | None = None
    valid: Any = None
    map_position: MapPosition | None = None
    source: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", checked_axes(self.axes, self.data.shape))
        for name, blank in (("spacing", 1.0), ("origin", 0.0), ("units", None)):
            object.__setattr__(self, name, tuple(getattr(self, name)) or (blank,) * len(self.axes))
        # These describe nothing once the data is cropped or its axes have other roles.
        suits = list(map(suits_axis, self.units, self.axes))
        for name, blank in (("spacing", 1.0), ("origin", 0.0), ("units", None)):
            pairs = zip(getattr(self, name), suits, strict=False)
            object.__setattr__(self, name, tuple(x if is_kept else blank for x, is_kept in pairs))
        if len(self.channels) != self.num_channels:
            shared = {Channel(scale=c.scale, offset=c.offset, unit=c.unit) for c in self.channels}
            count = self.num_channels * (len(shared) == 1)
            object.__setattr__(self, "channels", tuple(shared) * count)
        if set(self.channels) == {Channel()}:
            object.__setattr__(self, "channels", ())
        if "C" not in self.axes or (self.alpha_band or 0) >= self.num_channels:
            object.__setattr__(self, "alpha_band", None)
        if self.valid is not None and tuple(self.valid.shape) != self.picture_shape:
            object.__setattr__(self, "valid", None)

    @property
    def channel_axis(self) -> int | None:
        return next((self.axes.index(letter) for letter in "CS" if letter in self.axes), None)

    @property
    def num_channels(self) -> int:
        return 1 if self.channel_axis is None else int(self.data.shape[self.channel_axis])

    @property
    def picture_axes(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.axes) if letter in "YX"]

    @property
    def picture_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[axis] for axis in self.picture_axes)

    @property
    def opacity(self) -> tuple[int, int] | None:
        """The axis and the index of the alpha channel."""
        if "S" in self.axes and self.data.shape[self.axes.index("S")] == 4:
            return self.axes.index("S"), 3
        return None if self.alpha_band is None else (self.axes.index("C"), self.alpha_band)

    @property
    def is_calibrated(self) -> bool:
        return any(self.units) or any(step != 1 for step in self.spacing)

    @property
    def steps(self) -> Steps:
        """Of the axes that have any."""
        pairs = zip(self.axes, zip(self.spacing, self.units, strict=True), strict=True)
        return {letter: step for letter, step in pairs if step != (1, None)}

    @property
    def sides(self) -> list[tuple[str, int]]:
        """Each axis's letter and length, whatever their order."""
        return sorted(zip(self.axes, map(int, self.data.shape), strict=True))

    @property
    def is_as_read(self) -> bool:
        """Whether the axes have the roles and lengths that they had in the source file."""
        return bool(self.source.get("sides") == self.sides)

    def with_steps(self, steps: Mapping[str, tuple[float, str | None]]) -> Raster:
        spacing, units = zip(*(steps.get(letter, (1.0, None)) for letter in self.axes), strict=True)
        return replace(self, spacing=spacing, units=units)

    def with_channels(self, channels: Sequence[Channel]) -> Raster:
        """The same raster with what `channels` state added to its own, if their number fits."""
        if len(channels) != self.num_channels:
            return self
        blank, merged = vars(Channel()), []
        for old, new in zip(self.channels or [Channel()] * len(channels), channels, strict=True):
            merged.append(replace(old, **{k: v for k, v in vars(new).items() if v != blank[k]}))
        return replace(self, channels=tuple(merged))

    def transposed(self, order: Sequence[int]) -> Raster:
        """The same raster with its axes in another order. The data must be numpy or dask."""
        if list(order) == sorted(order):
            return self
        first, second = map(list(order).index, self.picture_axes)
        return replace(
            self,
            valid=self.valid if self.valid is None or first < second else np.asarray(self.valid).T,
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
    spatial_gains : ndarray
        A score for each of `restored_genes`.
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
    spatial_gains: Array | None = None
    tissue: Raster | None = None
    spot_diameter: float | None = None
    source: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = np.shape(self.coordinates)[1]
        usual = tuple("zyx"[-count:]) if count <= 3 else tuple(f"axis-{i}" for i in range(count))
        object.__setattr__(self, "coordinate_names", tuple(self.coordinate_names) or usual)
        object.__setattr__(self, "units", tuple(self.units) or (None,) * count)


Record = Raster | PointTable
