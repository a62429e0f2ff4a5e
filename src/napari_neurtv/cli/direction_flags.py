"""The flags of the `directions` command."""

from __future__ import annotations

import argparse
from pathlib import Path

from napari_neurtv.analysis.directions.field import Criteria
from napari_neurtv.settings import SPECS


def add_direction_flags(command: argparse.ArgumentParser) -> None:
    command.set_defaults(task="denoise", movie=False)
    add = command.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="images, volumes or stacks")
    add(
        "-o", "--output", type=Path, required=True, metavar="TABLE",
        help="a CSV file, with a row for each input, slice, channel and region",
    )  # fmt: skip
    add("--maps", metavar="FOLDER", help="save angle, coherency and energy here, as TIFF")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--regions", type=Path, metavar="FILE", help="an image of labels, with 0 for no region")
    add("--volume", action="store_true", help="measure Z in 3-D, not slice by slice")
    add(
        "--scale", type=float, default=Criteria.scale, metavar="PIXELS",
        help="the standard deviation of the window. Default: %(default)s",
    )  # fmt: skip
    add(
        "--min-energy", type=float, default=Criteria.min_energy, metavar="SHARE",
        help="count only pixels with this share of the 99th percentile of their slice's energy. "
        "Default: %(default)s",
    )  # fmt: skip
    add(
        "--min-coherency", type=float, default=Criteria.min_coherency, metavar="NUMBER",
        help="count only pixels with this coherency. Default: %(default)s",
    )  # fmt: skip
    add("--no-denoise", action="store_true", help="measure the image as it is, without a fit")
    add("--settings", type=Path, metavar="FILE", help="how to fit: a file saved by the dock")
    add("--device", metavar="NAME", help=SPECS["device"].help)
