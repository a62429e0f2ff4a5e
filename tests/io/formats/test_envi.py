import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_neurtv import io

CUBE = (np.arange(5 * 6 * 4).reshape(5, 6, 4) + 1000).astype(np.int16)
STORED = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
HEADER = """ENVI
description = {Müller's field, plot = 3}
samples = 6
lines = 5
bands = 4
header offset = 8
data type = 2
interleave = bil
byte order = 0
map info = {UTM, 1, 1, 395784.5, 3778085.5, 2, 3, 11, North,WGS-84}
wavelength units = Nanometers
wavelength = {400, 500.5,
  600, 700}
bbl = {1, 0, 1, 1}
data ignore value = -9999
"""


def save(folder, header=HEADER, *, data="a.img", interleave="bil", dtype="<i2", encoding="utf-8"):
    (folder / "a.hdr").write_bytes(header.encode(encoding))
    (folder / data).write_bytes(
        bytes(8) + CUBE.transpose(STORED[interleave]).astype(dtype).tobytes()
    )
    return folder / "a.hdr"


def assert_is_the_cube(raster):
    assert_array_equal(raster.data, CUBE)
    assert (raster.axes, raster.wavelengths) == ("YXC", (400, 500.5, 600, 700))
    assert (raster.bad_bands, raster.nodata, raster.spacing) == ((1,), -9999, (3, 2, 1))


@pytest.mark.parametrize("interleave", STORED)
@pytest.mark.parametrize("order", [0, 1])
def test_every_layout_gives_the_same_cube_and_is_written_back(tmp_path, interleave, order):
    header = HEADER.replace("bil", interleave).replace("order = 0", f"order = {order}")
    raster = io.read(save(tmp_path, header, interleave=interleave, dtype="<>"[order] + "i2"))
    assert_is_the_cube(raster)
    io.write(tmp_path / "b.hdr", raster)
    assert_is_the_cube(io.read(tmp_path / "b.img"))
    written = (tmp_path / "b.hdr").read_text("utf-8").splitlines()
    assert {f"interleave = {interleave}", *HEADER.splitlines()[1:2]} <= set(written)


@pytest.mark.parametrize("data", ["a", "a.DAT", "a.raw"])
def test_either_file_opens_the_cube(tmp_path, data):
    assert_is_the_cube(io.read(save(tmp_path, data=data)))
    assert_is_the_cube(io.read(tmp_path / data))


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", "\n\n", "utf-16"),
        ("samples = 6", "; lines = 99\nSamples\t= 6 ; across", "utf-8"),
        ("  600", "; a gap\n  600", "utf-8"),
        ("lines = 5", "sensor type =\nfwhm = {}\nlines = 5", "utf-8"),
        ("wavelength = {", "Wavelength =\n{", "utf-8"),
        ("700}", "700,\n}", "utf-8"),
        ("bil", "BIL", "utf-8"),
        ("byte order = 0\n", "", "utf-8"),
    ],
)
def test_untidy_headers(tmp_path, old, new, encoding):
    assert_is_the_cube(io.read(save(tmp_path, HEADER.replace(old, new), encoding=encoding)))


@pytest.mark.parametrize(("code", "kind"), [(2, "i2"), (4, "f4"), (5, "f8")])
def test_a_missing_byte_order_is_told_from_the_values(tmp_path, code, kind):
    header = HEADER.replace("byte order = 0\n", "").replace("type = 2", f"type = {code}")
    assert_is_the_cube(io.read(save(tmp_path, header, dtype="<" + kind)))
    with pytest.warns(io.FileWarning, match="looks big-endian"):
        assert_is_the_cube(io.read(save(tmp_path, header, dtype=">" + kind)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 5", "lines = 6", r"shorter than its header says \(248 of 296"),
        ("lines = 5", "lines = 5e15", "the limit is 16 TiB"),
        ("lines = 5", "lines = -5", "whole number for 'lines'"),
        ("bands = 4\n", "", "whole number for 'bands'"),
        ("type = 2", "type = 6", "not a real number type"),
        ("interleave = bil\n", "", "needs 'interleave"),
        ("700}", "700", "lacks its closing brace"),
        ("ENVI", "BYTEORDER I", "such as ESRI"),
    ],
)
def test_damaged_headers(tmp_path, old, new, message):
    with pytest.raises(io.FileError, match=message):
        io.read(save(tmp_path, HEADER.replace(old, new)))


def test_a_header_without_data(tmp_path):
    with pytest.raises(io.FileError, match=r"put a\.img in the same folder"):
        io.read(save(tmp_path, data="other.img"))


def test_another_cubes_data_file_is_not_overwritten(tmp_path):
    raster = io.read(save(tmp_path))
    (tmp_path / "b.img").write_bytes(b"precious")
    with pytest.raises(io.FileError, match=r"b\.img exists"):
        io.write(tmp_path / "b.hdr", raster, overwrite=True)
    assert (tmp_path / "b.img").read_bytes() == b"precious"


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_another_library_reads_what_is_written(tmp_path):
    envi = pytest.importorskip("spectral.io.envi")
    io.write(tmp_path / "b.hdr", io.read(save(tmp_path)))
    image = envi.open(str(tmp_path / "b.hdr"))
    assert_array_equal(image.open_memmap(), CUBE)
    assert (image.bands.centers, image.metadata["bbl"]) == ([400, 500.5, 600, 700], [1, 0, 1, 1])


@pytest.mark.parametrize(("before", "after"), [(8, 0), (2, 6)])
def test_envi_frame_offsets_are_obeyed_or_refused(tmp_path, before, after):
    header = save(tmp_path, HEADER + f"major frame offsets = {{{before}, {after}}}\n")
    with pytest.raises(io.FileError, match="frame offsets"):
        io.read(header)
    frames = (b"\xff" * before + line.T.tobytes() + b"\xff" * after for line in CUBE)
    (tmp_path / "a.img").write_bytes(bytes(8) + b"".join(frames))
    assert_is_the_cube(io.read(header))


def test_envi_header_finds_a_hyspex_data_file(tmp_path):
    (tmp_path / "a.png").write_bytes(bytes(1000))
    assert_is_the_cube(io.read(save(tmp_path, data="a.hyspex")))


def test_comments_and_unknown_fields_are_written_back(tmp_path):
    extra = "; flown at noon\nsensor temperature = {21.5}\n"
    io.write(tmp_path / "b.hdr", io.read(save(tmp_path, HEADER + extra)))
    assert set(extra.splitlines()) <= set((tmp_path / "b.hdr").read_text("utf-8").splitlines())
