"""Matrices of counts, as 10x Genomics and Vizgen write them."""

from __future__ import annotations

import gzip
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from napari_neurtv.io import limits
from napari_neurtv.io.errors import FileError
from napari_neurtv.io.formats import table_header
from napari_neurtv.io.formats.text import read_text
from napari_neurtv.io.formats.tissue import check_hdf5_size

_FEATURE_FIELDS = {"id": "gene_ids", "feature_type": "feature_types"}  # as scanpy names them
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Counts:
    matrix: Any  # spots × genes
    barcodes: list[str]
    genes: list[str]
    features: dict[str, list[str]]  # what else is known of each gene

    def __post_init__(self) -> None:
        if self.matrix.shape != (len(self.barcodes), len(self.genes)):
            raise FileError(
                f"its matrix is {self.matrix.shape[1]} × {self.matrix.shape[0]} but it lists "
                f"{len(self.genes)} genes and {len(self.barcodes)} barcodes: copy the folder again"
            )


def find(folder: Path, *endings: str) -> Path | None:
    """Archives often put the sample's name in front of the usual one."""
    items = sorted(folder.iterdir()) if folder.is_dir() else []
    found = [item for end in endings for item in items if item.name.lower().endswith(end)]
    found.sort(key=lambda item: item.name.lower() not in endings)
    return next((item for item in found if not item.name.startswith(".") and item.exists()), None)


def read_10x(path: Path) -> Counts:
    return _read_h5(path) if path.is_file() else _read_mtx(path)


def _read_h5(path: Path) -> Counts:
    with h5py.File(path, "r") as file:
        check_hdf5_size(file)
        group = file["matrix"]
        # R writes whole numbers as floats.
        *places, shape = (group[n][()].astype(np.int64) for n in ("indices", "indptr", "shape"))
        matrix = scipy.sparse.csc_matrix((group["data"][()], *places), shape=tuple(shape))
        matrix.check_format()  # SciPy does not check indices, and would write out of bounds
        genes = _texts(group["features/name"])
        features = {
            _FEATURE_FIELDS.get(name, name): _texts(item)
            for name, item in group["features"].items()
            if getattr(item, "shape", ()) == (len(genes),) and name not in ("name", "_all_tag_keys")
        }
        return Counts(matrix.T, _texts(group["barcodes"]), genes, features)


def _texts(dataset: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in dataset[()]]


def _read_mtx(folder: Path) -> Counts:
    def part(*names: str) -> Path:
        if found := find(folder, *(name + end for name in names for end in (".gz", ""))):
            return found
        raise FileError(f"{folder.name} has no {names[0]}: copy the folder again")

    def rows(path: Path) -> list[list[str]]:
        lines = filter(str.strip, read_text(path).splitlines())
        return [[cell.strip(' "') for cell in line.strip().split("\t")] for line in lines]

    matrix_path = part("matrix.mtx")
    opener: Any = gzip.open if matrix_path.suffix.lower() == ".gz" else open
    with opener(matrix_path, "rb") as file:
        sizes = next(line for line in file if line.strip() and not line.startswith(b"%")).split()
        size = limits.checked_size((max(map(int, sizes)) + 1, 2), np.int64, limits.MAX_WHOLE_BYTES)
        limits.require_plausible(size, sum(item.stat().st_size for item in folder.iterdir()))
        if len(sizes) != 3:
            raise FileError(f"{matrix_path.name} is not a sparse matrix: copy the folder again")
        file.seek(0)
        matrix = scipy.io.mmread(file, spmatrix=False)
    listed = rows(part("features.tsv", "genes.tsv"))
    features = {"gene_ids": [row[0] for row in listed]}
    if all(len(row) > 2 for row in listed):
        features["feature_types"] = [row[2] for row in listed]
    barcodes = [row[0] for row in rows(part("barcodes.tsv"))]
    return Counts(matrix.T, barcodes, [row[:2][-1] for row in listed], features)


def read_cell_by_gene(path: Path) -> Counts:
    """A row for each cell, which begins with its identifier. Too large for the table reader."""
    lines = io.StringIO(read_text(path)).readlines()
    delimiter, names, first_line = table_header.first_full_row(lines)
    kept = (line for line in lines[first_line:] if not table_header.is_comment([line]))
    body = io.BytesIO("".join(kept).encode())
    options = {"header": None, "dtype": {0: str}, "skipinitialspace": True}
    barcodes, parts = [], []
    with pd.read_csv(body, sep=delimiter, chunksize=_ROWS_AT_ONCE, **options) as chunks:
        for chunk in chunks:
            rows = chunk.dropna(how="all")
            names = [""] * (rows.shape[1] == len(names) + 1 and bool(names[0])) + names  # from R
            width = len(names) - (len(names) > 1 and not names[-1])  # a closing delimiter
            values = rows.iloc[:, 1:width].apply(pd.to_numeric, errors="coerce")
            counts = values.to_numpy(np.float32)
            for row, column in np.argwhere(~(counts >= 0) | (counts % 1 > 0))[:1]:
                raise FileError(
                    f"in {path.name}, cell {rows.iat[row, 0]} has no whole count for "
                    f"{names[column + 1]!r}: use the file as the instrument wrote it"
                )
            barcodes += [barcode.strip() for barcode in rows[0].astype(str)]
            parts.append(scipy.sparse.csr_matrix(counts))
    genes = names[1:width]
    kinds = ["Blank Codeword" if gene.startswith("Blank") else "Gene Expression" for gene in genes]
    return Counts(scipy.sparse.vstack(parts), barcodes, genes, {"feature_types": kinds})
