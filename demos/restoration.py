"""Inpaint, deblur and segment. The three problems differ only in their fidelity.

The solvers have the prefixes ``inpaint``, ``deblur`` and ``segment``: try ``-deblur_ddtv_monitor``.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--size", type=int, default=256, help="pixels along each side")
parser.add_argument("--missing", type=float, default=0.7, help="the share of pixels to lose")
parser.add_argument("--streak", type=int, default=9, help="the length of the blur, in pixels")
parser.add_argument("--noise", type=float, default=0.5, help="on the silhouette to segment")
parser.add_argument("--tv", default="isotropic", choices=["isotropic", "anisotropic"])
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from scipy import ndimage
from skimage import data, metrics, transform

from fe_ddtv import L2, ChanVese, PixelMesh, TVProblem, TVSolver, to_array, to_function

shape, rng = (args.size, args.size), np.random.default_rng(0)
photograph = transform.resize(data.camera(), shape)  # CC0, by Lav Varshney
silhouette = transform.resize(~data.horse(), shape)  # CC0, by Andreas Preuss
mesh = PixelMesh(shape)


def minimise(fidelity, weight, prefix):
    u = Function(fidelity.f.function_space())
    result = TVSolver(TVProblem(fidelity, u, weight, tv=args.tv), options_prefix=prefix).solve()
    PETSc.Sys.Print(f"{prefix}: gap {result.gap:.1e} after {result.iterations} iterations")
    return result


# Inpainting: the fidelity ignores the missing cells, and the total variation fills them.
missing = rng.random(shape) < args.missing
holed = np.where(missing, 0, photograph)
fidelity = L2(to_function(holed, mesh), missing=to_function(missing, mesh))
filled = to_array(minimise(fidelity, 0.01, "inpaint").u)

# Deblurring: the fidelity compares the data with a blurred u.
kernel = np.eye(args.streak) / args.streak
blurred = ndimage.convolve(photograph, kernel) + rng.normal(0, 0.01, shape)
sharp = to_array(minimise(L2(to_function(blurred, mesh), kernel=kernel), 0.002, "deblur").u)

# Segmentation: u says which of two grey values a cell has. The solver estimates them too.
noisy = silhouette + rng.normal(0, args.noise, shape)
mask = to_array(minimise(ChanVese(to_function(noisy, mesh)), 1.0, "segment").mask)

pictures = (holed, filled, blurred, sharp)
psnr = [metrics.peak_signal_noise_ratio(photograph, v, data_range=1) for v in pictures]
wrong = [np.mean((v > 0.5) != silhouette) for v in (noisy, mask)]
panels = {
    f"{missing.mean():.0%} missing: {psnr[0]:.1f} dB": holed,
    f"inpainted: {psnr[1]:.1f} dB": filled,
    f"blurred: {psnr[2]:.1f} dB": blurred,
    f"deblurred: {psnr[3]:.1f} dB": sharp,
    f"noisy: {wrong[0]:.1%} wrong if cut at ½": noisy,
    f"segmented: {wrong[1]:.1%} wrong": mask,
}
PETSc.Sys.Print(*panels, sep="\n")

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(2, 3, figsize=(9, 6.5), layout="constrained")
    for axis, (title, image) in zip(axes.T.flat, panels.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/restoration.png", dpi=110)
    print("wrote output/restoration.png")
