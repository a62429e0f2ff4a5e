"""The commands and their flags."""

from __future__ import annotations

import argparse
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from napari_neurtv.cli.console import PROGRAM
from napari_neurtv.cli.direction_flags import add_direction_flags
from napari_neurtv.cli.setting_flags import add_setting_flags
from napari_neurtv.tasks import TASKS, TaskSpec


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
    for task, spec in TASKS.items():
        formats, example = _formats_and_example(spec)
        command = add(task.replace("_", "-"), spec.summary, example)
        command.set_defaults(task=task)
        _add_files(command, formats)
        _add_choices(command, spec)
        _add_reading(command, rasters=spec.on_grid, points=not spec.on_grid)
        add_setting_flags(command, task)
    directions = add("directions", "measure which way fibres run", "collagen.tif -o angles.csv")
    add_direction_flags(directions)
    _add_reading(directions, rasters=True, points=False)
    add("doctor", "check the installation and each device, for a bug report", "> report.txt")
    return parser


def _formats_and_example(spec: TaskSpec) -> tuple[str, str]:
    if spec.has_genes:
        return (
            "h5ad, a Visium, Xenium or MERSCOPE folder, SpatialData or a table",
            "outs --genes Mbp,Plp1 -o brain.h5ad",
        )
    if not spec.on_grid:
        return "PLY, CSV, TSV or Parquet", "scan.ply --missing-value 0 -o whole.ply"
    formats = "TIFF, PNG, JPEG, NPY, Zarr, ENVI, MAT, HDF5, MRC or a microscope's file"
    if spec.fills_gaps:
        return formats, "photo.png --mask scratches.png -o mended.png"
    return formats, "scene.hdr -o clean.hdr" if spec.has_bands else "cells.tif -o clean.tif"


def _add_files(command: argparse.ArgumentParser, formats: str) -> None:
    add = command.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help=formats)
    add(
        "-o", "--output", required=True,
        help="a file, whose extension sets the format; or a folder, for one input or many",
    )  # fmt: skip
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add_type = partial(command.add_mutually_exclusive_group().add_argument, dest="keep_dtype")
    add_type(
        "--float", action="store_const", const=False,
        help="never round the result to the input's type",
    )  # fmt: skip
    add_type(
        "--round", action="store_const", const=True,
        help="always round it. Default: unless that changes the total or leaves few grey levels",
    )  # fmt: skip
    add("--save-fit", metavar="PATH", help="save the fitted field too, in this file or folder")


def _add_choices(command: argparse.ArgumentParser, spec: TaskSpec) -> None:
    add = command.add_argument
    if spec.fills_gaps:
        add(
            "--mask", type=Path, metavar="FILE", help="an image that is not 0 where data is missing"
        )
        add(
            "--missing-value", type=float, metavar="VALUE",
            help="the value of missing pixels. Without this or a mask: NaN and the file's no-data "
            "value, or else transparent pixels, or else 0",
        )  # fmt: skip
    if not spec.on_grid and not spec.has_genes:
        add(
            "--columns", type=_names, metavar="A,B",
            help="what to restore. Default: the colours, or else the columns with gaps, or else "
            "every measurement",
        )  # fmt: skip
    if spec.has_genes:
        add(
            "--genes", type=_names, metavar="A,B",
            help="the genes to restore, or 'all'. Default: the 2000 found in the most spots",
        )  # fmt: skip
    if not spec.on_grid:
        add(
            "--missing-value", type=float, metavar="VALUE",
            help="a value that means unknown, as empty cells do. For colours, 0 is black",
        )  # fmt: skip
        add(
            "--sections", type=_names, metavar="A,B",
            help="the columns that tell samples or time points apart, or 'none'. Default: usual "
            "ones such as library_id, if their groups overlap in space",
        )  # fmt: skip
        return
    if not spec.has_bands:
        add(
            "--frames-apart", action="store_false", dest="movie",
            help="solve each frame along T by itself",
        )  # fmt: skip
        add_depth = partial(command.add_mutually_exclusive_group().add_argument, dest="volume")
        add_depth(
            "--slices-apart", action="store_const", const=False,
            help="solve each slice along Z by itself" + ", as by default" * spec.fills_gaps,
        )  # fmt: skip
        add_depth(
            "--volume", action="store_const", const=True,
            help="solve Z in 3-D, and count a lone unknown axis as Z",
        )  # fmt: skip
    add("--scheduler", metavar="ADDRESS", help="a dask.distributed cluster, for .zarr output")


def _add_reading(command: argparse.ArgumentParser, *, rasters: bool, points: bool) -> None:
    add = command.add_argument_group("if a file is ambiguous").add_argument
    kinds = ["array, series or scene"] * rasters + ["h5ad layer, table or bin size"] * points
    add("--variable", metavar="NAME", help=f"the {', or '.join(kinds)} to read")
    command.set_defaults(axes=None, coordinates=None, decimal=None)
    command.set_defaults(wants_points=None if rasters and points else points)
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
