"""Learn the weight from a clean picture, by differentiating the solve with ``firedrake.adjoint``.

The loss is the squared distance of the denoised picture from the clean one, and the control is the
logarithm of the weight.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--size", type=int, default=128, help="pixels along each side")
parser.add_argument("--noise", type=float, default=0.1, help="its standard deviation")
parser.add_argument("--weight", type=float, default=0.01, help="to start from")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.adjoint import *
from skimage import data, transform

from fe_ddtv import L2, PixelMesh, TVProblem, TVSolver, to_array, to_function

picture = transform.resize(data.camera() / 255, (args.size, args.size))
mesh = PixelMesh(picture.shape)
clean = to_function(picture, mesh)
f = to_function(picture + np.random.default_rng(0).normal(0, args.noise, picture.shape), mesh)
u, steps = Function(f.function_space()), []

continue_annotation()
log_weight = Function(FunctionSpace(mesh, "R", 0), val=np.log(args.weight))
TVSolver(TVProblem(L2(f), u, weight=exp(log_weight))).solve()
loss = ReducedFunctional(
    assemble((u - clean) ** 2 * dx),
    Control(log_weight),
    eval_cb_post=lambda value, m: steps.append((np.exp(float(m)), value / picture.size)),
)
pause_annotation()

weight = np.exp(float(minimize(loss, options={"ftol": 1e-5})))
TVSolver(TVProblem(L2(f), u, weight=weight)).solve()
weights, psnr = np.transpose([(w, -10 * np.log10(error)) for w, error in steps])
PETSc.Sys.Print(f"weight {weight:.4f} with PSNR {psnr.max():.2f} dB, after {len(steps)} solves")

noisy, restored = to_array(f), to_array(u)
if mesh.comm.rank == 0:
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.1), layout="constrained")
    axes[0].semilogx(weights, psnr, "o:")
    axes[0].set(title="the optimiser's trials", xlabel="weight", ylabel="PSNR in dB")
    for axis, image, title in (
        (axes[1], noisy, "noisy"),
        (axes[2], restored, f"weight {weight:.3f}"),
    ):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/learn_weight.png", dpi=110)
    print("wrote output/learn_weight.png")
