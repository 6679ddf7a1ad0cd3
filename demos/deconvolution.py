"""Deconvolve a stack of photon counts with no weight given, beside Richardson and Lucy's method."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import fe_ddtv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=96)
parser.add_argument("--photons", type=float, default=30, help="in the brightest cell")
arguments = parser.parse_args()

# Round cells with a bright nucleus each, on a dim background.
n, rng = arguments.size, np.random.default_rng(0)
z, y, x = np.indices((24, n, n))
truth = np.full(z.shape, 0.05)
for depth, row, column in rng.uniform((9, 6, 6), (15, n - 6, n - 6), (n * n // 700, 3)):
    distance = np.sqrt((z - depth) ** 2 + (y - row) ** 2 + (x - column) ** 2)
    truth = np.maximum(truth, np.select([distance < 4.5, distance < 9], [1.0, 0.35]))
truth *= arguments.photons

# A microscope blurs most along its axis.
widths, radii = (2.0, 1.2, 1.2), (6, 4, 4)


def blur(u):
    return ndimage.gaussian_filter(u, widths, radius=radii)


counts = rng.poisson(blur(truth)).astype(float)
psf = blur(np.pad([[[1.0]]], [(2 * r, 2 * r) for r in radii]))[6:-6, 4:-4, 4:-4]
result = fe_ddtv.deblur(counts, psf, fidelity="poisson", tv="isotropic")


def quality(u):
    return 10 * np.log10(truth.max() ** 2 / np.mean((u - truth) ** 2))


# Richardson and Lucy's iterates first improve and then fit the noise. Only the truth tells when.
best = np.full(counts.shape, counts.mean())
while quality(following := best * blur(counts / blur(best))) > quality(best):
    best = following

stacks = {"counts": counts, "Richardson–Lucy": best, "total variation": result.u}
psnr = [quality(u) for u in stacks.values()]
titles = [f"{name}, {value:.1f} dB" for name, value in zip(stacks, psnr, strict=True)]
print(*titles, f"weight {result.weight:.3g}, gap {result.gap:.1e}", sep="\n")

figure = plt.figure(figsize=(13, 3.6), layout="constrained")
grid = figure.add_gridspec(2, 5, height_ratios=(n, 24))
brightest_row = truth.sum(axis=(0, 2)).argmax()
for k, (title, u) in enumerate(zip(["truth", *titles], [truth, *stacks.values()], strict=True)):
    for place, section in enumerate((u[12], u[:, brightest_row])):
        axis = figure.add_subplot(
            grid[place, k], xticks=[], yticks=[], title="" if place else title
        )
        axis.imshow(section, "gray", vmin=0, vmax=truth.max())
axis = figure.add_subplot(grid[:, 4], xlabel="weight", title="fidelity on held-out counts")
axis.semilogx(*np.transpose(result.trials), "o-")
axis.axvline(result.weight, color="gray", linestyle=":")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/deconvolution.png", dpi=80)
print("wrote output/deconvolution.png")
