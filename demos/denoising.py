"""Denoise a photograph in Firedrake, and check the answer with UFL.

Options with one dash go to the solver: try ``-ddtv_monitor`` and ``-ddtv_rtol 1e-8``.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--size", type=int, default=256, help="pixels along each side")
parser.add_argument("--noise", type=float, default=0.1, help="its standard deviation")
parser.add_argument("--weight", type=float, default=0.07, help="of the total variation")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from skimage import data, metrics, transform

from fe_ddtv import L2, PixelMesh, TVProblem, TVSolver, to_array, to_function

clean = transform.resize(data.camera(), (args.size, args.size))  # CC0, by Lav Varshney
noisy = clean + np.random.default_rng(0).normal(0, args.noise, clean.shape)

# An image is a DG0 Function on a mesh with one square cell for each pixel.
mesh = PixelMesh(clean.shape)
f = to_function(noisy, mesh)
u = Function(f.function_space())
result = TVSolver(TVProblem(L2(f), u, weight=args.weight)).solve()

# The solver's proof can be checked without it. No image has less energy than the dual value of a
# field p in RT0 whose normal components are within the weight, and zero on the boundary.
energy = assemble((u - f) ** 2 / 2 * dx + args.weight * abs(jump(u)) * dS)
dual = assemble((f**2 - (f + div(result.p)) ** 2) / 2 * dx)
PETSc.Sys.Print(f"the least energy is between {dual:.6f} and {energy:.6f}")
PETSc.Sys.Print(f"gap {result.gap:.2e} by the solver, {1 - dual / energy:.2e} by UFL")

restored = to_array(u)
before, after = (metrics.peak_signal_noise_ratio(clean, v, data_range=1) for v in (noisy, restored))
PETSc.Sys.Print(f"noisy {before:.1f} dB, restored {after:.1f} dB")

if mesh.comm.rank == 0:
    panels = {
        f"f: {before:.1f} dB": noisy,
        f"u: {after:.1f} dB": restored,
        "f − u, which is −div p": 0.5 + noisy - restored,
    }
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.45), layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/denoising.png", dpi=110)
    print("wrote output/denoising.png")
