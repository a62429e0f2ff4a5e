"""OME-XML. A result's is that of its source, with what has changed written over it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from napari_neurtv.io import luts
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.records import Channel, Lut, Raster, Steps
from napari_neurtv.io.units import unit_symbol

_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_SYMBOLS = {"inch": "in", None: "pixel"}  # where OME's differ
_STORAGE = ("DimensionOrder", "Type", "SizeX", "SizeY", "SizeZ", "SizeC", "SizeT")
_STALE = ("BigEndian", "Interleaved", "SignificantBits", "PixelType")
_DATA = ("TiffData", "BinData", "MetadataOnly")
_STRUCTURE = ("OME", "Image", "Pixels", "Channel", "LightPath", "UUID", *_DATA)
_CHANNEL_FIELDS = ("ID", "Name", "Color", "SamplesPerPixel")
_LEAST_PAGE_BYTES = 30


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _pixels(root: Element) -> list[Element]:
    return root.findall("{*}Image/{*}Pixels")


def companions(xml: str, path: Path) -> list[Path]:
    """The files that hold the planes."""
    names = {uuid.get("FileName") for uuid in ElementTree.fromstring(xml).iterfind(".//{*}UUID")}
    return sorted(file for name in names if name and (file := path.parent / name).is_file())


def require_planes(file: Any, path: Path) -> None:
    """tifffile spends time and memory on each plane that is claimed, so compare sizes first."""
    with suppress(ElementTree.ParseError):  # tifffile then reads the pages as they are
        size = sum(part.stat().st_size for part in {path, *companions(file.ome_metadata, path)})
        for pixels in _pixels(ElementTree.fromstring(file.ome_metadata)):
            samples = max((int(c.get("SamplesPerPixel", 1)) for c in pixels), default=1)
            claims = [math.prod(int(pixels.get(f"Size{a}", 1)) for a in "ZCT") // max(samples, 1)]
            claims += [int(child.get("PlaneCount", 0)) for child in pixels]
            if max(claims) * _LEAST_PAGE_BYTES > size:
                raise FileError(
                    f"its header claims {max(claims):,} planes, more than it can hold: copy it "
                    "again, with any companion files"
                )


def single_image(xml: str, index: int) -> str:
    """The document without the images other than the one with this index among those stored."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    stored = [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None]
    kept = (stored or images)[index]
    _remove(root, lambda e: _name(e) in ("Image", "ImageRef") and e.get("ID") != kept.get("ID"))
    return ElementTree.tostring(root, "unicode")


def steps(xml: str) -> Steps:
    return _steps(_pixels(ElementTree.fromstring(xml))[0])


def _steps(pixels: Element) -> Steps:
    return {
        letter: (
            float(pixels.attrib[key]),
            unit_symbol(pixels.get(key + "Unit", "s" if letter == "T" else "µm")),
        )
        for letter, key in _STEPS.items()
        if key in pixels.attrib
    }


def channels(xml: str) -> list[Channel]:
    """One for each sample, if a channel has several."""
    result = []
    for element in _pixels(ElementTree.fromstring(xml))[0].findall("{*}Channel"):
        count = int(element.get("SamplesPerPixel", 1))
        lut = _lut(element.get("Color")) if count == 1 else None
        result += [Channel(name=element.get("Name") or None, lut=lut)] * count
    return result


def _lut(colour: str | None) -> Lut | None:
    """A colour is red, green, blue and alpha in one signed 32-bit number."""
    return None if colour is None else luts.ramp((int(colour) % 2**32).to_bytes(4)[:3])


def extras(xml: str) -> list[str]:
    """Names for what only OME-TIFF can hold."""
    root = ElementTree.fromstring(xml)
    image = root.findall("{*}Image")[0]
    names = [_name(element) for element in (*root, *image, *_pixels(root)[0])]
    names += [key for c in root.iterfind(".//{*}Channel") for key in c.attrib]
    others = [name for name in dict.fromkeys(names) if name not in _STRUCTURE + _CHANNEL_FIELDS]
    return [f"OME's {', '.join(others)}"] * bool(others)


def description(raster: Raster, original: str | None) -> bytes:
    """For a raster whose axes end in YX or YXS.

    OME folds further axes, such as lifetime, into Z, C or T, and says so in a "modulo" annotation.
    A raster may have such an axis, Q, only if its planes lie as in the `original`.
    """
    shape, samples = raster.data.shape, raster.data.shape[-1] if "S" in raster.axes else 1
    planes = math.prod(shape[: raster.axes.index("Y")])
    writer = tifffile.OmeXml()
    stored: Any = (planes, 1, 1, *raster.picture_shape, samples)
    axes, is_folded = raster.axes, "Q" in raster.axes
    if is_folded:
        shape, axes = (planes, *shape[axes.index("Y") :]), "Z" + axes[axes.index("Y") :]
    writer.addimage(raster.data.dtype, shape, stored, axes=axes)
    root = fresh = ElementTree.fromstring(writer.tostring())
    if original:
        root = ElementTree.fromstring(original)
        root.attrib.pop("UUID", None)
        old, new = _pixels(root)[0], _pixels(fresh)[0]
        if is_folded:
            new.attrib.update({key: old.attrib[key] for key in _STORAGE if key != "Type"})
            new[:] = [*old.findall("{*}Channel"), *new.findall("{*}TiffData")]
        elif any(old.get(f"Size{letter}") != new.get(f"Size{letter}") for letter in "ZCT"):
            _drop_modulo(root)
        _replace_storage(old, new, raster)
    pixels = _pixels(root)[0]
    if not is_folded:
        _set_steps(pixels, raster.steps)
    for element, channel in zip(pixels.findall("{*}Channel"), raster.channels, strict=False):
        if channel.name and "S" not in raster.axes:
            element.set("Name", channel.name)
        if channel.lut and luts.is_ramp(channel.lut) and channel.lut != _lut(element.get("Color")):
            element.set("Color", str(int.from_bytes([*channel.lut[-1], 255], signed=True)))
    # Readers look for the plain names, so the namespace must be the default and not a prefix.
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _drop_modulo(root: Element) -> None:
    annotations = root.iterfind(".//{*}XMLAnnotation")
    stale = {each.get("ID") for each in annotations if each.find(".//{*}Modulo") is not None}
    _remove(root, lambda element: element.get("ID") in stale)


def _remove(root: Element, is_unwanted: Callable[[Element], bool]) -> None:
    for parent in list(root.iter()):
        parent[:] = [child for child in parent if not is_unwanted(child)]


def _replace_storage(pixels: Element, fresh: Element, raster: Raster) -> None:
    def samples(parent: Element) -> list[str]:
        return [c.get("SamplesPerPixel", "1") for c in parent.findall("{*}Channel")]

    is_alike = all(pixels.get(key) == fresh.get(key) for key in _STORAGE[2:])
    channels = (pixels if samples(pixels) == samples(fresh) else fresh).findall("{*}Channel")
    planes = pixels.findall("{*}Plane") * is_alike
    is_same_type = raster.data.dtype.kind != "f" and pixels.get("Type") == fresh.get("Type")
    bits = pixels.get("SignificantBits")
    for key in _STALE:
        pixels.attrib.pop(key, None)
    if bits and is_same_type and int(raster.data.max()) < 2 ** int(bits):
        pixels.set("SignificantBits", bits)
    pixels.attrib.update({key: fresh.attrib[key] for key in _STORAGE})
    pixels[:] = [*channels, *fresh.findall("{*}TiffData"), *planes]
    namespace = pixels.tag.removesuffix("Pixels")  # the source may follow an older schema
    for element in fresh.iter():
        element.tag = namespace + _name(element)


def _set_steps(pixels: Element, steps: Steps) -> None:
    stated = _steps(pixels)
    for letter, key in _STEPS.items():
        # A single plane has no such axis, but its thickness still holds.
        is_single = letter not in steps and pixels.get(f"Size{letter}") == "1"
        if is_single or stated.get(letter, (1, None)) == steps.get(letter, (1, None)):
            continue
        pixels.attrib.pop(key, None)
        pixels.attrib.pop(key + "Unit", None)
        if letter in steps and (letter != "T" or steps[letter][1]):
            step, unit = steps[letter]
            pixels.attrib.update({key: repr(step), key + "Unit": _SYMBOLS.get(unit) or str(unit)})
