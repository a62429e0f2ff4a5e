"""The output folders of Space Ranger (Visium and Visium HD), Xenium and MERSCOPE."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import scipy.sparse

from napari_neurtv.io.errors import AmbiguousFileError, FileError, choose, listed
from napari_neurtv.io.formats import parquet, pictures, tables
from napari_neurtv.io.formats.count_matrices import Counts, find, read_10x, read_cell_by_gene
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.formats.tissue import spot_diameter, tissue_image
from napari_neurtv.io.point_columns import unique_names
from napari_neurtv.io.records import Array, PointTable, ReadOptions

_POSITION_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col")
_CELL_IDS = ("cell_id", "entityid", "cell")  # or else the first column
_TABLE_ENDINGS = (".csv", ".csv.gz", ".parquet")


def read(path: Path, options: ReadOptions) -> PointTable:
    path = path.parent if path.suffix == ".xenium" else path  # the run's manifest
    is_matrix = path.is_file() or bool(find(path, "matrix.mtx", "matrix.mtx.gz"))
    is_part = is_matrix or path.name == "spatial"
    for folder in (path.parent,) if is_part else (path, path / "outs"):
        given = path if is_matrix else None
        bins = folder if folder.name == "binned_outputs" else folder / "binned_outputs"
        if bins.is_dir() and not is_matrix:
            sizes = sorted(item.name for item in bins.iterdir() if (item / "spatial").is_dir())
            return _visium(bins / choose(sizes, options.variable, "bin size"), None, options)
        if matrix := _named(folder, given, "cell_feature_matrix"):
            return _cells(read_10x(matrix), matrix, "cells", ("x_centroid", "y_centroid"), options)
        if matrix := _named(folder, given, "cell_by_gene"):
            counts = read_cell_by_gene(matrix)
            return _cells(counts, matrix, "cell_metadata", ("center_x", "center_y"), options)
        if (folder / "spatial").is_dir():
            return _visium(folder, given, options)
    raise FileError(
        "it holds counts without positions, which Space Ranger keeps in a folder named 'spatial' "
        "beside them: copy that there"
    )


def _named(folder: Path, given: Path | None, stem: str) -> Path | None:
    """The matrix that was opened, or else the one in the folder, if its name has this stem."""
    items = [given] if given else sorted(folder.glob("[!.]*"), key=lambda item: item.is_dir())
    usable = (item for item in items if item.is_dir() or _has_ending(item, ".h5"))
    return next((item for item in usable if stem in item.name.lower()), None)


def _has_ending(path: Path, *others: str) -> bool:
    return path.name.lower().endswith((*_TABLE_ENDINGS, *others))


def _joined(counts: Counts, positions: PointTable, remedy: str, files: list[Path]) -> PointTable:
    """`positions` has a column of barcodes, in any order."""
    barcodes = positions.columns["barcode"].astype(str)
    if not barcodes.is_unique:
        raise FileError(f"{files[-1].name} needs a barcode of its own in each row: copy it again")
    rows = pd.Index(barcodes).get_indexer(counts.barcodes)
    if (rows < 0).any():
        absent = [barcode for barcode, row in zip(counts.barcodes, rows, strict=True) if row < 0]
        raise FileError(f"the barcodes {listed(absent, 2)} have no position: {remedy}")
    return PointTable(
        coordinates=positions.coordinates[rows],
        columns=positions.columns.assign(barcode=barcodes).iloc[rows].reset_index(drop=True),
        expression=scipy.sparse.csr_matrix(counts.matrix),
        genes=unique_names(counts.genes),
        source={
            "gene_features": counts.features,
            "extras": {"h5ad": ["the genes' identifiers and feature types"]},
            "files": [part for file in files for part in (file, *file.glob("*"))],
        },
    )


def _cells(
    counts: Counts, matrix: Path, stem: str, coordinates: tuple[str, str], options: ReadOptions
) -> PointTable:
    """Segmented cells, whose centres are in micrometres."""
    start, _, end = matrix.name.lower().partition("cell_by_gene")
    alike = [start + stem + end] if end else []  # a folder may hold several regions
    path = find(matrix.parent, *alike, *(stem + end for end in _TABLE_ENDINGS))
    if path is None:
        raise FileError(f"it has no {stem}.csv, which holds the positions: copy it there")
    table = _table(path, replace(options, coordinates=options.coordinates or coordinates))
    names = list(table.columns)
    named = (name for wanted in _CELL_IDS for name in names if name.lower() == wanted)
    columns = table.columns.rename(columns={next(named, names[0]): "barcode"})
    remedy = f"use the {path.name} of the same run"
    joined = _joined(counts, replace(table, columns=columns), remedy, [matrix, path])
    return replace(joined, units=("µm",) * joined.coordinates.shape[1])


def _table(path: Path, options: ReadOptions) -> PointTable:
    try:
        read_table = parquet.read if path.suffix.lower() == ".parquet" else tables.read
        return read_table(path, options)
    except AmbiguousFileError:
        raise
    except FileError as error:
        raise FileError(f"in {path.name}, {error}") from error


def _visium(folder: Path, matrix: Path | None, options: ReadOptions) -> PointTable:
    stems = ("filtered_feature_bc_matrix", "raw_feature_bc_matrix")
    matrix = matrix or find(folder, *(stem + end for stem in stems for end in (".h5", "")))
    if matrix is None:
        raise FileError(
            "it has no filtered_feature_bc_matrix, as .h5 or as a folder: copy it there"
        )
    counts, spatial = read_10x(matrix), folder / "spatial"
    stems = ("tissue_positions", "tissue_positions_list")
    path = find(spatial, *(stem + end for end in _TABLE_ENDINGS for stem in stems))
    if path is None:
        raise FileError("its spatial folder has no tissue_positions.csv or .parquet: copy it there")
    scales_path = find(spatial, "scalefactors_json.json", "scalefactors_json.json.gz")
    scales = json.loads(read_text(scales_path)) if scales_path else {}
    remedy = "use the spatial folder of the same run"
    table = _joined(counts, _positions(path, options.decimal), remedy, [matrix, spatial, path])
    return replace(
        table,
        tissue=tissue_image(lambda quality: _picture(spatial, quality), scales),
        spot_diameter=spot_diameter(scales),
        source={**table.source, "scale_factors": scales},
    )


def _positions(path: Path, decimal: str | None) -> PointTable:
    # Before version 2 the file has no header.
    for coordinates in (None, ("column 6", "column 5")):
        try:
            table = _table(path, ReadOptions(decimal=decimal, coordinates=coordinates))
            break
        except AmbiguousFileError as error:
            if error.option == "decimal":
                raise
    else:
        raise FileError(f"{path.name} lacks its columns of pixel positions: copy it again")
    usual = {f"column {index + 1}": name for index, name in enumerate(_POSITION_COLUMNS)}
    columns = table.columns.rename(columns=lambda n: usual.get(n, n.lower().replace(" ", "_")))
    if "barcode" not in columns:
        raise FileError(f"{path.name} needs a barcode of its own in each row: copy it again")
    return replace(table, columns=columns)


def _picture(spatial: Path, quality: str) -> Array | None:
    """Visium HD keeps one picture for all bin sizes, and links that copying can break."""
    folders = [spatial]
    if spatial.parent.parent.name == "binned_outputs":
        folders.append(spatial.parents[2] / "spatial")
    paths = filter(None, (find(folder, f"tissue_{quality}_image.png") for folder in folders))
    return next((pictures.read(path, ReadOptions()).data for path in paths), None)
