"""h5ad files, SpatialData tables, and the folders of Space Ranger, Xenium and MERSCOPE."""

import gzip
import json
import warnings
from dataclasses import replace

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr
from numpy.testing import assert_array_equal
from PIL import Image

from napari_neurtv import io

COUNTS = np.array([[1, 0, 5], [0, 2, 6]], np.int32)
GENES = ["Mbp", "Plp1", "Mbp"]
POSITIONS = "C-1,0,0,0,1,1\nB-1,1,0,2,30,10\nA-1,1,1,1,10,50\n"
POSITION_HEADER = "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"


@pytest.fixture
def h5ad(tmp_path):
    with pytest.warns(UserWarning, match="not unique"):
        spots = anndata.AnnData(scipy.sparse.csr_matrix(COUNTS), var=pd.DataFrame(index=GENES))
    spots.obs["region"] = pd.Categorical(["cortex", "stem"])
    spots.obsm["spatial"] = np.array([[50, 10], [10, 30]])
    spots.layers["doubled"] = COUNTS * 2
    spots.uns["author"] = "someone"
    spots.write_h5ad(tmp_path / "a.h5ad")
    return tmp_path / "a.h5ad"


def save_run(folder, *, is_new):
    (folder / "spatial").mkdir(parents=True)
    name = "tissue_positions.csv" if is_new else "tissue_positions_list.csv"
    (folder / "spatial" / name).write_text(POSITION_HEADER * is_new + POSITIONS)
    scales = {"tissue_lowres_scalef": 0.1, "tissue_hires_scalef": 0.5, "spot_diameter_fullres": 9}
    (folder / "spatial" / "scalefactors_json.json").write_text(json.dumps(scales))
    picture = np.zeros((4, 6, 3), np.uint8)
    picture[[0, 1, 2, 3], [4, 5, 0, 1]] = 255
    Image.fromarray(picture).save(folder / "spatial" / "tissue_lowres_image.png")
    matrix = scipy.sparse.csc_matrix(COUNTS.T)
    if is_new:
        with h5py.File(folder / "filtered_feature_bc_matrix.h5", "w") as file:
            for key in ("data", "indices", "indptr", "shape"):
                file[f"matrix/{key}"] = getattr(matrix, key)
            file["matrix/barcodes"] = np.array(["A-1", "B-1"], "S")
            file["matrix/features/name"] = np.array(GENES, "S")
            file["matrix/features/id"] = np.array(["G1", "G2", "G3"], "S")
        return
    parts = folder / "filtered_feature_bc_matrix"
    parts.mkdir()
    with gzip.open(parts / "matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, matrix)
    (parts / "barcodes.tsv").write_text("A-1\nB-1\n")
    (parts / "features.tsv").write_text("".join(f"G{i}\t{g}\tRNA\n" for i, g in enumerate(GENES)))


def assert_is_the_section(table):
    assert table.coordinates.tolist() == [[10, 50], [30, 10]]
    assert table.genes == ("Mbp", "Plp1", "Mbp-1")
    assert_array_equal(table.expression.toarray(), COUNTS)


@pytest.mark.parametrize("is_new", [True, False])
def test_spots_lie_on_their_tissue_also_after_writing(tmp_path, is_new):
    save_run(tmp_path / "run" / "outs", is_new=is_new)
    io.write(tmp_path / "a.h5ad", io.read(tmp_path / "run"))
    for table in (io.read(tmp_path / "run" / "outs"), io.read(tmp_path / "a.h5ad")):
        assert_is_the_section(table)
        tissue = table.tissue
        rows, columns = ((table.coordinates - tissue.origin[:2]) / tissue.spacing[:2]).round().T
        assert tissue.data[rows.astype(int), columns.astype(int)].all()
        assert (table.spot_diameter, list(table.columns["barcode"])) == (9, ["A-1", "B-1"])


def test_positions_from_another_run(tmp_path):
    save_run(tmp_path, is_new=False)
    (tmp_path / "spatial" / "tissue_positions_list.csv").write_text(POSITIONS.replace("A", "Z"))
    with pytest.raises(io.FileError, match="'A-1' have no position"):
        io.read(tmp_path)


def test_a_matrix_with_a_false_size(tmp_path):
    save_run(tmp_path, is_new=False)
    header = b"%%MatrixMarket matrix coordinate integer general\n3 2 99999999999999\n"
    (tmp_path / "filtered_feature_bc_matrix" / "matrix.mtx.gz").write_bytes(gzip.compress(header))
    with pytest.raises(io.FileError, match="the limit is"):
        io.read(tmp_path)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_a_result_is_a_new_layer_beside_the_original(h5ad, tmp_path):
    before, table = h5ad.read_bytes(), io.read(h5ad)
    assert_is_the_section(table)
    restored = np.float32([[5.5, 0.5], [6.5, 1.5]])
    result = replace(table, restored_expression=restored, restored_genes=("Mbp-1", "Mbp"))
    io.write(tmp_path / "b.h5ad", result)

    spots = anndata.read_h5ad(tmp_path / "b.h5ad")
    assert h5ad.read_bytes() == before
    assert_array_equal(spots.X.toarray(), COUNTS, strict=True)
    assert spots.layers["neurtv"].toarray().tolist() == [[0.5, 0, 5.5], [1.5, 2, 6.5]]
    assert spots.var["neurtv_restored"].tolist() == [True, False, True]
    assert (list(spots.var_names), list(spots.obs), spots.uns["author"]) == (
        GENES,
        ["region"],
        "someone",
    )

    again = io.read(tmp_path / "b.h5ad")
    assert again.restored_genes == ("Mbp", "Mbp-1")
    io.write(tmp_path / "c.h5ad", replace(again, restored_expression=restored))
    assert set(anndata.read_h5ad(tmp_path / "c.h5ad").layers) == {"doubled", "neurtv", "neurtv_2"}


def test_a_result_outlives_its_source(h5ad, tmp_path):
    table = io.read(h5ad)
    h5ad.unlink()
    with pytest.warns(io.FileWarning, match="has moved or changed"):
        io.write(tmp_path / "b.h5ad", table)
    assert_is_the_section(io.read(tmp_path / "b.h5ad"))


def test_a_layer_and_other_positions_can_be_chosen(h5ad):
    with h5py.File(h5ad, "r+") as file:
        file.move("obsm/spatial", "obsm/xy")
    with pytest.raises(io.AmbiguousFileError, match="'coordinates' to choose from 'xy'"):
        io.read(h5ad)
    table = io.read(h5ad, io.ReadOptions(variable="doubled", coordinates=("xy",)))
    assert_array_equal(table.expression, COUNTS * 2)


def test_h5ad_with_a_false_size(h5ad):
    with h5py.File(h5ad, "r+") as file:
        file.create_dataset("layers/huge", (10**7, 10**7), "f4", chunks=(8, 8))
    with pytest.raises(io.FileError, match="the limit is"):
        io.read(h5ad)


@pytest.mark.parametrize("is_new", [True, False])
def test_space_ranger_feature_types_are_kept(tmp_path, is_new):
    save_run(tmp_path / "outs", is_new=is_new)
    kinds = ["RNA", "RNA", "Antibody Capture" if is_new else "RNA"]
    if is_new:
        with h5py.File(tmp_path / "outs/filtered_feature_bc_matrix.h5", "a") as file:
            file["matrix/features/feature_type"] = np.array(kinds, "S")
    io.write(tmp_path / "b.h5ad", io.read(tmp_path / "outs"))
    assert anndata.read_h5ad(tmp_path / "b.h5ad").var["feature_types"].tolist() == kinds


def assert_is_the_run(table):
    assert table.coordinates.tolist() == [[10, 50], [30, 10]]
    assert_array_equal(table.expression.toarray(), COUNTS)


def test_visium_hd_asks_for_a_bin_size(tmp_path):
    for size in ("square_008um", "square_016um"):
        save_run(folder := tmp_path / "outs/binned_outputs" / size, is_new=True)
        positions = folder / "spatial/tissue_positions.csv"
        pd.read_csv(positions).to_parquet(positions.with_suffix(".parquet"))
        positions.unlink()
    with pytest.raises(io.AmbiguousFileError, match="'square_008um', 'square_016um'"):
        io.read(tmp_path)
    assert_is_the_run(io.read(tmp_path, io.ReadOptions(variable="square_016um")))


@pytest.mark.parametrize("name", ["cells.csv.gz", "cells.parquet"])
def test_xenium_cells_are_matched_by_identifier(tmp_path, name):
    save_run(tmp_path / "visium", is_new=True)
    (run := tmp_path / "xenium").mkdir()
    matrix = (tmp_path / "visium/filtered_feature_bc_matrix.h5").rename(
        run / "cell_feature_matrix.h5"
    )
    with h5py.File(matrix, "a") as file:  # as R writes them
        for key in ("matrix/indices", "matrix/indptr", "matrix/shape"):
            file[key] = file.pop(key)[()].astype(float)
    cells = pd.DataFrame(
        {"cell_id": ["B-1", "A-1"], "x_centroid": [10, 50], "y_centroid": [30, 10]}
    )
    (cells.to_parquet if "parquet" in name else cells.to_csv)(run / name, index=False)
    assert_is_the_run(io.read(run))
    assert io.read(run).units == ("µm", "µm")


def test_merscope_identifiers_keep_all_their_digits(tmp_path):
    first, second = 3710049600012100001, 3710049600012100002
    (tmp_path / "cell_by_gene.csv").write_text(f"cell,A,B,Blank-1\n{first},1,0,5\n{second},0,2,6\n")
    rows = f"EntityID,fov,center_x,center_y,min_x,min_y\n{second},,10,30,0,0\n{first},,50,10,0,0\n"
    (tmp_path / "cell_metadata.csv").write_text(rows)
    assert_is_the_run(io.read(tmp_path))


def test_a_spatialdata_store_offers_its_tables_and_images(tmp_path):
    store = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    store.create_group("images").create_array("dapi", data=np.ones((4, 6)))
    store.create_group("tables")
    positions = {"spatial": np.array([[50, 10], [10, 30]])}
    spots = anndata.AnnData(scipy.sparse.csr_matrix(COUNTS), obsm=positions)
    with warnings.catch_warnings(action="ignore"):  # of anndata's choice of Zarr version
        spots.write_zarr(tmp_path / "a.zarr/tables/cells")
    with pytest.raises(io.AmbiguousFileError, match="'tables/cells', 'images/dapi'"):
        io.read(tmp_path / "a.zarr")
    assert_is_the_run(io.read(tmp_path / "a.zarr", io.ReadOptions(wants_points=True)))
    assert io.read(tmp_path / "a.zarr", io.ReadOptions(wants_points=False)).axes == "YX"
