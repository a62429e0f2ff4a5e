from dataclasses import replace

import numpy as np
import pytest

import napari_neurtv
from napari_neurtv.settings import SPECS, Settings, settings_from_json
from napari_neurtv.tasks import TASKS


@pytest.fixture(autouse=True)
def source(model, dock, noisy):
    return model.add_image(noisy, name="disc", scale=(2, 2), translate=(5, 7), rotate=30)


def test_every_setting_has_a_control_with_a_tooltip(dock):
    assert {"lam", *dock.settings.controls} == set(SPECS)
    assert all(
        control.tooltip == SPECS[name].help for name, control in dock.settings.controls.items()
    )


def test_only_what_applies_is_shown_and_used(dock):
    theta = dock.settings.controls["theta"].native
    dock.settings.set("theta", 30)
    assert (theta.isVisible(), dock.settings.settings().theta) == (False, 0)
    dock.settings.set("regularizer", "directional")
    assert (theta.isVisible(), dock.settings.settings().theta) == (True, 30)


@pytest.mark.parametrize("regularizer", TASKS["denoise"].regularizers)
def test_every_regularizer_runs(model, dock, run, regularizer):
    dock.settings.set("regularizer", regularizer)
    dock.settings.set("max_num_iter", 2)
    run(dock)
    assert dock.bench.result.restoration.settings.regularizer == regularizer
    assert ("disc α" in model.layers) == (regularizer == "space-variant")


@pytest.mark.parametrize(
    "choice", [{"backbone": "siren"}, {"backbone": "fourier"}, {"preset": "paper"}]
)
def test_other_networks_run(model, dock, run, choice):
    dock.settings.load(Settings(max_num_iter=2, width=16, **choice))
    run(dock)
    assert choice.items() <= model.layers["disc restored"].metadata["neurtv"]["settings"].items()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [("depth", "2.5", "whole number"), ("gamma", "-1", "negative"), ("kappa", "x", "a number")],
)
def test_a_bad_entry_is_named(model, dock, name, text, message):
    dock.settings.controls[name].value = text
    dock.run()
    assert message in dock.status.text
    assert len(model.layers) == 1


def test_an_unworkable_pair_is_refused_with_the_reason(dock):
    dock.settings.set("backbone", "fourier")
    dock.settings.set("regularizer", "second-order")
    dock.run()
    assert "ReLU" in dock.status.text


def test_typing_a_strength_turns_auto_off(dock, qtbot):
    qtbot.keyClicks(dock.settings.strength.number.native, "2,5e-5\r")
    assert dock.settings.settings().lam == 2.5e-5


def test_settings_survive_a_file(dock, run, choose_file, tmp_path):
    wanted = Settings(lam=0.123456789, oversampling=3, directions=False, kappa=0.0, device="cuda:1")
    dock.settings.load(wanted)
    choose_file(tmp_path / "settings.json")
    run(dock, dock.files.save)
    assert settings_from_json((tmp_path / "settings.json").read_text()) == wanted
    dock.settings.reset()
    assert dock.settings.settings() == Settings()
    run(dock, dock.files.load)
    assert dock.settings.settings() == wanted


@pytest.mark.parametrize("panel", ["files", "fit"])
def test_a_wrong_file_changes_nothing(dock, settle, choose_file, tmp_path, panel):
    before = dock.settings.settings()
    (tmp_path / "notes.txt").write_text("hello")
    choose_file(tmp_path / "notes.txt")
    getattr(dock, panel).load.native.click()
    settle(dock)
    assert dock.status.is_error
    assert "went wrong" not in dock.status.text
    assert dock.settings.settings() == before


def test_a_resampled_layer_covers_its_source(model, dock, run, source):
    run(dock)
    dock.fit.factor.value = 3
    run(dock, dock.fit.resample)
    fine = model.layers["disc ×3"]
    np.testing.assert_allclose(fine.data_to_world((13, 31)), source.data_to_world((4, 10)))
    assert np.abs(fine.data[1::3, 1::3] - model.layers["disc restored"].data).mean() < 0.01


def test_a_saved_fit_is_resampled_and_continued(model, dock, run, choose_file, tmp_path, noisy):
    run(dock)
    field = dock.bench.result.restoration.field
    choose_file(tmp_path / "fit.npz")
    run(dock, dock.fit.save)
    model.layers.clear()
    run(dock, dock.fit.load)
    run(dock, dock.fit.resample)
    np.testing.assert_allclose(model.layers["fit ×2"].data, field.resample(2), atol=1e-6)
    model.add_image(noisy, name="again")
    dock.settings.set("max_num_iter", 1)
    run(dock)
    afresh = napari_neurtv.denoise(noisy, **vars(replace(field.settings, max_num_iter=1))).restored
    continued, fitted = model.layers["again restored"].data, field.resample(1)
    assert np.abs(continued - fitted).mean() < np.abs(afresh - fitted).mean()


def test_inpainting_that_also_denoises_keeps_its_denoising_settings(model, dock, noisy):
    model.add_image(noisy)
    dock.source.task.value = "inpaint"
    controls = [dock.settings.controls[name].native for name in ("gamma", "non_local")]
    assert not any(control.isVisibleTo(dock.settings.advanced) for control in controls)
    loaded = Settings(denoise_known=True, gamma=2.5, non_local=False)
    dock.settings.load(loaded)
    assert all(control.isVisibleTo(dock.settings.advanced) for control in controls)
    assert dock.settings.settings() == loaded
