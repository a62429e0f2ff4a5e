"""Space Ranger output folders, from version 1 on."""

from __future__ import annotations

import gzip
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from napari_neurtv.io import limits
from napari_neurtv.io.errors import AmbiguousFileError, FileError, listed
from napari_neurtv.io.formats import pictures, tables
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.formats.tissue import check_hdf5_size, spot_diameter, tissue_image
from napari_neurtv.io.point_columns import unique_names
from napari_neurtv.io.records import Array, PointTable, ReadOptions

_POSITION_COLUMNS = ("barcode", "in_tissue", "array_row", "array_col")

Counts = tuple[Any, list[str], list[str], list[str]]  # genes × spots, barcodes, gene names, ids


def read(path: Path, options: ReadOptions) -> PointTable:
    folder = _top_folder(path)
    is_matrix = path.is_file() or bool(_find(path, "matrix.mtx", "matrix.mtx.gz"))
    matrix_path = path if is_matrix else _matrix_in(folder)
    matrix, barcodes, genes, ids = (_read_h5 if matrix_path.is_file() else _read_mtx)(matrix_path)
    if matrix.shape != (len(genes), len(barcodes)):
        raise FileError(
            f"its matrix is {matrix.shape[0]} × {matrix.shape[1]} but it lists {len(genes)} genes "
            f"and {len(barcodes)} barcodes: copy the folder again"
        )
    spatial = folder / "spatial"
    positions = _positions(spatial, options.decimal)
    rows = pd.Index(positions.columns["barcode"]).get_indexer(barcodes)
    if (rows < 0).any():
        absent = [barcode for barcode, row in zip(barcodes, rows, strict=True) if row < 0]
        raise FileError(
            f"the barcodes {listed(absent, 2)} have no position: use the spatial folder of the "
            "same run"
        )
    scales_path = _find(spatial, "scalefactors_json.json", "scalefactors_json.json.gz")
    scales = json.loads(read_text(scales_path)) if scales_path else {}
    return PointTable(
        coordinates=positions.coordinates[rows],
        columns=positions.columns.iloc[rows].reset_index(drop=True),
        expression=scipy.sparse.csr_matrix(matrix.T),
        genes=unique_names(genes),
        tissue=tissue_image(lambda quality: _picture(spatial, quality), scales),
        spot_diameter=spot_diameter(scales),
        source={"gene_ids": ids},
    )


def _find(folder: Path, *endings: str) -> Path | None:
    """Archives often put the sample's name in front of the usual one."""
    items = sorted(folder.iterdir())
    found = (item for end in endings for item in items if item.name.lower().endswith(end))
    return next((item for item in found if not item.name.startswith(".")), None)


def _top_folder(path: Path) -> Path:
    is_part = path.is_file() or path.name == "spatial" or "feature_bc_matrix" in path.name
    for folder in (path, path / "outs", *([path.parent] if is_part else [])):
        if (folder / "spatial").is_dir():
            return folder
    raise FileError(
        "it is neither Zarr nor Space Ranger output, which has a folder named 'spatial' beside "
        "its matrix: open that parent folder, or a single file"
    )


def _matrix_in(folder: Path) -> Path:
    stems = ("filtered_feature_bc_matrix", "raw_feature_bc_matrix")
    if found := _find(folder, *(stem + end for stem in stems for end in (".h5", ""))):
        return found
    raise FileError("it has no filtered_feature_bc_matrix, as .h5 or as a folder: copy it there")


def _read_h5(path: Path) -> Counts:
    with h5py.File(path, "r") as file:
        check_hdf5_size(file)
        group = file["matrix"]
        parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
        matrix = scipy.sparse.csc_matrix(parts, shape=tuple(group["shape"][()]))
        matrix.check_format()  # SciPy does not check indices, and would write out of bounds
        barcodes, genes, ids = (
            list(group[name].asstr("utf-8")[()])
            for name in ("barcodes", "features/name", "features/id")
        )
    return matrix, barcodes, genes, ids


def _read_mtx(folder: Path) -> Counts:
    def part(*names: str) -> Path:
        if found := _find(folder, *(name + end for name in names for end in (".gz", ""))):
            return found
        raise FileError(f"{folder.name} has no {names[0]}: copy the folder again")

    def rows(path: Path) -> list[list[str]]:
        lines = filter(str.strip, read_text(path).splitlines())
        return [[cell.strip(' "') for cell in line.strip().split("\t")] for line in lines]

    matrix_path = part("matrix.mtx")
    opener: Any = gzip.open if matrix_path.suffix.lower() == ".gz" else open
    with opener(matrix_path, "rb") as file:
        sizes = next(line for line in file if line.strip() and not line.startswith(b"%")).split()
        limits.checked_size((max(map(int, sizes)) + 1, 2), np.int64, limits.MAX_WHOLE_BYTES)
        if len(sizes) != 3:
            raise FileError(f"{matrix_path.name} is not a sparse matrix: copy the folder again")
        file.seek(0)
        matrix = scipy.io.mmread(file, spmatrix=False)
    features = rows(part("features.tsv", "genes.tsv"))
    barcodes = [row[0] for row in rows(part("barcodes.tsv"))]
    return matrix, barcodes, [row[:2][-1] for row in features], [row[0] for row in features]


def _positions(spatial: Path, decimal: str | None) -> PointTable:
    names = ("tissue_positions.csv", "tissue_positions_list.csv")
    path = _find(spatial, *names, *(name + ".gz" for name in names))
    if path is None:
        raise FileError(
            "its spatial folder has no tissue_positions.csv: copy it there, or for Visium HD "
            "convert tissue_positions.parquet to it"
        )
    try:
        table = _position_table(path, ReadOptions(decimal=decimal))
    except AmbiguousFileError as error:
        if error.option == "decimal":
            raise
        raise FileError(
            f"{path.name} lacks its columns of pixel positions: copy it again"
        ) from error
    except FileError as error:
        raise FileError(f"in {path.name}, {error}") from error
    usual = {f"column {index + 1}": name for index, name in enumerate(_POSITION_COLUMNS)}
    columns = table.columns.rename(columns=lambda n: usual.get(n, n.lower().replace(" ", "_")))
    if "barcode" not in columns or not columns["barcode"].is_unique:
        raise FileError(f"{path.name} needs a barcode of its own in each row: copy it again")
    return PointTable(coordinates=table.coordinates, columns=columns)


def _position_table(path: Path, options: ReadOptions) -> PointTable:
    try:
        return tables.read(path, options)
    except AmbiguousFileError as error:
        if error.option != "coordinates":
            raise
    # Before version 2 the file has no header.
    return tables.read(path, replace(options, coordinates=("column 6", "column 5")))


def _picture(spatial: Path, quality: str) -> Array | None:
    path = _find(spatial, f"tissue_{quality}_image.png")
    return pictures.read(path, ReadOptions()).data if path else None
