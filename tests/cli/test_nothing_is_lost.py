"""Inputs survive any choice of output, and results survive being stored."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from napari_neurtv import io


@pytest.fixture
def inputs(noisy, tmp_path):
    io.write(tmp_path / "cube.hdr", io.Raster(data=noisy, axes="YX"))
    zarr.create_group(tmp_path / "all.zarr").create_array("raw.zarr", data=noisy)
    tifffile.imwrite(tmp_path / "mask.tif", (noisy > 3200).astype(np.uint8))
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "file", "alias"),
    [
        ("denoise in.tif -o IN.TIF", "in.tif", "IN.TIF"),
        ("denoise cube.hdr -o CUBE.img", "cube.img", "CUBE.img"),
        ("denoise cube.img -o CUBE.dat", "cube.hdr", "CUBE.hdr"),
        ("inpaint in.tif --mask mask.tif -o MASK.tif", "mask.tif", "MASK.tif"),
        ("denoise in.tif -o out.tif --save-fit IN.npz", "in.tif", "IN.npz"),
    ],
)
def test_an_input_is_known_under_any_name(command, inputs, line, file, alias):
    """A second link stands for the other spelling on a file system that ignores case."""
    if not Path(alias).exists():
        Path(alias).hardlink_to(file)
    before = inputs()
    assert "is an input" in command(line).only_error()
    assert "is an input" in command(f"{line} --overwrite").only_error()
    assert inputs() == before


@pytest.mark.parametrize("line", ["all.zarr/raw.zarr -o all.zarr", "all.zarr -o all.zarr/raw.zarr"])
def test_a_store_is_safe_from_inside_and_outside(command, inputs, line):
    before = inputs()
    assert "an input" in command(f"denoise {line} --overwrite").only_error()
    assert inputs() == before


def test_an_unwritable_folder_is_found_by_trying(command, noisy, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "mkdir", refuse)
    assert "not a folder that may be written to" in command("denoise in.tif -o a.tif").only_error()


@pytest.fixture
def dim(clean, tmp_path):
    counts = np.random.default_rng(0).poisson(clean / 5000).astype(np.uint8)
    tifffile.imwrite(tmp_path / "dim.tif", counts)
    return counts


@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "out.hdr"])
def test_a_dim_result_is_written_as_floats_unless_told_otherwise(command, dim, name):
    (warning,) = command(f"denoise dim.tif -o {name}").succeeded().complaints
    assert "written as floats: add --round" in warning
    saved = io.read(name).data[...]
    assert (saved.dtype, saved.mean()) == (np.float32, pytest.approx(dim.mean(), rel=0.1))
    command(f"denoise dim.tif -o round-{name} --round").succeeded()
    assert np.array_equal(io.read(f"round-{name}").data[...], np.rint(saved.clip(0)))


def test_a_format_without_floats_warns_of_a_dim_result(command, dim):
    assert "write TIFF" in command("denoise dim.tif -o out.png").succeeded().complaints[0]
    assert io.read("out.png").data.dtype == np.uint8


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_valid_pixels_do_not_become_no_data(command, clean, name):
    shore = np.where(clean > 2000, np.random.default_rng(0).normal(200, 15, clean.shape), 1)
    shore[:3] = 0
    tifffile.imwrite("a.tif", shore.astype(np.uint8), extratags=[(42113, "s", 0, "0")])
    command(f"denoise a.tif -o {name} --round").succeeded()
    assert np.array_equal(io.read(name).data[...] == 0, shore == 0)


def test_the_file_behind_a_virtual_data_set_is_an_input(command, noisy):
    with h5py.File("frames.h5", "w") as frames, h5py.File("master.h5", "w") as master:
        layout = h5py.VirtualLayout(noisy.shape, noisy.dtype)
        layout[:] = h5py.VirtualSource(frames.create_dataset("raw", data=noisy))
        master.create_virtual_dataset("image", layout)
    assert "is an input" in command("denoise master.h5 -o frames.h5 --overwrite").only_error()
