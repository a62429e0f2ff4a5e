from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from napari_neurtv import io
from napari_neurtv.problems import tables

Y, X = np.indices((12, 12)).reshape(2, -1) / 11
IS_GAP = np.arange(144) % 7 == 3


@pytest.fixture
def table(tmp_path):
    level = np.where(IS_GAP, np.nan, X + 2 * Y)
    frame = pd.DataFrame({"id": range(144), "X": X, "Y": Y, "level": level, "mass": Y, "note": "a"})
    frame.to_csv(tmp_path / "in.csv", sep=";", decimal=",", index=False)
    return frame


@pytest.fixture
def counts(tmp_path):
    rates = np.column_stack([5 + 20 * X, np.full(144, 0.05), 5 + 20 * Y, 25 - 20 * X])
    values = np.random.default_rng(0).poisson(rates).astype(np.float32)
    spots = anndata.AnnData(
        scipy.sparse.csr_matrix(values), obsm={"spatial": np.column_stack([X, Y])}
    )
    spots.var_names = ["Mbp", "Rare", "Plp1", "Snap25"]
    spots.write_h5ad(tmp_path / "in.h5ad")
    return values


def test_gaps_in_a_table_are_filled_and_the_rest_is_kept(command, table):
    command("restore-points in.csv -o out.csv").succeeded()
    result = pd.read_csv("out.csv")
    assert_allclose(result.pop("level"), X + 2 * Y, atol=0.15)
    pd.testing.assert_frame_equal(result, table.drop(columns="level"))


def test_black_points_of_a_cloud_get_their_colour(command):
    colours = np.column_stack([X, 1 - Y / 2, np.zeros(144)])
    cloud = io.PointTable(
        coordinates=np.column_stack([X * Y, Y, X]),
        columns=pd.DataFrame(index=range(144)),
        colours=colours * ~IS_GAP[:, None],
    )
    io.write("in.ply", cloud)
    command("restore-points in.ply -o results --missing-value 0").succeeded()
    result = io.read("results/in.ply")
    assert_array_equal(result.coordinates, cloud.coordinates)
    assert_allclose(result.colours, colours, atol=0.1)


@pytest.mark.parametrize(
    ("flag", "restored"),
    [("", [1, 0, 1, 1]), ("--genes all", [1, 1, 1, 1]), ("--genes plp1,Mbp", [1, 0, 1, 0])],
)
def test_genes_are_restored_into_a_new_layer(command, counts, monkeypatch, flag, restored):
    monkeypatch.setattr(tables, "DEFAULT_GENES", 3)
    command(f"restore-expression in.h5ad -o out.h5ad {flag}").succeeded()
    spots = anndata.read_h5ad("out.h5ad")
    assert_array_equal(spots.X.toarray(), counts)
    assert spots.var["neurtv_restored"].tolist() == restored
    layer = spots.to_df("neurtv")
    assert np.std(layer["Mbp"] - 20 * X) < np.std(counts[:, 0] - 20 * X)
    assert np.std(layer["Plp1"] - 20 * Y) < np.std(counts[:, 2] - 20 * Y)


def test_genes_go_from_h5ad_to_a_table_and_back(command, counts):
    command("restore-expression in.h5ad -o out.csv --genes Mbp,Plp1").succeeded()
    assert Path("out.csv").read_text().startswith("x,y,barcode,Mbp,Plp1\n")
    command("restore-expression out.csv -o out.h5ad").succeeded()
    assert anndata.read_h5ad("out.h5ad").layers["neurtv"].shape == (144, 2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("restore-expression in.h5ad -o out.h5ad --genes Snap52", "did you mean 'Snap25'?"),
        ("restore-points in.h5ad -o out.h5ad", "use restore-expression"),
        ("restore-points in.csv -o out.csv --columns note", "no numeric column named 'note'"),
        ("restore-points in.csv -o out.csv --coordinates a,b", "use --coordinates to choose"),
        ("denoise in.csv -o out.csv", "it holds points"),
    ],
)
def test_wrong_choices(command, table, counts, line, message):
    assert message in command(line).only_error()
