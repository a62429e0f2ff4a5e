import pytest

from napari_neurtv.problems.axis_roles import AxisRoles, guess_letters


@pytest.mark.parametrize(
    ("shape", "hints", "letters"),
    [
        ((500, 20), {}, "YX"),
        ((30, 256, 256), {}, "ZYX"),
        ((100, 128, 256), {}, "ZYX"),
        ((5, 6, 30, 64, 64), {}, "TTZYX"),
        ((145, 145, 200), {}, "YXC"),
        ((610, 340, 103), {}, "YXC"),
        ((86, 83, 204), {"num_bands": 204}, "YXC"),
        ((31, 64, 64), {"num_bands": 31}, "CYX"),
        ((64, 50, 70), {"displayed": (1, 0)}, "YXC"),
        ((4, 2, 64, 64), {"stated": "TCYX"}, "TCYX"),
        ((4, 64, 64), {"stated": "TYXS"}, "TYX"),
        ((4, 64, 64), {"stated": "QYX"}, "ZYX"),
        ((4, 9, 64, 64), {"stated": "CCYX"}, "CZYX"),
        ((4, 64, 64), {"stated": "YX"}, "ZYX"),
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


@pytest.mark.parametrize("letters", ["ZYY", "CCYX", "TZX"])
def test_impossible_roles_are_refused(letters):
    with pytest.raises(ValueError, match="correct their roles"):
        AxisRoles(letters)
