"""Denoise a volume whose slices are thicker than its pixels, and write it for ParaView.

Firedrake's ``VTKFile`` needs ``pip install vtk``. In ParaView, open output/volume.pvd and apply
Threshold to ``restored``, from 0.5 upwards.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, add_help=False)
parser.add_argument("--help", action="help", help="show this; -help shows the solver's options")
parser.add_argument("--size", type=int, default=64, help="pixels along each side of a slice")
parser.add_argument("--slices", type=int, default=32, help="in the unit cube")
parser.add_argument("--noise", type=float, default=0.4, help="its standard deviation")
parser.add_argument("--weight", type=float, default=0.005, help="a value times a length")
args, sys.argv[1:] = parser.parse_known_args()  # Firedrake gives the rest to PETSc

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from skimage.measure import marching_cubes

from fe_ddtv import L2, PixelMesh, TVProblem, TVSolver, to_array

# Array axes are (z, y, x). The mesh is extruded along z, and its coordinates follow the spacing.
shape = (args.slices, args.size, args.size)
mesh = PixelMesh(shape, spacing=[1 / n for n in shape])
V = FunctionSpace(mesh, "DG", 0)

# Two linked rings. Measured data would come from to_function(array, mesh).
x, y, z = SpatialCoordinate(mesh) - Constant((0.5, 0.5, 0.5))
lying = (sqrt((x + 0.12) ** 2 + y**2) - 0.25) ** 2 + z**2 < 0.1**2
standing = (sqrt((x - 0.12) ** 2 + z**2) - 0.25) ** 2 + y**2 < 0.1**2
clean = Function(V).interpolate(conditional(Or(lying, standing), 1, 0))
f = Function(V, name="noisy").assign(clean)
f.dat.data[:] += np.random.default_rng(mesh.comm.rank).normal(0, args.noise, f.dat.data.shape)

u = Function(V, name="restored")
result = TVSolver(TVProblem(L2(f), u, weight=args.weight)).solve()
before, after = (norm(field - clean) for field in (f, u))
PETSc.Sys.Print(f"gap {result.gap:.1e} after {result.iterations} iterations")
PETSc.Sys.Print(f"root-mean-square error: noisy {before:.3f}, restored {after:.3f}")

VTKFile("output/volume.pvd").write(f, u)  # each rank writes its own piece

noisy, restored = to_array(f), to_array(u)
if mesh.comm.rank == 0:
    figure = plt.figure(figsize=(9, 3.45), layout="constrained")
    titles = (f"f at y = ½: error {before:.3f}", f"u at y = ½: error {after:.3f}")
    for k, (title, values) in enumerate(zip(titles, (noisy, restored), strict=True)):
        axis = figure.add_subplot(1, 3, k + 1, title=title, xticks=[], yticks=[])
        section = values[:, args.size // 2]
        axis.imshow(section, cmap="gray", vmin=0, vmax=1, origin="lower", extent=(0, 1, 0, 1))
    axis = figure.add_subplot(1, 3, 3, projection="3d", title="the surface u = ½")
    if restored.max() > 0.5:  # a large weight leaves none
        points, triangles, *_ = marching_cubes(restored, 0.5)
        axis.plot_trisurf(*(points / shape).T[::-1], triangles=triangles, color="tab:orange")
        axis.set_box_aspect(np.ptp(points / shape, axis=0)[::-1], zoom=1.3)
    axis.set_axis_off()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/volume.png", dpi=110)
    print("wrote output/volume.pvd and output/volume.png")
