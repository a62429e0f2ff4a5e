"""Plain, ImageJ, OME and GeoTIFF, through tifffile."""

from napari_neurtv.io.formats.tiff.reading import read
from napari_neurtv.io.formats.tiff.writing import write

__all__ = ["read", "write"]
