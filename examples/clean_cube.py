"""Take Gaussian noise and a stripe out of a small synthetic cube."""

import numpy as np
from skimage import data, metrics

from napari_neurtv import denoise_hsi

wavelengths = np.linspace(400, 1000, 40)
share = data.camera()[100:228:2, 200:328:2, None] / 255
clean = share * (wavelengths / 1000) + (1 - share) * np.exp(-(((wavelengths - 550) / 90) ** 2))
noisy = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
noisy[:, 20, 7] += 0.3

result = denoise_hsi(noisy, wavelengths=wavelengths)
print(f"rank {result.settings.rank}; the stripe measures {result.sparse[:, 20, 7].mean():.2f}")

before, after = (metrics.mean_squared_error(clean, each) for each in (noisy, result.restored))
print(f"squared error: {before:.5f} before, {after:.5f} after")
