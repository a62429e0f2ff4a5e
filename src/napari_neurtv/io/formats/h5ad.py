"""AnnData files, through anndata. A result is a new layer beside the original data."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.sparse

from napari_neurtv.io import limits
from napari_neurtv.io.errors import AmbiguousFileError, FileError, choose, warn
from napari_neurtv.io.formats.tissue import check_hdf5_size, spot_diameter, tissue_image
from napari_neurtv.io.formats.zarr_store import checked_bytes
from napari_neurtv.io.losses import lost_from_table
from napari_neurtv.io.point_columns import dense, unique_names
from napari_neurtv.io.records import Array, PointTable, ReadOptions

LAYER = "neurtv"
_BARCODE = "barcode"


@contextmanager
def _ignoring_warnings() -> Iterator[None]:
    """anndata warns of repeated names and of old layouts; both are handled here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*names are not unique")
        warnings.filterwarnings("ignore", category=anndata.OldFormatWarning)
        warnings.filterwarnings("ignore", message="Moving element from")
        yield


def _load(path: Path) -> Any:
    if path.is_dir():
        limits.checked_size((checked_bytes(path) + 1,), np.uint8, limits.MAX_WHOLE_BYTES)
        with _ignoring_warnings():
            return anndata.read_zarr(path)
    with h5py.File(path, "r") as file:
        check_hdf5_size(file)
    with _ignoring_warnings():
        return anndata.read_h5ad(path)


def read(path: Path, options: ReadOptions) -> PointTable:
    spots = _load(path)
    matrices = {name: spots.layers[name] for name in spots.layers}
    if spots.X is not None:
        matrices = {"X": spots.X} | matrices
    name = choose(matrices, options.variable or ("X" if "X" in matrices else None), "matrix")
    library = _library(spots)
    scales = library.get("scalefactors", {})
    columns = spots.obs.reset_index(drop=True)
    if _BARCODE not in columns:
        columns.insert(0, _BARCODE, list(spots.obs_names))
    genes = unique_names(spots.var_names)
    restored = _latest_result(spots) if name == "X" else None
    return PointTable(
        coordinates=_coordinates(spots, options.coordinates),
        columns=columns,
        expression=_checked(matrices[name]),
        genes=genes,
        restored_expression=restored[1] if restored else None,
        restored_genes=tuple(genes[index] for index in restored[0]) if restored else (),
        spatial_gains=restored[2] if restored else None,
        tissue=tissue_image(library.get("images", {}).get, scales),
        spot_diameter=spot_diameter(scales),
        source={"matrix": name, "anndata": str(path), **_described(spots, name)},
    )


def _described(spots: Any, matrix: str) -> dict[str, Any]:
    """What only AnnData can hold, and how its latest result was made."""
    results = list(takewhile(spots.uns.__contains__, _layer_names()))
    ours = tuple(f"{name}_" for name in results)
    parts = {
        "layers": [name for name in spots.layers if name not in (matrix, *results)],
        "var": [name for name in spots.var if not name.startswith(ours)],
        "obsm": [name for name in spots.obsm if "spatial" not in name],
        "obsp": list(spots.obsp),
        "uns": [name for name in spots.uns if name not in ("spatial", *results)],
    }
    names = [part for part, entries in parts.items() if entries]
    described: dict[str, Any] = {
        "extras": {"h5ad": [f"AnnData's {', '.join(names)}"] * bool(names)}
    }
    with suppress(IndexError, TypeError, ValueError):
        described["restoration"] = json.loads(spots.uns[results[-1]])
    return described


def _checked(matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        return np.asarray(matrix)
    matrix.check_format()  # SciPy does not check indices, and would write out of bounds
    return scipy.sparse.csr_matrix(matrix)


def _library(spots: Any) -> Any:
    libraries = spots.uns.get("spatial")
    entries = libraries.values() if isinstance(libraries, dict) else ()
    found = [entry for entry in entries if isinstance(entry, dict)]
    return found[0] if len(found) == 1 else {}


def _coordinates(spots: Any, wanted: tuple[str, ...] | None) -> Array:
    keys = [key for key, value in spots.obsm.items() if value.shape[1:] in ((2,), (3,))]
    numeric = [name for name, dtype in spots.obs.dtypes.items() if dtype.kind in "iuf"]
    usual = [("spatial",), ("X_spatial",), ("x", "y", "z"), ("x", "y"), ("X", "Y")]
    for names in [wanted] if wanted else usual:
        if names[0] in keys:  # a key holds every coordinate
            return np.array(spots.obsm[names[0]], np.float64)[:, ::-1].copy()
        if len(names) in (2, 3) and set(names) <= set(numeric):
            return np.array(spots.obs[list(names[::-1])], np.float64)
    if not keys and len(numeric) < 2:
        raise FileError("it has no spot positions: store them in obsm['spatial']")
    cause = f"it has no positions named {' and '.join(wanted or ('spatial',))}"
    raise AmbiguousFileError(cause, "coordinates", keys + numeric)


def _layer_names() -> Iterator[str]:
    yield LAYER
    yield from (f"{LAYER}_{number}" for number in range(2, 10**6))


def _latest_result(spots: Any) -> tuple[Array, Array, Array | None] | None:
    """The columns, the values and the spatial gains of the last layer that `write` added."""
    ours = {name for name in spots.layers if f"{name}_restored" in spots.var}
    if not (names := list(takewhile(ours.__contains__, _layer_names()))):
        return None
    columns = np.flatnonzero(spots.var[f"{names[-1]}_restored"])
    gains = spots.var.get(f"{names[-1]}_spatial_gain")
    values = dense(_checked(spots.layers[names[-1]])[:, columns])
    return columns, values, None if gains is None else gains.to_numpy(float)[columns]


def check(table: PointTable) -> None:
    if table.expression is None and not len(table.columns.select_dtypes("number").columns):
        raise FileError("h5ad needs genes or numeric columns, and there are none: write PLY or CSV")


def write(path: Path, table: PointTable) -> list[str]:
    with _ignoring_warnings():
        spots = _original(table) if "anndata" in table.source else _assembled(table)
        if table.restored_expression is not None:
            _add_layer(spots, table)
        elif table.source.get("restoration") and LAYER not in spots.uns:
            spots.uns[LAYER] = json.dumps(table.source["restoration"])
        # pandas may hold text in a type that anndata writes only when allowed to.
        with anndata.settings.override(allow_write_nullable_strings=True):
            spots.write_h5ad(path, compression="gzip", convert_strings_to_categoricals=False)
    losses = lost_from_table(table, ["h5ad"], keeps_tissue=True)
    return losses + ["the colours"] * (table.colours is not None)


def _original(table: PointTable) -> Any:
    """The source file, with the fields that a point table lacks; a new one if it has changed."""
    source = Path(table.source["anndata"])
    spots = _load(source) if source.exists() else None
    if spots is None or not _is_source_of(table, spots):
        warn(f"{source.name} has moved or changed, so only the spots and genes were written")
        return _assembled(table)
    for name in table.columns.columns.drop(_BARCODE, errors="ignore"):
        values = table.columns[name].set_axis(spots.obs.index)
        if name not in spots.obs:
            spots.obs[name] = values
        elif values.dtype.kind == "f" and not values.equals(spots.obs[name].astype(values.dtype)):
            spots.obs[unique_names([*spots.obs, f"{name}_{LAYER}"])[-1]] = values
    return spots


def _is_source_of(table: PointTable, spots: Any) -> bool:
    barcodes = spots.obs.get(_BARCODE, spots.obs_names)
    return (
        unique_names(spots.var_names) == table.genes
        and len(barcodes) == len(table.coordinates)
        and list(barcodes) == list(table.columns.get(_BARCODE, barcodes))
    )


def _assembled(table: PointTable) -> Any:
    columns, matrix, genes = table.columns, table.expression, table.genes
    if matrix is None:
        genes = table.restored_genes or tuple(columns.select_dtypes("number"))
        matrix, columns = columns[list(genes)].to_numpy(float), columns.drop(columns=list(genes))
    barcodes = columns[_BARCODE] if _BARCODE in columns else range(len(columns))
    obs = columns.drop(columns=_BARCODE, errors="ignore").set_axis([str(b) for b in barcodes])
    obs = obs.rename(columns=lambda name: name.replace("/", "_"))  # HDF5's path separator
    for name, dtype in obs.dtypes.items():
        is_mixed = dtype == np.dtype(object) and not all(isinstance(v, str) for v in obs[name])
        if is_mixed or dtype.kind in "mM":  # which AnnData cannot write
            obs[name] = obs[name].astype(str).where(obs[name].notna(), "")
    var = pd.DataFrame(index=list(genes))
    for name, values in table.source.get("gene_features", {}).items():
        if len(values) == len(genes):
            var[name] = values
    position = np.ascontiguousarray(table.coordinates[:, ::-1])
    spots = anndata.AnnData(matrix, obs=obs, var=var, obsm={"spatial": position})
    scales, images = dict(table.source.get("scale_factors", {})), {}
    if table.spot_diameter:
        scales["spot_diameter_fullres"] = table.spot_diameter
    if table.tissue is not None:
        scales["tissue_hires_scalef"] = 1 / table.tissue.spacing[0]
        images["hires"] = np.asarray(table.tissue.data)
    if scales:
        spots.uns["spatial"] = {"tissue": {"images": images, "scalefactors": scales}}
    return spots


def _add_layer(spots: Any, table: PointTable) -> None:
    """A layer spans all genes, so those that were not restored keep their values."""
    assert table.restored_expression is not None
    name = next(name for name in _layer_names() if name not in spots.layers)
    columns = pd.Index(unique_names(spots.var_names)).get_indexer(table.restored_genes)
    is_restored = np.isin(np.arange(spots.n_vars), columns)
    base = spots.X if table.expression is None else table.expression
    dtype = table.restored_expression.dtype
    if scipy.sparse.issparse(base) and not is_restored.all():
        others = np.flatnonzero(~is_restored)
        parts = [scipy.sparse.csc_matrix(table.restored_expression), base.tocsc()[:, others]]
        side_by_side = scipy.sparse.hstack(parts, format="csc", dtype=dtype)
        layer = side_by_side[:, np.argsort(np.concatenate([columns, others]))].tocsr()
    else:
        layer = dense(base).astype(dtype)
        layer[:, columns] = table.restored_expression
    spots.layers[name] = layer
    spots.var[f"{name}_restored"] = is_restored
    if table.spatial_gains is not None:
        gains = np.full(spots.n_vars, np.nan)
        gains[columns] = table.spatial_gains
        spots.var[f"{name}_spatial_gain"] = gains
    spots.uns[name] = json.dumps(table.source.get("restoration", {}))
