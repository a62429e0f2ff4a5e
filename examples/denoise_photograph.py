"""Denoise a photograph, then enlarge the fitted field."""

import numpy as np
from skimage import data, metrics

from napari_neurtv import denoise

clean = data.astronaut()[30:190, 140:300] / 255
noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)

result = denoise(noisy, channel_axis=-1)
print(f"λ = {result.settings.lam:.3f} for a noise level of {result.noise_level:.3f}")
print("three times finer:", result.field.resample(3).shape)

before, after = (metrics.mean_squared_error(clean, each) for each in (noisy, result.restored))
print(f"squared error: {before:.5f} before, {after:.5f} after")
