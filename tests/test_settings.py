import dataclasses
import subprocess
import sys
import typing
from pathlib import Path

import numpy as np
import pytest

import napari_neurtv
from napari_neurtv import Settings, denoise
from napari_neurtv.settings import (
    SPECS,
    Resolved,
    chosen_values,
    resolve,
    settings_from_json,
    settings_to_json,
)
from napari_neurtv.tasks import TASKS

VERSION_1 = """{"format": "napari-neurtv-settings", "version": 1,
"settings": {"lam": 0.25, "regularizer": "directional", "theta": 30.0}}"""


def test_importing_the_package_loads_neither_torch_nor_qt():
    code = "import sys, napari_neurtv as n; n.Settings; print({'torch', 'qtpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_misspelt_setting_is_an_error_with_a_hint():
    with pytest.raises(TypeError, match="did you mean 'oversampling'"):
        denoise(np.zeros((4, 4)), oversample=2)


@pytest.mark.parametrize(
    "values",
    [{"lam": float("nan")}, {"lam": "1"}, {"oversampling": 1.5}, {"oversampling": 0},
     {"seed": None}, {"regularizer": "tv"}, {"device": "gpu"}, {"directions": 1}],
)  # fmt: skip
def test_bad_values_are_refused_by_name(values):
    with pytest.raises(ValueError, match=next(iter(values))):
        Settings(**values)


def test_settings_are_frozen_and_survive_a_file():
    settings = Settings(lam=np.float32(0.5), oversampling=np.int64(3), directions=np.False_)
    assert settings_from_json(settings_to_json(settings).encode("utf-16")) == settings
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.lam = 1


def test_version_1_opens_and_a_newer_one_is_refused():
    assert settings_from_json(VERSION_1) == Settings(lam=0.25, regularizer="directional", theta=30)
    with pytest.raises(ValueError, match="upgrade"):
        settings_from_json(VERSION_1.replace('"version": 1', '"version": 2'))


def test_a_version_1_file_with_every_setting_opens_whole():
    text = (Path(__file__).parent / "fixtures" / "version-1-settings.json").read_bytes()
    assert chosen_values(settings_from_json(text)) == {
        "lam": 0.25, "oversampling": 3, "regularizer": "directional", "kappa": 0.5, "theta": 30,
        "directions": False, "alpha_rule": "second-order", "non_local": False,
        "spatial_weight": 0.75, "gamma": 4.5, "rank": 5, "denoise_known": True,
        "zeros": "dropouts", "expression_kind": "normalised", "preset": "paper",
        "backbone": "siren", "width": 48, "depth": 2, "train_factors": True, "random_start": True,
        "dense_grid": True, "max_num_iter": 77, "tile_size": 64, "device": "cpu", "seed": 7,
    }  # fmt: skip


def test_requested_and_resolved_settings_have_the_same_fields_and_kinds():
    kinds = typing.get_type_hints(Resolved)
    assert list(kinds) == list(SPECS)
    for name, spec in SPECS.items():
        assert kinds[name] in (spec.kind, spec.kind | None), name


def test_settings_that_are_still_automatic_do_not_resolve():
    with pytest.raises(TypeError, match="lam"):
        resolve(Settings())


def data_for(task):
    spec, rng = TASKS[task], np.random.default_rng(0)
    if spec.on_grid:
        rows, columns = np.indices((24, 26))
        scene = np.sin(rows / 4) + (columns > 12)
        scene = scene[..., None] * np.linspace(1, 2, 10) if spec.has_bands else scene
        noisy = scene + rng.normal(0, 0.1, scene.shape)
        return (noisy, rng.random(scene.shape) < 0.4) if spec.fills_gaps else (noisy,)
    positions = rng.random((120, 2))
    values = rng.poisson(np.exp(1 + np.sin(5 * positions) @ rng.normal(0, 0.6, (2, 6))))
    return positions, np.where(rng.random((120, 1)) < 0.3, np.nan, values)


@pytest.mark.parametrize("task", TASKS)
def test_the_settings_of_a_result_repeat_it(task):
    restore, data = getattr(napari_neurtv, task), data_for(task)
    first = restore(*data, kappa=0.2)
    again = restore(*data, settings=first.settings)
    assert again.settings == first.settings
    np.testing.assert_array_equal(again.restored, first.restored)


def test_keywords_override_settings():
    base = Settings(lam=0.3, kappa=0.1, oversampling=4)
    used = denoise(*data_for("denoise"), settings=base, lam=0.2, oversampling=None).settings
    assert (used.lam, used.kappa, used.oversampling) == (0.2, 0.1, 2)


@pytest.mark.parametrize("wrong", [{"lam": 1}, {}, "settings.json", Settings])
def test_settings_of_another_type_are_refused(wrong):
    with pytest.raises(TypeError, match="must be a Settings"):
        denoise(np.eye(4), settings=wrong)
