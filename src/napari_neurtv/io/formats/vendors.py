"""Microscope makers' formats, through whichever BioIO reader plugin is installed."""

from __future__ import annotations

from contextlib import suppress
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from napari_neurtv.io import limits, luts
from napari_neurtv.io.errors import FileError, choose
from napari_neurtv.io.losses import NOWHERE
from napari_neurtv.io.optional import imported, needs_extra
from napari_neurtv.io.records import Channel, Lut, Raster, ReadOptions, Steps

# Zeiss's plugin is under the GPL, so it has an extra to itself.
EXTRAS = {".czi": "czi", ".nd2": "vendors", ".lif": "vendors", ".dv": "vendors", ".r3d": "vendors"}
_DOWNLOADS_JAVA = "bioio-bioformats"
_BLUE_FIRST = (".czi",)


def plugin_for(path: Path) -> Any:
    """The reader class of the first plugin that names this extension, or None."""
    for entry in sorted(entry_points(group="bioio.readers"), key=lambda entry: entry.name):
        if entry.name != _DOWNLOADS_JAVA:
            with suppress(ImportError):
                described = entry.load().ReaderMetadata
                endings = tuple(end.lower() for end in described.get_supported_extensions())
                if path.name.lower().endswith(endings):
                    return described.get_reader()
    return None


def read(path: Path, options: ReadOptions) -> Raster:
    suffix = path.suffix.lower()
    what, extra = f"reading {suffix} files", EXTRAS.get(suffix, "vendors")
    if (plugin := plugin_for(path)) is None:
        raise needs_extra(what, extra)
    # Its reader, because BioImage itself would keep only the first index of an unusual axis.
    reader = imported("bioio", what, extra).BioImage(path, reader=plugin).reader
    _choose_scene(reader, options.variable)
    array = _values(reader, path)
    array = array.squeeze([name for name, n in array.sizes.items() if n == 1 and name not in "YX"])
    axes = "".join(name if name in tuple("TZYXCS") else "Q" for name in array.dims)
    if "S" in axes and array.sizes["S"] not in (3, 4):
        axes = axes.replace("S", "Q" if "C" in axes else "C")
    elif "S" in axes and suffix in _BLUE_FIRST:
        array = array.isel(S=[2, 1, 0, 3][: array.sizes["S"]])
    data = array.data
    source = {"flavour": "ome", "extras": {NOWHERE: ["the instrument's own record"]}}
    raster = Raster(data=data.astype(data.dtype.newbyteorder("=")), axes=axes, source=source)
    channels = _channels(reader) if "C" in axes or "S" not in axes else []
    return raster.with_steps(_steps(reader)).with_channels(channels)


def _values(reader: Any, path: Path) -> Any:
    """An xarray, which is lazy if it is large and grey, with any tiles stitched."""
    lazy, suffix = reader.xarray_dask_data, path.suffix.lower()
    size = limits.checked_size(lazy.shape, lazy.dtype)
    if path.is_file() and suffix in EXTRAS and suffix != ".czi":  # which may be a sparse mosaic
        limits.require_plausible(size, path.stat().st_size)
    # The lazy array of bioio-czi 3.0 repeats the first sample in place of the other two.
    is_whole = size <= limits.LAZY_ABOVE_BYTES or (suffix == ".czi" and "S" in lazy.dims)
    if is_whole:
        limits.checked_size(lazy.shape, lazy.dtype, limits.MAX_WHOLE_BYTES)
    if lazy.sizes.get("M", 1) > 1:
        with suppress(NotImplementedError):  # the tiles are then a stack
            return reader.mosaic_xarray_data if is_whole else reader.mosaic_xarray_dask_data
    return reader.xarray_data if is_whole else lazy


def _choose_scene(reader: Any, wanted: str | None) -> None:
    """By its name, or by its number from 1, since names can repeat."""
    names = list(reader.scenes)
    if not names:
        raise FileError("it holds no image: check that this is the right file")
    labels = [f"{index + 1}: {name}" for index, name in enumerate(names)]
    meant = (label for label in labels if wanted in label.split(": ", 1))
    label = choose(labels, next(meant, wanted) if len(labels) > 1 else None, "scene")
    reader.set_scene(labels.index(label))


def _steps(reader: Any) -> Steps:
    sizes = zip("ZYX", reader.physical_pixel_sizes, strict=True)
    steps: Steps = {letter: (abs(float(size)), "µm") for letter, size in sizes if size}
    with suppress(Exception):  # each plugin has its own ways to fail where a file does not say
        if seconds := reader.time_interval.total_seconds():
            steps["T"] = (seconds, "s")
    return steps


def _channels(reader: Any) -> list[Channel]:
    # BioIO makes up names of the form "Channel:0:1".
    names = [None if n.startswith("Channel:") else n for n in map(str, reader.channel_names or ())]
    for find in (_zeiss_colours, _ome_colours, _leica_colours):
        with suppress(Exception):  # as above
            if any(colours := find(reader)):
                return [Channel(name=n, lut=lut) for n, lut in zip(names, colours, strict=True)]
    return [Channel(name=name) for name in names]


def _ome_colours(reader: Any) -> list[Lut | None]:
    described = reader.ome_metadata.images[reader.current_scene_index].pixels.channels
    stated = (each.color if "color" in each.model_fields_set else None for each in described)
    return [colour and luts.ramp(colour.as_rgb_tuple()[:3]) for colour in stated]


def _zeiss_colours(reader: Any) -> list[Lut | None]:
    """The plugin leaves them out of its OME metadata. They are #RRGGBB or #AARRGGBB."""
    channels = reader.metadata.findall("./Metadata/DisplaySetting/Channels/Channel")
    texts = (channel.findtext("Color") for channel in channels)
    return [luts.ramp(bytes.fromhex(text[-6:])) if text else None for text in texts]


def _leica_colours(reader: Any) -> list[Lut | None]:
    """The plugin begins each channel's name with that of its LUT."""
    names = (str(name).partition("--")[0].lower() for name in reader.channel_names)
    return [luts.NAMED.get(name) for name in names]
