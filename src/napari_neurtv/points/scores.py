"""How well a trial predicted hidden values, and how much of that is owed to the positions."""

from __future__ import annotations

import numpy as np

from napari_neurtv.arrays import Array

NO_SPATIAL_STRUCTURE = (
    "the positions explain nothing: hidden values were predicted as well without them, so do not "
    "read spatial patterns into the result. Check the coordinates, and the sections if there are "
    "several"
)
_FEWEST_POINTS = 20  # with fewer scored, finding no gain says little
_CLEAR_GAIN = 0.05
_OVERALL_ERRORS, _COLUMN_ERRORS = 2.0, 4.0  # standard errors; there may be thousands of columns


def beats_chance(gains: Array, standard_errors: float = 1.0) -> bool:
    """Whether independent `gains` sum to more than so many standard errors."""
    return bool(gains.sum() > standard_errors * np.linalg.norm(gains))


class Scores:
    """Sums of the errors of three predictions: the fit's, one without positions, and the mean."""

    def __init__(self, points: int, columns: int) -> None:
        self._errors, self._gains, self._squares, self._baseline = np.zeros((4, columns))
        self._point_gains = np.zeros(points)
        # Many deep genes can show a plain pattern and yet leave the positions nothing to add.
        self.has_pattern = False

    def add(self, columns: Array | slice, fit: Array, placeless: Array, mean: Array) -> None:
        """Errors (points, columns), which are 0 where no value was hidden."""
        gains = (placeless - fit).astype(np.float64)
        self._errors[columns], self._baseline[columns] = fit.sum(0), mean.sum(0)
        self._gains[columns], self._squares[columns] = gains.sum(0), np.square(gains).sum(0)
        self._point_gains += gains.sum(1)

    @property
    def r_squared(self) -> float | None:
        """None if the hidden values do not vary."""
        baseline = self._baseline.sum()
        return float(1 - self._errors.sum() / baseline) if baseline > 0 else None

    @property
    def spatial_gain(self) -> float | None:
        baseline = self._baseline.sum()
        return float(self._gains.sum() / baseline) if baseline > 0 else None

    @property
    def spatial_gains(self) -> Array:
        """NaN for a column whose hidden values do not vary."""
        return np.asarray(self._gains / np.where(self._baseline > 0, self._baseline, np.nan))

    @property
    def warnings(self) -> tuple[str, ...]:
        gain = self.spatial_gain
        if gain is None or gain > _CLEAR_GAIN or len(self._point_gains) < _FEWEST_POINTS:
            return ()
        in_a_column = (self._gains > _COLUMN_ERRORS * np.sqrt(self._squares)).any()
        if self.has_pattern or in_a_column or beats_chance(self._point_gains, _OVERALL_ERRORS):
            return ()
        return (NO_SPATIAL_STRUCTURE,)
