"""Undersampled MRI: our total variation of a complex image, as a term in PyProximal's FISTA."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primal import ProximalGradient
from skimage import data, transform

import fe_ddtv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256)
parser.add_argument("--weight", type=float, default=0.005)
arguments = parser.parse_args()

n, rng = arguments.size, np.random.default_rng(0)
y, x = np.indices((n, n)) / n
image = transform.resize(data.shepp_logan_phantom(), (n, n)) * np.exp(2j * (x + y * y))

# Whole lines of k-space: all of the low frequencies, and a fifth of the others.
lines = np.flatnonzero((np.abs(np.fft.fftfreq(n)) < 0.04) | (rng.random(n) < 0.2))
fourier = pylops.signalprocessing.FFT2D((n, n), norm="ortho", dtype=complex)
A = pylops.Restriction((n, n), lines, axis=0, dtype=complex) @ fourier
samples = A @ image.ravel() + rng.normal(0, 0.005, (A.shape[0], 2)) @ [1, 1j]
zero_filled = A.H @ samples

tv = fe_ddtv.TotalVariation((n, n), arguments.weight, tv="isotropic")
misfit = pyproximal.L2(A, samples)
restored = ProximalGradient(misfit, tv, zero_filled, tau=1.0, niter=150, acceleration="fista")

pictures = {"zero filling": zero_filled.reshape(n, n), "total variation": restored.reshape(n, n)}
psnr = [-10 * np.log10(np.mean(np.abs(u - image) ** 2)) for u in pictures.values()]
print(f"{len(lines)} of {n} lines: {psnr[0]:.1f} dB and {psnr[1]:.1f} dB")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
titles = [
    "modulus",
    *(f"{name}, {value:.1f} dB" for name, value in zip(pictures, psnr, strict=True)),
]
for axis, title, picture in zip(axes, titles, [image, *pictures.values()], strict=True):
    axis.imshow(np.abs(picture), "gray", vmin=0, vmax=0.5)
    axis.set(title=title, xticks=[], yticks=[])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/mri.png", dpi=90)
print("wrote output/mri.png")
