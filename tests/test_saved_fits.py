import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from napari_neurtv import denoise, load_fit

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def noisy():
    rows, columns = np.indices((30, 40))
    scene = np.dstack([np.sin(rows / 4), np.cos(columns / 5), rows > columns])
    return scene + np.random.default_rng(0).normal(0, 0.1, scene.shape)


@pytest.fixture
def saved(noisy, tmp_path):
    denoise(noisy, channel_axis=-1, tile_size=24).field.save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for each, content in members.items():
            archive.writestr(each, change(content) if each == name else content)


@pytest.mark.parametrize(
    "options", [{}, {"has_alpha": True}, {"backbone": "fourier"}, {"train_factors": True}], ids=str
)
def test_a_fit_comes_back_whole(noisy, tmp_path, options):
    result = denoise(noisy, channel_axis=-1, max_num_iter=3, tile_size=24, **options)
    result.field.save(tmp_path / "fit")
    fit = load_fit(tmp_path / "fit")
    assert fit.settings == result.settings
    np.testing.assert_array_equal(fit.resample(1), result.restored)


def test_a_solve_continues_from_a_saved_fit(noisy, saved):
    options = {"channel_axis": -1, "tile_size": 24, "max_num_iter": 1}
    resumed, fresh = denoise(noisy, resume=load_fit(saved), **options), denoise(noisy, **options)
    assert resumed.history["penalty"][0] < fresh.history["penalty"][0]
    with pytest.raises(ValueError, match="another shape"):
        denoise(noisy[1:], resume=load_fit(saved), **options)


@pytest.mark.parametrize("name", ["grid", "siren", "trained", "points", "expression"])
def test_version_1_files_give_the_values_they_were_saved_with(name):
    expected = json.loads((FIXTURES / "version-1.json").read_text())[name]
    values = load_fit(FIXTURES / f"version-1-{name}.npz").sample(expected["at"])
    np.testing.assert_allclose(values, expected["values"], atol=1e-3)


def test_nothing_is_overwritten_unasked(saved):
    before, fit = saved.read_bytes(), denoise(np.eye(4)).field
    with pytest.raises(FileExistsError):
        fit.save(saved)
    assert saved.read_bytes() == before
    fit.save(saved, overwrite=True)
    assert load_fit(saved).resample(1).shape == (4, 4)


def test_a_newer_version_is_refused(saved):
    rewrite(saved, "header.json", lambda text: json.dumps(json.loads(text) | {"version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        load_fit(saved)


def test_a_cut_off_file_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        load_fit(saved)


@pytest.mark.parametrize(
    ("descr", "shape", "message"), [("|O", (1,), "pickle"), ("<f8", (10**12,), "claims more")]
)
def test_pickles_and_absurd_sizes_are_refused(saved, descr, shape, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    rewrite(saved, "offset.npy", lambda _: header.getvalue())
    with pytest.raises(ValueError, match=message):
        load_fit(saved)


def test_resuming_leaves_the_given_fit_as_it_was(noisy, saved):
    fit = load_fit(saved)
    before = fit.resample(1)
    denoise(noisy, resume=fit, channel_axis=-1, tile_size=24, lam=1.0, max_num_iter=3)
    np.testing.assert_array_equal(fit.resample(1), before)
