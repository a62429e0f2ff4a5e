import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

PLACES = np.indices((16, 16)).reshape(2, -1).T * 100.0
LEFT = np.repeat(PLACES[:, :1] < 750, 6, axis=1)
MEAN = np.where(np.vstack([LEFT, ~LEFT]), 3.0, 0.2)


@pytest.fixture
def write_sections(tmp_path):
    """Two samples at the same positions, with opposite patterns."""

    def write(column):
        counts = scipy.sparse.csr_matrix(np.random.default_rng(0).poisson(MEAN).astype("f4"))
        obs = pd.DataFrame({column: pd.Categorical(np.repeat(["a", "b"], len(PLACES)))})
        spots = anndata.AnnData(counts, obs.rename(index=str))
        spots.obsm["spatial"] = np.tile(PLACES, (2, 1))
        with anndata.settings.override(allow_write_nullable_strings=True):
            spots.write_h5ad(tmp_path / "in.h5ad")

    return write


def test_tissue_sections_in_one_file_are_not_mixed(command, write_sections):
    write_sections("library_id")
    outcome = command("restore-expression in.h5ad -o out.h5ad").succeeded()
    assert "(spatial gain 0." in outcome.output
    assert "2 sections by 'library_id'" in outcome.output
    result = anndata.read_h5ad("out.h5ad")
    assert np.std(result.layers["neurtv"] - MEAN) < 0.45
    assert result.var["neurtv_spatial_gain"].mean() > 0.03


def test_an_unusual_column_is_asked_about(command, write_sections):
    write_sections("mouse_line")
    line = "restore-expression in.h5ad -o out.h5ad"
    assert "--sections mouse_line" in command(line).only_error()
    assert "2 sections" in command(f"{line} --sections mouse_line").succeeded().output
    together = command(f"{line} --sections none --overwrite").succeeded()
    assert "repeat another's position" in together.complaints[0]


def test_identifier_columns_are_not_smoothed(command):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 100, (60, 3)), columns=["x", "y", "intensity"])
    labels = ["TrackID", "EntityID", "ObjectNumber", "ImageNumber", "fov", "Channel", "Time"]
    table[labels] = random.integers(1, 40, (60, len(labels)))
    table.to_csv("in.csv", index=False)
    command("restore-points in.csv -o out.csv").succeeded()
    result = pd.read_csv("out.csv")
    np.testing.assert_array_equal(result[labels], table[labels])
    assert result["intensity"].std() < table["intensity"].std() / 2
