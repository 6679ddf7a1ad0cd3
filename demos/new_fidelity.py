"""A new fidelity in three scalar functions: the quantile loss, for noise that only brightens.

L1 takes a local median, which fails once half of the pixels are hit. If a u below the data costs
less than one above it, the answer follows a low quantile, and so the pixels that were spared.
"""

import argparse
import math
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--size", type=int, default=256, help="pixels along each side")
parser.add_argument("--hit", type=float, default=0.6, help="the share of brightened pixels")
parser.add_argument("--quantile", type=float, default=0.1, help="0.5 gives L1")
parser.add_argument("--weight", type=float, default=0.3, help="of the total variation")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from skimage import data, metrics, transform

from fe_ddtv import L1, Fidelity, PixelMesh, TVProblem, TVSolver, to_array, to_function

# The slopes on either side of f. They are compiled into the solver's loops as constants.
BELOW, ABOVE = -2 * args.quantile, 2 * (1 - args.quantile)


class Quantile(Fidelity):
    @staticmethod
    def value(u, f):
        return max(BELOW * (u - f), ABOVE * (u - f))

    @staticmethod
    def prox(v, tau, f):  # the u that minimises value(u, f) + (u - v)² / (2 tau)
        return v - min(max(v - f, tau * BELOW), tau * ABOVE)

    @staticmethod
    def conjugate(z, f):  # the supremum over u of z u - value(u, f), from which the gap comes
        return z * f if BELOW <= z <= ABOVE else math.inf


clean = transform.resize(data.camera(), (args.size, args.size))  # CC0, by Lav Varshney
rng = np.random.default_rng(0)
noisy = np.where(rng.random(clean.shape) < args.hit, rng.uniform(clean, 1), clean)
mesh = PixelMesh(clean.shape)
f = to_function(noisy, mesh)

images = {"noisy": noisy}
for fidelity, weight in ((L1, L1.default_weight), (Quantile, args.weight)):
    result = TVSolver(TVProblem(fidelity(f), Function(f.function_space()), weight)).solve()
    images[fidelity.__name__] = to_array(result.u)
    PETSc.Sys.Print(f"{fidelity.__name__}: gap {result.gap:.1e}, {result.iterations} iterations")

psnr = {k: metrics.peak_signal_noise_ratio(clean, v, data_range=1) for k, v in images.items()}
titles = [f"{name}: {value:.1f} dB" for name, value in psnr.items()]
PETSc.Sys.Print(*titles, sep=", ")

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.45), layout="constrained")
    for axis, image, title in zip(axes, images.values(), titles, strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/new_fidelity.png", dpi=110)
    print("wrote output/new_fidelity.png")
