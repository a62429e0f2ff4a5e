import csv
import gzip
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from napari_neurtv import io
from napari_neurtv.io.errors import collected_warnings
from napari_neurtv.io.point_columns import measured_columns, unique_names

CLEAN = "x,y,level,name\n1.5,20,0.25,Müller\n2.5,21,,rod\n1003.5,22,-3,cone\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(folder, text, encoding="utf-8", name="a.csv", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return io.read(folder / name, io.ReadOptions(**options))


def assert_is_the_table(table):
    assert table.coordinates.tolist() == [[20, 1.5], [21, 2.5], [22, 1003.5]]
    assert_array_equal(table.columns["level"], [0.25, np.nan, -3])
    assert table.columns["name"].tolist() == ["Müller", "rod", "cone"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, encoding):
    assert_is_the_table(read(tmp_path, CLEAN, encoding, "Zelle ä.CSV"))


def test_a_code_page_is_assumed_aloud(tmp_path):
    with pytest.warns(io.FileWarning, match="read as cp1252"):
        assert_is_the_table(read(tmp_path, CLEAN, "cp1252"))


def test_gzip(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert_is_the_table(io.read(tmp_path / "a.csv.gz"))


@pytest.mark.parametrize(
    "text",
    [
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace("1003,5", "1.003,5"),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("1003.5", '"1,003.5"'),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,,,\r\n\r\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        "Retina, day 3,,\n\n" + CLEAN,
        "Table of x and y values\n" + CLEAN,
        "# x, y, and more\n# 2 runs\n" + CLEAN + "# the end\n",
        "# " + CLEAN,
        "//" + CLEAN,
        CLEAN.replace("x,y", "X,Y"),
        CLEAN.replace("x,y", "axis-1,axis-0"),
        CLEAN.replace("x,y", "centroid-1,centroid-0"),
        CLEAN.replace("x,y", "Position X,Position Y"),
        CLEAN.replace("x,y", "x_centroid,y_centroid"),
        CLEAN.replace("-3", "−3e0"),
        *(CLEAN.replace(",,", f",{blank},") for blank in ("NaN", "n/a", "#N/A", "NULL", "-")),
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    assert_is_the_table(read(tmp_path, text))


@pytest.mark.parametrize(
    "header", ["x [um],y [um],level,name", "X (µm),Y (µm),level,name", "x_um,y_um,level,name",
               "x,y,level,name\nµm,µm,mV,"],
)  # fmt: skip
def test_units_are_read_and_written_back(tmp_path, header):
    io.write(tmp_path / "b.tsv", read(tmp_path, CLEAN.replace("x,y,level,name", header)))
    table = io.read(tmp_path / "b.tsv")
    assert_is_the_table(table)
    assert table.units == ("µm", "µm")


def test_a_total_is_not_a_point(tmp_path):
    with pytest.warns(io.FileWarning, match="line 4 of a.csv is a summary"):
        assert len(read(tmp_path, "id,x,y\n1,1,2\n2,3,4\nTotal,4,6\n").coordinates) == 2


def test_row_names_from_r(tmp_path):
    table = read(tmp_path, '"x" "y" "v"\n"a" 1 2 3\n"b" 4 5 6\n', name="a.txt")
    assert (table.coordinates.tolist(), list(table.columns["v"])) == ([[2, 1], [5, 4]], [3, 6])


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        ("Survey\neast,north,v\n1,2,3\n4,5,6\n", ("East", "north")),
        ("1,2,3\n4,5,6\n", ("column 1", "column 2")),
        ("x,y,X\n1,2,3\n4,5,6\n", ("x", "y")),
    ],
)
def test_unclear_coordinates_need_a_choice(tmp_path, text, choice):
    with pytest.raises(io.AmbiguousFileError, match="the option 'coordinates'"):
        read(tmp_path, text)
    assert read(tmp_path, text, coordinates=choice).coordinates.tolist() == [[2, 1], [5, 4]]


@pytest.mark.parametrize(
    ("text", "by_comma", "by_point"),
    [("x\ty\n1,234\t5\n", 1.234, 1234), ("x;y\n1.234;5\n", 1234, 1.234)],
)
def test_an_unusual_mark_before_three_digits_needs_a_choice(tmp_path, text, by_comma, by_point):
    with pytest.raises(io.AmbiguousFileError, match=r"'1.234'.*the option 'decimal'"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal="comma").coordinates[0, 1] == by_comma
    assert read(tmp_path, text, decimal="point").coordinates[0, 1] == by_point


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("21", "about 21"), "line 3 has 'about 21' for the coordinate 'y'"),
        (CLEAN.replace("rod", "rod,cell"), "line 3 has 5 cells and the header has 4"),
        ("x,y\n", "no rows"),
    ],
)
def test_damage_is_located(tmp_path, text, message):
    with pytest.raises(io.FileError, match=message):
        read(tmp_path, text)


def test_a_stray_word_among_numbers_is_reported(tmp_path):
    with pytest.warns(io.FileWarning, match="'v' was read as text, as line 4 has 'high'"):
        read(tmp_path, "x,y,v\n1,1,1\n2,2,2\n3,3,high\n")


def test_other_columns_come_back_as_they_were(tmp_path):
    text = "well,y,cell id,x,count,colour\n007,1.5,12345678901234567,0.1,3,#ff0000\n010,2,2,3,,NA\n"
    table = read(tmp_path, text)
    io.write(tmp_path / "b.csv", table)
    assert (tmp_path / "b.csv").read_text() == text
    assert measured_columns(table) == ["count"]


def test_text_cannot_become_a_formula(tmp_path):
    words = ["=1+1", "+SUM(A1)", "-x", "@cmd", "'=quoted", "plain"]
    columns = pd.DataFrame({"=name": pd.Categorical(words), "v": -1.5})
    io.write(tmp_path / "a.csv", io.PointTable(coordinates=np.ones((6, 2)), columns=columns))
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row[2][0] for row in rows] == [*"''''''p"]
    assert rows[1][3] == "-1.5"
    assert io.read(tmp_path / "a.csv").columns["=name"].tolist() == words


def test_repeated_names_become_unique():
    assert unique_names(["A", "A", "A-1", "B", "A"]) == ("A", "A-2", "A-1", "B", "A-3")


def test_row_number_column_named_x_is_not_a_coordinate(tmp_path):
    table = read(tmp_path, "X,center_x,center_y,v\n1,5.5,6,7\n2,8.5,9,10\n")
    assert (table.coordinate_names, measured_columns(table)) == (("center_y", "center_x"), ["v"])
    with pytest.raises(io.AmbiguousFileError, match="'X', 'x' could be the same"):
        read(tmp_path, "X,x,y,v\n1,5.5,6,7\n2,8.5,9,10\n")


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
def test_tab_separated_names_with_spaces_are_not_split(tmp_path, delimiter):
    text = "Cell ID|Cell X Position|Cell Y Position|a|b|c|d|e\n" + "1|20|30|4|5|6|7|8\n" * 2
    table = read(tmp_path, text.replace("|", delimiter), name="a.txt")
    assert table.coordinates.tolist() == [[30, 20]] * 2


@pytest.mark.parametrize(
    "head",
    [
        "LABEL,POSITION_X,POSITION_Y,QUALITY\nLabel,X,Y,Quality\n,(micron),(micron),(quality)\n",
        "# exported at noon\n,x,y,-log10(p)\n",
        "Mean  int.,x,y,Mean  int.\n",
    ],
)
def test_trackmate_table_keeps_its_column_names(tmp_path, head):
    text = head + "a,1.5,2,3\nb,4,5,6\n"
    io.write(tmp_path / "b.csv", read(tmp_path, text))
    assert (tmp_path / "b.csv").read_text() == text


@pytest.mark.parametrize(
    ("block", "is_guess"),
    [
        ("\0\nVoxelSizeX : 0.1 um\nSizeX : 512\n", False),
        ("\n[Settings]\ngain,2\nthreshold,5\n", False),
        ("\nSettings\ngain,2\n", True),
        ("Pixel size,0.1,um\nExposure,20,ms\n", True),
    ],
)
def test_table_with_settings_below_the_rows(tmp_path, block, is_guess):
    with collected_warnings() as messages:
        assert_is_the_table(read(tmp_path, CLEAN + block))
    assert ["no points from line" in message for message in messages] == [True] * is_guess


@pytest.mark.parametrize("name", ["b.csv", "b.parquet", "b.ply", "b.h5ad"])
def test_a_stopped_result_is_marked(tmp_path, name):
    table = read(tmp_path, "x,y,v\n1,2,3.5\n4,5,6.5\n")
    io.write(tmp_path / name, replace(table, source={"restoration": {"incomplete": True}}))
    with pytest.warns(io.FileWarning, match="stopped before its end"):
        io.read(tmp_path / name)


def test_parquet_keeps_its_column_types(tmp_path):
    frame = pd.DataFrame({"x_location": np.float32([1.5, 2]), "y_location": np.float32([3, 4])})
    frame = frame.assign(kind=pd.Categorical(["a", "b"]), count=pd.array([1, None], "Int32"))
    frame.to_parquet(tmp_path / "a.parquet")
    table = io.read(tmp_path / "a.parquet")
    assert table.coordinates.tolist() == [[3, 1.5], [4, 2]]
    io.write(tmp_path / "b.parquet", table)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "b.parquet"), frame)


@pytest.mark.parametrize("header", ["X,Centroid X,Y,v", "X,Y,Cell X Position,Cell Y Position"])
def test_a_bare_x_beside_another_needs_a_choice(tmp_path, header):
    with pytest.raises(io.AmbiguousFileError, match="could be the same coordinate"):
        read(tmp_path, header + "\n1,5.5,6,7\n2,8.5,9,10\n")


def test_numbers_among_the_settings_are_no_points(tmp_path):
    with pytest.warns(io.FileWarning, match="settings from line 6 on"):
        assert_is_the_table(read(tmp_path, CLEAN + "\nVoxelSizeX : 0.1\nROI List :\n1,2\n"))
    with pytest.raises(io.FileError, match="line 6 has 1 cells"):
        read(tmp_path, CLEAN + "\nSecond day\n1,2,3,rod\n4,5,6,rod\n")


def test_long_identifiers_keep_their_digits_beside_blanks(tmp_path):
    text = f"x,y,parent\n1,2,{2**55 + 1}\n3,4,\n"
    io.write(tmp_path / "b.csv", read(tmp_path, text))
    assert (tmp_path / "b.csv").read_text() == text


def test_parquet_from_other_programs_comes_back_as_it_was(tmp_path):
    columns = {"x": [1.5, 2], "y": [3.5, 4], "parent": [2**60 + 1, None], "raw": [b"\xff", b"a"]}
    columns |= {"count": pa.array([None, 3], "int32"), "name": [b"a", b"b"], "heat": [0.5, 1]}
    given = pa.table(columns)
    given = given.cast(given.schema.set(6, given.field("heat").with_metadata({"unit": "K"})))
    pq.write_table(given, tmp_path / "a.parquet")
    io.write(tmp_path / "b.parquet", io.read(tmp_path / "a.parquet"))
    written = pq.read_table(tmp_path / "b.parquet")
    assert written.equals(given)
    assert written.field("heat").metadata == {b"unit": b"K"}


@pytest.mark.parametrize("name", [None, "cell"])
def test_parquet_keeps_its_index(tmp_path, name):
    frame = pd.DataFrame({"x": [1.5, 2], "y": [3.5, 4]}, pd.Index(["a", "b"], name=name))
    frame.to_parquet(tmp_path / "a.parquet")
    io.write(tmp_path / "b.parquet", io.read(tmp_path / "a.parquet"))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "b.parquet"), frame)


def test_h5ad_gets_as_text_what_it_has_no_type_for(tmp_path):
    columns = pd.DataFrame({"v": 1.5, "day": pd.Timestamp(2020, 1, 2), "seen": [True, None]})
    io.write(tmp_path / "a.h5ad", io.PointTable(coordinates=np.eye(2), columns=columns))
    written = io.read(tmp_path / "a.h5ad").columns
    assert (written["day"][0][:10], list(written["seen"])) == ("2020-01-02", ["True", ""])


def test_positions_within_a_field_are_offered_last_and_not_restored(tmp_path):
    text = "x_local_px,y_local_px,x_global_px,y_global_px,v\n1.5,2.5,3,4,5.5\n"
    with pytest.raises(io.AmbiguousFileError) as caught:
        read(tmp_path, text)
    assert caught.value.choices[:2] == ("x_global_px", "y_global_px")
    assert measured_columns(read(tmp_path, text, coordinates=caught.value.choices[:2])) == ["v"]
