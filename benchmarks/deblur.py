"""Deblur a photograph, and rewrite the table and the picture of docs/reconstruction.md."""

from functools import partial

import numpy as np
from common import DOCS, noisy, photograph, processor_time, psnr, publish, save_strip, table
from scipy import ndimage

import fe_ddtv

sharp = photograph("camera", (512, 512))
y, x = np.mgrid[-8:9, -8:9]
gaussian = np.exp(-(x**2 + y**2) / 8)
streak = 1.0 * (y == x // 2)
CASES = [
    ("Gaussian, 2 pixels", gaussian, "l2", "anisotropic", 0.002),
    ("Gaussian, 2 pixels", gaussian, "l2", "isotropic", 0.0005),
    ("streak, 17 pixels", streak, "l2", "isotropic", 0.001),
    ("Gaussian, 2 pixels", gaussian, "l1", "isotropic", 0.05),
]

rows, panels = [], []
for name, kernel, fidelity, tv, weight in CASES:
    kernel = kernel / kernel.sum()
    f = noisy(ndimage.convolve(sharp, kernel), 0.01)
    if fidelity == "l1":
        draw = np.random.default_rng(1).random(f.shape)
        f = np.where(draw < 0.2, draw < 0.1, f)
    solve = partial(fe_ddtv.deblur, kernel=kernel, weight=weight, fidelity=fidelity, tv=tv)
    solve(f[:32, :32])  # compiles the kernels
    seconds, result = processor_time(partial(solve, f))
    quality = f"{psnr(f, sharp):.1f} → {psnr(result.u, sharp):.1f}"
    rows.append([name, fidelity, tv, weight, quality, result.iterations, f"{seconds:.1f}"])
    panels.append(np.vstack([u[70:262, 160:352] for u in (f, result.u)]))

header = ["blur", "fidelity", "TV", "weight", "PSNR", "iterations", "seconds"]
publish("reconstruction.md", "deblur", table(header, rows))
save_strip(DOCS / "images" / "deblurring.png", panels[1:])
