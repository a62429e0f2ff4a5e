import numpy as np
import pytest
from qtpy.QtCore import QThread

from napari_neurtv.widgets.restore import image_panel, preview


def error(estimate, truth):
    return np.sqrt(np.mean((estimate - truth) ** 2))


def test_the_result_looks_and_lies_like_its_source(model, dock, run, noisy, clean):
    looks = {"colormap": "green", "gamma": 0.8, "contrast_limits": [0.1, 0.9]}
    place = {"scale": (0.5, 0.5), "translate": (3, 4), "rotate": 20, "units": ("um", "um")}
    source = model.add_image(noisy.copy(), name="disc", metadata={"mine": 1}, **looks, **place)
    run(dock)
    result, alpha, theta = (model.layers[f"disc {key}"] for key in ("restored", "α", "θ"))
    assert error(result.data, clean) < 0.6 * error(noisy, clean)
    assert (result.colormap.name, result.gamma, result.contrast_limits) == tuple(looks.values())
    for layer in (result, alpha, theta):
        np.testing.assert_allclose(layer.data_to_world((5, 7)), source.data_to_world((5, 7)))
        assert layer.units == source.units
    assert (result.visible, alpha.visible, theta.visible) == (True, False, False)
    assert theta.colormap.name == "twilight"
    np.testing.assert_array_equal(source.data, noisy)
    assert source.metadata == {"mine": 1}
    assert result.metadata["mine"] == 1
    lam = result.metadata["neurtv"]["settings"]["lam"]
    assert dock.settings.strength.number.value == f"{lam:.3g}"
    assert dock.settings.strength.auto.value


def test_a_rerun_reuses_its_layers_and_leaves_a_kept_one(model, dock, run, noisy):
    model.add_image(noisy, name="disc")
    run(dock)
    first = model.layers["disc restored"].data.copy()
    run(dock, dock.comparison.keep)
    layers, kept = set(model.layers), model.layers[2]
    dock.settings.set("lam", 3.0)
    run(dock)
    assert set(model.layers) == layers
    np.testing.assert_array_equal(kept.data, first)
    assert not np.allclose(model.layers["disc restored"].data, first)


def test_an_8_bit_photograph_stays_8_bit(model, dock, run, noisy):
    photograph = (np.dstack([noisy, noisy, 1 - noisy, noisy > 0.5]).clip(0, 1) * 255).astype("u1")
    model.add_image(photograph, name="photo", rgb=True)
    run(dock)
    result = model.layers["photo restored"]
    assert (result.rgb, result.data.dtype) == (True, np.uint8)
    np.testing.assert_array_equal(result.data[..., 3], photograph[..., 3])


@pytest.mark.parametrize("way", ["labels", "coarse labels", "shapes", "nan", "value"])
def test_each_way_to_mark_missing_pixels(model, dock, run, run_copied_call, clean, way):
    hole = np.zeros(clean.shape, bool)
    hole[14:18, 18:22] = True
    damaged = np.where(hole, np.float32("nan" if way == "nan" else -5), clean)
    model.add_image(damaged, name="disc", scale=(2, 2))
    dock.source.task.value = "inpaint"
    panel = dock.source.image
    if way == "labels":
        panel.paint.native.click()
        model.layers["disc damage"].data[hole] = 1
    elif way == "coarse labels":
        panel.missing.value = model.add_labels(hole[::2, ::2], scale=(4, 4), translate=(1, 1))
    elif way == "shapes":
        panel.missing.value = model.add_shapes([[27, 35], [35, 43]], shape_type="rectangle")
    elif way == "value":
        panel.missing.value, panel.missing_value.value = image_panel.GIVEN_VALUE, "-5,0"
    run(dock)
    result = model.layers["disc restored"]
    np.testing.assert_array_equal(result.metadata["filled"], hole)
    np.testing.assert_array_equal(result.data[~hole], clean[~hole])
    assert error(result.data[hole], clean[hole]) < 0.1
    np.testing.assert_array_equal(run_copied_call(dock), result.data)


def test_no_data_stays_marked_when_denoising(model, dock, run, run_copied_call, noisy):
    noisy[:4] = -9999
    model.add_image(noisy, name="disc", metadata={"nodata": -9999})
    run(dock)
    restored = model.layers["disc restored"].data
    assert (restored[:4] == -9999).all()
    assert restored[4:].min() > -1
    np.testing.assert_array_equal(run_copied_call(dock), restored)


def test_axes_are_guessed_and_can_be_corrected(model, dock, run, run_copied_call, noisy):
    stack = np.broadcast_to(noisy[:16, :20], (4, 2, 16, 20))
    model.add_image(stack, name="stack", scale=(3, 1, 1, 1), metadata={"axes": "TCYX"})
    panel = dock.source.image
    assert dock.source.read().roles.time == 0
    panel.roles[0].value, panel.volume.value = "Z", True
    assert panel.z_step.value == 3
    panel.z_step.value = 2
    problem = dock.source.read().problem()
    assert (problem.stack_axes, problem.channel_axis, problem.spacing) == ((), 1, (2, 1, 1))
    run(dock)
    assert model.layers["stack α"].data.shape == stack.shape
    np.testing.assert_array_equal(run_copied_call(dock), model.layers["stack restored"].data)
    panel.roles[0].value = "X"
    dock.run()
    assert "exactly one Y and one X" in dock.status.text


def test_lazy_multiscale_data_is_read_in_full_off_the_ui_thread(model, dock, run, qapp, noisy):
    threads = []

    class Watched:
        shape, dtype, ndim, size = noisy.shape, noisy.dtype, 2, noisy.size

        def __getitem__(self, key):
            threads.append(QThread.currentThread())
            return noisy[key]

    model.add_image([Watched(), noisy[::2, ::2]], name="pyramid", contrast_limits=(0, 1))
    dock.quality.residual.value = True
    run(dock)
    assert threads
    assert qapp.thread() not in threads
    restored, residual = (model.layers[f"pyramid {key}"].data for key in ("restored", "residual"))
    np.testing.assert_allclose(restored + residual, noisy, atol=1e-6)


def test_a_drawn_preview_lines_up_and_shares_the_strength(model, dock, run, settle, noisy):
    source = model.add_image(np.stack([noisy, noisy[::-1], noisy]), name="stack", scale=(1, 2, 2))
    model.dims.set_point(0, 1)
    dock.area.choice.value = preview.DRAWN
    dock.area.sketch.layer.add_rectangles([[[3.5, 5.5], [27.5, 35.5]]])
    settle(dock)
    part = model.layers["stack preview"]
    assert part.data.shape == (1, 24, 30)
    np.testing.assert_allclose(part.data_to_world((0, 0, 0)), source.data_to_world((1, 4, 6)))
    run(dock)
    whole = model.layers["stack restored"]
    assert part not in model.layers
    lams = [layer.metadata["neurtv"]["settings"]["lam"] for layer in (part, whole)]
    assert lams[0] == pytest.approx(lams[1])
    assert error(part.data[0], whole.data[1, 4:28, 6:36]) < 0.02


def test_scores_follow_the_reference(model, dock, run, settle, noisy, clean):
    model.add_image(clean, name="disc (truth)")
    model.add_image(noisy, name="disc")
    run(dock)
    psnr = 20 * np.log10(np.ptp(clean) / error(model.layers["disc restored"].data, clean))
    assert f"PSNR {psnr:.2f} dB" in dock.quality.score.text()
    assert len(dock.quality.plot.curves[0].getData()[0]) == len(
        dock.bench.result.restoration.history["data"]
    )
    other = model.add_image(clean[:9])
    dock.source.layer.value = model.layers["disc"]
    dock.quality.reference.value = other
    settle(dock)
    assert "has shape (9, 40)" in dock.quality.score.text()


def test_comparisons_change_only_what_is_visible(model, dock, run, noisy):
    model.add_image(noisy, name="disc")
    run(dock)

    def visible():
        return [layer.name for layer in model.layers if layer.visible]

    dock.comparison.before.native.click()
    assert visible() == ["disc"]
    dock.comparison.beside.native.click()
    assert visible() == ["disc", "disc restored", "disc α", "disc θ"]
    assert model.canvas.grid.enabled
    model.canvas.grid.enabled = False
    assert visible() == ["disc", "disc restored"]


@pytest.mark.parametrize("band_axis", [0, 2])
def test_a_cube(model, dock, run, settle, run_copied_call, clean, band_axis):
    wavelengths = np.linspace(420, 700, 8)
    truth = np.moveaxis(clean[..., None] * np.linspace(0.5, 1, 8), 2, band_axis)
    cube = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    model.add_image(cube, name="cube", metadata={"wavelengths": wavelengths.tolist()})
    assert dock.source.task.value == "denoise_hsi"
    dock.tabs.setCurrentIndex(1)
    dock.spectrum.composite.value = True
    run(dock)
    restored = model.layers["cube restored"].data
    assert error(restored, truth) < 0.025
    assert model.layers["cube sparse noise"].data.shape == cube.shape
    assert model.layers["cube false colour"].rgb
    model.cursor.position = tuple(np.insert([5, 9], band_axis, 0))
    settle(dock)
    for curve, values in zip(dock.spectrum.plot.curves, (cube, restored), strict=True):
        np.testing.assert_allclose(curve.getData()[0], wavelengths)
        np.testing.assert_allclose(curve.getData()[1], np.moveaxis(values, band_axis, 2)[5, 9])
    np.testing.assert_array_equal(run_copied_call(dock), restored)
