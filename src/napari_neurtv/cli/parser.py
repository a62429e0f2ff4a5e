"""The commands and their flags."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from napari_neurtv.cli.console import PROGRAM
from napari_neurtv.cli.setting_flags import add_setting_flags
from napari_neurtv.tasks import GRID_TASKS, Task

_IMAGES = "TIFF, PNG, JPEG, NPY, Zarr, ENVI or MAT"
# For each task: what it does, what it reads, and an example.
_TASKS: dict[Task, tuple[str, str, str]] = {
    "denoise": ("remove noise from images and stacks", _IMAGES, "cells.tif -o clean.tif"),
    "inpaint": (
        "fill in missing pixels", _IMAGES, "photo.png --mask scratches.png -o mended.png"
    ),
    "denoise_hsi": (
        "remove noise, stripes and impulses from hyperspectral cubes", _IMAGES,
        "scene.hdr -o clean.hdr",
    ),
    "restore_points": (
        "fill in or denoise the colours or values of points", "PLY, CSV or TSV",
        "scan.ply --missing-value 0 -o whole.ply",
    ),
    "restore_expression": (
        "fill in and denoise spatial gene expression", "h5ad, Space Ranger, CSV or TSV",
        "outs --genes Mbp,Plp1 -o brain.h5ad",
    ),
}  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message}; see '{self.prog} --help'\n")


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Restore images, cubes and point data with NeurTV. It needs no training.",
        epilog=f"Start with '{PROGRAM} demo'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {version(PROGRAM)}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        description = summary[0].upper() + summary[1:] + "."
        epilog = f"Example: {PROGRAM} {name} {example}"
        return commands.add_parser(name, help=summary, description=description, epilog=epilog)

    view = add("view", "open files in napari, beside the Restore dock", "cells.tif")
    view.add_argument("inputs", nargs="*", type=Path, metavar="INPUT", help="files or folders")
    _add_reading(view, rasters=True, points=True)
    demo = add("demo", "denoise a sample, in the viewer or else as a picture", "-o demo.png")
    demo.add_argument("-o", "--output", type=Path, help="save a PNG here and open no window")
    demo.add_argument("--overwrite", action="store_true", help="replace the PNG if it exists")
    for task, (summary, formats, example) in _TASKS.items():
        command = add(task.replace("_", "-"), summary, example)
        command.set_defaults(task=task)
        _add_files(command, formats)
        _add_choices(command, task)
        _add_reading(command, rasters=task in GRID_TASKS, points=task not in GRID_TASKS)
        add_setting_flags(command, task)
    return parser


def _add_files(command: argparse.ArgumentParser, formats: str) -> None:
    add = command.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help=formats)
    add(
        "-o", "--output", required=True,
        help="a file, whose extension sets the format; or a folder, for one input or many",
    )  # fmt: skip
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--float", action="store_true", help="do not round the result to the input's type")
    add("--save-fit", metavar="PATH", help="save the fitted field too, in this file or folder")


def _add_choices(command: argparse.ArgumentParser, task: Task) -> None:
    add = command.add_argument
    if task == "inpaint":
        add(
            "--mask", type=Path, metavar="FILE", help="an image that is not 0 where data is missing"
        )
        add(
            "--missing-value", type=float, metavar="VALUE",
            help="the value of missing pixels. Without this or a mask: NaN and the file's no-data "
            "value, or else transparent pixels, or else 0",
        )  # fmt: skip
    if task == "restore_points":
        add(
            "--columns", type=_names, metavar="A,B",
            help="what to restore. Default: the colours, or else the columns with gaps, or else "
            "every measurement",
        )  # fmt: skip
    if task == "restore_expression":
        add(
            "--genes", type=_names, metavar="A,B",
            help="the genes to restore, or 'all'. Default: the 2000 found in the most spots",
        )  # fmt: skip
    if task not in GRID_TASKS:
        add(
            "--missing-value", type=float, metavar="VALUE",
            help="a value that means unknown, as empty cells do. For colours, 0 is black",
        )  # fmt: skip
        return
    if task != "denoise_hsi":
        add("--volume", action="store_true", help="solve Z in 3-D, not slice by slice")
    add("--scheduler", metavar="ADDRESS", help="a dask.distributed cluster, for .zarr output")


def _add_reading(command: argparse.ArgumentParser, *, rasters: bool, points: bool) -> None:
    add = command.add_argument_group("if a file is ambiguous").add_argument
    kinds = ["MAT variable, TIFF series or Zarr array"] * rasters + ["h5ad layer"] * points
    add("--variable", metavar="NAME", help=f"the {', or '.join(kinds)} to read")
    command.set_defaults(axes=None, coordinates=None, decimal=None)
    if rasters:
        add(
            "--axes", metavar="LETTERS",
            help="a letter for each axis, such as ZYX: T, Z, Y, X, C (channels or bands), S (RGB) "
            "or Q (other)",
        )  # fmt: skip
    if points:
        add(
            "--coordinates", type=_names, metavar="X,Y[,Z]",
            help="the columns that hold positions, or a key of an h5ad file's obsm",
        )  # fmt: skip
        add("--decimal", choices=("point", "comma"), help="a table's decimal mark")
