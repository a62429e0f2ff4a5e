from itertools import product

import numpy as np
import pytest

from napari_neurtv import io
from napari_neurtv.cli.choices import request_for
from napari_neurtv.cli.parser import build_parser
from napari_neurtv.io.axes import guess_axes
from napari_neurtv.problems.axis_roles import AxisRoles, guess_letters


@pytest.mark.parametrize(
    ("shape", "hints", "letters"),
    [
        ((500, 20), {}, "YX"),
        ((30, 256, 256), {}, "QYX"),
        ((100, 128, 256), {}, "QYX"),
        ((5, 6, 30, 64, 64), {}, "QQQYX"),
        ((5, 30, 64, 64), {"steps": [(1, None), (3, None), (1, None), (1, None)]}, "QZYX"),
        ((5, 30, 64, 64), {"steps": [(1, "s"), *[(1, "µm")] * 3]}, "TZYX"),
        ((5, 30, 64, 64), {"labels": ("time", "frame", "y", "x")}, "TQYX"),
        ((145, 145, 200), {}, "YXC"),
        ((610, 340, 103), {}, "YXC"),
        ((86, 83, 204), {"num_bands": 204}, "YXC"),
        ((31, 64, 64), {"num_bands": 31}, "CYX"),
        ((64, 50, 70), {"displayed": (1, 0)}, "YXC"),
        ((4, 2, 64, 64), {"stated": "TCYX"}, "TCYX"),
        ((4, 64, 64), {"stated": "TYXS"}, "TYX"),
        ((4, 64, 64), {"stated": "QYX", "steps": [(2, "µm")] * 3}, "QYX"),
        ((4, 9, 64, 64), {"stated": "CCYX"}, "CQYX"),
        ((4, 64, 64), {"stated": "YX"}, "QYX"),
        ((4, 9, 64, 64), {"labels": ("Channel", "time", "-2", "-1")}, "CTYX"),
        ((9, 64), {"labels": ("z", "x")}, "YX"),
    ],
)
def test_guess(shape, hints, letters):
    assert guess_letters(shape, **hints) == letters


def test_z_is_spatial_only_in_a_volume():
    slices, volume = AxisRoles("TZCYX"), AxisRoles("TZCYX", volume=True)
    assert (slices.stack, slices.spatial, slices.channel) == ((0, 1), (3, 4), 2)
    assert (volume.stack, volume.spatial, volume.plane) == ((0,), (1, 3, 4), (3, 4))


def test_channels_of_an_rgb_stack_are_solved_apart():
    roles = AxisRoles("CYXS")
    assert (roles.channel, roles.stack) == (3, (0,))


@pytest.mark.parametrize("letters", ["ZYY", "CCYX", "TTYX", "TZX"])
def test_impossible_roles_are_refused(letters):
    with pytest.raises(ValueError, match="correct their roles"):
        AxisRoles(letters)


def test_a_long_movie_in_an_npy_file_is_not_taken_for_a_cube(tmp_path):
    np.lib.format.open_memmap(tmp_path / "movie.npy", "w+", "u1", (400, 480, 640))
    assert io.read(tmp_path / "movie.npy").axes == "QYX"


def test_a_file_and_a_bare_layer_get_the_same_roles():
    sides = (1, 3, 4, 7, 31, 83, 86, 100, 204, 400, 480, 640, 1920)
    for lead, last in product([(), (5,)], product(sides, repeat=3)):
        of_file, of_layer = (
            AxisRoles(guess_axes(lead + last)),
            AxisRoles(guess_letters(lead + last)),
        )
        assert (of_file.channel, of_file.spatial) == (of_layer.channel, of_layer.spatial), last


@pytest.mark.parametrize("band_axis", [0, 2])
@pytest.mark.parametrize(
    "shape",
    [(83, 86, 204), (31, 43, 580), (100, 100, 198), (256, 256, 31), (7, 7, 425), (150, 160, 200)],
)
def test_real_cubes_are_read_as_cubes(shape, band_axis):
    data = np.moveaxis(np.broadcast_to(0.0, shape), 2, band_axis)
    arguments = build_parser().parse_args(["denoise-hsi", "a", "-o", "b"])
    request, _ = request_for(io.Raster(data=data, axes=guess_axes(data.shape)), arguments)
    assert request.problem().channel_axis == band_axis
