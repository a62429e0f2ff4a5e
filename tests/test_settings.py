import dataclasses
import subprocess
import sys

import numpy as np
import pytest

from napari_neurtv import Settings, denoise
from napari_neurtv.settings import settings_from_json, settings_to_json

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
