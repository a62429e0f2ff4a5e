import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from napari_neurtv import io
from napari_neurtv.cli.choices import request_for
from napari_neurtv.cli.parser import build_parser

HOLE = np.s_[2:5, 3:6]


@pytest.mark.parametrize(
    ("axes", "line", "channel", "time", "stack", "spacing"),
    [
        ("TZCYX", "denoise --slices-apart", 2, 0, (1,), [500, 250]),
        ("TZCYX", "denoise --frames-apart --slices-apart", 2, None, (0, 1), [500, 250]),
        ("CZTYX", "denoise --volume", 0, 2, (), [2000, 500, 250]),
        ("TZYX", "inpaint --missing-value 0", None, 0, (1,), [500, 250]),
        ("YXZ", "denoise", None, None, (), [0.5, 0.25, 2]),
        ("YXZ", "inpaint", None, None, (2,), [500, 250]),
        ("QTYX", "denoise", None, 1, (0,), [500, 250]),
        ("CYXS", "denoise", 3, None, (0,), [500, 250]),
        ("QYX", "denoise-hsi", 0, None, (), [500, 250]),
        ("TZCYX", "denoise-hsi", 2, None, (0, 1), [500, 250]),
        ("QYX", "denoise --volume", None, None, (), [1, 500, 250]),
    ],
)
def test_axes_in_any_order_get_their_roles(axes, line, channel, time, stack, spacing):
    steps = {"Z": (2.0, "µm"), "Y": (500.0, "nm"), "X": (250.0, "nm")}
    lengths, units = zip(*(steps.get(letter, (1.0, None)) for letter in axes), strict=True)
    raster = io.Raster(data=np.zeros((3,) * len(axes)), axes=axes, spacing=lengths, units=units)
    request, _ = request_for(raster, build_parser().parse_args(f"{line} a -o b".split()))
    problem = request.problem()
    assert (problem.channel_axis, problem.time_axis, problem.stack_axes) == (channel, time, stack)
    assert problem.spacing == pytest.approx(spacing)


@pytest.mark.parametrize("flag", ["--slices-apart", "--volume"])
def test_a_stack_keeps_its_slices_in_order(command, noisy, flag):
    stack = noisy + np.uint16([0, 2000, 4000])[:, None, None]
    tifffile.imwrite("stack.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    command(f"denoise stack.tif -o out.tif {flag}").succeeded()
    result = io.read("out.tif")
    assert result.axes == "ZYX"
    assert_allclose(result.data.mean((1, 2)), stack.mean((1, 2)), atol=200)


def test_an_unknown_axis_is_solved_apart_until_it_is_named(command, clean):
    tifffile.imwrite("in.tif", np.random.default_rng(0).normal([clean] * 6, 400).astype("f4"))
    assert "Q apart: if Q is time or depth" in command("denoise in.tif -o a.tif").output
    assert "(axes TYX as a movie;" in command("denoise in.tif -o b.tif --axes TYX").output
    apart, movie = (np.std(io.read(name).data - clean) for name in ("a.tif", "b.tif"))
    assert movie < 0.9 * apart


@pytest.mark.parametrize(
    ("marker", "flags"), [(0, ""), (np.nan, ""), (-1, "--missing-value -1"), (9, "--mask mask.png")]
)
def test_inpainting_fills_the_hole_and_nothing_else(command, clean, marker, flags):
    damaged, mask = clean.copy(), np.zeros((*clean.shape, 3), np.uint8)
    damaged[HOLE], mask[HOLE] = marker, (255, 0, 0)
    np.save("in.npy", damaged)
    Image.fromarray(mask).save("mask.png")
    command(f"inpaint in.npy -o out.npy {flags}").succeeded()
    result, is_known = np.load("out.npy"), mask[..., 0] == 0
    assert_array_equal(result[is_known], clean[is_known])
    assert_allclose(result[HOLE], 1000, atol=200)


@pytest.mark.parametrize("channels", [3, 4])
def test_black_or_transparent_pixels_are_filled_but_pure_colours_are_not(command, channels):
    picture = np.full((32, 32, channels), (90, 150, 200, 255)[:channels], np.uint8)
    picture[24:28, 24:28, :3] = 255, 0, 0
    picture[20, 20, 3:] = 100
    whole = picture.copy()
    picture[HOLE] = 0
    Image.fromarray(picture).save("in.png")
    command("inpaint in.png -o out.png").succeeded()
    assert_allclose(io.read("out.png").data.astype(int), whole, atol=15)


def test_values_sampled_channel_by_channel_are_all_filled(command):
    whole = np.full((24, 24, 3), (0.3, 0.5, 0.7))
    np.save("in.npy", whole * (np.random.default_rng(0).random(whole.shape) < 0.3))
    command("inpaint in.npy -o out.npy").succeeded()
    assert_allclose(np.load("out.npy"), whole, atol=0.05)


def test_a_flat_mask_serves_a_whole_stack_and_a_wrong_one_is_refused(command, clean):
    stack, mask = np.stack([clean, clean + 500]), np.zeros(clean.shape, bool)
    damaged, mask[HOLE] = stack.copy(), True
    damaged[:, mask] = 5
    np.save("in.npy", damaged)
    np.save("mask.npy", mask)
    np.save("wrong.npy", mask.T)
    command("inpaint in.npy -o out.zarr --mask mask.npy").succeeded()
    assert_allclose(io.read("out.zarr").data[:], stack, atol=200)
    assert "same size" in command("inpaint in.npy -o out.tif --mask wrong.npy").only_error()


@pytest.mark.parametrize(("source", "output"), [("in.hdr", "out.hdr"), ("in.zarr", "out.zarr")])
def test_a_cube_keeps_its_bad_bands_and_no_data(command, clean, source, output):
    truth = clean[..., None] * np.linspace(1, 2, 8)
    cube = np.random.default_rng(0).normal(truth, 200).astype(np.int16)
    cube[..., 3], cube[HOLE] = 30000, -9999
    known = {"wavelengths": tuple(range(400, 408)), "bad_bands": (3,), "nodata": -9999}
    io.write(source, io.Raster(data=cube, axes="YXC", **known))
    command(f"denoise-hsi {source} -o {output}").succeeded()
    result = io.read(output)
    is_kept = (cube == 30000) | (cube == -9999)
    assert known.items() <= vars(result).items()
    assert_array_equal(result.data[...][is_kept], cube[is_kept], strict=True)
    assert np.std((result.data[...] - truth)[~is_kept]) < 130
