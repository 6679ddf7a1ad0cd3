"""Denoise a field on a Gmsh mesh, graded or with holes, by substructuring.

The script is the one for an image: only the mesh differs. PETSc options such as
``-ddtv_type auto``, ``-ddtv_subdomains 12`` and ``-ddtv_monitor`` replace its choices.
"""

import argparse
import sys
from pathlib import Path

MESHES = Path(__file__).parent.parent / "meshes"
parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--mesh", default=MESHES / "lshape.msh", help="a planar Gmsh mesh")
parser.add_argument("--refine", type=int, default=1, help="times to halve every edge")
parser.add_argument("--noise", type=float, default=0.15, help="standard deviation per cell")
parser.add_argument("--weight", type=float, default=0.003, help="of the total variation")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor, triplot

from fe_ddtv import L2, TVProblem, TVSolver

mesh = MeshHierarchy(Mesh(str(args.mesh)), args.refine)[-1]
V = FunctionSpace(mesh, "DG", 0)

# Three materials. Their borders cross both the largest and the smallest cells.
x, y = SpatialCoordinate(mesh)
inclusion = (x + 0.45) ** 2 + (y - 0.45) ** 2 < 0.1
clean = Function(V).interpolate(conditional(inclusion, 1, conditional(y < x / 2, 0.6, 0.1)))
f = clean.copy(deepcopy=True)
f.dat.data[:] += np.random.default_rng(mesh.comm.rank).normal(0, args.noise, f.dat.data.shape)

# Minimise (u - f)**2 / 2 * dx + weight * abs(jump(u)) * dS, on subdomains from a graph partitioner.
u = Function(V)
solver = TVSolver(
    TVProblem(L2(f), u, weight=args.weight),
    solver_parameters={"ddtv_type": "primal_substructuring", "ddtv_subdomains": 8},
)
result = solver.solve()

before, after = (norm(field - clean) / norm(clean) for field in (f, u))
PETSc.Sys.Print(solver.domain.describe())
PETSc.Sys.Print(f"gap {result.gap:.1e} after {result.iterations} iterations")
PETSc.Sys.Print(f"relative error: noisy {before:.4f}, restored {after:.4f}")

if mesh.comm.size == 1:  # Firedrake draws on one rank only
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
    triplot(mesh, axes=axes[0], interior_kw={"linewidths": 0.2}, boundary_kw={"colors": ["k"]})
    for axis, field in zip(axes[1:], (f, u), strict=True):
        colours = tripcolor(field, axes=axis, vmin=0, vmax=1)
    figure.colorbar(colours, shrink=0.8)
    titles = (f"{V.dim()} cells", f"noisy: error {before:.1%}", f"restored: error {after:.1%}")
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, aspect="equal")
        axis.set_axis_off()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/unstructured.png", dpi=110)
    print("wrote output/unstructured.png")
