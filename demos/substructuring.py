"""Look inside primal-dual substructuring: its subdomains, interface fluxes and multipliers.

Each subdomain has its own copy of the fluxes on its border, and a Lagrange multiplier on each such
face pulls the two copies together. Try ``-ddtv_subdomains 2,6`` and ``-ddtv_rtol 1e-2``.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--size", type=int, default=96, help="pixels along each side")
parser.add_argument("--noise", type=float, default=0.05, help="its standard deviation")
parser.add_argument("--weight", type=float, default=0.1, help="of the total variation")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from matplotlib.collections import LineCollection
from skimage import data, transform

from fe_ddtv import L2, PixelMesh, TVProblem, TVSolver, to_array, to_function

clean = transform.resize(data.camera(), (args.size, args.size))  # CC0, by Lav Varshney
noisy = clean + np.random.default_rng(0).normal(0, args.noise, clean.shape)
mesh = PixelMesh(clean.shape)
f = to_function(noisy, mesh)
u = Function(f.function_space())
solver = TVSolver(
    TVProblem(L2(f), u, weight=args.weight),
    solver_parameters={
        "ddtv": {"type": "primal_dual_substructuring", "subdomains": (4, 4), "rtol": 1e-6}
    },
)
result = solver.solve()
restored, domain = to_array(u), solver.domain

# The multipliers have a value per face, which is zero except between two subdomains.
q, n = TestFunction(result.multipliers.function_space()), FacetNormal(mesh)
x, onwards = SpatialCoordinate(mesh), n("+")[0] + n("+")[1]
on_faces = [x[1], x[0], dot(result.p, n)("+") * onwards, result.multipliers("+")]
rows = np.transpose([assemble(value * q("+") * dS).dat.data_ro for value in on_faces])
rows = np.concatenate(mesh.comm.allgather(rows[rows[:, 3] != 0]))
pixels, fluxes, traces = np.floor(rows[:, :2] - 0.25).astype(int), rows[:, 2], -rows[:, 3]
normals = (abs(rows[:, :2] - rows[:, :2].round()) < 0.25).astype(int)

# At the minimiser, minus a multiplier is a trace of u: it lies between the face's two pixels.
sides = np.stack([restored[tuple(cells.T)] for cells in (pixels, pixels + normals)])
stray = np.abs(traces - traces.clip(sides.min(axis=0), sides.max(axis=0))).max()
PETSc.Sys.Print(f"{domain.describe()}; {len(traces)} interface faces")
PETSc.Sys.Print(f"gap {result.gap:.1e} after {result.iterations} iterations")
PETSc.Sys.Print(f"the two copies of the fluxes differ by {result.history[-1].jump:.1e}")
PETSc.Sys.Print(f"the multipliers are within {stray:.1e} of a trace of -u")

if mesh.comm.rank == 0:
    centres, along = (pixels + normals / 2)[:, ::-1], normals / 2
    faces = np.stack([centres - along, centres + along], axis=1)
    figure, axes = plt.subplots(1, 3, figsize=(10, 4), layout="constrained")
    figure.colorbar(axes[0].imshow(restored, cmap="gray", vmin=0, vmax=1), location="bottom")
    axes[0].add_collection(LineCollection(faces, colors="tab:orange", linewidths=1))
    drawn = [(fluxes, "coolwarm", (-args.weight, args.weight)), (traces, "viridis", (0, 1))]
    for axis, (values, colours, limits) in zip(axes[1:], drawn, strict=True):
        axis.imshow(restored, cmap="gray", vmin=0, vmax=1, alpha=0.3)
        lines = LineCollection(faces, array=values, cmap=colours, clim=limits, linewidths=6)
        lines.set_antialiased(False)
        figure.colorbar(axis.add_collection(lines), location="bottom")
    titles = ("u and its subdomains", "fluxes, down and to the right", "minus the multipliers")
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, xticks=[], yticks=[])
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/substructuring.png", dpi=110)
    print("wrote output/substructuring.png")
