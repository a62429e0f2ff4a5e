import os
import subprocess
import sys

import numpy as np
import pytest

from napari_neurtv import denoise

SOLVE = """
import sys, numpy, napari_neurtv
numpy.save(sys.argv[2], napari_neurtv.denoise(numpy.load(sys.argv[1]), device="cpu").restored)
"""
Y, X = np.mgrid[:60, :70]
NOISY = np.sin(X / 7) * np.cos(Y / 11) + np.random.default_rng(0).normal(0, 0.2, X.shape)


@pytest.fixture
def solve_elsewhere(tmp_path):
    np.save(tmp_path / "noisy.npy", NOISY)

    def solve(**variables):
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
        command = [sys.executable, "-c", SOLVE, "noisy.npy", "restored.npy"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | variables, check=True)
        return np.load(tmp_path / "restored.npy")

    return solve


def test_kernels_from_the_disk_give_what_new_ones_give(solve_elsewhere, tmp_path):
    first = solve_elsewhere()
    assert any((tmp_path / "kernels").rglob("*.nbc"))
    np.testing.assert_array_equal(solve_elsewhere(), first)


def test_a_processor_without_wide_vectors_gives_the_same_picture(solve_elsewhere):
    narrow = solve_elsewhere(NUMBA_CPU_NAME="generic")
    difference = narrow - denoise(NOISY, device="cpu").restored
    assert difference.std() < 2e-4
