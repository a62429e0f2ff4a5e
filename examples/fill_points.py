"""Fill in scattered measurements, and read the fitted field at a new place."""

import numpy as np
from skimage import metrics

from napari_neurtv import restore_points

rng = np.random.default_rng(0)
positions = rng.uniform(0, 100, (1500, 2))
truth = np.sin(positions[:, 0] / 10) + (positions[:, 1] > 50)
measured = np.where(rng.random(len(truth)) < 0.4, truth, np.nan)

result = restore_points(positions, measured)
print(f"held-out R² {result.held_out_score:.3f}; at (20, 70):", result.field.sample([[20, 70]]))

by_mean = np.nan_to_num(measured, nan=np.nanmean(measured))
before, after = (metrics.mean_squared_error(truth, each) for each in (by_mean, result.restored))
print(f"squared error: {before:.5f} with the mean, {after:.5f} with NeurTV")
