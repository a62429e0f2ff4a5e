import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def r_squared():
    def score(estimate, truth, where=...):
        return 1 - np.mean((estimate - truth)[where] ** 2) / np.mean(
            (truth - truth.mean(0))[where] ** 2
        )

    return score


@pytest.fixture
def hide(rng):
    """A copy with NaN at a share of the rows, or of the single values."""

    def hidden(values, share, *, rows=True):
        gone = rng.random(len(values) if rows else values.shape) < share
        copy = values.astype(float)
        copy[gone] = np.nan
        return copy

    return hidden


@pytest.fixture
def scene(rng):
    """400 points in a square of side 10, with a smooth value and a disc."""
    xy = 10 * rng.random((400, 2))
    wave = np.sin(xy[:, 0] / 2) * np.cos(xy[:, 1] / 3)
    return xy, np.column_stack([wave, wave + (np.hypot(*(xy - 5).T) < 3)])
