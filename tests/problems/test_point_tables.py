import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from napari_neurtv.io import PointTable
from napari_neurtv.io.errors import FileWarning
from napari_neurtv.io.point_columns import measured_columns
from napari_neurtv.problems.sections import choose_sections
from napari_neurtv.problems.tables import TableRequest

RANDOM = np.random.default_rng(0)
XY, HALVES, THIRDS = RANDOM.random((240, 2)), np.repeat(["a", "b"], 120), np.arange(240) % 3
LABELS = [
    "TrackID", "EntityID", "ObjectNumber", "ImageNumber", "fov", "Channel", "Time", "Metadata_Well",
    "Parent_Nuclei", "slice", "t", "POSITION_T", "z-plane", "tile", "well", "series", "FRAME",
    "TRACK_ID", "cell_id", "Number_Object_Number", "trackid", "timepoint", "label", "index",
    "leiden", "in_tissue", "array_row", "nx", "SpotIndex", "Time (s)",
]  # fmt: skip
MEASUREMENTS = [
    "lipid", "area", "lifetime", "AreaShape_Area", "Intensity_MeanIntensity_DNA", "CD3", "Id2",
    "Tbr1", "acid", "centroid", "refractive_index", "time_to_peak", "MEAN_INTENSITY_CH1",
    "cell_area", "total_counts", "Ki67",
]  # fmt: skip


def table(coordinates=XY, names=(), **columns):
    frame = pd.DataFrame(columns, index=range(len(coordinates)))
    return PointTable(coordinates=coordinates, coordinate_names=names, columns=frame)


def test_labels_are_told_from_measurements():
    columns = dict.fromkeys(LABELS, THIRDS) | dict.fromkeys(MEASUREMENTS, XY[:, 0])
    assert measured_columns(table(**columns, unusual=np.arange(240) + 1)) == MEASUREMENTS


@pytest.mark.parametrize(
    "name", ["library_id", "sample", "Batch", "section", "ImageNumber", "orig.ident", "FRAME"]
)
def test_a_usual_column_marks_sections_only_where_its_groups_overlap(name):
    assert choose_sections(table(**{name: HALVES}), None) == (name,)
    assert choose_sections(table(**{name: XY[:, 0] > 0.5}), None) == ()


def test_columns_combine_only_where_each_divides_further():
    spots = table(sample=HALVES, batch=HALVES, frame=THIRDS, cell_type=np.arange(240) % 5)
    sections = choose_sections(spots, None)
    assert sections == ("sample", "frame")
    request = TableRequest(
        task="restore_points", table=spots, origin="features", names=[], sections=sections
    )
    assert request.sections_summary == "6 sections by 'sample', 'frame'"


@pytest.mark.parametrize(
    ("spots", "name"),
    [
        (table(np.tile(XY[:120], (2, 1)), kind=np.arange(240) % 4, origin=HALVES), "origin"),
        (table(condition=HALVES), "condition"),
        (table(np.column_stack([THIRDS, XY]), ("axis-0", "axis-1", "axis-2")), "axis-0"),
    ],
)
def test_it_asks_when_unsure(spots, name):
    with pytest.raises(ValueError, match=f"--sections {name}, or pass --sections none"):
        choose_sections(spots, None)
    assert choose_sections(spots, [name.upper()]) == (name,)
    assert choose_sections(spots, ["none"]) == ()


def test_groups_too_small_to_fit_and_unknown_names_are_reported():
    spots = table(frame=np.arange(240) // 2)
    with pytest.warns(FileWarning, match="'frame' are too small"):
        assert choose_sections(spots, None) == ()
    with pytest.raises(ValueError, match="no column named 'frames'"):
        choose_sections(spots, ["frames"])


@pytest.mark.parametrize("names", ["tyx", "tzyx", "qzyx"])
def test_a_time_axis_gives_sections_and_leaves_the_positions(names):
    spots = table(np.column_stack([THIRDS, XY, XY])[:, : len(names)], tuple(names), v=XY[:, 0])
    chosen = {"origin": "features", "names": ["v"], "sections": choose_sections(spots, None)}
    problem = TableRequest(task="restore_points", table=spots, **chosen).problem()
    np.testing.assert_array_equal(problem.sections, THIRDS)
    np.testing.assert_array_equal(problem.coordinates, spots.coordinates[:, 1:])


def test_marking_gaps_keeps_a_gene_matrix_sparse():
    counts = scipy.sparse.csr_matrix([[0, 7], [1, 0], [0, 0]])
    spots = PointTable(coordinates=XY[:3], columns=None, expression=counts, genes=("a", "b"))
    chosen = {"origin": "expression", "names": "ab", "missing_value": 7, "unknown_rows": [2]}
    observed = TableRequest(task="restore_expression", table=spots, **chosen).observed
    np.testing.assert_array_equal(observed.toarray(), [[0, np.nan], [1, 0], [np.nan, np.nan]])
    assert counts[0, 1] == 7
