"""Denoise a photograph and draw it before and after. This one needs no Firedrake."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, metrics

import fe_ddtv

clean = data.camera() / 255  # CC0, by Lav Varshney
noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)

fe_ddtv.denoise(noisy, weight=0.07)  # the first call compiles the kernels, or loads them
start = time.perf_counter()
result = fe_ddtv.denoise(noisy, weight=0.07)
seconds = time.perf_counter() - start

before, after = (metrics.peak_signal_noise_ratio(clean, u, data_range=1) for u in (noisy, result.u))
titles = [
    f"noisy: {before:.1f} dB",
    f"restored: {after:.1f} dB, gap {result.gap:.1e}, {1000 * seconds:.0f} ms",
]
figure, axes = plt.subplots(1, 2, figsize=(9, 4.9), layout="constrained")
for axis, image, title in zip(axes, (noisy, result.u), titles, strict=True):
    axis.imshow(image, cmap="gray", vmin=0, vmax=1)
    axis.set_title(title)
    axis.set_axis_off()

path = Path("output/photograph.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(*titles, f"wrote {path}", sep="\n")
